"""Every scheme's phases and figures at every point of the studies, from the sweep's kernel.

Compiling takes longer than computing, and each array size needs programs of its own. So every
point is padded to the largest surface, and all five studies share one set.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.padding import padded, surface_sizes
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.source import channel_model
from irsjax.objectives.making import objective_value
from irsjax.solvers.certified import Certified
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import design_phases
from irsjax.solvers.surrogates import SSCA
from irsjax.studies import schemes
from irsjax.studies.request import Request
from irsjax.studies.schemes import SCHEMES, Scheme
from irsjax.studies.sweep import kernel

PROPOSED = {f"proposed_{objective}": objective for objective in terms.RULES}
OTHERS = {name: scheme for name, scheme in SCHEMES.items() if name != "proposed"}


class Outcome(NamedTuple):
    """One scheme at one point."""

    v: Array  # in NumPy, and of the point's own size
    row: dict[str, float]  # the kernel's


class Convergence(NamedTuple):
    """The solver's progress on the `er` objective, P₀E[g₀]/I, at the scenario itself."""

    objective_value: np.ndarray  # after each iteration
    aligned: float  # with the phases aligned to the serving line of sight
    optimum: float  # from the certified solver

    def columns(self) -> dict[str, np.ndarray]:
        """A table with a row for each iteration."""
        count = len(self.objective_value)
        values = {name: np.broadcast_to(value, count) for name, value in self._asdict().items()}
        return {"iteration": np.arange(1, count + 1), **values}


def solve(
    key: Array,
    base: Scenario,
    scenarios: list[Scenario],
    solver: Solver,
    certify: bool,
    per_slot: bool,
) -> tuple[list[dict[str, Outcome]], Convergence]:
    """Each scenario's outcomes by scheme, and the solver's convergence at `base`."""
    largest = max(map(surface_sizes, scenarios))
    wide = [_model(padded(each, largest)) for each in scenarios]
    designed = wide if kernel.suits_padding(solver) else list(map(_model, scenarios))
    method = kernel.Method(Request(), solver, quick=True)
    # With a scenario's rank-one line of sight, only the proposed phases need the objective.
    jobs = [(wide, OTHERS, method)] + [
        (
            designed,
            {name: schemes.proposed},
            method._replace(request=Request(rule), certify=certify),
        )
        for name, rule in PROPOSED.items()
    ]
    if per_slot:
        jobs.append((designed, {"per_slot": schemes.per_slot}, method))
    found = {name: each for job in jobs for name, each in _outcomes(key, *job).items()}
    points = [
        {name: x[i]._replace(v=x[i].v[: math.prod(each.irs_shape)]) for name, x in found.items()}
        for i, each in enumerate(scenarios)
    ]
    return points, _convergence(key, base, solver)


def _model(scenario: Scenario) -> ChannelModel:
    return jax.device_get(scenario.build(outage_of(scenario.success_probability)))


def _outcomes(
    key: Array, models: list[ChannelModel], named: Mapping[str, Scheme], method: kernel.Method
) -> dict[str, dict[int, Outcome]]:
    """Each scheme's outcome for each model, by its number. Models of one shape share blocks."""
    found: dict[str, dict[int, Outcome]] = {name: {} for name in named}
    for shape in dict.fromkeys(model.irs_shape for model in models):
        numbers = [number for number, model in enumerate(models) if model.irs_shape == shape]
        size = kernel.block_size(
            method.request.problem(models[numbers[0]]), len(numbers), method.solver
        )
        for first in range(0, len(numbers), size):
            block = np.take(numbers, range(first, first + size), mode="clip").tolist()
            batch = jax.tree.map(
                lambda *leaves: np.stack(leaves), *(Ensemble(models[n]) for n in block)
            )
            rows, phases = kernel.run_models(
                key, kernel.Inputs(batch), list(named.values()), method
            )
            for name, v, own in zip(named, phases, rows.swapaxes(0, 1).tolist(), strict=True):
                for number, one, row in zip(block, v, own, strict=True):
                    found[name][number] = Outcome(one, dict(zip(kernel.ROW, row, strict=True)))
    return found


def _convergence(key: Array, scenario: Scenario, solver: Solver) -> Convergence:
    """The certified solver keeps no history, so SSCA stands in for it."""
    model = channel_model(scenario)
    recorder = SSCA() if isinstance(solver, Certified) else solver
    recorder = dataclasses.replace(recorder, history=True)
    history = design_phases(key, model, "er", recorder, certify=False).history
    assert history is not None
    return Convergence(
        np.asarray(history.objective_value, float),
        float(objective_value(model, np.asarray(model.signal.los)[0])),
        float(design_phases(key, model, "er", "certified", certify=False).objective_value),
    )
