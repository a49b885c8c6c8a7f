"""A ray tracer's paths between the centres of base stations, surfaces and users."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from irsjax.numerics.checks import check_count

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

COLUMNS = (
    "gain_db",
    "phase_deg",
    "delay_s",
    "departure_azimuth_deg",
    "departure_elevation_deg",
    "arrival_azimuth_deg",
    "arrival_elevation_deg",
)
GAIN, PHASE, DELAY = range(3)
DEPARTURE, ARRIVAL = slice(3, 5), slice(5, 7)
# The kinds of link, and the nodes that each one joins.
INCOMING, OUTGOING, DIRECT = range(3)
ENDS = (("bs", "surface"), ("surface", "user"), ("bs", "user"))

# Some of the users: a slice, a mask or a list of their numbers.
Selection = slice | Sequence[int] | np.ndarray | int

# Tables that agree to these steps are the same table.
_STEPS = np.array([1e-6, 1e-6, 1e-17, 1e-6, 1e-6, 1e-6, 1e-6])
_TURNING = [PHASE, DEPARTURE.start, ARRIVAL.start]


class Origin(NamedTuple):
    """What is known of where paths came from. It takes no part in comparing them."""

    file: str | None = None
    frequency_hz: float | None = None
    carrier_phase: bool = True  # whether each phase includes that of the path's delay
    has_phases: bool = True  # if not, zeros stand in for them


@jax.tree_util.register_static
class Paths:
    """A ray tracer's paths, for a `Site`. Get them from `read_paths` or `trace_paths`.

    They stand link after link, each link's strongest first, and `len(paths)` counts them. To JAX
    the table is static, so it keeps its float64 values through `jit`, and the stacked sites of a
    sweep share one copy.

    Attributes:
        links: (rows, 3) integers: the kind of link, and the numbers of its two nodes.
        values: (rows, 7), in the order of `COLUMNS`.
        num_users: how many users there are, with those that no path reaches.
        origin: the file that it was read from, and the like.
    """

    links: np.ndarray
    values: np.ndarray
    num_users: int
    origin: Origin
    _digest: bytes

    def __init__(
        self, links: ArrayLike, values: ArrayLike, num_users: int, origin: Origin | None = None
    ) -> None:
        links = np.asarray(links, np.int64).reshape(-1, 3)
        values = np.asarray(values, np.float64).reshape(-1, len(COLUMNS))
        steps = np.rint(values / _STEPS).astype(np.int64)
        steps[:, _TURNING] %= round(360 / _STEPS[PHASE])
        steps[:, GAIN] *= -1
        keys = np.hstack([links, steps])
        order = np.lexsort(keys.T[::-1])
        content = np.append(keys[order], num_users).astype("<i8").tobytes()
        vars(self).update(links=links[order], values=values[order], num_users=int(num_users))
        vars(self).update(origin=origin or Origin(), _digest=hashlib.sha256(content).digest())
        self.links.flags.writeable = self.values.flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Paths) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __len__(self) -> int:
        return len(self.links)

    def __repr__(self) -> str:
        origin = "" if self.origin.file is None else f", from {self.origin.file!r}"
        return f"Paths({len(self):,} paths, {self.num_users:,} users{origin})"

    def record(self) -> dict[str, str | int | None]:
        """What a saved result keeps. The checksum ignores the table's spelling and row order."""
        return {"file": self.origin.file, "checksum": int.from_bytes(self._digest[:4])}

    def strongest(self, count: int) -> Self:
        """The same links, each with no more than its `count` strongest paths."""
        kept = self.ranks() < check_count("count", count, 1, 10**9)
        origin = self.origin if kept.all() else self.origin._replace(file=None)
        return type(self)(self.links[kept], self.values[kept], self.num_users, origin)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the path table, a CSV that `read_paths` reads back exactly."""
        from irsjax.files.paths.table import write_rows

        write_rows(path, self)

    @classmethod
    def from_sionna(
        cls,
        *runs: object,
        site: Site | None = None,
        base_stations: Sequence[int] | None = None,
        surfaces: Sequence[int] | None = None,
        users: Selection | None = None,
    ) -> Paths:
        """The paths in one or more results of Sionna RT's `PathSolver`.

        Trace with one antenna at each node, and with each surface's centre as both a receiver
        and a transmitter. The other arguments are as for `read_paths`.
        """
        from irsjax.files.paths import nodes, sionna

        return nodes.from_trace(sionna.join_runs(runs), site, base_stations, surfaces, users)

    def ranks(self) -> np.ndarray:
        """Each path's place in its link, from 0 for the strongest."""
        rows = np.arange(len(self))
        starts = np.diff(self.links, axis=0, prepend=-1).any(axis=1)
        return rows - np.maximum.accumulate(rows * starts)

    def numbers(self, node: str) -> np.ndarray:
        """For each path, the number of its "bs", "surface" or "user", or -1 if it meets none."""
        found = np.full(len(self), -1)
        for kind, ends in enumerate(ENDS):
            if node in ends:
                rows = self.links[:, 0] == kind
                found[rows] = self.links[rows, 1 + ends.index(node)]
        return found


def node_names(link: Iterable[int]) -> tuple[str, str]:
    """The `from` and `to` of a row of `Paths.links`."""
    kind, start, end = link
    return f"{ENDS[kind][0]}{start}", f"{ENDS[kind][1]}{end}"


def shortest(links: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The row of each link's shortest path, link after link."""
    order = np.lexsort([values[:, DELAY], *links.T[::-1]])
    return order[np.diff(links[order], axis=0, prepend=-1).any(axis=1)]
