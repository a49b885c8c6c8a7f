"""L-BFGS for a batch of problems that step together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics.safe import ratio

_MEMORY = 6
_WINDOW = 10


class Point(NamedTuple):
    """Where each problem stands. Every array has the problems on its first axis."""

    x: Array
    value: Array
    gradient: Array
    aux: Any


def where(condition: Array, new: Any, old: Any) -> Any:
    """`new` or `old` for each problem, in pytrees whose leading axes are the condition's."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), a, b)

    return jax.tree.map(pick, new, old)


def ascend(
    function: Callable[[Array, Any], tuple[Array, Any]],
    x: Array,
    aux: Any,
    steps: int,
    tolerance: float,
) -> Point:
    """Climb from each row of x, in steps that change no entry by more than 1.

    `function(x, aux)` gives each row's value and a new `aux`, which is kept with its x. It is
    called once in each step: a trial that is no better is dropped, and the next is shorter. So
    no value falls, and no problem waits for another's line search. All stop after `steps`, or
    once ten steps have raised the mean value by less than `tolerance`.
    """

    def total(x: Array, aux: Any) -> tuple[Array, Any]:
        found = function(x, aux)
        return found[0].sum(), found

    def step(count: Array, state: tuple) -> tuple:
        best, direction, length, moves, changes, scale = state
        x = best.x + length[:, None] * direction
        gradient, (value, aux) = jax.grad(total, has_aux=True)(x, best.aux)
        better = value > best.value
        move, change = x - best.x, best.gradient - gradient
        curvature = _dot(move, change)
        curved = better & (curvature > 0)
        place = count % _MEMORY
        moves = moves.at[place].set(where(curved, move, moves[place]))
        changes = changes.at[place].set(where(curved, change, changes[place]))
        scale = jnp.where(curved, ratio(curvature, _dot(change, change)), scale * (1 + 2 * better))
        scale = jnp.where(count == 0, ratio(0.3, abs(gradient).max(axis=-1)), scale)
        best = where(better, Point(x, value, gradient, aux), best)
        direction = _direction(best.gradient, moves, changes, scale, count)
        direction /= jnp.maximum(abs(direction).max(axis=-1, keepdims=True), 1)
        return best, direction, jnp.where(better, 1, length / 4), moves, changes, scale

    zero, past = jnp.zeros_like(x), jnp.zeros((_MEMORY, *x.shape), x.dtype)
    one = zero[:, 0] + 1
    start = (Point(x, -jnp.inf * one, zero, aux), zero, one, past, past, one)

    def window(state: tuple) -> tuple:
        count, _, before = state
        after = lax.fori_loop(0, _WINDOW, lambda i, now: step(count + i, now), before)
        return count + _WINDOW, (after[0].value - before[0].value).mean(), after

    def rising(state: tuple) -> Array:
        return (state[0] < steps) & (state[1] > tolerance)

    return lax.while_loop(rising, window, (0, jnp.inf * one[0], start))[2][0]


def _direction(gradient: Array, moves: Array, changes: Array, scale: Array, newest: Array) -> Array:
    """The two-loop recursion. A pair of zeros counts for nothing."""

    def back(q: Array, i: Array) -> tuple[Array, tuple]:
        rho = ratio(1.0, _dot(moves[i], changes[i]))
        alpha = rho * _dot(moves[i], q)
        return q - alpha[:, None] * changes[i], (i, rho, alpha)

    def forth(q: Array, found: tuple) -> tuple[Array, None]:
        i, rho, alpha = found
        return q + (alpha - rho * _dot(changes[i], q))[:, None] * moves[i], None

    q, found = lax.scan(back, gradient, (newest - jnp.arange(_MEMORY)) % _MEMORY)
    return lax.scan(forth, scale[:, None] * q, found, reverse=True)[0]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)
