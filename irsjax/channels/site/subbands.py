"""How a site's band is cut up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from irsjax.channels.band import Band
from irsjax.channels.model import Model
from irsjax.channels.paths import table
from irsjax.channels.stacks import is_shared
from irsjax.channels.users import Users
from irsjax.numerics import limits
from irsjax.numerics.records import Record, static
from irsjax.numerics.types import AnyArray, Usual
from irsjax.surface.arrays import SPEED_OF_LIGHT, element_offsets, from_centre
from irsjax.surface.cell import Cell

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

# Sub-bands × users × elements that a default may cost: a few minutes of design.
_MOST_WORK = 2**22
_DRAWN = 128  # the conditions in one of a solver's iterations
# A traced path this far below the strongest of its kind adds no ripple to speak of.
_FAINT_DB = 40


class Subbands(Record):
    """A band's parts."""

    carrier_hz: AnyArray
    offsets_hz: Array  # (K,): each part's centre, from the carrier
    cell: Cell | None = static()

    @classmethod
    def of(cls, site: Site) -> Subbands | None:
        """None where the carrier's model stands for the whole band."""
        count = site.subbands or 1
        if count == 1 and site.cell is None:
            return None
        width = 0.0 if site.bandwidth_hz is None else site.bandwidth_hz
        return cls(site.frequency_hz, width * ((np.arange(count) + 0.5) / count - 0.5), site.cell)

    def model(self, build: Callable[[Array], Model | Users]) -> Band | Users:
        """The models of `build(offset_hz)`, with the sub-bands inside each user."""
        drift = self.cell.drift(self.carrier_hz + self.offsets_hz) if self.cell else None
        stacked, size = jax.vmap(build)(self.offsets_hz), len(self.offsets_hz)
        if not isinstance(stacked, Users):
            return Band(stacked, size, drift, self.cell)

        def inward(path: tuple, x: Array) -> Array:
            return x if is_shared(path, stacked.shared) else x.swapaxes(0, 1)

        each = Band(jax.tree.map_with_path(inward, stacked.each), size, drift, self.cell)
        shared = (".drift", *(f".each{path}" for path in stacked.shared))
        return stacked.replace(each=each, weights=stacked.weights[0], shared=shared)


def needed_subbands(site: Site) -> int:
    """Enough that twice as many move the objective by under 0.05 dB, as a power of two.

    The gain goes through about x = bandwidth × delay spread ripples across the band. K midpoints
    overrate a focused beam by 1.2 (x/K)² dB, so small x takes 8x. Large x takes three for each
    ripple, which leaves a design no room to fit the midpoints alone.
    """
    width, carrier = float(site.bandwidth_hz), float(site.frequency_hz)
    spread_m = _traced_spread_m(site) if site.paths is not None else _spread_m(site)
    # Free-space loss slopes across the band too.
    ripples = width * spread_m / SPEED_OF_LIGHT + width / carrier / 2
    if site.cell is not None:
        states = np.asarray(site.cell.at(carrier + width * np.linspace(-0.5, 0.5, 257)))
        ripples += abs(np.diff(states, axis=0)).sum(axis=0).max() / math.pi
    return 2 ** max(math.ceil(math.log2(min(8 * ripples, 3 * ripples + 2))), 0)


def usual_subbands(site: Site) -> Usual:
    """`needed_subbands`, or as many as a design can afford."""
    work = math.prod(site.irs_shape) * (_DRAWN if site.uncertain else max(site.num_users, 1))
    most = min(2 ** int(math.log2(max(_MOST_WORK // work, 1))), limits.MAX_USUAL_SUBBANDS)
    if site.paths is None and site.scattering == "isotropic":
        most = min(most, max(limits.MAX_ISOTROPIC_ELEMENTS // math.prod(site.irs_shape), 1) ** 2)
    return Usual(min(needed_subbands(site), most))


def _diagonal_m(site: Site) -> float:
    return max(np.hypot(*s.pitch_m(site.wavelength_m) * s.shape) for s in site.surfaces)


def _spread_m(site: Site) -> float:
    """The most by which one BS's lines of sight to one user differ in length."""
    users, spread = site.user_positions, 0.0
    if users is None or site.unplaced:
        return 2 * _diagonal_m(site)
    # A surface's corners, the middles of its edges and its centre.
    sides = [s.pitch_m(site.wavelength_m) * np.array(s.shape) for s in site.surfaces]
    points = np.vstack(
        [
            surface.position_m + element_offsets(from_centre((3, 3)), surface.facing_deg, side / 2)
            for surface, side in zip(site.surfaces, sides, strict=True)
        ]
    )
    users = users[:: -(-len(users) // 1024)]
    onward = np.linalg.norm(users[:, None] - points, axis=-1)
    for station in site.base_stations:
        lengths = onward + np.linalg.norm(station.position_m - points, axis=-1)
        if site.rician_direct > 0:
            lengths = np.c_[lengths, np.linalg.norm(users - station.position_m, axis=-1)]
        spread = max(spread, np.ptp(lengths, axis=1).max())
    return spread


def _traced_spread_m(site: Site) -> float:
    """A bound from the surfaces' diagonals, and where the paths' phases count, their delays."""
    assert site.paths is not None
    across = 2 * _diagonal_m(site)
    if site.path_phases == "random":
        return across

    def ends(kind: int) -> np.ndarray:
        rows = site.paths.values[site.paths.links[:, 0] == kind]  # type: ignore[union-attr]
        heard = rows[rows[:, table.GAIN] > rows[:, table.GAIN].max(initial=-np.inf) - _FAINT_DB]
        return np.sort(heard[:, table.DELAY])[[0, -1]] if len(heard) else np.full(2, np.nan)

    delays = np.r_[ends(table.INCOMING) + ends(table.OUTGOING), ends(table.DIRECT)]
    delays = delays[np.isfinite(delays)]
    return across + SPEED_OF_LIGHT * (np.ptp(delays) if len(delays) else 0)
