"""Expectations over the estimated power x, without sampling noise."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.numerics.distributions import amplitude_log_density
from irsjax.numerics.safe import epsilon, gauss_legendre, ratio, real_dtype, safe_sqrt


# These two take only scalars, so under `jit` one trace serves surfaces of every size.
@functools.partial(jax.jit, static_argnames="num_antennas")
def power_nodes(
    los: Array, scatter: Array, num_antennas: int, threshold: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """Nodes x and weights for E[f(x)·1(x > threshold)], where x = ‖m + s·w‖².

    ‖m‖² = `los`, s² = `scatter`, and w ~ CN(0, I) has `num_antennas` entries. The rule is
    Gauss-Legendre in the amplitude √x. It starts at the threshold, where a clamped f has its
    kink, so it keeps its relative accuracy even when that lies far out in the tail. Nodes crowd
    that end, where a rate's logarithm bends fast. One minus the weights' sum is P(x ≤ threshold).
    """
    mean = los + num_antennas * scatter
    total = lax.stop_gradient(mean)
    # A floor of rounding error's size makes the deterministic channel, s = 0, no special case.
    variance = ratio(scatter, total)
    variance += lax.stop_gradient(jnp.maximum(max(epsilon(), 1e-14) / num_antennas - variance, 0))
    noncentrality = ratio(ratio(los, total), variance)
    centre = jnp.sqrt(noncentrality + num_antennas - 0.5)

    spread = jnp.sqrt((noncentrality + num_antennas / 2) / (2 * (noncentrality + num_antennas)))
    reach = 6.5 * spread + 1
    low = jnp.maximum(-reach, -centre)
    kink = jnp.clip(safe_sqrt(ratio(threshold, total * variance)) - centre, low, 40)
    high = jnp.sqrt(jnp.maximum(kink, 0) ** 2 + reach**2)
    low, middle, kink, high = lax.stop_gradient((low, jnp.minimum(kink, reach), kink, high))

    (below, below_weights), (above, above_weights) = gauss_legendre(40), gauss_legendre(64)
    offsets = jnp.concatenate([low + (middle - low) * below, kink + (high - kink) * above**2])
    widths = jnp.concatenate(
        [(middle - low) * below_weights, (high - kink) * (2 * above * above_weights)]
    )
    log_density = amplitude_log_density(offsets, noncentrality, num_antennas)
    weights = widths * jnp.exp(log_density - lax.stop_gradient(log_density.max()))
    # Not s·centre, in which the slopes of the two factors cancel as s² → 0.
    roots = jnp.sqrt(ratio(los, total) + (num_antennas - 0.5) * variance)
    roots += jnp.sqrt(variance) * offsets[len(below) :]
    powers = jnp.where(total > 0, total * roots**2, mean)
    return powers, weights[len(below) :] / weights.sum()


@functools.partial(jax.jit, static_argnames="num_antennas")
def mean_capacity(los: Array, scatter: ArrayLike, error: Array, num_antennas: int) -> Array:
    """E log₂(1 + y) for y = |√x + e|², with e ~ CN(0, `error`) and x as in `power_nodes`.

    The Laplace transform L(t) = E exp(−t y) has a closed form, and with μ = E y,

        E ln(1 + y) = ln(1 + μ) − ∫ exp(−t) (L(t) − exp(−t μ)) d(ln t).

    The integrand is smooth and dies at both ends, so the trapezoid rule converges exponentially.
    `los` and `scatter` may also be vectors, for independent parts of x of `num_antennas` entries.
    """
    count, los, scatter = 96, jnp.reshape(los, (-1, 1)), jnp.reshape(scatter, (-1, 1))
    mean = los.sum() + num_antennas * scatter.sum() + error
    step = lax.stop_gradient(jnp.log1p(mean) + 12) / count
    t = jnp.exp(3 - step * np.arange(count, dtype=real_dtype()))
    u = ratio(t, 1 + t * error)[None]
    log_transform = (
        -jnp.log1p(t * error)
        - num_antennas * jnp.log1p(u * scatter).sum(axis=0)
        - ratio(u * los, 1 + u * scatter).sum(axis=0)
    )
    shortfall = step * jnp.sum(jnp.exp(-t) * (jnp.expm1(log_transform) - jnp.expm1(-t * mean)))
    return (jnp.log1p(mean) - shortfall) / math.log(2)
