"""Local search on the unit circle, for where the relaxed optimum is not on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.model import FIXED_KEY
from irsjax.numerics import draws
from irsjax.numerics.safe import phasor, ratio, real_dtype, unit
from irsjax.proofs.cuts import Search
from irsjax.proofs.rank_one import MOST_PRICE, RankOne, regularised_solve
from irsjax.proofs.relaxation import Relaxation

Smooth = RankOne | Relaxation

# In one ascent. It ends sooner after `_PATIENCE` steps that gain next to nothing.
_MOST_STEPS = 150
_PATIENCE, _LEAST_GAIN = 10, 2e-6
_DIFFERENCE = (
    2e-3  # the relative step for F's derivatives, which balances rounding against curvature
)
_EASE, _STIFFEN = 0.4, 4  # Marquardt's factors on the damping, after a gain and after a loss
# The noise on the best phases: at first just enough to leave a saddle, then 1, 2 or 4 times a kick.
_NUDGE_RAD, _KICK_RAD = 0.02, 0.3


class _Ascent(NamedTuple):
    v: Array
    value: Array
    price: Array
    candidate: Array
    damping: Array
    steps: Array
    idle: Array  # steps since the last one that gained anything worth having


def _probe(dual: Smooth, v: Array) -> tuple[Array, Array]:
    """F at v, and the price μ = −(∂F/∂q²)/(∂F/∂A) there, by finite differences."""
    amplitude, leakage = dual.point(v)
    # The difference in q² is one-sided, since q² may be zero.
    h, j = _DIFFERENCE, leakage**2
    amplitudes = amplitude * np.array([1, 1 + h, 1 - h, 1, 1], real_dtype())
    squares = j + (1 + j) * np.array([0, 0, 0, h, 2 * h], real_dtype())
    f = jax.vmap(dual.value)(amplitudes, jnp.sqrt(squares))
    price = ratio((3 * f[0] - 4 * f[3] + f[4]) * amplitude, (f[1] - f[2]) * (1 + j))
    size = jnp.maximum(dual.cap, 1)
    return f[0], jnp.where(
        f[1] > f[2], jnp.clip(price, 1e-12 * size, MOST_PRICE * size), MOST_PRICE * size
    )


def _newton_step(dual: Smooth, rows: Array, v: Array, price: Array, damping: Array) -> Array:
    """A Levenberg-Marquardt step on the angles for A − μq², by Woodbury's identity.

    The curvature is a diagonal, plus the Gauss-Newton term of q² = ‖`rows` conj(v)‖².
    """
    pull = dual.pull(v, price) * v.conj()
    scale = jnp.abs(pull).mean() + 1e-20
    inverse = 1 / (jnp.abs(pull.real) + damping * scale)
    gradient = pull.imag
    if len(rows):
        turned = rows * v.conj()[None]
        jacobian = jnp.concatenate([turned.imag, turned.real])
        weighted = jacobian * inverse[None]
        gradient -= regularised_solve(weighted @ jacobian.T, price, weighted @ gradient) @ jacobian
    return unit(v * phasor(jnp.clip(gradient * inverse, -1, 1)))


def polish(dual: Smooth, found: Search, goal: Array, restarts: int) -> Array:
    """The best of up to `restarts` ascents, or the first that reaches `goal`.

    They start in turn from a draw around the relaxed optimum, and from the best so far with
    some noise.
    """
    rows = dual.stiff_rows()

    def step(s: _Ascent) -> _Ascent:
        value, price = _probe(dual, s.candidate)
        better = value > s.value
        v, price = jnp.where(better, s.candidate, s.v), jnp.where(better, price, s.price)
        damping = jnp.maximum(s.damping * jnp.where(better, _EASE, _STIFFEN), 1e-5)
        candidate = _newton_step(dual, rows, v, price, damping)
        idle = jnp.where(value > s.value * (1 + _LEAST_GAIN), 0, s.idle + 1)
        return _Ascent(v, jnp.fmax(value, s.value), price, candidate, damping, s.steps + 1, idle)

    def unfinished(s: _Ascent) -> Array:
        return (s.value < goal) & (s.steps < _MOST_STEPS) & (s.idle < _PATIENCE)

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_value, count = state
        key = draws.subkey(jnp.asarray(FIXED_KEY), count)
        spread = jnp.where(count == 0, _NUDGE_RAD, _KICK_RAD * 2.0 ** (count // 2 % 3)).astype(
            real_dtype()
        )
        kicked = best * phasor(spread * draws.real_normal(key, 1, best.shape))
        start = jnp.where(count % 2 == 0, kicked, dual.sample(key, found.state))
        one, none = jnp.ones_like(goal), 0 * count
        top = lax.while_loop(unfinished, step, _Ascent(start, -one, one, start, one, none, none))
        better = top.value > best_value
        return jnp.where(better, top.v, best), jnp.fmax(top.value, best_value), count + 1

    start: tuple = (found.v, found.value, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda s: (s[1] < goal) & (s[2] < restarts), restart, start)[0]
