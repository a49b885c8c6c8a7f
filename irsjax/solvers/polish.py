"""Local search on the unit circle, for where the relaxed optimum is not on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.protocol import FIXED_KEY
from irsjax.numerics import draws
from irsjax.numerics.safe import phasor, ratio, real_dtype, unit
from irsjax.proofs.envelope import Search
from irsjax.proofs.frontier import Frontier, regularised_solve
from irsjax.proofs.relaxation import Relaxation

Smooth = Frontier | Relaxation

_MOST_STEPS = 150


class _Climb(NamedTuple):
    v: Array
    value: Array
    price: Array
    candidate: Array
    damping: Array
    steps: Array
    idle: Array  # steps since the last one that gained anything worth having


def _probe(problem: Smooth, v: Array) -> tuple[Array, Array]:
    """F at v, and the price μ = −(∂F/∂q²)/(∂F/∂A) there, by finite differences."""
    amplitude, leakage = problem.point(v)
    # The difference in q² is one-sided, since q² may be zero.
    h, j = 2e-3, leakage**2
    amplitudes = amplitude * np.array([1, 1 + h, 1 - h, 1, 1], real_dtype())
    squares = j + (1 + j) * np.array([0, 0, 0, h, 2 * h], real_dtype())
    f = jax.vmap(problem.value)(amplitudes, jnp.sqrt(squares))
    price = ratio((3 * f[0] - 4 * f[3] + f[4]) * amplitude, (f[1] - f[2]) * (1 + j))
    size = jnp.maximum(problem.cap, 1)
    return f[0], jnp.where(f[1] > f[2], jnp.clip(price, 1e-12 * size, 1e6 * size), 1e6 * size)


def _newton_step(problem: Smooth, rows: Array, v: Array, price: Array, damping: Array) -> Array:
    """A Levenberg-Marquardt step on the angles for A − μq², by Woodbury's identity.

    The curvature is a diagonal, plus the Gauss-Newton term of q² = ‖`rows` conj(v)‖².
    """
    pull = problem.pull(v, price) * v.conj()
    scale = jnp.abs(pull).mean() + 1e-20
    inverse = 1 / (jnp.abs(pull.real) + damping * scale)
    slope = pull.imag
    if len(rows):
        turned = rows * v.conj()[None]
        jacobian = jnp.concatenate([turned.imag, turned.real])
        weighted = jacobian * inverse[None]
        slope -= regularised_solve(weighted @ jacobian.T, price, weighted @ slope) @ jacobian
    return unit(v * phasor(jnp.clip(slope * inverse, -1, 1)))


def polish(problem: Smooth, found: Search, goal: Array, restarts: int) -> Array:
    """The best of up to `restarts` climbs, or the first that reaches `goal`.

    They start in turn from a draw around the relaxed optimum, and from the best so far with
    some noise.
    """
    rows = problem.stiff_rows()

    def climb(s: _Climb) -> _Climb:
        value, price = _probe(problem, s.candidate)
        better = value > s.value
        v, price = jnp.where(better, s.candidate, s.v), jnp.where(better, price, s.price)
        damping = jnp.maximum(s.damping * jnp.where(better, 0.4, 4), 1e-5)
        candidate = _newton_step(problem, rows, v, price, damping)
        idle = jnp.where(value > s.value * (1 + 2e-6), 0, s.idle + 1)
        return _Climb(v, jnp.fmax(value, s.value), price, candidate, damping, s.steps + 1, idle)

    def climbing(s: _Climb) -> Array:
        return (s.value < goal) & (s.steps < _MOST_STEPS) & (s.idle < 10)

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_value, count = state
        key = draws.subkey(jnp.asarray(FIXED_KEY), count)
        spread = jnp.where(count == 0, 0.02, 0.3 * 2.0 ** (count // 2 % 3)).astype(real_dtype())
        kicked = best * phasor(spread * draws.real_normal(key, 1, best.shape))
        start = jnp.where(count % 2 == 0, kicked, problem.sample(key, found.state))
        one, none = jnp.ones_like(goal), 0 * count
        top = lax.while_loop(climbing, climb, _Climb(start, -one, one, start, one, none, none))
        better = top.value > best_value
        return jnp.where(better, top.v, best), jnp.fmax(top.value, best_value), count + 1

    start: Any = (found.v, found.value, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda s: (s[1] < goal) & (s[2] < restarts), restart, start)[0]
