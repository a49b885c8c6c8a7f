"""Iterated local search over the elements' states, on any model and for any objective.

Each round disturbs the best pattern so far, climbs the stand-in, and keeps the result if the
objective is no lower. Where the stand-in's powers do not determine the objective, a linear term
gives it the true gradient, and a quadratic one the curvature that the last round met.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY, Draw
from irsjax.channels.users import AnyModel
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, ratio, real_dtype, safe_sqrt, scaled, tiny
from irsjax.objectives import means, together
from irsjax.objectives.combination import combined, users_at_once
from irsjax.objectives.means import Objective
from irsjax.solvers.coordinates import Guide, Pool, Slopes, StandIn, climb

MOST_STARTS = 32
_SWEEPS = 6  # in a warm round
_BUDGET = 2**29  # operations in a search
_SEARCH_SLOTS, _LEAST_SLOTS = 2048, 256  # in all, and for each user
_KICKED, _MOST_KICKED = 4, 128  # elements in a kick, and the largest surface that it helps
_TINY = 32  # elements, up to which the best pattern is often an isolated one
_CUSHION = 5  # the least that warm sweeps add to I, in units of one element's own leakage
_WIDEST = 6.0  # and the most is this times the number of elements greater
_HEAT = 0.3  # the most noise on a large surface, over the objective's own pull
_SHARPEST, _SOFTEST = 100.0, 2.0  # the orders of a soft minimum over users
_CYCLE = 7  # rounds from one disturbance to the next, where the stand-in is not faithful


class Plan(NamedTuple):
    """How a problem is searched."""

    starts: int
    rounds: int
    faithful: bool  # whether the stand-in's powers determine the objective
    tilted: bool  # whether rounds vary its weight on the signal


class _Point(NamedTuple):
    indices: Array
    value: Array
    guide: Guide


def search_slots(model: AnyModel) -> int:
    """The slots for steps that call the whole objective many times."""
    return min(max(_SEARCH_SLOTS // math.prod(model.user_shape), _LEAST_SLOTS), model.num_slots)


def value_cost(model: AnyModel, objective: Objective) -> int:
    """Roughly the operations in one value of the objective."""
    users, size, antennas = math.prod(model.user_shape), model.num_elements, model.num_antennas
    slot = 64 + (0 if model.gaussian else model.slot_entries // 4)
    if model.serve == "together":
        return users * model.num_slots * (slot + 40 * antennas * (users + antennas))
    if model.gaussian or (objective == "er" and model.exact_mean):
        return users * (size * antennas // 8 + (objective != "er") * 4096)
    return users * model.num_slots * slot


def plan(model: AnyModel, objective: Objective, problem: StandIn, count: int) -> Plan:
    """Starts and rounds that take seconds at most, on all but the largest models."""
    users, size = math.prod(model.user_shape), model.num_elements
    built_in = not callable(objective) and model.serve == "in_turn"
    faithful = built_in and problem.white and (model.gaussian or objective == "er")
    rank = problem.signal.rank + problem.interference.rank
    cost = (_SWEEPS if faithful else 3) * size * (users * (rank + 2 * count) + 32)
    cost += 0 if faithful and objective == "er" else 2 * value_cost(model, objective)
    trials, least = _BUDGET // cost, 2 if faithful else 2 * _CYCLE
    # One user's patterns differ by their start, while many users' repay a longer search.
    each = max(2 * least, 16 if users > 1 else 0)
    starts = min(max(trials // each, 1), MOST_STARTS)
    wanted = max(min(16_384 // size, 128 if size <= _TINY else 64), each if users > 1 else 0)
    rounds = max(min(trials // starts, wanted), least)
    return Plan(starts, rounds, faithful, faithful and objective != "er")


def search(
    key: Array,
    model: AnyModel,
    objective: Objective,
    problem: StandIn,
    states: Array,
    starts: Array,
    work: Plan,
) -> tuple[Array, Array]:
    """The best pattern found from each start, and its value. None is worse than its start."""
    pool = _pool(model)

    @jax.jit
    def assess(indices: Array) -> _Point:
        c = states[indices]
        if work.faithful:
            slopes, pull = problem.slopes(objective, c), jnp.zeros_like(c)  # type: ignore[arg-type]
        else:
            slopes, pull = _matched(model, objective, problem, pool, c)
        value = slopes.value[0] if model.serve == "together" else combined(model, slopes.value)
        return _Point(indices, value.reshape(()), Guide(c, pool.levels(slopes.value), slopes, pull))

    def run(number: Array, start: Array) -> _Point:
        def one_round(round_: Array, carried: tuple) -> tuple:
            best, here, trial, inertia = carried
            found = assess(trial)
            best = _choose((found.value >= best.value) | (round_ == 0), found, best)
            if work.faithful:
                here = best
            else:
                # A disturbance takes several rounds to repair, so it is kept until the next one.
                inertia = jnp.where(round_ > 0, _secant(pool, here, found, inertia), 0)
                here = _choose(
                    (found.value >= here.value) | (round_ % _CYCLE == 1) & (round_ > 1), found, here
                )
                here = _choose(round_ % _CYCLE == 0, best, here)
            trial = _propose(key, problem, pool, states, here, inertia, work, number, round_)
            return best, None if work.faithful else here, trial, inertia

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), assess.eval_shape(start))
        carried = (blank, None if work.faithful else blank, start, blank.value)
        return lax.fori_loop(0, work.rounds + 1, one_round, carried)[0]

    return jax.vmap(run)(jnp.arange(len(starts)), starts)[:2]


def _choose(condition: Array, first: _Point, second: _Point) -> _Point:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def _propose(
    key: Array,
    problem: StandIn,
    pool: Pool,
    states: Array,
    best: _Point,
    inertia: Array,
    work: Plan,
    number: Array,
    round_: Array,
) -> Array:
    """The pattern that one round of one start tries.

    A warm round shakes every element, widens the nulls and softens a minimum over users, and
    undoes all three sweep by sweep. The nulls are then rebuilt by the elements that cost the
    signal least. A kick sets a few elements at random.
    """
    size, guide, serial = len(best.indices), best.guide, round_ * MOST_STARTS + number
    disturbed = work.faithful or (round_ % _CYCLE == 0) & (round_ > 0)
    kick = disturbed & (size <= _MOST_KICKED) & ((round_ + number * (not work.faithful)) % 2 == 1)
    if size <= _TINY:
        # Warm rounds draw all the starts together, so here they wait for the second half.
        kick |= disturbed & (round_ > 0) & (round_ < work.rounds // 2)
    warm = disturbed & ~kick
    heat, width, tilt = (serial + 0.5) * np.sqrt([2, 3, 5]).astype(real_dtype()) % 1
    # Small surfaces need more noise to move at all, and closely spaced states need less.
    heat *= max(_HEAT, 6 / math.sqrt(size)) * 2 / len(states) * _force(problem, pool, guide)
    widest = (_WIDEST * size) ** jnp.where(round_ == 0, 1, width)
    if work.tilted:
        # The slopes are right only to first order, so vary the weight on the signal.
        eta = guide.slopes.eta * jnp.exp((tilt - 0.5) * (round_ % 4 > 1))
        guide = guide._replace(slopes=guide.slopes._replace(eta=eta))

    def cool(step: Array, indices: Array) -> Array:
        warmth = warm * (1 - step / (_SWEEPS - 1))
        noise = draws.complex_normal(key, 2**30 + serial * _SWEEPS + step, (size,))
        chance = -jnp.expm1(-abs2(noise)) * max(size / _KICKED, 2)
        random = (chance * len(states)).astype(indices.dtype)
        indices = jnp.where(kick & (step == 0) & (random < len(states)), random, indices)
        shaken = guide._replace(pull=guide.pull + scaled(noise, heat * warmth))
        cushion = (warmth > 0) * _CUSHION * problem.interference.grain * widest**warmth
        order = -_SHARPEST * (_SOFTEST / _SHARPEST) ** (warmth * (1 - tilt * 0.7))
        soft = pool._replace(order=order) if pool.takes_least else pool
        return climb(problem, soft, shaken, states, indices, cushion, inertia)

    sweeps = jnp.where(warm, _SWEEPS, jnp.where(kick, 3, 2)) * (round_ < work.rounds)
    return lax.fori_loop(0, sweeps, cool, best.indices)


def _force(problem: StandIn, pool: Pool, guide: Guide) -> Array:
    """Roughly how hard the users' signals, or the linear term, pull on one element."""
    steered, total = guide.slopes.totals.steered, guide.slopes.totals.signal
    each = jnp.minimum(safe_sqrt(problem.signal.grain * steered), steered / len(guide.centre))
    force = (pool.weights(guide.levels) * 2 * guide.slopes.eta * ratio(each, total)).sum()
    return jnp.maximum(force, safe_sqrt(abs2(guide.pull).mean()))


def _pool(model: Any) -> Pool:
    if not model.user_shape:
        return Pool(jnp.ones(1), None)
    kind, shares = model.combine if model.serve == "in_turn" else "fair", model.shares()
    if kind == "worst":
        return Pool(jnp.sign(shares), -_SHARPEST)
    return Pool(shares, 1.0 if kind == "mean" else None)


def _matched(
    model: Any, objective: Objective, problem: StandIn, pool: Pool, c: Array
) -> tuple[Slopes, Array]:
    """The objective itself, and the pull that gives the stand-in its gradient."""

    def each(c: Array) -> Array:
        if model.serve == "together":
            draw = Draw(jnp.asarray(FIXED_KEY), search_slots(model))
            return jnp.full(model.user_shape, together.batch_value(draw, model, c.conj()))
        values = model.map(
            lambda one: means.user_value(objective, one, c.conj()), batch_size=users_at_once(model)
        )
        return values.ravel()

    (values, of_values), (totals, of_totals) = jax.vjp(each, c), jax.vjp(problem.totals, c)
    slope = jnp.ones_like(values)
    if model.serve == "together" or objective not in terms.RULES:
        sinr = ratio(totals.signal, totals.interference)
        slope = ratio(sinr / (1 + sinr), jnp.log1p(sinr))
    slopes = Slopes(values, totals, slope, slope, 0 * slope)
    # A user whose objective is flat at zero is left to the stand-in.
    weights = jnp.where(jnp.abs(values) > tiny(), pool.weights(pool.levels(values)), 0)
    (true,) = of_values(ratio(weights, jnp.abs(values)))
    (assumed,) = of_totals(jax.grad(lambda end: (weights * slopes.rise(end)).sum())(totals))
    return slopes, jnp.nan_to_num(true - assumed)


def _secant(pool: Pool, old: _Point, new: _Point, inertia: Array) -> Array:
    """The inertia with which the stand-in would have foretold the last trial's value."""
    guide, move = old.guide, new.guide.centre - old.guide.centre
    before = pool(guide.levels)
    foretold = pool(guide.levels + guide.slopes.rise(new.guide.slopes.totals)) - before
    foretold += (guide.pull * move).real.sum()
    actual = jnp.abs(pool(new.guide.levels) - before) * jnp.sign(new.value - old.value)
    distance = abs2(move).sum()
    measured = jnp.nan_to_num(ratio(foretold - actual, distance))
    return jnp.where(distance > 0, measured, inertia - jnp.abs(inertia) / 2)
