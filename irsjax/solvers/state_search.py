"""Iterated local search (Lourenço, Martin and Stützle, 2003) over the elements' states.

Each round disturbs the best pattern so far, improves it by the proxy, and keeps the result if the
objective is no lower. Where the proxy's powers do not determine the objective, a linear term
gives it the true gradient, and a quadratic one the curvature that the last round met.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels import ensemble
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import SOLVED_AS_GAUSSIAN
from irsjax.numerics import draws
from irsjax.numerics.ascent import where
from irsjax.numerics.safe import abs2, ratio, real_dtype, safe_sqrt, scaled, tiny
from irsjax.problem import Problem
from irsjax.solvers.proxy import Gradients, Guide, Pool, Proxy, improve

# How much is searched. More of any of these costs time in proportion, and cannot do harm.
MOST_STARTS = 32
_BUDGET = 2**29  # operations in a search: about a second on one core
_VISITS = 16_384  # rounds × elements in a start. Large surfaces have many patterns nearly as good.
_MOST_ROUNDS = 64  # and twice as many on a tiny surface
_LEAST_ROUNDS_OF_MANY = 16  # before another start is worth more to several users
_SEARCH_SLOTS, _LEAST_SLOTS = 2048, 256  # in all, and for each user: a mean good to a few per cent
# Sweeps that cool a warm round, that repair a kick, and that settle an undisturbed pattern.
_SWEEPS, _KICK_SWEEPS, _PLAIN_SWEEPS = 6, 3, 2
_CYCLE = 7  # rounds from one disturbance to the next, where the proxy is not faithful

# How a pattern is disturbed: enough that the next sweep does not just undo it, and no more.
_KICKED, _MOST_KICKED = 4, 128  # elements in a kick, and the largest surface that it helps
_TINY = 32  # elements, up to which the best pattern is often an isolated one
# What warm sweeps add to I, in units of one element's own leakage: from a null that one change
# barely spoils, to `_WIDEST`·N times that, which is above the leakage of random phases.
_CUSHION, _WIDEST = 5, 6.0
# The most noise, over the objective's own pull: a fixed share, or 6/√N on a small surface.
_HEAT, _SMALL_HEAT = 0.3, 6
# The orders of a soft minimum over users. The first is within ln(U)/100 of the true one.
_SHARPEST, _SOFTEST = 100.0, 2.0


class Budget(NamedTuple):
    """How a problem is searched."""

    starts: int
    rounds: int
    faithful: bool  # whether the proxy's powers determine the objective
    tilted: bool  # whether rounds vary its weight on the signal

    @classmethod
    def of(cls, problem: Problem, proxy: Proxy, count: int) -> Self:
        """Starts and rounds over `count` states: seconds, on all but the largest models."""
        members, plain = problem.ensemble, problem.objective == "er"
        users, size = math.prod(members.model_shape), len(proxy.counted)
        one_each = not (problem.traits.unprovable or members.axes.subbands)
        faithful = one_each and proxy.white and (members.channel in SOLVED_AS_GAUSSIAN or plain)
        rank = proxy.signal.rank + proxy.interference.rank
        # A visit to an element has an overhead of some 32 operations.
        cost = (_SWEEPS if faithful else _KICK_SWEEPS) * size * (users * (rank + 2 * count) + 32)
        cost += 0 if faithful and plain else 2 * problem.effort.cost
        trials, least = _BUDGET // cost, 2 if faithful else 2 * _CYCLE
        # One user's patterns differ by their start, while many users' repay a longer search.
        each = max(2 * least, _LEAST_ROUNDS_OF_MANY * (users > 1))
        starts = min(max(trials // each, 1), MOST_STARTS)
        wanted = max(min(_VISITS // size, _MOST_ROUNDS * (1 + (size <= _TINY))), each * (users > 1))
        return cls(
            starts, max(min(trials // starts, wanted), least), faithful, faithful and not plain
        )


class _Pattern(NamedTuple):
    indices: Array
    value: Array
    guide: Guide


def search_slots(problem: Problem) -> int:
    """The slots for steps that call the whole objective many times."""
    each = _SEARCH_SLOTS // math.prod(problem.ensemble.model_shape)
    return min(max(each, _LEAST_SLOTS), problem.ensemble.models.num_slots)


def search(
    key: Array, problem: Problem, proxy: Proxy, states: Array, starts: Array, budget: Budget
) -> tuple[Array, Array]:
    """The best pattern found from each start, and its value. None is worse than its start."""
    reduction, shares = problem.reducer()
    pool = _pool(problem.ensemble, reduction.order)

    @jax.jit
    def assess(indices: Array) -> _Pattern:
        c = states[indices]
        if budget.faithful:
            gradients, pull = proxy.gradients(str(problem.objective), c), jnp.zeros_like(c)
            value = reduction(gradients.value.reshape(problem.value_shape), shares)
        else:
            value, gradients, pull = _matched(problem, proxy, pool, c)
        guide = Guide(c, pool.levels(gradients.value), gradients, pull)
        return _Pattern(indices, value, guide)

    def run(number: Array, start: Array) -> _Pattern:
        def one_round(round_: Array, carried: tuple) -> tuple:
            best, here, trial, inertia = carried
            found = assess(trial)
            best = where((found.value >= best.value) | (round_ == 0), found, best)
            if budget.faithful:
                here = best
            else:
                # A disturbance takes several rounds to repair, so it is kept until the next one.
                inertia = jnp.where(round_ > 0, _secant(pool, here, found, inertia), 0)
                here = where(
                    (found.value >= here.value) | (round_ % _CYCLE == 1) & (round_ > 1), found, here
                )
                here = where(round_ % _CYCLE == 0, best, here)
            trial = _propose(key, proxy, pool, states, here, inertia, budget, number, round_)
            return best, None if budget.faithful else here, trial, inertia

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), assess.eval_shape(start))
        carried = (blank, None if budget.faithful else blank, start, blank.value)
        return lax.fori_loop(0, budget.rounds + 1, one_round, carried)[0]

    return jax.vmap(run)(jnp.arange(len(starts)), starts)[:2]


def _propose(
    key: Array,
    proxy: Proxy,
    pool: Pool,
    states: Array,
    best: _Pattern,
    inertia: Array,
    budget: Budget,
    number: Array,
    round_: Array,
) -> Array:
    """The pattern that one round of one start tries.

    As in simulated annealing, a warm round shakes every element, widens the nulls and softens a
    minimum over users, and undoes all three sweep by sweep. The nulls are then rebuilt by the
    elements that cost the signal least. A kick sets a few elements at random.
    """
    size, guide, serial = proxy.live, best.guide, round_ * MOST_STARTS + number
    disturbed = budget.faithful or (round_ % _CYCLE == 0) & (round_ > 0)
    kick = disturbed & (size <= _MOST_KICKED) & ((round_ + number * (not budget.faithful)) % 2 == 1)
    # Warm rounds draw all the starts together, so on a tiny surface they wait for the second half.
    kick |= (size <= _TINY) & disturbed & (round_ > 0) & (round_ < budget.rounds // 2)
    warm = disturbed & ~kick
    # A Weyl sequence spreads the rounds' three settings evenly over the unit cube.
    heat, width, tilt = (serial + 0.5) * np.sqrt([2, 3, 5]).astype(real_dtype()) % 1
    # Small surfaces need more noise to move at all, and closely spaced states need less.
    heat *= (
        jnp.maximum(_HEAT, _SMALL_HEAT / jnp.sqrt(size))
        * 2
        / len(states)
        * _force(proxy, pool, guide)
    )
    widest = (_WIDEST * size) ** jnp.where(round_ == 0, 1, width)
    if budget.tilted:
        # The gradients are right only to first order, so vary the weight on the signal.
        eta = guide.gradients.eta * jnp.exp((tilt - 0.5) * (round_ % 4 > 1))
        guide = guide._replace(gradients=guide.gradients._replace(eta=eta))

    grain = proxy.grain(proxy.interference)

    def cool(step: Array, indices: Array) -> Array:
        warmth = warm * (1 - step / (_SWEEPS - 1))
        noise = draws.complex_normal(key, 2**30 + serial * _SWEEPS + step, indices.shape)
        chance = -jnp.expm1(-abs2(noise)) * jnp.maximum(size / _KICKED, 2)
        random = (chance * len(states)).astype(indices.dtype)
        indices = jnp.where(kick & (step == 0) & (random < len(states)), random, indices)
        shaken = guide._replace(pull=guide.pull + scaled(noise, heat * warmth))
        cushion = (warmth > 0) * _CUSHION * grain * widest**warmth
        # Rounds soften the minimum by 30% to 100% of the way.
        order = -_SHARPEST * (_SOFTEST / _SHARPEST) ** (warmth * (1 - tilt * 0.7))
        soft = pool._replace(order=order) if pool.takes_least else pool
        return improve(proxy, soft, shaken, states, indices, cushion, inertia)

    sweeps = jnp.where(warm, _SWEEPS, jnp.where(kick, _KICK_SWEEPS, _PLAIN_SWEEPS)) * (
        round_ < budget.rounds
    )
    return lax.fori_loop(0, sweeps, cool, best.indices)


def _force(proxy: Proxy, pool: Pool, guide: Guide) -> Array:
    """Roughly how hard the users' signals, or the linear term, pull on one element."""
    steered, total = guide.gradients.totals.steered, guide.gradients.totals.signal
    each = jnp.minimum(safe_sqrt(proxy.grain(proxy.signal) * steered), steered / proxy.live)
    force = (pool.weights(guide.levels) * 2 * guide.gradients.eta * ratio(each, total)).sum()
    return jnp.maximum(force, safe_sqrt(abs2(guide.pull).sum() / proxy.live))


def _pool(users: Ensemble, order: float) -> Pool:
    parts = users.axes.subbands or 1
    shares = jnp.repeat(jnp.ravel(ensemble.shares(users)), parts) / parts
    if order == -math.inf:
        return Pool(jnp.sign(shares), -_SHARPEST)
    return Pool(shares, order or None)


def _matched(
    problem: Problem, proxy: Proxy, pool: Pool, c: Array
) -> tuple[Array, Gradients, Array]:
    """The objective's own value, and the gradients and pull that give the proxy its gradient."""
    traits, (reduction, shares) = problem.traits, problem.reducer()

    def each(c: Array) -> tuple[Array, Array]:
        """Models that make one value together each count as that value."""
        parts = problem.values(problem.control.build(c.conj()), search_slots(problem))
        parts = parts if traits.per_member else reduction(parts, shares)
        return jnp.repeat(parts.ravel(), len(pool.shares) // parts.size), parts

    values, of_values, parts = jax.vjp(each, c, has_aux=True)
    totals, of_totals = jax.vjp(proxy.totals, c)
    elasticity = jnp.ones_like(values)
    if traits.unprovable or problem.objective not in terms.RULES:  # it is taken to be a rate
        sinr = ratio(totals.signal, totals.interference)
        elasticity = ratio(sinr / (1 + sinr), jnp.log1p(sinr))
    elif len(values) > parts.size:  # each value is the flat SINR of a band
        sinr = ratio(totals.signal, totals.interference)
        elasticity = sinr / (1 + sinr) * ratio(1 + values, values)
    gradients = Gradients(values, totals, elasticity, elasticity, 0 * elasticity)
    # A user whose objective is flat at zero is left to the proxy.
    weights = jnp.where(jnp.abs(values) > tiny(), pool.weights(pool.levels(values)), 0)
    (true,) = of_values(ratio(weights, jnp.abs(values)))
    (assumed,) = of_totals(
        jax.grad(lambda end: (weights * gradients.improvement(end)).sum())(totals)
    )
    value = reduction(parts, shares) if traits.per_member else parts
    return value, gradients, jnp.nan_to_num(true - assumed)


def _secant(pool: Pool, old: _Pattern, new: _Pattern, inertia: Array) -> Array:
    """The inertia with which the proxy would have foretold the last trial's value."""
    guide, move = old.guide, new.guide.centre - old.guide.centre
    before = pool(guide.levels)
    foretold = pool(guide.levels + guide.gradients.improvement(new.guide.gradients.totals)) - before
    foretold += (guide.pull * move).real.sum()
    actual = jnp.abs(pool(new.guide.levels) - before) * jnp.sign(new.value - old.value)
    distance = abs2(move).sum()
    measured = jnp.nan_to_num(ratio(foretold - actual, distance))
    return jnp.where(distance > 0, measured, inertia - jnp.abs(inertia) / 2)
