"""Whether a site and its paths fit together."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.paths.model import bundle_rows
from irsjax.channels.paths.table import (
    ARRIVAL,
    DELAY,
    DEPARTURE,
    DIRECT,
    ENDS,
    GAIN,
    INCOMING,
    OUTGOING,
    Paths,
    node_names,
    shortest,
)
from irsjax.channels.scenario.source import LEAST_ONWARD_DB, too_strong
from irsjax.numerics import limits
from irsjax.numerics.checks import is_traced
from irsjax.surface.arrays import SPEED_OF_LIGHT, direction, dot

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

# The numbers in one padded array of every user's paths: 1 GiB in single precision.
MAX_PATH_ENTRIES = 2**27
# Each takes about 150 bytes while the model is built.
MAX_PADDED_PATHS = 24_000_000
# Antennas' gains may lift a path above free space. A transmit power of 20 dBm lifts it further.
_MOST_ABOVE_FREE_SPACE_DB = 19.5
# A wall just behind a surface sends back up to half of the power. More is a wrong facing.
_MOST_BEHIND = 0.8
# No flat surface catches more than half of what an isotropic antenna sends.
_MOST_CAUGHT_DB = -3.0
# Typed positions and frequencies are rounded, by up to this share and this much more.
_ROUNDING, _ROUNDING_M = 0.01, 0.5
# A path within this of the straight line's length is that line, and may be off it by this angle.
_STRAIGHT_M, _MOST_OFF_DEG = 0.005, 5


class PathWarning(UserWarning):
    """A site's paths can be used, but something about them is probably a mistake."""


def check_paths(site: Site, paths: Paths, before: Site | None = None) -> None:
    """Refuse a site whose paths cannot give a model, and warn of likely mistakes.

    Warnings that also hold for the site `before` it was changed are not given again.
    """
    _check_links(site, paths)
    _check_size(site, paths)
    if is_traced(site):
        return
    _check_snr(site, paths)
    found = list(_doubts(site, paths))
    if found and before is not None and before.paths is not None and not is_traced(before):
        known = found if before is site else list(_doubts(before, before.paths))
        found = [message for message in found if message not in known]
    for message in found:
        warnings.warn(message, PathWarning, stacklevel=4)


def _rows(paths: Paths, kind: int, surface: int) -> np.ndarray:
    """Which paths lead from the serving BS to a surface, or on from it."""
    links = paths.links
    wanted = (kind, 0, surface) if kind == INCOMING else (kind, surface)
    return (links[:, : len(wanted)] == np.array([wanted])).all(axis=1)


def _unreached(paths: Paths, surface: int) -> str | None:
    for kind, ends in ((INCOMING, "bs0 to surface{}"), (OUTGOING, "surface{} to any user")):
        if not _rows(paths, kind, surface).any():
            return f"there is no path from {ends.format(surface)}"
    return None


def _check_links(site: Site, paths: Paths) -> None:
    if site.path_phases == "traced" and not paths.origin.has_phases:
        raise ValueError('paths: they have no phase_deg, which path_phases = "traced" needs')
    if not (paths.numbers("bs") == 0).any():
        raise ValueError("paths: none leaves bs0, the serving BS; nodes are counted from 0")
    causes = [_unreached(paths, surface) for surface in range(len(site.surfaces))]
    if all(causes):
        raise ValueError(
            f"paths: {causes[0]}, so the surface can do nothing; trace its centre, clear of any "
            "wall, as both a receiver and a transmitter, and count nodes from 0"
        )


def _check_size(site: Site, paths: Paths) -> None:
    if paths.num_users > limits.MAX_USERS:
        raise ValueError(
            f"paths: they name users up to user{paths.num_users - 1}, and the limit is "
            f"{limits.MAX_USERS:,} users; keep the rows of some, and number those from user0"
        )
    outgoing, incoming, direct, other_incoming, other_direct = (
        int(np.bincount(link, minlength=1).max()) for _, link, _ in bundle_rows(site, paths)
    )
    stations, elements = site.base_stations, math.prod(site.irs_shape)
    others = (len(stations) - 1) * max(station.size for station in stations)
    arriving = incoming + (len(stations) - 1) * other_incoming
    sizes = {
        "users × outgoing paths × elements": site.num_users * outgoing * elements,
        "users × outgoing paths × incoming paths": site.num_users * outgoing * arriving,
        "users × direct paths × antennas": site.num_users
        * (max(direct, 1) * stations[0].size + other_direct * others),
        "incoming paths × elements": arriving * elements,
    }
    if site.path_phases == "traced":
        sizes["antennas × elements"] = (stations[0].size + others) * elements
    padded = site.num_users * (outgoing + direct + (len(stations) - 1) * other_direct)
    limited = [(what, size, MAX_PATH_ENTRIES) for what, size in sizes.items()]
    for what, size, most in [*limited, ("users × the most paths of any", padded, MAX_PADDED_PATHS)]:
        if size > most:
            raise ValueError(
                f"paths: {what} come to {size:,}, and the limit is {most:,}; keep "
                "fewer users, or fewer paths with paths.strongest(count)"
            )


def _strongest_db(site: Site, paths: Paths, most_caught_db: float = math.inf) -> np.ndarray:
    """Each BS's gain by its strongest path, with every surface focused and seen head on."""
    kinds, gains, bs = paths.links[:, 0], paths.values[:, GAIN], paths.numbers("bs")
    cell = max(surface.pitch_m(site.wavelength_m).prod() for surface in site.surfaces)
    aperture_db = 10 * np.log10(4 * np.pi * cell / site.wavelength_m**2 * math.prod(site.irs_shape))
    caught = np.minimum(gains + aperture_db, most_caught_db)
    user_db = site.user_gains_dbi.max()
    onward_db = max(caught[kinds == OUTGOING].max() + user_db, LEAST_ONWARD_DB - aperture_db)
    received = np.where(kinds == DIRECT, gains + user_db, caught + onward_db)
    return np.array(
        [
            received[bs == index].max(initial=-np.inf) + 10 * math.log10(x.size) + x.gain_dbi
            for index, x in enumerate(site.base_stations)
        ]
    )


def _check_snr(site: Site, paths: Paths) -> None:
    powers_dbm = [station.power_dbm for station in site.base_stations]
    peak_db = _strongest_db(site, paths) + powers_dbm - site.radio.noise_dbm
    if peak_db.max() > limits.MAX_SNR_DB:
        raise ValueError(f"base_stations[{peak_db.argmax()}].{too_strong(peak_db.max())}")


def _doubts(site: Site, paths: Paths) -> Iterator[str]:
    for check in (_nodes, _facings, _levels, _geometry):
        yield from (f"paths: {message}" for message in check(site, paths))


def _named(node: str, numbers: np.ndarray) -> str:
    names = ", ".join(f"{node}{number}" for number in numbers[:4])
    return names + f" and {len(numbers) - 4:,} more" * (len(numbers) > 4)


def _nodes(site: Site, paths: Paths) -> Iterator[str]:
    for node, group in (("bs", "base_stations"), ("surface", "surfaces")):
        numbers, count = np.unique(paths.numbers(node)), len(getattr(site, group))
        if len(extra := numbers[numbers >= count]):
            yield f"those of {_named(node, extra)} are left out, since {group} lists only {count}"
    if len(silent := np.setdiff1d(np.arange(len(site.base_stations)), paths.numbers("bs"))):
        yield f"none leaves {_named('bs', silent)}, so no interference comes from there"
    for surface in range(len(site.surfaces)):
        if cause := _unreached(paths, surface):
            yield f"{cause}, so surfaces[{surface}] brings no signal"
    if len(lone := np.setdiff1d(np.arange(site.num_users), paths.numbers("user"))):
        yield (
            f"none reaches {len(lone):,} of the {site.num_users:,} users ({_named('user', lone)}); "
            f"they are kept, with a rate of 0{'; users are counted from 0' * int(lone[0] == 0)}"
        )


def _facings(site: Site, paths: Paths) -> Iterator[str]:
    for index, surface in enumerate(site.surfaces):
        for kind, end, who in ((INCOMING, ARRIVAL, "serving BS"), (OUTGOING, DEPARTURE, "users")):
            values = paths.values[_rows(paths, kind, index)]
            behind = dot(direction(values[:, end]), direction(surface.facing_deg)) <= 1e-9
            powers = 10 ** (values[:, GAIN] / 10)
            if powers[behind].sum() > _MOST_BEHIND * powers.sum():
                which = "all" if behind.all() else "the strongest"
                yield (
                    f"surfaces[{index}] faces away from {which} of the paths that join it to the "
                    f"{who}, and reflects nothing behind it; check surfaces[{index}].facing_deg"
                )


def _levels(site: Site, paths: Paths) -> Iterator[str]:
    frequency = float(site.frequency_hz)
    traced_at = paths.origin.frequency_hz
    excess = paths.values[:, GAIN] + 20 * np.log10(4 * np.pi * frequency * paths.values[:, DELAY])
    if traced_at is not None and abs(traced_at / frequency - 1) > _ROUNDING:
        yield f"they were traced at {traced_at:.6g} Hz, but frequency_hz is {frequency:.6g}"
    elif excess.max() > _MOST_ABOVE_FREE_SPACE_DB:
        yield (
            f"one from {_link(paths, excess.argmax())} is {excess.max():.0f} dB stronger than free "
            "space; unless that is antennas' gain, gain_db holds powers in dBm (subtract the "
            "transmit power), or frequency_hz is not that of the trace"
        )
    if (share_db := _strongest_db(site, paths, _MOST_CAUGHT_DB).max()) > 0:
        yield (
            f"a user may receive {share_db:.1f} dB more power than a BS sends, which cannot be; "
            "check gain_dbi, which is 0 if the paths include it"
        )
    if site.path_phases == "traced" and not paths.origin.carrier_phase:
        yield (
            "DeepMIMO's conversion from Sionna leaves each delay's phase out, so traced phases "
            "give DeepMIMO's channel and not the scene's; use Paths.from_sionna"
        )
    if site.path_phases == "traced" and (site.delta_cascaded or site.delta_direct):
        yield "traced phases give one known channel, so delta_cascaded and delta_direct do nothing"


def _link(paths: Paths, row: int | np.integer) -> str:
    return " to ".join(node_names(paths.links[row]))


def _positions(site: Site, node: str, numbers: np.ndarray) -> np.ndarray:
    """Where these nodes are, or NaN where the site does not say."""
    unknown = np.full(3, np.nan)
    if node == "user":
        points = np.zeros((0, 3)) if site.user_positions is None else site.user_positions
    else:
        nodes = site.base_stations if node == "bs" else site.surfaces
        points = np.array([unknown if x.position_m is None else x.position_m for x in nodes])
    return np.vstack([points, unknown])[np.minimum(numbers, len(points))]


def _geometry(site: Site, paths: Paths) -> Iterator[str]:
    """Each link's shortest path against the straight line between the site's positions."""
    links, values = paths.links, paths.values
    rows = shortest(links, values)
    lines = np.zeros((len(rows), 3))
    for kind, (start, end) in enumerate(ENDS):
        own = links[rows, 0] == kind
        starts, ends = links[rows[own], 1:].T
        lines[own] = _positions(site, end, ends) - _positions(site, start, starts)
    distance, length = np.sqrt(dot(lines, lines)), SPEED_OF_LIGHT * values[rows, DELAY]
    short = np.flatnonzero(length < (1 - _ROUNDING) * distance - _ROUNDING_M)
    for i in short[:1]:
        yield (
            f"one from {_link(paths, rows[i])} is {length[i]:.4g} m long, but the site has them "
            f"{distance[i]:.4g} m apart; either the delays are not the true ones, or the "
            "positions, or their order, are not those of the trace"
        )
    for name, angles, sign in (("departure", DEPARTURE, 1), ("arrival", ARRIVAL, -1)):
        along = sign * dot(direction(values[rows, angles]), lines)
        straight = (abs(length - distance) < _STRAIGHT_M) & (not len(short))
        for i in np.flatnonzero(
            straight & (along < math.cos(math.radians(_MOST_OFF_DEG)) * distance)
        )[:1]:
            off = math.degrees(math.acos(max(along[i] / distance[i], -1)))
            yield (
                f"the {name} of the line of sight from {_link(paths, rows[i])} is {off:.0f} "
                "degrees off the site's positions; azimuths run from +x towards +y and elevations "
                "up from the horizon, and both ends point away from their own node"
            )
