"""From a tracer's transmitters and receivers to base stations, surfaces and users."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.paths import table
from irsjax.channels.paths.table import DIRECT, ENDS, GAIN, INCOMING, OUTGOING, Origin, Selection
from irsjax.channels.site.layout import placed_users
from irsjax.channels.site.nodes import ArrayNode
from irsjax.channels.site.source import Site
from irsjax.files.paths.checks import checked_paths
from irsjax.numerics import limits
from irsjax.numerics.checks import check_count, show

# A transmitter and a receiver this close are one node.
SAME_POINT_M = 0.01
# A site's position may be rounded by this much.
_SAME_PLACE_M = 0.5


class Trace(NamedTuple):
    """A tracer's output, in which no node has a role yet."""

    transmitters_m: np.ndarray  # (T, 3)
    receivers_m: np.ndarray  # (R, 3)
    # For one transmitter, blocks of receivers' numbers (n,) and their paths (n, paths, 7). The
    # values are as `Paths` has them, and a path that is not used has a gain of NaN. The blocks
    # may leave out the receivers that are false in the mask (R,).
    paths_from: Callable[[int, np.ndarray], Iterable[tuple[np.ndarray, np.ndarray]]]
    origin: Origin


def from_trace(
    trace: Trace,
    site: Site | None = None,
    base_stations: Sequence[int] | None = None,
    surfaces: Sequence[int] | None = None,
    users: Selection | None = None,
) -> table.Paths:
    """A trace's paths, with the roles that the arguments of `read_paths` give its nodes."""
    at = [_near(trace.receivers_m, point, SAME_POINT_M) for point in trace.transmitters_m]
    base_stations, surfaces = _roles(trace, at, site, base_stations, surfaces)
    points = np.setdiff1d(np.arange(len(trace.receivers_m)), np.concatenate(at))
    if users is None and site is not None and site.user_positions is not None:
        points = _users_at(trace.receivers_m, points, site)
    points = _picked(points, users)
    if len(points) > limits.MAX_USERS:
        raise ValueError(
            f"the trace has {len(points):,} users, and the limit is {limits.MAX_USERS:,}; choose "
            "some by position, with the site's users or area, or by number, as in "
            f"read_paths(..., users=slice(0, None, {-(-len(points) // 1000)}))"
        )
    user_of, surface_of = np.full((2, len(trace.receivers_m)), -1)
    user_of[points] = np.arange(len(points))
    for number, transmitter in enumerate(surfaces):
        surface_of[at[transmitter][:1]] = number
    links, values = [np.zeros((0, 3), int)], [np.zeros((0, len(table.COLUMNS)))]
    ends = {INCOMING: surface_of, DIRECT: user_of, OUTGOING: user_of}
    for name, transmitters in (("bs", base_stations), ("surface", surfaces)):
        kinds = [kind for kind in ends if ENDS[kind][0] == name]
        for number, transmitter in enumerate(transmitters):
            for receivers, block in trace.paths_from(
                transmitter, (user_of >= 0) | (surface_of >= 0)
            ):
                for kind in kinds:
                    end = ends[kind][receivers]
                    row, path = np.nonzero((end >= 0)[:, None] & ~np.isnan(block[..., GAIN]))
                    links.append(np.stack(np.broadcast_arrays(kind, number, end[row]), axis=1))
                    values.append(block[row, path])
    return checked_paths(np.concatenate(links), np.concatenate(values), len(points), trace.origin)


def _near(points: np.ndarray, point: ArrayLike, distance_m: float) -> np.ndarray:
    """The numbers of the points within this distance, nearest first."""
    distances = np.linalg.norm(points - np.asarray(point), axis=1)
    (found,) = np.nonzero(distances <= distance_m)
    return found[np.argsort(distances[found], kind="stable")]


def _roles(
    trace: Trace,
    at: list[np.ndarray],
    site: Site | None,
    base_stations: Sequence[int] | None,
    surfaces: Sequence[int] | None,
) -> tuple[list[int], list[int]]:
    """Which transmitters are the base stations, and which the surfaces."""
    points = trace.transmitters_m
    if site is not None and surfaces is None:
        spare = [t for t in range(len(at)) if len(at[t])]
        surfaces = _placed(trace, site.surfaces, "surfaces", spare)
    if site is not None and base_stations is None:
        spare = [
            t
            for t in range(len(at))
            if (not len(at[t]) if surfaces is None else t not in np.atleast_1d(surfaces))
        ]
        base_stations = _placed(trace, site.base_stations, "base_stations", spare)
    if base_stations is not None:
        base_stations = _numbers("base_stations", base_stations, len(points))
    if surfaces is None:
        surfaces = [t for t in range(len(at)) if len(at[t]) and t not in (base_stations or ())]
        if len(surfaces) == len(points):
            surfaces = []
            warnings.warn(
                "every transmitter also receives, so all are taken as base stations; to say "
                "which are surfaces, give surfaces=[...] or site=...",
                stacklevel=4,
            )
    surfaces = _numbers("surfaces", surfaces, len(points))
    if base_stations is None:
        base_stations = [t for t in range(len(points)) if t not in surfaces]
    if both := set(surfaces) & set(base_stations):
        raise ValueError(f"transmitter {min(both)} cannot be both a base station and a surface")
    for transmitter in surfaces:
        if not len(at[transmitter]):
            raise ValueError(
                f"no receiver stands at transmitter {transmitter}, "
                f"{show_point(points[transmitter])}; trace a surface's centre as both a receiver "
                "and a transmitter"
            )
    return base_stations, surfaces


def _placed(
    trace: Trace, nodes: Sequence[ArrayNode], name: str, spare: list[int]
) -> list[int] | None:
    """The transmitter at each of a site's nodes. One with no position takes the next `spare`."""
    found: dict[int, int] = {}
    for number, node in enumerate(nodes):
        if node.position_m is None:
            continue
        near = _near(trace.transmitters_m, node.position_m, _SAME_PLACE_M)
        if not (free := [t for t in near if t not in found.values()]):
            message = _untraced(
                "transmitter", f"{name}[{number}]", node.position_m, trace.transmitters_m
            )
            if len(_near(trace.receivers_m, node.position_m, _SAME_PLACE_M)) and not len(near):
                message += ". Only a receiver stands there, and no paths were traced from it"
            raise ValueError(message)
        found[number] = free[0]
    if not found:
        return None
    rest = iter([t for t in spare if t not in found.values()])
    for number in (number for number in range(len(nodes)) if number not in found):
        if (transmitter := next(rest, None)) is None:
            raise ValueError(f"no transmitter is left for {name}[{number}], which has no position")
        found[number] = transmitter
    return [found[number] for number in range(len(nodes))]


def _untraced(kind: str, label: str, point: np.ndarray, traced: np.ndarray) -> str:
    nearest = "".join(
        f"; the nearest is at {show_point(traced[i])}" for i in _near(traced, point, np.inf)[:1]
    )
    return f"no {kind} was traced at {label}, {show_point(point)}{nearest}"


def _users_at(receivers_m: np.ndarray, free: np.ndarray, site: Site) -> np.ndarray:
    """The free receiver at each of a site's users. Failing that, a full list is in order."""
    from scipy.spatial import KDTree

    wanted, known = placed_users(site)[0], free[~np.isnan(receivers_m[free, 0])]
    distances, nearest = KDTree(receivers_m[known]).query(wanted)
    (far,) = np.nonzero(distances > _SAME_PLACE_M)
    if not len(far) and len(np.unique(nearest)) == len(wanted):
        return known[nearest]
    if len(wanted) >= len(free):
        return free
    if len(far):
        label = "a point of the area" if site.area else f"users[{far[0]}]"
        raise ValueError(_untraced("user", label, wanted[far[0]], receivers_m[known]))
    shared = receivers_m[known[np.bincount(nearest).argmax()]]
    raise ValueError(
        f"several of the site's users are nearest to the receiver at {show_point(shared)}; "
        "place them no closer together than the traced ones"
    )


def _numbers(name: str, given: Sequence[int], count: int) -> list[int]:
    numbers = [check_count(f"each of {name}", t, 0, count - 1) for t in np.atleast_1d(given)]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} names a transmitter twice: {show(numbers)}")
    return numbers


def _picked(points: np.ndarray, users: Selection | None) -> np.ndarray:
    if users is None:
        return points
    try:
        picked = points[users if isinstance(users, slice) else np.atleast_1d(users)]
    except (IndexError, TypeError, ValueError):
        picked = points[:0]
    if picked.ndim != 1 or not 0 < len(picked) == len(np.unique(picked)):
        raise ValueError(
            f"users must be a slice, a mask or different numbers, among the {len(points):,} "
            f"users that were traced, got {show(users)}"
        )
    return picked


def show_point(point: ArrayLike) -> str:
    """A position, as a message gives it."""
    return f"({', '.join(f'{x:.8g}' for x in np.asarray(point))})"
