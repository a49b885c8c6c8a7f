"""The checks that every source of paths goes through, and the usual mistakes that they catch."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from irsjax.channels.fields import MIN_DISTANCE_M
from irsjax.channels.paths import table
from irsjax.channels.paths.table import ARRIVAL, COLUMNS, DELAY, DEPARTURE, GAIN, PHASE
from irsjax.files.delimited import row_name
from irsjax.files.text import show_path
from irsjax.surface.arrays import SPEED_OF_LIGHT, direction, dot

# 3,000 km. Any real table in nanoseconds or microseconds has a larger number.
MAX_DELAY_S = 0.01
# Weaker paths than this carry nothing, and some tracers mark an unused path so.
LEAST_GAIN_DB = -900.0
_UNUSED_DELAY_S = -1.0  # Sionna's mark
_ELEVATIONS = [DEPARTURE.stop - 1, ARRIVAL.stop - 1]
_ZENITH = "if the angles are from the zenith, as Sionna's theta is, give 90 minus each"
_BACK = (
    "an arrival must point back along the path, so turn its azimuth by 180 and change its "
    "elevation's sign"
)


def checked_paths(
    links: np.ndarray,
    values: np.ndarray,
    users: int,
    origin: table.Origin,
    lines: np.ndarray | None = None,
) -> table.Paths:
    """The paths among these rows, of which some may have no gain at all.

    Paths that cannot be real are refused, by their `lines` in a table or else by their nodes.
    Either every path has a phase, or all phases are NaN.
    """
    (real,) = np.nonzero(
        ~(values[:, GAIN] <= LEAST_GAIN_DB) & (values[:, DELAY] != _UNUSED_DELAY_S)
    )
    links, values = links[real], values[real]
    if np.isnan(values[:, PHASE]).all():
        values[:, PHASE], origin = 0.0, origin._replace(has_phases=False)
    name = "the trace" if origin.file is None else show_path(origin.file)

    def where(row: int) -> str:
        if lines is not None:
            return row_name(name, lines[real[row]])
        return "{}, {} to {}".format(name, *table.node_names(links[row]))

    _check_values(values, where)
    for row, doubt in _doubts(links, values):
        warnings.warn(f"{where(row)}{doubt}", stacklevel=3)
    if (links[:, 0] == table.INCOMING).all():
        raise ValueError(f"{name} has no path to any user")
    return table.Paths(links, values, users, origin)


def _check_values(values: np.ndarray, where: Callable[[int], str]) -> None:
    def refuse(columns: list[int], bad: Callable[[np.ndarray], np.ndarray], cause: str) -> None:
        found = np.argwhere(bad(values[:, columns]))
        if len(found):
            row, column = found[0, 0], columns[found[0, 1]]
            raise ValueError(f"{where(row)}: {COLUMNS[column]} is {values[row, column]:g}; {cause}")

    refuse(list(range(len(COLUMNS))), lambda x: ~np.isfinite(x), "it must be a finite number")
    refuse(
        [DELAY],
        lambda x: x < MIN_DISTANCE_M / SPEED_OF_LIGHT,
        "the delays look normalised to each link's first path, but the true delay is needed, "
        "which gives the path's length (in Sionna, normalize_delays=False)",
    )
    refuse(
        [DELAY],
        lambda x: x > MAX_DELAY_S,
        "the delays look like nanoseconds or microseconds; give seconds",
    )
    refuse(
        _ELEVATIONS,
        lambda x: abs(x) > 90.001,
        f"an elevation is from -90 to 90 above the horizon; {_ZENITH}",
    )
    # A level path is 90 from the zenith at both ends, which passes for straight up.
    if len(values) and np.median(values[:, _ELEVATIONS].sum(axis=1)) > 170:
        refuse(_ELEVATIONS, lambda x: x > 85, f"most paths go straight up at both ends; {_ZENITH}")
    refuse(
        [GAIN],
        lambda x: x > 0,
        "no path gives more than was sent; if these are powers in dBm, subtract the transmit "
        "power in dBm, if losses, change their sign, and if amplitudes, give 20 log10 of each",
    )
    refuse(
        [PHASE, DEPARTURE.start, ARRIVAL.start],
        lambda x: abs(x) > 1e12,
        "an angle so large has lost its digits; give it modulo 360",
    )


def _doubts(links: np.ndarray, values: np.ndarray) -> Iterator[tuple[int, str]]:
    """The likely mistakes, each with its first row."""
    # Radians reach about a quarter turn, and no more than 2π.
    # A line of sight alone has azimuths 180 apart.
    for name, part, least in (
        ("angle", values[:, DEPARTURE.start :], 2),
        ("phase", values[:, PHASE], 8),
    ):
        if len(np.unique(part, axis=0)) >= least and 1.5 < abs(part).max() < 6.284:
            cause = f"no {name} from here on is beyond 2π, so they look like radians"
            yield 0, f": {cause}; they are read as degrees"
    rows = np.hstack([links, values])
    order = np.lexsort(rows.T)
    repeats = order[1:][(rows[order[1:]] == rows[order[:-1]]).all(axis=1)]
    if len(repeats):
        effect = f"every copy counts as a path of its own ({len(repeats):,} in all)"
        yield repeats.min(), f" repeats an earlier path exactly; {effect}"
    first = table.shortest(links, values)
    cosines = dot(direction(values[first, DEPARTURE]), direction(values[first, ARRIVAL]))
    alike = first[cosines > 1 - 1e-6]
    if 5 * len(alike) > len(first) and not (cosines < 1e-6 - 1).any():
        yield (
            alike.min(),
            f": the link's shortest path has the same direction at both ends; {_BACK}",
        )
