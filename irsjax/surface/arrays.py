"""Flat arrays in space, and the spherical waves between their elements.

Lengths are in metres, with z up. Functions that do not say otherwise take NumPy or JAX arrays
and return the same kind, so that concrete geometry stays in float64.
"""

from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.types import AnyArray, Grid, Same

SPEED_OF_LIGHT = 299_792_458.0


def namespace(*values: object) -> ModuleType:
    """jax.numpy if any leaf is a JAX array, else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def dot(first: Same, second: AnyArray) -> Same:
    """The inner product over a last axis of three.

    It is written out because XLA's CPU back end can miscompile it as a reduction (jax #39103).
    """
    x, y, z = (first[..., i] * second[..., i] for i in range(3))
    return cast(Same, x + y + z)


def direction(angles_deg: Same) -> Same:
    """The unit vector (..., 3) at (azimuth from +x towards +y, elevation above the horizon)."""
    xp = namespace(angles_deg)
    azimuth, elevation = (xp.deg2rad(xp.asarray(angles_deg)[..., i]) for i in range(2))
    level = xp.cos(elevation)
    return xp.stack([xp.cos(azimuth) * level, xp.sin(azimuth) * level, xp.sin(elevation)], axis=-1)


def frame(facing_deg: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """An array's normal, and its right and up as seen from the front."""
    xp = namespace(facing_deg)
    facing = xp.asarray(facing_deg)
    turned = xp.stack([facing, facing * np.array([1, 0]), facing])
    normal, right, up = direction(turned + np.array([[0, 0], [90, 0], [0, 90]]))
    return normal, right, up


def element_offsets(shape: Grid, facing_deg: AnyArray, pitch_m: AnyArray) -> AnyArray:
    """Each element's place relative to the centre, (rows·columns, 3), row by row from the top left.

    `pitch_m` is the distance between rows, then that between columns.
    """
    xp, (rows, columns) = namespace(facing_deg, pitch_m), shape
    _, right, up = frame(facing_deg)
    high = ((rows - 1) / 2 - xp.arange(rows)) * pitch_m[0]
    along = (xp.arange(columns) - (columns - 1) / 2) * pitch_m[1]
    offsets = high[:, None, None] * up[None, None] + along[None, :, None] * right[None, None]
    return offsets.reshape(-1, 3)


class Ray(NamedTuple):
    """The straight line between two elements."""

    vector: Array  # (..., 3)
    length: Array
    extra: Array  # by how much it is longer than the line between the arrays' centres


def ray(between_centres: Array, shift: Array) -> Ray:
    """The line `between_centres` + `shift`, for JAX arrays.

    `extra` is formed without subtracting two lengths, so float32 keeps its phase at any range.
    """
    vector = between_centres + shift
    # The floor of a micrometre keeps the gradient finite where the ends meet.
    length, centres = (jnp.sqrt(dot(line, line) + 1e-12) for line in (vector, between_centres))
    return Ray(vector, length, dot(shift, between_centres + vector) / (length + centres))


def sinc_correlation(offsets_wavelengths: Array) -> Array:
    """Rₙₘ = sinc(2‖pₙ − pₘ‖/λ), under isotropic scatter (Björnson and Sanguinetti, 2021)."""
    apart = offsets_wavelengths[:, None] - offsets_wavelengths[None]
    # A floor, and no test for zero: with fused multiply-adds, pₙ − pₙ is zero only sometimes.
    return jnp.sinc(2 * jnp.sqrt(dot(apart, apart) + 1e-14))


def crosses(start: AnyArray, end: AnyArray, wall_from: AnyArray, wall_to: AnyArray) -> AnyArray:
    """Whether a line strictly crosses a wall, seen from above. Points are (..., 2) or (..., 3).

    Within a millionth of a radian it only touches, so that rounding does not decide.
    """
    xp = namespace(start, end, wall_from, wall_to)

    def side(origin: AnyArray, towards: AnyArray, point: AnyArray) -> AnyArray:
        (ax, ay), (bx, by) = (
            (p[..., 0] - origin[..., 0], p[..., 1] - origin[..., 1]) for p in (towards, point)
        )
        turn = ax * by - ay * bx
        return xp.sign(turn) * (abs(turn) > 1e-6 * abs(ax * bx + ay * by))

    return (side(start, end, wall_from) * side(start, end, wall_to) < 0) & (
        side(wall_from, wall_to, start) * side(wall_from, wall_to, end) < 0
    )
