"""The trade-off between signal and interference, and the convex dual that traces it.

With a rank-one line of sight and unit-modulus phases, every built-in objective is a function
F(A, q) that rises with the amplitude A = |vᴴu| and falls with the leakage q = ‖Bᴴv‖, where
I = I₀(1 + q²). For any λ, vᴴu = vᴴ(u − Bλ) + vᴴBλ, so every feasible v lies under the line

    A ≤ ‖u − Bλ‖₁ + ‖λ‖ q.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from irsjax import terms
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link
from irsjax.numerics.safe import abs2, epsilon, ratio, safe_sqrt, scaled, solve_positive
from irsjax.objectives import means

# |r| is smoothed to √(|r|² + ε²). That moves only the choice of λ; its line is always valid.
_SMOOTHING = 1e-4
_MOST_NEWTON_STEPS = 50


class Frontier(NamedTuple):
    """One design problem. A direct link's mean appears as one more element."""

    u: Array  # (N,), scaled to a mean modulus of 1
    columns: Array  # (2K, N): B's columns and then j times each, so that λ is real
    value: Callable[[Array, Array], Array]  # F(A, q)

    def leakage(self, v: Array) -> Array:
        """Bᴴv, as 2K real numbers."""
        return (self.columns * v.conj()[None]).real.sum(axis=-1)

    def point(self, v: Array) -> tuple[Array, Array]:
        """(A, q) for the phases v."""
        return jnp.sqrt(abs2((self.u * v.conj()).sum())), jnp.sqrt((self.leakage(v) ** 2).sum())

    def residual(self, multiplier: Array) -> Array:
        """u − Bλ."""
        return self.u - scaled(self.columns, multiplier[:, None]).sum(axis=0)

    def line(self, multiplier: Array) -> tuple[Array, Array]:
        """The intercept and slope of λ's line, widened to cover their rounding error."""
        intercept = jnp.sqrt(abs2(self.residual(multiplier))).sum()
        rounding = 4 * epsilon()
        slope = jnp.sqrt((multiplier**2).sum())
        return intercept + rounding * len(self.u), slope * (1 + rounding)


def frontier(model: ChannelModel, objective: str) -> Frontier:
    """The problem of a model whose serving line of sight has rank one."""
    serving, interferers = model.serving, model.interferers
    extended = serving.offset is not None or interferers.offset is not None

    def rows(link: Link) -> Array:
        if not extended:
            return link.los
        offset = jnp.zeros(link.los.shape[:-1]) if link.offset is None else link.offset
        return jnp.concatenate([link.los, offset[..., None]], axis=-1)

    u = rows(serving)[0]
    modulus = jnp.sqrt(abs2(u)).mean()
    floor = 1 + interferers.scatter_power(serving.los[0], ideal=True).sum()
    b = scaled(rows(interferers), safe_sqrt(interferers.los_gain / floor)[:, None, None])
    b = b.reshape(-1, len(u))
    fixed = terms.statistics(model, jnp.ones_like(serving.los[0]), ideal=True)

    def value(amplitude: Array, leakage: Array) -> Array:
        los = serving.los_gain * (modulus * amplitude) ** 2
        stats = fixed._replace(los=los, interference=floor * (1 + leakage**2))
        return means.expected_value(objective, stats, model.num_antennas)

    return Frontier(scaled(u, ratio(1.0, modulus)), jnp.concatenate([b, 1j * b]), value)


def regularised_solve(matrix: Array, price: Array, vector: Array) -> Array:
    """Solve (matrix + I/2μ) x = vector, with a little more where interferers coincide."""
    ridge = 0.5 / price + 4 * epsilon() * jnp.diagonal(matrix)
    return solve_positive(matrix + jnp.diag(ridge), vector)


def solve_dual(problem: Frontier, price: Array, multiplier: Array, w: Array) -> tuple[Array, Array]:
    """Minimise ‖u − Bλ‖₁ + ‖λ‖²/(4μ) from a warm start, where μ is the `price` of interference.

    Returns λ, and the w in the unit disc that maximises Re(wᴴu) − μ‖Bᴴw‖². This is Newton's
    method on λ and w = r/|r| together, which unlike Newton on λ alone needs no line search
    where entries of r = u − Bλ pass through zero (Chan, Golub and Mulet's primal-dual method).
    """
    columns = problem.columns
    if not len(columns):
        return multiplier, w

    def along(direction: Array) -> Array:
        return (columns * direction.conj()[None]).real

    def newton(state: tuple) -> tuple:
        multiplier, w, count, _ = state
        r = problem.residual(multiplier)
        inverse = lax.rsqrt(abs2(r) + _SMOOTHING**2)
        direction = scaled(r, inverse)
        pull = along(direction)
        left = jnp.concatenate([columns.real, columns.imag, -along(w)], axis=1)
        right = jnp.concatenate([columns.real, columns.imag, pull], axis=1)
        hessian = (left * jnp.tile(inverse, 3)[None]) @ right.T
        descent = pull.sum(axis=1) - multiplier / (2 * price)
        step = regularised_solve((hessian + hessian.T) / 2, price, descent)
        change = problem.residual(step) - problem.u
        radial = (change * direction.conj()).real
        w = direction + scaled(change - scaled(w, radial), inverse)
        w = scaled(w, lax.rsqrt(jnp.maximum(abs2(w), 1)))
        # The duality gap, term by term, so that it is not a difference of large numbers.
        r = r + change
        gap = (jnp.sqrt(abs2(r)) * abs2(w - scaled(r, lax.rsqrt(abs2(r) + _SMOOTHING**2)))).sum()
        gap = gap + price * ((problem.leakage(w) - (multiplier + step) / (2 * price)) ** 2).sum()
        return multiplier + step, w, count + 1, gap > 1e-7 * len(w)

    start = (multiplier, w, jnp.zeros((), jnp.int32), jnp.ones((), bool))
    return lax.while_loop(lambda s: s[3] & (s[2] < _MOST_NEWTON_STEPS), newton, start)[:2]
