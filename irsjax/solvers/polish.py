"""Local search on the unit circle, for where the dual leaves some elements inside the disc."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.protocol import FIXED_KEY
from irsjax.numerics import draws
from irsjax.numerics.safe import phasor, ratio, real_dtype, unit
from irsjax.proofs.frontier import Frontier, regularised_solve
from irsjax.solvers.start import perturbed

_MOST_STEPS = 100


class _Climb(NamedTuple):
    v: Array
    value: Array
    price: Array
    candidate: Array
    damping: Array
    steps: Array


def _probe(problem: Frontier, v: Array) -> tuple[Array, Array]:
    """F at v, and the price μ = −(∂F/∂q²)/(∂F/∂A) there, by finite differences."""
    amplitude, leakage = problem.point(v)
    # The difference in q² is one-sided, since q² may be zero.
    h, j = 2e-3, leakage**2
    amplitudes = amplitude * np.array([1, 1 + h, 1 - h, 1, 1], real_dtype())
    squares = j + (1 + j) * np.array([0, 0, 0, h, 2 * h], real_dtype())
    f = jax.vmap(problem.value)(amplitudes, jnp.sqrt(squares))
    price = ratio((3 * f[0] - 4 * f[3] + f[4]) * amplitude, (f[1] - f[2]) * (1 + j))
    size = len(v)
    return f[0], jnp.where(f[1] > f[2], jnp.clip(price, 1e-6 * size, 1e6 * size), 1e6 * size)


def _newton_step(problem: Frontier, v: Array, price: Array, damping: Array) -> Array:
    """A damped Newton step on the angles for |vᴴu| − μ‖Bᴴv‖², by the Woodbury identity."""
    v = v * unit((problem.u * v.conj()).sum())
    pull = problem.residual(2 * price * problem.leakage(v)) * v.conj()
    inverse = 1 / (jnp.abs(pull.real) + damping)
    jacobian = (problem.columns * v.conj()[None]).imag
    weighted = jacobian * inverse[None]
    shift = regularised_solve(weighted @ jacobian.T, price, weighted @ pull.imag)
    return unit(v * phasor(jnp.clip((pull.imag - shift @ jacobian) * inverse, -1, 1)))


def polish(problem: Frontier, v: Array, value: Array, goal: Array, restarts: int) -> Array:
    """Climb from ever more perturbed copies of v, until one reaches `goal`. Returns the best."""

    def climb(s: _Climb) -> _Climb:
        value, price = _probe(problem, s.candidate)
        better = value > s.value
        v, price = jnp.where(better, s.candidate, s.v), jnp.where(better, price, s.price)
        damping = jnp.maximum(s.damping * jnp.where(better, 0.4, 4), 1e-5)
        candidate = _newton_step(problem, v, price, damping)
        return _Climb(v, jnp.fmax(value, s.value), price, candidate, damping, s.steps + 1)

    def climbing(s: _Climb) -> Array:
        return (s.value < goal) & (s.steps < _MOST_STEPS) & (s.damping < 1e4)

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_value, count = state
        spread = jnp.minimum(0.02 * 5.0 ** count.astype(real_dtype()), 3)
        start = perturbed(draws.subkey(jnp.asarray(FIXED_KEY), count), v, spread)
        one = jnp.ones_like(value)
        top = lax.while_loop(climbing, climb, _Climb(start, -one, one, start, one, 0 * count))
        better = top.value > best_value
        return jnp.where(better, top.v, best), jnp.fmax(top.value, best_value), count + 1

    start = (v, value, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda s: (s[1] < goal) & (s[2] < restarts), restart, start)[0]
