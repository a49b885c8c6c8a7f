"""The one loop that runs every iterative solver, from its first phases to its best run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels import alignment, ensemble
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import FIXED_KEY
from irsjax.channels.reductions import signed_log
from irsjax.numerics import draws
from irsjax.numerics.programs import program, vmapped
from irsjax.numerics.records import Record
from irsjax.numerics.safe import abs2, epsilon, in_precision, phasor, real_dtype, safe_sqrt, unit
from irsjax.problem import Estimator, Problem, Sampling, thinned, with_fixed_norm
from irsjax.solvers import ssca, start
from irsjax.solvers.gauss_newton import leakage_rows
from irsjax.solvers.goal import Goal
from irsjax.solvers.optax import Optax
from irsjax.solvers.plan import Plan, plan
from irsjax.solvers.surrogates import SSCA, first_state

GoalOf = Callable[[Array, Any], Goal]  # of an iteration's number, from 0, and its draws

# The record of the objective is for a plot, so a few samples are enough.
_HISTORY_SAMPLES = 512
# The fewest moves of a progress bar.
_LEAST_CHUNKS = 10
# The noise on the first run's start, which can be a saddle point: for a surrogate that adapts, and
# for one that does not. Then that on the second run's, which only keeps the start's direction.
_SLIGHT_RAD, _SOME_RAD, _MUCH_RAD = 0.03, 0.17, 1.7


class History(Record):
    """One entry for each iteration. `Optax` keeps no running means, so it has None for those."""

    objective_value: Array  # the objective after the step; on samples, from at most 512 of them
    batch_value: Array  # the estimate before it, which c₀ averages
    c0: Array | None = None  # after the step; listed users in turn have one each, (T, U)
    c1_norm: Array | None = None  # ‖c₁‖, likewise


def iterate(
    key: Array,
    problem: Problem,
    solver: SSCA | Optax,
    initial: Array | None,
    progress: Callable[[int], object] | None = None,
) -> tuple[Array, History | None]:
    """Run the solver under one `lax.scan`, and return its best run's parameters: unit phasors.

    It starts from the `initial` ones, or else from the control's own. With `progress`, the scan is
    run in chunks and that is told of each one's iterations, which is not for use under jit.
    """
    total, users = solver.iterations, problem.ensemble
    # Where members are drawn, starts and ends are compared on one sample of them.
    members = users.sample(FIXED_KEY, problem.effort.round_members) if users.sampled else None
    first, states = _stage(_begin, solver, (), problem, (key, initial, members))
    # Chunks of one length share one program.
    most = max(total // _LEAST_CHUNKS, 1) if progress else total
    length, parts = next(n for n in range(most, 0, -1) if total % n == 0), []
    for done in range(0, total, length):
        states, part = _stage(_advance, solver, (length,), problem, (key, states, done))
        parts.append(part)
        if progress:
            jax.block_until_ready(states)
            progress(length)
    return _stage(_finish, solver, (), problem, (first, states, parts, members))


@program("part", "solver", "sizes")
def _stage(
    part: Callable, solver: SSCA | Optax, sizes: tuple[int, ...], problem: Problem, args: tuple
) -> tuple:
    return part(plan(in_precision(problem), solver), *args, *sizes)


def _on(runs: Plan, members: Ensemble | None) -> Plan:
    """The plan on these members, if any were drawn."""
    return (
        runs if members is None else runs._replace(problem=runs.problem.replace(ensemble=members))
    )


def _each(runs: Plan, function: Callable, states: Any) -> Any:
    """`function` of every run."""
    together = runs.runs_fit_together or len(jax.tree.leaves(states)[0]) == 1
    return vmapped(function, states) if together else lax.map(function, states)


def _begin(
    runs: Plan, key: Array, initial: Array | None, members: Ensemble | None
) -> tuple[list[Array], tuple]:
    """The start and its objective, and each run's first state.

    The first run has a little noise, the second has much, and the rest are uniform.
    """
    runs = _on(runs, members)
    problem, solver = runs.problem, runs.solver
    count = runs.starts if initial is None else solver.starts or 1
    if initial is None and _refines_er(runs):
        easier = SSCA(solver.iterations, starts=solver.starts)
        initial, count = iterate(key, problem.replace(objective="er"), easier, None)[0], 1
    found = _starts(runs) if initial is None else unit(initial)[None]
    values = _values(runs, found)
    v = found[values.argmax() if len(found) > 1 else 0]
    least = 0 if initial is not None else _SLIGHT_RAD if runs.adaptive else _SOME_RAD
    widths = np.array([least, _MUCH_RAD, *[np.pi] * count], real_dtype())[:count, None]
    phases = v[None] * phasor(widths * (2 * draws.uniform(key, 2**31, (count, len(v))) - 1))
    # No drawn member comes twice, so γ is their reduction, and c₀ one number.
    shape = () if runs.members else problem.value_shape
    init = functools.partial(first_state, runs.algorithm, user_shape=shape)
    return [v, values.max()], _each(
        runs, solver.init if isinstance(solver, Optax) else init, phases
    )


def _starts(runs: Plan) -> Array:
    """Rows of parameters, of which the best is the start."""
    problem = runs.problem

    def candidates(users: Ensemble) -> Array:
        return start.candidates(users, problem.objective, runs.adaptive)

    users = ensemble.thinned(problem.ensemble, alignment.MOST_SAMPLES)
    return unit(problem.control.starts(users, candidates))


def _refines_er(runs: Plan) -> bool:
    """Whether only `er` has a closed form, so that it is quicker to refine its best start."""
    problem = runs.problem
    if callable(problem.objective) or problem.control.obstacle or not runs.adaptive:
        return False
    own, easier = problem.traits, problem.replace(objective="er").traits
    several = not runs.members and problem.effort.starts > 1
    return several and own.quadratures is None and easier.quadratures is not None


def _advance(
    runs: Plan, key: Array, states: tuple, done: Array | int, length: int
) -> tuple[tuple, History | None]:
    solver = runs.solver
    if runs.members:
        entries, goal_of = draws.subkey(key, jnp.arange(solver.iterations)), _drawn_goals(runs)
    else:
        estimator = _estimator(runs, key)
        entries, goal_of = estimator.draws, _goals(runs, estimator)
    entries = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, length), entries)
    watched = thinned(runs.problem, _HISTORY_SAMPLES) if solver.history else None

    def note(state: Any, gamma: Array) -> History | None:
        if watched is None:
            return None
        history = History(watched.value(watched.control.build(solver.result(state))), gamma)
        if isinstance(solver, Optax):
            return history
        return history.replace(c0=state.c0, c1_norm=safe_sqrt(abs2(state.c1).sum()))

    numbers = done + jnp.arange(length)
    return _each(runs, lambda x: ssca.scan(solver.step, x, goal_of, numbers, entries, note), states)


def _finish(
    runs: Plan, first: list[Array], states: Any, parts: list, members: Ensemble | None
) -> tuple[Array, History | None]:
    runs, history = _on(runs, members), jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *parts)
    (start, least), found = first, _each(runs, runs.solver.result, states)
    values = _reduced(runs, states.c0) if runs.tracks_value else _values(runs, found)
    best = values.argmax() if len(found) > 1 else 0
    # Rounding alone does not bring back the start, whose gradient is not that of an optimum.
    fell = values[best] < least - 4 * epsilon() * jnp.abs(least)
    return jnp.where(fell, start, found[best]), jax.tree.map(lambda x: x[best], history)


def _estimator(runs: Plan, key: Array) -> Estimator:
    """Each iteration's draws, and the users' values on them."""
    sampling = Sampling(runs.solver.iterations, runs.batch_size, runs.solver.sampler, True)
    packed = runs.problem.replace(ensemble=ensemble.packed(runs.problem.ensemble))
    return with_fixed_norm(packed).estimator(key, sampling)


def _goals(runs: Plan, estimator: Estimator) -> GoalOf:
    problem, (reduction, shares) = runs.problem, runs.problem.reducer()
    begins = (np.array(reduction.stages) * runs.solver.iterations).astype(int)
    known = runs.algorithm == "gauss_newton"
    leakage = (
        leakage_rows(problem.control.fold(problem.ensemble).first().interferers) if known else None
    )

    def goal(t: Array, draw: Any) -> Goal:
        stage, changed = ((t >= begins).sum(), (t == begins).any()) if len(begins) else (0, False)
        total = functools.partial(reduction.smooth, shares=shares, stage=stage)
        merit: Callable[[Array], Array] | None
        merit = functools.partial(reduction.level, shares=shares, stage=stage)
        if callable(problem.objective) and reduction.signed:
            merit = None
        elif known and problem.objective not in terms.RULES:
            merit = _log_sinr

        def values(phasors: Array) -> Array:
            return estimator.value(problem.control.build(phasors), draw)

        return Goal(values, total, merit, runs.batch_size is None, changed, leakage)

    return goal


def _drawn_goals(runs: Plan) -> GoalOf:
    """The same where each iteration has a key, and draws its own members from it."""

    def goal(t: Array, key: Array) -> Goal:
        fixed = _on(runs, runs.problem.ensemble.sample(key, runs.members or 0))
        sampling = Sampling(1, runs.batch_size, runs.solver.sampler, True)
        slots = with_fixed_norm(fixed.problem).estimator(draws.subkey(key, 1), sampling)
        whole = _goals(fixed, slots)(t, jax.tree.map(lambda x: x[0], slots.draws))
        progress, elements = t / runs.solver.iterations, runs.problem.control.elements
        merit = signed_log if whole.merit else None
        return Goal(lambda v: whole(elements.softened(v, progress)), merit=merit)

    return goal


def _values(runs: Plan, phases: Array) -> Array:
    """The objective of each row of the solver's phasors."""
    control = runs.problem.control
    if runs.members:  # The elements were softened, and are now hard.
        phases = control.elements.nearest(phases)
    patterns = jax.vmap(control.build)(phases)
    if runs.tracks_value:
        whole = _estimator(runs, jnp.asarray(FIXED_KEY))
        return _reduced(runs, jax.vmap(lambda v: whole.value(v, None))(patterns))
    return _lowest_for_nan(lax.map(runs.problem.value, patterns))


def _reduced(runs: Plan, rows: Array) -> Array:
    reduction, shares = runs.problem.reducer()
    return _lowest_for_nan(jax.vmap(lambda values: reduction(values, shares))(rows))


def _lowest_for_nan(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _log_sinr(rate: Array) -> Array:
    """The logarithm of the SINR that gives this rate."""
    return signed_log(jnp.expm1(rate * np.log(2).item()))
