"""The one loop that runs every iterative solver."""

from collections.abc import Callable
from typing import Any, Protocol

from jax import Array, lax

from irsjax.channels.users import AnyModel
from irsjax.numerics.records import Record
from irsjax.numerics.safe import unit
from irsjax.objectives import batches, means
from irsjax.objectives.means import Objective
from irsjax.solvers import start

_HISTORY_SAMPLES = 512
_START_SPREAD_RAD = 0.1


class History(Record):
    """One entry for each iteration."""

    objective_value: Array  # the objective after the step; on samples, from at most 512 of them
    batch_value: Array  # the mini-batch estimate before it, which c₀ averages


class IterativeSolver(Protocol):
    """An algorithm as `init` and `step`."""

    @property
    def iterations(self) -> int: ...
    @property
    def batch_size(self) -> int | None: ...
    @property
    def sampler(self) -> str: ...
    @property
    def history(self) -> bool: ...

    def init(self, v: Array) -> Any: ...
    def step(self, state: Any, objective: Callable[[Array], Array]) -> tuple[Any, Array]: ...
    def result(self, state: Any) -> Array: ...


def iterate(
    key: Array,
    model: AnyModel,
    objective: Objective,
    solver: IterativeSolver,
    initial_v: Array | None,
) -> tuple[Array, History | None]:
    """Run the solver under one `lax.scan`, and return its unit-modulus phases."""
    if initial_v is None:
        initial_v = start.perturbed(key, start.aligned(model), _START_SPREAD_RAD)
    estimator = batches.estimator(
        key, objective, model, solver.iterations, solver.batch_size, solver.sampler
    )
    watched = model.thinned(_HISTORY_SAMPLES) if solver.history else model

    def body(state: Any, draw: Any) -> tuple[Any, History | None]:
        state, batch_value = solver.step(state, lambda v: estimator.value(v, draw))
        if not solver.history:
            return state, None
        reached = means.value(objective, watched, solver.result(state))
        return state, History(reached, batch_value)

    state, history = lax.scan(
        body, solver.init(unit(initial_v)), estimator.draws, length=solver.iterations
    )
    return solver.result(state), history
