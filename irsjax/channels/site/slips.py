"""What is allowed in a site, but is probably a slip."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.fields import MIN_DISTANCE_M
from irsjax.channels.scenario.slips import MOST_SPACING_WAVELENGTHS, slip_in
from irsjax.channels.site import direct
from irsjax.channels.site.layout import Hop, centre_links, placed_users, wall_ends, wall_losses_db
from irsjax.channels.site.subbands import needed_subbands
from irsjax.numerics.checks import is_traced
from irsjax.numerics.types import AnyArray, Usual
from irsjax.surface.arrays import crossings, dot, frame

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

# A wall is drawn as a line, and may be this thick. One so near in front is the surface's own.
_WALL_DEPTH_M = 0.5
# An element radiates as its whole area would. Beyond this it has a beam of its own, which the
# model lacks.
_MOST_CELL_WAVELENGTHS = 2.0


class FacingWarning(UserWarning):
    """The serving BS or a user is behind a surface, and gets nothing from it."""


class SiteWarning(UserWarning):
    """A site can be used, but something in it is probably a mistake."""


def slips(site: Site) -> dict[str, type[Warning]]:
    """Each slip's message, and its kind."""
    if is_traced(site):
        return {}
    facing: list[str] = []
    others = [*_spacings(site)]
    if slip := slip_in("noise_dbm", site.radio.noise_dbm):
        others.append(f"noise_dbm {slip}")
    if isinstance(site.subbands, Usual) and (needed := needed_subbands(site)) > site.subbands:
        others.append(
            f"the band's delays call for {needed:,} sub-bands, but the default stops at "
            f"{site.subbands} here, so its figures are rough; set subbands to choose"
        )
    if site.paths is None and site.num_users and not site.unplaced:
        facing += _facing_away(site)
        others += [*_walls(site), *_amplified(site)]
    if site.survey is not None and site.num_users:
        others += direct.gaps(site)
    return dict.fromkeys(facing, FacingWarning) | dict.fromkeys(others, SiteWarning)


def _facing_away(site: Site) -> Iterator[str]:
    points = np.vstack([site.base_stations[0].position_m, placed_users(site)[0]])
    for index, surface in enumerate(site.surfaces):
        if surface.transmittance:
            continue
        towards = points - surface.position_m
        behind = dot(towards, frame(surface.facing_deg)[0]) <= 1e-9 * np.sqrt(dot(towards, towards))
        count = behind[1:].sum()
        users = "the user" if len(points) == 2 else f"{count} of the {len(points) - 1} users"
        if who := ["the serving BS"] * int(behind[0]) + [users] * int(count > 0):
            yield (
                f"surfaces[{index}] faces away from {' and '.join(who)}, and reflects nothing "
                f"behind it; check surfaces[{index}].facing_deg"
            )


def _spacings(site: Site) -> Iterator[str]:
    for group in ("base_stations", "surfaces"):
        for index, array in enumerate(getattr(site, group)):
            steps = array.pitch_m(site.wavelength_m) / site.wavelength_m
            most = _MOST_CELL_WAVELENGTHS
            if group == "base_stations":
                steps, most = steps * (np.array(array.shape) > 1), MOST_SPACING_WAVELENGTHS
            if steps.max() > most * (1 + 1e-9):
                name = "spacing_wavelengths" if array.spacing_m is None else "spacing_m"
                yield (
                    f"{group}[{index}].{name} comes to {steps.max():.3g} wavelengths, where half "
                    "of one is usual; it is the distance between neighbouring elements, so check "
                    "its unit and frequency_hz"
                )


def _walls(site: Site) -> Iterator[str]:
    if not site.walls:
        return
    (start, end), loss_db = wall_ends(site), wall_losses_db(site)
    tops = np.array([np.inf if wall.height_m is None else wall.height_m for wall in site.walls])

    def met(first: AnyArray, last: AnyArray, clear_m: float = 0.0) -> np.ndarray:
        left, right = crossings(first, last, start, end, clear_m)
        left, right = (side & (first[2] <= tops) for side in (left, right))
        # As for a link, a wall counts only if there is no way past on either side.
        return np.asarray(left | right) & (loss_db > 0) & left.any() & right.any()

    for index, surface in enumerate(site.surfaces):
        centre, (normal, right, up) = surface.position_m, frame(surface.facing_deg)
        high, wide = surface.pitch_m(site.wavelength_m) * np.array(surface.shape) / 2
        corners = (wide * right + high * up, wide * right - high * up)
        cut = np.any([met(centre - x, centre + x, MIN_DISTANCE_M) for x in corners], axis=0)
        for wall in np.flatnonzero(cut)[:1]:
            yield (
                f"surfaces[{index}] passes through walls[{wall}], yet all its elements count as "
                "being where its centre is; move it, or turn it"
            )
        for wall in np.flatnonzero(met(centre, centre + _WALL_DEPTH_M * normal) & ~cut)[:1]:
            (x, y), (dx, dy) = centre[:2] - start[wall], end[wall] - start[wall]
            yield (
                f"surfaces[{index}] is {abs(x * dy - y * dx) / np.hypot(dx, dy):.2g} m behind "
                f"walls[{wall}], and loses {loss_db[wall]:.4g} dB each way through it; to hang it "
                "on that wall, put its centre on the wall or in front"
            )


def _amplified(site: Site) -> Iterator[str]:
    """The share of a BS's power that a user could get, if every surface were focused on it."""
    wavelength, surfaces = site.wavelength_m, site.surfaces
    areas = np.array([[surface.aperture_m2(wavelength) * surface.size for surface in surfaces]])
    normals = np.stack([frame(surface.facing_deg)[0] for surface in surfaces])[None]

    def share(hop: Hop, exponent: AnyArray, area: AnyArray | None = None) -> AnyArray:
        """What a surface, or else an antenna of this area, catches: that of a disc as large."""
        squared = dot(hop.vector, hop.vector)
        length = np.sqrt(squared)
        area = areas * np.maximum(dot(hop.vector, normals), 0) / length if area is None else area
        slant = np.sqrt(squared + area / np.pi)
        caught = area / (2 * np.pi * slant * (slant + length))
        return caught * length ** (2 - exponent) * 10 ** (hop.gain_db / 10)

    incoming, outgoing, own = centre_links(site, *placed_users(site))
    hops = share(outgoing, site.exponent_irs_user), share(incoming, site.exponent_bs_irs).T
    straight = share(own, site.exponent_direct, wavelength**2 / (4 * np.pi))
    received = ((np.sqrt(hops[0]) @ np.sqrt(hops[1])) ** 2 + straight).max(axis=0)
    received *= [station.size for station in site.base_stations]
    if received.max() > 1:
        yield (
            f"a user may receive {10 * np.log10(received.max()):.1f} dB more power than "
            f"base_stations[{received.argmax()}] sends, which cannot be; check gain_dbi, the "
            "exponents, the spacings and that positions are in metres"
        )
