"""The chi and noncentral chi laws that JAX lacks, as plain differentiable array code."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from irsjax.numerics.safe import epsilon, gauss_legendre, horner, precise, real_dtype

# Debye's expansion of the Bessel function I_ν is good to 1e-10 from this order up.
_DEBYE_ORDER = 15


@functools.cache
def _debye_series(order: int) -> Polynomial:
    """Σₖ uₖ(p)/νᵏ, with the uₖ from their recurrence (DLMF 10.41.9)."""
    p = Polynomial([0, 1])
    term = total = Polynomial([1])
    for _ in range(6):
        term = (p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / order
        total = total + term
    return total


def _log_growth(offset: Array, centre: ArrayLike) -> Array:
    """log((centre + offset)/centre), finite at the origin."""
    return jnp.log1p(jnp.maximum(offset / centre, epsilon() - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_correction(order: int, z2: Array) -> Array:
    """The log of Debye's series, and of the recurrence's factors from ν down to `order` − 1."""
    nu = max(order - 1, _DEBYE_ORDER)
    w = jnp.sqrt(nu**2 + z2)
    p, debye = nu / w, _debye_series(nu)
    series = horner(debye.coef, p)
    if nu < order:
        return jnp.log(series)

    def lower(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        quotient = 2 * k + z2 / state[0]
        return (quotient, state[1] * (quotient / w)), None

    quotient = 1 / (1 / (nu + w) - (0.5 + p * horner(debye.deriv().coef, p) / series) / w / w)
    orders = jnp.arange(nu, order - 1, -1, dtype=z2.dtype)
    return jnp.log(lax.scan(lower, (quotient, series), orders)[0][1])


@_log_correction.defjvp
def _log_correction_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With the slope taken forwards, a gradient keeps one array, and not one for each term."""
    plain = functools.partial(_log_correction.fun, order)
    value, slope = jax.jvp(plain, primals, (jnp.ones_like(primals[0]),))
    return value, slope * tangents[0]


def amplitude_log_density(offset: Array, noncentrality: Array, order: int) -> Array:
    """The log density, up to a constant, of r = ‖m + w‖ at r = c + offset.

    Here w ~ CN(0, I) has M = `order` entries, λ = ‖m‖² and c = √(λ + M − ½). The density is
    proportional to r^(2M−1) exp(−r²) I_ν(z)/z^ν, with ν = M − 1 and z² = 4λr². Each term is
    written as its change from r = c, so nothing cancels however large λ or M is. Below the
    order where Debye's expansion holds, the stable downward recurrence of I_ν takes over.
    """
    lam, nu = noncentrality, max(order - 1, _DEBYE_ORDER)
    centre2 = lam + order - 0.5
    centre = jnp.sqrt(centre2)
    change = offset * (2 * centre + offset)
    z2 = 4 * lam * jnp.maximum(centre2 + change, 0)
    w, w_centre = jnp.sqrt(nu**2 + z2), jnp.sqrt(nu**2 + 4 * lam * centre2)
    w_change = 4 * lam * change / (w + w_centre)
    excess = (nu**2 + 4 * lam * (order - 0.5 + change)) / (w + 2 * lam)
    excess_centre = (nu**2 + 4 * lam * (order - 0.5)) / (w_centre + 2 * lam)
    return (
        (2 * order - 1) * _log_growth(offset, centre)
        - change * (excess + excess_centre) / (w + w_centre)
        - nu * jnp.log1p(w_change / (nu + w_centre))
        + (nu - order + 0.5) * _log_growth(w_change, w_centre)
        + _log_correction(order, z2)
    )


@precise
def _chi_tails(order: Array, offset: Array) -> tuple[Array, Array, Array]:
    """For r = √Gamma(order): the masses below and above c + offset, over the density there."""
    nodes, weights = gauss_legendre(32)
    centre = jnp.sqrt(order - 0.5)
    side = np.array([-1, 1], real_dtype())
    reach = jnp.sqrt(jnp.maximum(side * offset, 0) ** 2 + 20) - side * offset
    radius = centre + offset
    reach = jnp.minimum(reach, jnp.where(side < 0, radius, jnp.inf))
    step = (side * reach)[:, None] * nodes
    density = jnp.exp((2 * order - 1) * _log_growth(step, radius) - step * (2 * radius + step))
    below, above = reach * (density @ weights)
    return below, above, radius


@jax.custom_jvp
def gamma_root_quantile(orders: Sequence[ArrayLike], tail: Array) -> Array:
    """For each order k, the r with P(√Gamma(k) > r) = tail. So r² = F⁻¹₂ₖ(1 − tail)/2."""
    return _solve_chi(orders, tail)[0]


@gamma_root_quantile.defjvp
def _gamma_root_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    radius, inverse_density = _solve_chi(*primals)
    return radius, -inverse_density * tangents[1]


def _solve_chi(orders: Sequence[ArrayLike], tail: Array) -> tuple[Array, Array]:
    """Newton's method on the log odds, in log r, from the Wilson-Hilferty approximation."""
    log_odds = jnp.log(tail) - jnp.log1p(-tail)

    def solve(order: Array) -> tuple[Array, Array]:
        centre = jnp.sqrt(order - 0.5)

        def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above, radius = _chi_tails(order, state[0] - centre)
            step = (jnp.log(above / below) - log_odds) / (radius / above + radius / below)
            return radius + radius * jnp.expm1(step), below + above

        cube_root = 1 - 1 / (9 * order) - ndtri(tail) / (3 * jnp.sqrt(order))
        start = jnp.sqrt(order * jnp.maximum(cube_root, 0.05) ** 3)
        return lax.fori_loop(0, 5, newton, (start, start))

    return jax.vmap(solve)(jnp.array(orders, real_dtype()))
