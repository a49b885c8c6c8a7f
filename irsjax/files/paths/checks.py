"""The checks that every source of paths goes through, and the usual mistakes that they catch."""

import warnings
from collections.abc import Callable

import numpy as np

from irsjax.channels.fields import MIN_DISTANCE_M
from irsjax.channels.paths.table import ARRIVAL, COLUMNS, DELAY, DEPARTURE, GAIN, PHASE, shortest
from irsjax.surface.arrays import SPEED_OF_LIGHT, direction, dot

# 3,000 km. Any real table in nanoseconds or microseconds has a larger number.
MAX_DELAY_S = 0.01
# Weaker paths than this carry nothing, and some tracers mark an unused path so.
LEAST_GAIN_DB = -900.0
_ELEVATIONS = [DEPARTURE.stop - 1, ARRIVAL.stop - 1]
_ZENITH = "if the angles are from the zenith, as Sionna's theta is, give 90 minus each"


def check_values(values: np.ndarray, where: Callable[[int], str]) -> None:
    """Refuse paths that cannot be real. `where` names the place of a row, for the message."""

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
    # Radians reach about a quarter turn, and no more than 2π.
    # A line of sight alone has azimuths 180 apart.
    for name, part, least in (
        ("angle", values[:, DEPARTURE.start :], 2),
        ("phase", values[:, PHASE], 8),
    ):
        if len(np.unique(part, axis=0)) >= least and 1.5 < abs(part).max() < 6.284:
            warnings.warn(
                f"{where(0)}: no {name} from here on is beyond 2π, so they look like radians; "
                "they are read as degrees",
                stacklevel=2,
            )


def check_repeats(links: np.ndarray, values: np.ndarray, where: Callable[[int], str]) -> None:
    """Warn of a path that is there twice, and so counts twice."""
    rows = np.hstack([links, values])
    order = np.lexsort(rows.T)
    repeats = order[1:][(rows[order[1:]] == rows[order[:-1]]).all(axis=1)]
    if len(repeats):
        warnings.warn(
            f"{where(repeats.min())} repeats an earlier path exactly; every copy counts as a path "
            f"of its own ({len(repeats):,} in all)",
            stacklevel=2,
        )


def check_arrivals(links: np.ndarray, values: np.ndarray, where: Callable[[int], str]) -> None:
    """Warn where lines of sight seem to have the same direction at both ends."""
    first = shortest(links, values)
    cosines = dot(direction(values[first, DEPARTURE]), direction(values[first, ARRIVAL]))
    alike = first[cosines > 1 - 1e-6]
    if 5 * len(alike) > len(first) and not (cosines < 1e-6 - 1).any():
        warnings.warn(
            f"{where(alike.min())}: the link's shortest path has the same direction at both ends; "
            "an arrival must point back along the path, so turn its azimuth by 180 and change "
            "its elevation's sign",
            stacklevel=2,
        )
