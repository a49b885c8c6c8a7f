"""Every scheme's phases and figures at every point of the studies.

Compiling takes longer than computing, and each array size needs programs of its own. So every
point is padded to the largest surface, and all five studies share one set.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from irsjax import terms
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.source import channel_model
from irsjax.evaluation.merit import evaluate
from irsjax.evaluation.per_slot import per_slot
from irsjax.numerics.programs import other_threads, program
from irsjax.solvers.certified import Certified
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import certify, design_phases
from irsjax.solvers.ssca import SSCA
from irsjax.studies.paper.padding import corner, padded, padded_phases
from irsjax.studies.paper.studies import Study
from irsjax.studies.schemes import SCHEMES

PROPOSED = {f"proposed_{objective}": objective for objective in terms.RULES}
OTHERS = tuple(name for name in SCHEMES if name != "proposed")

_THREADS = 2
# Unless it is compiled as a whole, the random draw compiles each of its steps.
_CHOOSERS: Mapping[str, Any] = {
    **SCHEMES,
    "random": jax.jit(SCHEMES["random"], static_argnums=(2, 3)),
}


class Outcome(NamedTuple):
    """One scheme at one point."""

    v: Any  # NumPy, of the point's own size
    report: Any
    gaps: Any = (np.nan, np.nan)  # of a proposed design: its own, and the attainable one


class Point(NamedTuple):
    """One scenario of a study, with each scheme's outcome there."""

    scenario: Scenario
    outcomes: dict[str, Outcome]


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
    key: Any,
    scenario: Scenario,
    studies: Mapping[str, Study],
    solver: Solver,
    proofs: bool = True,
    every_slot: bool = False,
) -> tuple[dict[str, list[Point]], Convergence]:
    """Each study's points, and the solver's convergence."""
    scenarios = [each for study in studies.values() for each in study.scenarios]
    largest = studies["irs_side"].scenarios[-1]
    shape = largest.irs_shape
    base, whole = _in_threads([functools.partial(_model, s) for s in (scenario, largest)])
    models = [
        _model(s) if s.irs_shape == scenario.irs_shape else corner(whole, s.irs_shape[0])
        for s in scenarios
    ]
    wide = [padded(model, shape) for model in models]

    def gaps(model: ChannelModel, v: np.ndarray, name: str) -> tuple[Any, Any]:
        if not (proofs and name in PROPOSED):
            return np.nan, np.nan
        return jax.device_get(_gaps(model, padded_phases(v, shape), PROPOSED[name]))

    def choose(name: str) -> list[tuple[np.ndarray, Any]]:
        # With a scenario's rank-one line of sight, only the proposed phases need the objective.
        objective = PROPOSED.get(name, "er")
        scheme = _CHOOSERS["proposed" if name in PROPOSED else name]
        # The printed algorithm's τ is a mean over the elements, which padding would dilute.
        literal = name in PROPOSED and isinstance(solver, SSCA) and solver.literal
        chosen = [scheme(key, model, objective, solver) for model in (models if literal else wide)]
        cut = [np.asarray(v)[: m.num_elements] for v, m in zip(chosen, models, strict=True)]
        return [(v, gaps(model, v, name)) for v, model in zip(cut, wide, strict=True)]

    def score(model: ChannelModel, v: np.ndarray, *gaps: Any) -> Outcome:
        return Outcome(v, jax.device_get(evaluate(model, padded_phases(v, shape))), *gaps)

    roomy = padded(base, shape)
    names = [*PROPOSED, *OTHERS]
    jobs: list[Callable[[], Any]] = [
        lambda: score(roomy, base.serving.los[0]).report.objective_value,
        lambda: design_phases(key, roomy, "er", "certified", certify=False).objective_value,
        *(functools.partial(choose, name) for name in names),
        lambda: _history(key, base, solver),
    ]
    aligned, optimum, *phases, history = _in_threads(jobs)
    points = (
        Point(each, {name: score(model, *found) for name, found in zip(names, chosen, strict=True)})
        for each, model, *chosen in zip(scenarios, wide, *phases, strict=True)
    )
    by_study = {name: [next(points) for _ in study.scenarios] for name, study in studies.items()}
    if every_slot:
        # Padding would give each slot's design more elements' scatter to collect.
        for point, model in zip(itertools.chain(*by_study.values()), models, strict=True):
            slow = point.outcomes["proposed_er"].v
            found = per_slot(key, model, initial_v=slow)
            point.outcomes["per_slot"] = Outcome(slow, jax.device_get(found))
    return by_study, Convergence(history, float(aligned), float(optimum))


@program("objective")
def _gaps(model: ChannelModel, v: Any, objective: str) -> tuple[Any, Any]:
    found = certify(model, v, objective)
    assert found is not None
    return found.optimality_gap, np.nan if found.attainable_gap is None else found.attainable_gap


def _history(key: Any, model: ChannelModel, solver: Solver) -> np.ndarray:
    """The objective by iteration. The certified solver has no such record, so SSCA stands in."""
    recorder = dataclasses.replace(
        SSCA() if isinstance(solver, Certified) else solver, history=True
    )
    history = design_phases(key, model, "er", recorder, certify=False).history
    assert history is not None
    return np.asarray(history.objective_value, float)


def _model(scenario: Scenario) -> ChannelModel:
    return jax.device_get(channel_model(scenario))


def _in_threads(jobs: list[Callable[[], Any]]) -> list[Any]:
    with other_threads(_THREADS) as start:
        return [job.result() for job in list(map(start, jobs))]
