"""A short cut for `er`, where the relaxation's optimum is itself a set of phases.

That is usual on a site. A few Newton steps find those phases, and one cut through them proves it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.safe import abs2, real_dtype, scaled, unit
from irsjax.proofs.forms import positive_limit
from irsjax.proofs.relaxation import Relaxation, scattered

_MOST_STEPS, _MOST_ROWS = 20, 32


class Answer(NamedTuple):
    """A bound before its allowance, and some phases with their value."""

    bound: Array
    value: Array
    v: Array


def or_else(problem: Any, tolerance: float, search: Callable[[], Answer]) -> Answer:
    """One column's answer if it leaves no gap above `tolerance`, or else the `search`'s."""
    applies = type(problem) is Relaxation and problem.objective == "er" and problem.attains
    if not (applies and problem.thin and len(problem.b.rows) <= _MOST_ROWS):
        return search()
    found = _climb(problem)
    bound = (jnp.sqrt(found.bound) + jnp.sqrt(problem.gain) * problem.rounding) ** 2
    settled = found.bound <= found.value * (1 + tolerance)
    return lax.cond(settled, lambda: found._replace(bound=bound), search)


def _climb(problem: Relaxation) -> Answer:
    """`er` is (A² + c)/(1 + q²), so the cut A² ≤ t + μq² keeps it under max(t + c, μ)."""
    a, b, c = problem.a, problem.b, problem.constant
    rows, split = jnp.concatenate([a.rows, b.rows]), len(a.rows)

    def advance(s: tuple) -> tuple:
        v = s[0]
        amplitudes = rows.conj() @ v
        powers = abs2(amplitudes)
        total = 1 + powers[split:].sum()
        price = (powers[:split].sum() + c) / total
        signs = jnp.where(np.arange(len(rows)) < split, 1, -price)
        pull = (scaled(amplitudes, signs) @ rows) * v.conj()
        inverse = 1 / (jnp.sqrt(abs2(pull)) + 1e-7 * price / len(v))

        def solve(matrix: Array, vector: Array) -> Array:
            matrix += np.eye(len(vector), dtype=real_dtype()) / price
            factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
            return jax.scipy.linalg.cho_solve((factor, True), vector)

        turn = newton_turn(b.rows, v, inverse, pull.imag, solve)
        going = turn @ pull.imag > 1e-7 * price
        return unit(v + 1j * scaled(v, turn)), v, pull.real, price, going, s[-1] + 1

    v = unit(a.apply(jnp.asarray(scattered(rows.shape[1])[:, 0])))
    start = (v, v, v.real, c, True, 0)
    _, v, y, price, *_ = lax.while_loop(lambda s: s[4] & (s[5] < _MOST_STEPS), advance, start)
    top, slope = positive_limit(a, b, price, jnp.abs(y) + 1e-7 * price / len(y))
    return Answer(problem.gain * jnp.maximum(top + c, slope), problem.gain * price, v)


def newton_turn(rows: Array, v: Array, inverse: Array, slope: Array, solve: Any) -> Array:
    """Newton's step on the angles, by the Woodbury identity.

    The curvature is a diagonal, given by its `inverse`, plus that of μ‖`rows` conj(v)‖².
    `solve`(M, b) is (M + I/2μ)⁻¹b.
    """
    if len(rows):
        turned = rows * v.conj()[None]
        jacobian = jnp.concatenate([turned.imag, turned.real])
        weighted = jacobian * inverse[None]
        slope -= solve(weighted @ jacobian.T, weighted @ slope) @ jacobian
    return slope * inverse
