"""Steering vectors, path loss and Rician shares."""

from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax.numerics.safe import phasor
from irsjax.numerics.types import AnyArray, Same
from irsjax.surface.arrays import namespace


def steering_vector(
    angles_rad: ArrayLike, shape: tuple[int, int], spacing_wavelengths: ArrayLike = 0.5
) -> Array:
    """The response of a uniform rectangular array, in row-major order.

    a[m, n] = exp(j 2π sin(elevation) (m Δr cos(azimuth) + n Δc sin(azimuth)))

    Args:
        angles_rad: (..., 2), as (azimuth, elevation).
        shape: the array's (rows, columns).
        spacing_wavelengths: one number, or the pair (Δr, Δc).

    Returns:
        (..., rows·columns), complex, of modulus 1.
    """
    angles = jnp.asarray(angles_rad)
    azimuth, elevation = angles[..., :1], angles[..., 1:]
    spacing = jnp.asarray(spacing_wavelengths)
    steps = spacing if spacing.shape == (2,) else (spacing, spacing)
    down, across = (2 * jnp.pi * step * jnp.sin(elevation) for step in steps)
    rows = phasor(down * jnp.cos(azimuth) * jnp.arange(shape[0]))
    columns = phasor(across * jnp.sin(azimuth) * jnp.arange(shape[1]))
    return (rows[..., :, None] * columns[..., None, :]).reshape(*angles.shape[:-1], -1)


def distance_m(first_xy_m: Same, second_xy_m: Same) -> Same:
    """Distance in the plane, for NumPy or JAX arrays of shape (..., 2)."""
    return cast(Same, ((first_xy_m - second_xy_m) ** 2).sum(axis=-1) ** 0.5)


def path_gain_db(length_m: AnyArray, exponent: AnyArray, reference_loss_db: AnyArray) -> AnyArray:
    """10 log₁₀ α = −reference loss − 10·exponent·log₁₀(length), for NumPy or JAX arrays."""
    return -reference_loss_db - 10 * exponent * namespace(length_m).log10(length_m)


def rician_shares(factor: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The line-of-sight and scattered shares of power, κ/(κ+1) and 1/(κ+1), up to κ = ∞."""
    # The cap spares ∞/∞, and rounds to a share of 1 in any precision.
    capped = namespace(factor).minimum(factor, 1e18)
    return capped / (1 + capped), 1 / (1 + factor)
