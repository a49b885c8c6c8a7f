"""The spots along a mount where a panel fits, and a link budget's guess at how good each is."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np

from irsjax.channels.fields import MIN_DISTANCE_M
from irsjax.channels.site.antennas import Antennas
from irsjax.channels.site.layout import Hop, centre_links, placed_users
from irsjax.channels.site.nodes import Mount, Surface
from irsjax.channels.site.source import Site
from irsjax.numerics.programs import program
from irsjax.surface.arrays import crossings, direction, dot, frame, height_at_wall
from irsjax.surface.regions import encloses

# Spots are this far apart, unless a mount is so long that they would be too many.
_STEP_M, _MOST_STEPS = 0.025, 2048
# The budget's users, and its facings in azimuth and in elevation.
_MOST_USERS, _FACINGS = 64, (17, 9)
_AT_ONCE = 64  # spots, to bound the memory that many walls take


def size_m(site: Site, surface: Surface) -> np.ndarray:
    """A panel's (height, width)."""
    return np.multiply(surface.pitch_m(site.wavelength_m), surface.shape)


class Spots(NamedTuple):
    """Evenly spaced points of one mount, with its ends and its middle."""

    mount: Mount
    along_m: np.ndarray  # (P,), from `from_m`
    positions_m: np.ndarray  # (P, 3)
    fitting: np.ndarray  # the numbers of those where the panel fits

    @classmethod
    def of(cls, site: Site, mount: Mount, surface: Surface, others: list[Surface]) -> Self:
        """Those for a surface, beside the `others` that are already placed."""
        line = mount.to_m - mount.from_m
        length = math.hypot(*line)
        steps = 2 * min(math.ceil(length / _STEP_M / 2), _MOST_STEPS // 2)
        shares = np.linspace(0, 1, steps + 1 if length >= MIN_DISTANCE_M else 1)
        along, points = shares * length, mount.from_m[None] + shares[:, None] * line[None]
        (high, wide), (_, right, up) = size_m(site, surface), frame(mount.facing_deg)
        fits = _clear(site, points, surface, others) & ~_cut(site, points, wide / 2 * right)
        if len(points) > 1:
            half = (wide * abs(right @ line) + high * abs(up @ line)) / length / 2
            fits &= np.minimum(along, length - along) >= half - 1e-9
        return cls(mount, along, points, np.flatnonzero(fits))

    def facing_deg(self, turn_deg: np.ndarray) -> np.ndarray:
        """The facing after a turn (..., 2), as far as the bracket allows it."""
        most = np.broadcast_to(self.mount.swivel_deg, 2)
        return self.mount.facing_deg + np.clip(np.round(turn_deg, 1), -most, most)


def _cut(site: Site, points: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Whether a panel that reaches `half` to each side of a point passes through a wall."""
    cut = np.zeros(len(points), bool)
    for wall in site.walls:
        line = (points - half[None], points + half[None], wall.from_m, wall.to_m)
        left, right = crossings(*line, MIN_DISTANCE_M)
        cut |= left & right & (wall.height_m is None or height_at_wall(*line) <= wall.height_m)
    return cut


def _clear(site: Site, points: np.ndarray, surface: Surface, others: list[Surface]) -> np.ndarray:
    """Whether the panel, however it turns, keeps off the BSs, the users and the other panels."""
    size, clear = size_m(site, surface), np.ones(len(points), bool)
    reach = math.hypot(*size) / 2 + MIN_DISTANCE_M
    users = () if site.gridless else placed_users(site)[0]
    for place in (*(station.position_m for station in site.base_stations), *users):
        clear &= np.linalg.norm(points - place[None], axis=1) > reach
    for other in others:
        (high, wide), apart = (size + size_m(site, other)) / 2, points - other.position_m[None]
        clear &= (np.hypot(apart[:, 0], apart[:, 1]) >= wide) | (abs(apart[:, 2]) >= high)
    if area := site.area:
        heights = points[:, 2].clip(area.z_m.min(), area.z_m.max())
        for index in np.flatnonzero(abs(points[:, 2] - heights) < MIN_DISTANCE_M):
            clear[index] &= not encloses(area.outline_m(), points[index, :2])
    return clear


class SpotPowers(NamedTuple):
    """For each fitting spot, what it could give if the panel were focused on each user in turn.

    One pattern cannot do that for many users, so this only says where to look.
    """

    level: np.ndarray  # the mean logarithm of the users' powers
    turn_deg: np.ndarray  # (..., 2): the bracket's setting for it
    lit: bool  # whether any spot has both the serving BS and a user in front of it

    @classmethod
    def of(cls, site: Site, spots: Spots, surface: Surface, others: list[Surface]) -> Self:
        users, gains = placed_users(site)
        # Users at even steps of the weights stand for them all.
        total = np.cumsum(site.user_weights)
        picked = np.searchsorted(total, (np.arange(_MOST_USERS) + 0.5) / _MOST_USERS * total[-1])
        picked, counts = np.unique(picked, return_counts=True)
        sending = Antennas.of(site.base_stations)
        hearing = jax.tree.map(lambda x: x[picked], Antennas.of(site.users))

        def powers(panel: Surface, points: np.ndarray, facings: np.ndarray) -> list[np.ndarray]:
            """The direct powers (U, 1, 1), and the reflected ones (U, points, facings)."""
            panels = [panel.unchecked(vars(panel) | {"position_m": point}) for point in points]
            there = site.unchecked(vars(site) | {"surfaces": panels})
            incoming, outgoing, direct = centre_links(there, users[picked], gains[picked])

            def seen(hop: Hop, exponent: np.ndarray, antennas: Antennas | None) -> np.ndarray:
                lines = hop.vector / np.sqrt(dot(hop.vector, hop.vector))[..., None]
                cosines = lines @ direction(facings).T
                sides = np.where(cosines > 0, 1, panel.transmittance or 0)
                q = 1 if panel.element_exponent is None else panel.element_exponent
                return _gain(hop, exponent, antennas)[..., None] * sides * abs(cosines) ** q

            # The direct link only sets a floor, so its patterns are left out.
            plain = _gain(direct, site.exponent_direct, None)[:, :1, None] * site.wavelength_m**2
            focused = float(panel.aperture_m2(site.wavelength_m) * panel.size) ** 2
            caught = focused * seen(incoming, site.exponent_bs_irs, sending)[:1]
            return [plain, caught * seen(outgoing, site.exponent_irs_user, hearing)]

        most = np.broadcast_to(spots.mount.swivel_deg, 2)
        axes = (np.linspace(-x, x, n if x else 1) for x, n in zip(most, _FACINGS, strict=True))
        turns = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        turns = turns[np.argsort(abs(turns).sum(axis=1))]  # A tie goes to the least turn.
        helped = sum(powers(x, x.position_m[None], x.facing_deg[None])[1] for x in others)
        points, levels, lit = spots.positions_m[spots.fitting], [], False
        for first in range(0, len(points), _AT_ONCE):
            direct, own = powers(surface, points[first : first + _AT_ONCE], spots.facing_deg(turns))
            levels.append(np.average(np.log(direct + helped + own + 1e-300), 0, counts))
            lit |= bool((own > 1e-300).any())
        level = np.concatenate(levels)
        return cls(level.max(axis=1), turns[level.argmax(axis=1)], lit)


def _gain(hop: Hop, exponent: np.ndarray, antennas: Antennas | None) -> np.ndarray:
    """That of hops (nodes, spots), with the nodes' patterns."""
    # The floors keep an infinite loss apart from a panel that faces away.
    gain = 10 ** (hop.gain_db.clip(-500) / 10) * dot(hop.vector, hop.vector) ** (-exponent / 2)
    if antennas is None:
        return gain
    return gain * np.maximum(np.asarray(_amplitudes(antennas, -hop.vector), float) ** 2, 1e-30)


@program()
def _amplitudes(antennas: Antennas, vectors: np.ndarray) -> jax.Array:
    return jax.tree.map(lambda x: x[:, None], antennas).amplitude(vectors)
