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

from irsjax.numerics.safe import product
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


def from_centre(shape: Grid) -> np.ndarray:
    """Each element's rows down and columns across from the centre, (N, 2), from the top left."""
    return np.indices(shape).reshape(2, -1).T - (np.array(shape) - 1) / 2


def element_offsets(counts: AnyArray, facing_deg: AnyArray, pitch_m: AnyArray) -> AnyArray:
    """Elements' offsets (N, 3), from the counts of rows and columns that `from_centre` gives.

    `pitch_m` is the distance between rows, then that between columns.
    """
    xp, (_, right, up) = namespace(counts, facing_deg, pitch_m), frame(facing_deg)
    steps = xp.stack([-up * pitch_m[0], right * pitch_m[1]])
    # XLA keeps a product. It would work out a sum again for every link, and then not vectorise.
    return counts @ steps if xp is np else product("nk,kc->nc", counts.astype(steps.dtype), steps)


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


def crossings(
    start: AnyArray, end: AnyArray, wall_from: AnyArray, wall_to: AnyArray, clear_m: float = 0.0
) -> tuple[AnyArray, AnyArray]:
    """Whether a line crosses a wall if moved a hair to its left, and if to its right.

    Points are (..., 2) or (..., 3), and are seen from above. Both of the line's ends must be over
    `clear_m` off the wall. A hair is a millionth of the line, so that rounding does not decide.
    """
    xp = namespace(start, end, wall_from, wall_to)

    def left_of(origin: AnyArray, towards: AnyArray, *points: AnyArray) -> list[AnyArray]:
        """The line's length, and then each point's distance to its left times that length."""
        x, y = (towards[..., i] - origin[..., i] for i in range(2))
        turns = (
            x * (p[..., 1] - origin[..., 1]) - y * (p[..., 0] - origin[..., 0]) for p in points
        )
        return [xp.sqrt(x * x + y * y), *turns]

    length, first, last = left_of(start, end, wall_from, wall_to)
    width, near, far = left_of(wall_from, wall_to, start, end)
    hair, margin = 1e-6 * length**2, (1e-6 * length + clear_m) * width
    apart = ((near > margin) & (far < -margin)) | ((near < -margin) & (far > margin))
    return apart & ((first > hair) != (last > hair)), apart & ((first < -hair) != (last < -hair))


def height_at_wall(
    start: AnyArray, end: AnyArray, wall_from: AnyArray, wall_to: AnyArray
) -> AnyArray:
    """The z at which a line between points (..., 3) meets a wall's plane, if it does."""
    x, y = (wall_to[..., i] - wall_from[..., i] for i in range(2))
    near, far = (
        abs(x * (p[..., 1] - wall_from[..., 1]) - y * (p[..., 0] - wall_from[..., 0]))
        for p in (start, end)
    )
    return (start[..., 2] * far + end[..., 2] * near) / (near + far + 1e-20)


def wall_loss_db(
    start: AnyArray, end: AnyArray, wall_from: AnyArray, wall_to: AnyArray, loss_db: AnyArray
) -> AnyArray:
    """What a line loses in the walls, which lie along the last axis of `loss_db`.

    Through a wall's end it takes the better side: it passes a free end, and pays once at a joint.
    """
    xp, sides = namespace(start, end, wall_from, loss_db), crossings(start, end, wall_from, wall_to)
    return xp.minimum(*(xp.where(crossed, loss_db, 0).sum(axis=-1) for crossed in sides))
