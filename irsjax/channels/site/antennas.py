"""Antenna patterns, each relative to its peak.

In an antenna's own frame, a direction d has φ = atan2(d·right, d·normal) and θ = asin(d·up).
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.checks import check_choice, check_number
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import arctan2
from irsjax.numerics.types import Numbers
from irsjax.surface.arrays import dot, namespace

if TYPE_CHECKING:
    from irsjax.channels.site.nodes import BaseStation, User

PATTERNS = ("isotropic", "cosine", "tr38901")
# 3GPP TR 38.901, table 7.3-1: the peak in dBi, the beamwidth in degrees, and the floor in dB.
_SECTOR_DBI, _SECTOR_DEG, _SECTOR_FLOOR_DB = 8.0, 65.0, 30.0
_MOST_ANGLES = 3600


@dataclasses.dataclass(frozen=True, repr=False)
class Msi:
    """A pattern given by two cuts, as in an MSI file. Each has equal steps from 0° round to 360°.

    Args:
        gain_dbi: the peak.
        horizontal_db: the loss, clockwise from the normal as seen from above.
        vertical_db: the loss, downwards from the normal.
    """

    gain_dbi: float
    horizontal_db: Numbers
    vertical_db: Numbers

    def __post_init__(self) -> None:
        vars(self)["gain_dbi"] = check_number("pattern.gain_dbi", self.gain_dbi, -300, 300)
        for name in ("horizontal_db", "vertical_db"):
            cut = np.asarray(getattr(self, name))
            sound = cut.dtype.kind in "iuf" and cut.ndim == 1 and 0 < cut.size <= _MOST_ANGLES
            if not (sound and np.all((cut > -1) & (cut < 1e3))):
                raise ValueError(
                    f"pattern.{name} must list up to {_MOST_ANGLES} losses from the peak, "
                    "which are positive"
                )
            vars(self)[name] = tuple(cut.astype(float).tolist())

    @property
    def cut_azimuth_deg(self) -> float:
        """φ₀, the azimuth of the vertical cut.

        It is 0, unless that cut is over 1 dB stronger than the horizontal one allows there. Then
        it was taken through a beam that points aside, as in a twin-beam antenna.
        """
        horizontal = np.asarray(self.horizontal_db)
        aside = np.asarray(self.vertical_db).min() < horizontal[0] - horizontal.min() - 1
        return -360 * int(horizontal.argmin()) / len(horizontal) if aside else 0.0

    def loss_db(self, phi_deg: Array, theta_deg: Array) -> Array:
        """The loss from the peak, from the horizontal cut H and the vertical cut V.

            L = (1−b) V(−θ) + b V(180° + θ) + cos θ · (H(−φ) − (1−b) H(−φ₀) − b H(180° − φ₀))

        Here b = |φ − φ₀|/180°, and L is at least 0. This gives V in its own plane, H at the
        horizon if the cuts agree where they cross, and one value at each pole.
        """
        h, v = partial(_around, self.horizontal_db), partial(_around, self.vertical_db)
        cut = jnp.asarray(self.cut_azimuth_deg, phi_deg.dtype)
        b = abs((phi_deg - cut + 180) % 360 - 180) / 180
        vertical = (1 - b) * v(-theta_deg) + b * v(180 + theta_deg)
        horizontal = h(-phi_deg) - (1 - b) * h(-cut) - b * h(180 - cut)
        return jnp.maximum(vertical + jnp.cos(jnp.deg2rad(theta_deg)) * horizontal, 0)

    def __repr__(self) -> str:
        return f"Msi({self.gain_dbi:g} dBi)"

    def to_dict(self) -> dict[str, Any]:
        """The arguments, as plain values."""
        return {name: np.asarray(x).tolist() for name, x in vars(self).items()}


Pattern = str | Msi | None


def as_pattern(value: object) -> Pattern:
    """A checked pattern, from its name, an `Msi` or the table of one."""
    if isinstance(value, Mapping):
        if set(value) != set(names := [field.name for field in dataclasses.fields(Msi)]):
            raise ValueError(f"pattern must have the keys {', '.join(names)}")
        return Msi(**value)
    if isinstance(value, str) and "." in value:
        raise ValueError("pattern names a file; in Python, give read_msi(file)")
    return value if isinstance(value, Msi) else check_choice("pattern", value, PATTERNS)


def usual_gain_dbi(pattern: Pattern) -> float:
    """The peak where none is stated."""
    return pattern.gain_dbi if isinstance(pattern, Msi) else _SECTOR_DBI * (pattern == "tr38901")


class Antennas(Record):
    """Some nodes' patterns. The arrays have one shape, with an entry for each node or link."""

    kind: Array  # an index into `kinds`, or −1 for no pattern
    azimuth_deg: Array
    elevation_deg: Array
    gain_dbi: Array
    horizontal_deg: Array  # a sector's beamwidths
    vertical_deg: Array
    kinds: tuple[Pattern, ...] = static()

    @classmethod
    def of(cls, nodes: Sequence["BaseStation | User"]) -> Self | None:
        """Those of these nodes, or None if they are all isotropic."""
        if not any(node.directional for node in nodes):
            return None
        xp, kinds = namespace(nodes), tuple(dict.fromkeys(node.pattern for node in nodes))

        def pairs(name: str, usual: float) -> Array:
            each = (getattr(node, name) for node in nodes)
            return xp.stack([xp.broadcast_to(usual if x is None else x, (2,)) for x in each]).T

        kind = xp.asarray([kinds.index(node.pattern) for node in nodes], np.int32)
        facing, widths = pairs("facing_deg", 0.0), pairs("beamwidth_deg", _SECTOR_DEG)
        return cls(
            kind, facing[0], facing[1], pairs("gain_dbi", 0.0)[0], widths[0], widths[1], kinds
        )

    def amplitude(self, towards: Array) -> Array:
        """√(gain/peak) along vectors (..., 3), which broadcast with the arrays."""
        azimuth, elevation = jnp.deg2rad(self.azimuth_deg), jnp.deg2rad(self.elevation_deg)
        x, y, z = (towards[..., i] * jax.lax.rsqrt(dot(towards, towards) + 1e-12) for i in range(3))
        level = x * jnp.cos(azimuth) + y * jnp.sin(azimuth)
        right = y * jnp.cos(azimuth) - x * jnp.sin(azimuth)
        ahead = level * jnp.cos(elevation) + z * jnp.sin(elevation)
        up = z * jnp.cos(elevation) - level * jnp.sin(elevation)
        found = jnp.ones_like(ahead)
        for index, pattern in enumerate(self.kinds):
            if pattern not in (None, "isotropic"):
                found = jnp.where(self.kind == index, self._own(pattern, ahead, right, up), found)
        return found

    def _own(self, pattern: Pattern, ahead: Array, right: Array, up: Array) -> Array:
        if pattern == "cosine":
            return cosine_power(ahead, 10 ** (self.gain_dbi / 10) / 4 - 0.5)
        # Straight up or down φ has no value, and no gradient.
        ahead = jnp.where(ahead**2 + right**2 > 1e-12, ahead, 1e-6)
        phi = jnp.rad2deg(arctan2(right, ahead))
        theta = jnp.rad2deg(arctan2(up, jnp.sqrt(ahead**2 + right**2)))
        if isinstance(pattern, Msi):
            loss_db = pattern.loss_db(phi, theta)
        else:
            off = (phi / self.horizontal_deg) ** 2 + (theta / self.vertical_deg) ** 2
            loss_db = jnp.minimum(12 * off, _SECTOR_FLOOR_DB)
        return jnp.exp(loss_db * (-math.log(10) / 20))


def cosine_power(cosine: Array, exponent: Array) -> Array:
    """cos^exponent in front, and 0 behind whatever the exponent."""
    front = cosine > 0
    return jnp.where(front, jnp.exp(exponent * jnp.log(jnp.where(front, cosine, 1))), 0)


def _around(cut: Numbers, angle_deg: Array) -> Array:
    """A cut between its points. Its steps are equal, so it needs no search."""
    values = jnp.asarray(cut, angle_deg.dtype)
    place = angle_deg * (len(values) / 360)
    below = jnp.floor(place)
    low, high = (values[(below.astype(jnp.int32) + step) % len(values)] for step in (0, 1))
    return low + (high - low) * (place - below)
