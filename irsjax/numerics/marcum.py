"""Marcum's Q₁ and its inverse: the law of a Gaussian channel's amplitude around its estimate.

Q₁(a, b) = P(|a + n₁ + j n₂| > b) for standard normal n₁ and n₂. Both functions integrate the
Rice density r·exp(−(r − a)²/2)·i0e(a r) over the smaller tail, so that tail keeps its relative
accuracy. They broadcast their arguments.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from irsjax.numerics.safe import epsilon, gauss_legendre, precise, ratio, safe_sqrt

# Newton's steps before the last, which doubles their digits.
_ROUGH_STEPS = 3


@jax.custom_jvp
def _i0e(z: Array) -> Array:
    """exp(−z)·I₀(z), for z ≥ 0."""
    return lax.bessel_i0e(z)


@_i0e.defjvp
def _i0e_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The slope i1e − i0e cancels for a large z, where its asymptotic series takes over."""
    (z,), value = primals, _i0e(*primals)
    large = z > epsilon() ** -0.2
    w = 1 / jnp.where(large, z, 1)
    series = -value * w * (1 / 2 + w * (1 / 8 + w * (1 / 8 + w * 25 / 128)))
    return value, jnp.where(large, series, lax.bessel_i1e(z) - value) * tangents[0]


def _rough_i0e(z: Array) -> Array:
    """The same to seven digits, which XLA works out in a seventh of float64's time."""
    return lax.bessel_i0e(z.astype(jnp.float32)).astype(z.dtype)


@precise
def _tail(a: Array, b: Array, gap: Array, side: Array, i0e: Callable = _i0e) -> tuple[Array, Array]:
    """The mass below (side −1) or above (side +1) b = a + gap, and the density at b.

    Both are times exp(gap²/2). They share one Bessel function, since each is long to compile.
    """
    nodes, weights = gauss_legendre(16)
    outward = side * gap
    reach = jnp.sqrt(jnp.maximum(outward, 0) ** 2 + 42) - outward
    reach = jnp.where(side < 0, jnp.minimum(reach, b), reach)
    step = (side * reach)[..., None] * np.pad(nodes, (1, 0))
    r = b[..., None] + step
    density = r * jnp.exp(-step * (gap[..., None] + step / 2)) * i0e(a[..., None] * r)
    return reach * (density[..., 1:] @ weights), density[..., 0]


def marcum_p(a: Array, b: Array, gap: Array) -> Array:
    """1 − Q₁(a, b). The caller supplies gap = b − a, which subtraction would lose for a large a."""
    a, b, gap = jnp.broadcast_arrays(a, b, jnp.clip(gap, -40, 40))
    upper = gap > 0.5
    mass = _tail(a, b, gap, jnp.where(upper, 1.0, -1.0))[0] * jnp.exp(-gap * gap / 2)
    return jnp.where(upper, 1 - mass, mass)


@jax.custom_jvp
def power_quantile(noncentrality: Array, outage: Array) -> Array:
    """The `outage`-quantile of |√λ + w|² for w ~ CN(0, 1), where λ is the noncentrality.

    That is b²/2 with Q₁(√(2λ), b) = 1 − outage. Newton's method runs on the log of the tail
    against log b, from a blend of the two limits a = 0 and a → ∞.
    """
    a = safe_sqrt(2 * noncentrality)
    rayleigh2, z = -2 * jnp.log1p(-outage), ndtri(outage)
    upper = outage > 0.5
    side, target = jnp.where(upper, 1.0, -1.0), jnp.log(jnp.where(upper, 1 - outage, outage))
    a, side = jnp.broadcast_arrays(a, side)

    def newton(b: Array, i0e: Callable) -> Array:
        gap = b - a
        mass, density = _tail(a, b, gap, side, i0e)
        miss = jnp.log(mass) - gap * gap / 2 - target
        return b * jnp.exp(side * miss * mass / (b * density))

    near = jnp.minimum(rayleigh2 * jnp.exp(jnp.minimum(noncentrality, 60)), 1 + rayleigh2 / 2)
    start = jnp.sqrt(jnp.maximum(a + z, 0) ** 2 + jnp.minimum(near, jnp.where(upper, 1, 0.5)))
    rough = lax.fori_loop(0, _ROUGH_STEPS, lambda _, b: newton(b, _rough_i0e), start)
    return newton(rough, _i0e) ** 2 / 2


@power_quantile.defjvp
def _power_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By implicit differentiation, ∂b/∂a = I₁(ab)/I₀(ab) and ∂b/∂outage = 1/density."""
    noncentrality, outage = primals
    power = power_quantile(noncentrality, outage)
    product = 2 * safe_sqrt(noncentrality * power)
    i0 = lax.bessel_i0e(product)
    i1_over_z = jnp.where(product > 1e-8, ratio(lax.bessel_i1e(product), product), 0.5)
    by_outage = jnp.exp((safe_sqrt(power) - safe_sqrt(noncentrality)) ** 2) / i0
    return power, 2 * power * i1_over_z / i0 * tangents[0] + by_outage * tangents[1]
