"""The one loop that runs every iterative solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels.users import AnyModel
from irsjax.numerics import draws
from irsjax.numerics.programs import program
from irsjax.numerics.records import Record
from irsjax.numerics.safe import epsilon, in_precision
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.solvers.plan import Plan

_HISTORY_SAMPLES = 512
_LEAST_CHUNKS = 10


class History(Record):
    """One entry for each iteration."""

    objective_value: Array  # the objective after the step; on samples, from at most 512 of them
    batch_value: Array  # the estimate before it, which c₀ averages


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
    """Run the solver under one `lax.scan`, and return its best start's unit-modulus phases."""
    plan = Plan.of(model, objective, solver)
    first, states = _begin(plan, key, initial_v)
    states, history = _advance(plan, key, states, 0, solver.iterations)
    return _finish(plan, first, states, history)


def iterate_with_progress(
    key: Array,
    model: AnyModel,
    objective: Objective,
    solver: IterativeSolver,
    initial_v: Array | None,
    progress: Callable[[int], object],
) -> tuple[Array, History | None]:
    """`iterate` in compiled chunks, with `progress(iterations)` after each.

    It waits for each chunk, so it is not for use under jit or vmap.
    """
    key, total, settings = draws.key_words(key), solver.iterations, (objective, solver)
    # Chunks of one length share one program.
    length = next(n for n in range(max(total // _LEAST_CHUNKS, 1), 0, -1) if total % n == 0)
    model, parts = jax.device_put(model), []
    first, states = _compiled(_begin, settings, (), model, (key, initial_v))
    for done in range(0, total, length):
        states, part = _compiled(_advance, settings, (length,), model, (key, states, done))
        parts.append(part)
        jax.block_until_ready(states)
        progress(length)
    history = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *parts)
    return _compiled(_finish, settings, (), model, (first, states, history))


@program("part", "settings", "sizes")
def _compiled(part: Any, settings: Any, sizes: tuple[int, ...], model: AnyModel, args: Any) -> Any:
    return part(Plan.of(in_precision(model), *settings), *args, *sizes)


def _each(plan: Plan, function: Callable[[Any], Any], runs: Any) -> Any:
    """`function` of every run. One run alone needs no vmap, which would be traced again."""
    if len(jax.tree.leaves(runs)[0]) > 1:
        return jax.vmap(function)(runs) if plan.runs_fit_together else lax.map(function, runs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], runs)))


def _begin(plan: Plan, key: Array, initial_v: Array | None) -> tuple[Any, Any]:
    if initial_v is None and (rough := plan.rough) is not None:
        initial_v = iterate(key, rough.model, rough.objective, rough.solver, None)[0]
        plan = Plan(plan.model, plan.objective, dataclasses.replace(plan.solver, starts=1))
    *first, phases = plan.first(key, initial_v)
    return first, _each(plan, plan.init, phases)


def _advance(
    plan: Plan, key: Array, states: Any, done: Any, length: int
) -> tuple[Any, History | None]:
    solver, estimator = plan.solver, plan.estimator(key)
    goal_of = plan.goals(estimator)
    watched = plan.model.thinned(_HISTORY_SAMPLES) if solver.history else plan.model
    entries = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, length), estimator.draws)

    def body(state: Any, draw: Any) -> tuple[Any, History | None]:
        state, batch_value = solver.step(state, goal_of(*draw))
        if not solver.history:
            return state, None
        reached = means.value(plan.objective, watched, solver.result(state))
        return state, History(reached, batch_value)

    steps = (done + jnp.arange(length), entries)
    return _each(plan, lambda state: lax.scan(body, state, steps), states)


def _finish(
    plan: Plan, first: Any, states: Any, history: History | None
) -> tuple[Array, History | None]:
    (start, least), found = first, _each(plan, plan.solver.result, states)
    values = plan.reached(states, found)
    best = values.argmax() if len(found) > 1 else 0
    # Rounding alone does not bring back the start, whose gradient is not that of an optimum.
    fell = values[best] < least - 4 * epsilon() * jnp.abs(least)
    return jnp.where(fell, start, found[best]), jax.tree.map(lambda x: x[best], history)
