"""Building materials, and the loss through a slab of one, after Recommendation ITU-R P.2040."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsjax.numerics.types import AnyArray
from irsjax.surface.arrays import SPEED_OF_LIGHT, namespace

_VACUUM_PERMITTIVITY = 8.8541878128e-12


class Material(NamedTuple):
    """A relative permittivity, and a conductivity of c·f^d S/m for f in GHz, within a span of f."""

    permittivity: float
    c: float
    d: float
    lowest_ghz: float
    highest_ghz: float


# The Recommendation's table 3, under the names that Sionna RT has too.
MATERIALS = {
    "concrete": Material(5.24, 0.0462, 0.7822, 1, 100),
    "brick": Material(3.91, 0.0238, 0.16, 1, 40),
    "plasterboard": Material(2.73, 0.0085, 0.9395, 1, 100),
    "wood": Material(1.99, 0.0047, 1.0718, 0.001, 100),
    "glass": Material(6.31, 0.0036, 1.3394, 0.1, 100),
    "ceiling_board": Material(1.48, 0.0011, 1.075, 1, 100),
    "chipboard": Material(2.58, 0.0217, 0.78, 1, 100),
    "plywood": Material(2.71, 0.33, 0, 1, 40),
    "marble": Material(7.074, 0.0055, 0.9262, 1, 60),
    "floorboard": Material(3.66, 0.0044, 1.3515, 50, 100),
    "metal": Material(1, 1e7, 0, 1, 100),
}


def slab_loss_db(names: Sequence[str], thickness_m: AnyArray, frequency_hz: AnyArray) -> AnyArray:
    """Each slab's loss at normal incidence, with all the reflections inside it.

    T = (1 − r²) e^(−jq) / (1 − r² e^(−2jq)), for the index n, r = (1 − n)/(1 + n) and q = 2πnd/λ.
    """
    xp = namespace(thickness_m, frequency_hz)
    permittivity, c, d = np.array([MATERIALS[name][:3] for name in names]).T
    conductivity = c * (frequency_hz / 1e9) ** d
    n = xp.sqrt(
        permittivity - 1j * conductivity / (2 * np.pi * _VACUUM_PERMITTIVITY * frequency_hz)
    )
    q, r = 2 * np.pi * n * thickness_m * frequency_hz / SPEED_OF_LIGHT, (1 - n) / (1 + n)
    faces = abs((1 - r * r * xp.exp(-2j * q)) * (1 + n) ** 2 / (4 * n))
    return xp.maximum(20 * xp.log10(faces) - 20 / np.log(10) * q.imag, 0)


def check_span(label: str, name: str, frequency_hz: float) -> None:
    """Refuse a material at a frequency for which the Recommendation gives it no values."""
    *_, lowest, highest = MATERIALS[name]
    if not lowest <= frequency_hz / 1e9 <= highest:
        raise ValueError(
            f"{label}.material: {name} is known from {lowest:g} to {highest:g} GHz, and the "
            f"carrier is at {frequency_hz / 1e9:g} GHz; give another material, or a wall's loss_db"
        )
