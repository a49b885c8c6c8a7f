"""Steering vectors, path loss and Rician shares."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax.numerics.safe import phasor


def steering_vector(
    angles_rad: ArrayLike, shape: tuple[int, int], spacing_wavelengths: ArrayLike = 0.5
) -> Array:
    """The response of a uniform rectangular array, in row-major order.

    a[m, n] = exp(j 2π sin(elevation) (m Δr cos(azimuth) + n Δc sin(azimuth)))

    `angles_rad` is (..., 2), as (azimuth, elevation). The result is (..., rows·columns).
    `spacing_wavelengths` is one number, or the pair (Δr, Δc).
    """
    angles = jnp.asarray(angles_rad)
    azimuth, elevation = angles[..., :1], angles[..., 1:]
    spacing = jnp.asarray(spacing_wavelengths)
    steps = spacing if spacing.shape == (2,) else (spacing, spacing)
    down, across = (2 * jnp.pi * step * jnp.sin(elevation) for step in steps)
    rows = phasor(down * jnp.cos(azimuth) * jnp.arange(shape[0]))
    columns = phasor(across * jnp.sin(azimuth) * jnp.arange(shape[1]))
    return (rows[..., :, None] * columns[..., None, :]).reshape(*angles.shape[:-1], -1)


def distance_m(first_xy_m: Any, second_xy_m: Any) -> Any:
    """Distance in the plane, for NumPy or JAX arrays of shape (..., 2)."""
    return ((first_xy_m - second_xy_m) ** 2).sum(axis=-1) ** 0.5


def path_gain_db(length_m: Any, exponent: Any, reference_loss_db: Any) -> Any:
    """10 log₁₀ α = −reference loss − 10·exponent·log₁₀(length), for NumPy or JAX arrays."""
    return -reference_loss_db - 10 * exponent * length_m.__array_namespace__().log10(length_m)


def rician_shares(factor: Any) -> tuple[Any, Any]:
    """The line-of-sight and scattered shares of power, κ/(κ+1) and 1/(κ+1), up to κ = ∞."""
    capped = factor.__array_namespace__().minimum(factor, 1e18)
    return capped / (1 + capped), 1 / (1 + factor)
