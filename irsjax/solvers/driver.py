"""The one loop that runs every iterative solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics import draws
from irsjax.numerics.programs import program
from irsjax.numerics.records import Record
from irsjax.numerics.safe import epsilon, in_precision
from irsjax.objectives.problem import Problem
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.ssca import SSCA
from irsjax.solvers.strategy import Strategy

# The record of the objective is for a plot, so a few samples are enough.
_HISTORY_SAMPLES = 512
# The fewest moves of a progress bar.
_LEAST_CHUNKS = 10


class History(Record):
    """One entry for each iteration."""

    objective_value: Array  # the objective after the step; on samples, from at most 512 of them
    batch_value: Array  # the estimate before it, which c₀ averages


def iterate(
    key: Array, problem: Problem, solver: SSCA | Optax, initial_v: Array | None
) -> tuple[Array, History | None]:
    """Run the solver under one `lax.scan`, and return its best start's unit phasors."""
    strategy = Strategy.of(problem, solver)
    first, states = _begin(strategy, key, initial_v)
    states, history = _advance(strategy, key, states, 0, solver.iterations)
    return _finish(strategy, first, states, history)


def iterate_with_progress(
    key: Array,
    problem: Problem,
    solver: SSCA | Optax,
    initial_v: Array | None,
    progress: Callable[[int], object],
) -> tuple[Array, History | None]:
    """`iterate` in compiled chunks, with `progress(iterations)` after each.

    It waits for each chunk, so it is not for use under jit or vmap.
    """
    key, total = draws.key_words(key), solver.iterations
    # Chunks of one length share one program.
    length = next(n for n in range(max(total // _LEAST_CHUNKS, 1), 0, -1) if total % n == 0)
    problem, parts = jax.device_put(problem), []
    first, states = _compiled(_begin, solver, (), problem, (key, initial_v))
    for done in range(0, total, length):
        states, part = _compiled(_advance, solver, (length,), problem, (key, states, done))
        parts.append(part)
        jax.block_until_ready(states)
        progress(length)
    history = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *parts)
    return _compiled(_finish, solver, (), problem, (first, states, history))


@program("part", "solver", "sizes")
def _compiled(
    part: Callable, solver: SSCA | Optax, sizes: tuple[int, ...], problem: Problem, args: tuple
) -> tuple:
    return part(Strategy.of(in_precision(problem), solver), *args, *sizes)


def _each(strategy: Strategy, function: Callable, runs: Any) -> Any:
    """`function` of every run. One run alone needs no vmap, which would be traced again."""
    if len(jax.tree.leaves(runs)[0]) > 1:
        return jax.vmap(function)(runs) if strategy.runs_fit_together else lax.map(function, runs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], runs)))


def _begin(strategy: Strategy, key: Array, initial_v: Array | None) -> tuple[list[Array], tuple]:
    if initial_v is None and (rough := strategy.rough) is not None:
        initial_v = iterate(key, rough.problem, rough.solver, None)[0]
        assert isinstance(strategy.solver, SSCA)
        strategy = Strategy.of(strategy.problem, dataclasses.replace(strategy.solver, starts=1))
    *first, phases = strategy.first(key, initial_v)
    return first, _each(strategy, strategy.init, phases)


def _advance(
    strategy: Strategy, key: Array, states: tuple, done: Array | int, length: int
) -> tuple[tuple, History | None]:
    solver, estimator = strategy.solver, strategy.estimator(key)
    goal_of = strategy.goals(estimator)
    entries = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, length), estimator.draws)
    watched = strategy.problem.thinned(_HISTORY_SAMPLES) if solver.history else None

    def body(state: Any, draw: tuple) -> tuple[tuple, History | None]:
        state, batch_value = solver.step(state, goal_of(*draw))
        if watched is None:
            return state, None
        return state, History(watched.value(strategy.steered(solver.result(state))), batch_value)

    steps = (done + jnp.arange(length), entries)
    return _each(strategy, lambda state: lax.scan(body, state, steps), states)


def _finish(
    strategy: Strategy, first: list[Array], states: tuple, history: History | None
) -> tuple[Array, History | None]:
    (start, least), found = first, _each(strategy, strategy.solver.result, states)
    values = strategy.reached(states, found)
    best = values.argmax() if len(found) > 1 else 0
    # Rounding alone does not bring back the start, whose gradient is not that of an optimum.
    fell = values[best] < least - 4 * epsilon() * jnp.abs(least)
    return jnp.where(fell, start, found[best]), jax.tree.map(lambda x: x[best], history)
