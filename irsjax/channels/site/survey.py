"""A survey: what the direct link gives over the floor, from a meter, a planning tool or a tracer.

A site resamples its survey once, on the host, onto a raster. A program then needs only the four
nodes around each place, however many points were measured.
"""

import functools
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from irsjax.channels.fields import FAR_M
from irsjax.numerics import limits
from irsjax.numerics.checks import show
from irsjax.numerics.chunks import at_once
from irsjax.numerics.records import Record, static
from irsjax.numerics.types import AnyArray
from irsjax.surface.arrays import crossings, namespace

# The path gain of a place where nothing was heard, and the mark of one that was not surveyed.
UNHEARD_DB, _UNKNOWN = -200.0, 1e3
# A point speaks for places within so many metres, or within so many of the points' own spacings.
_REACH_M, _REACH_SPACINGS = 2.0, 1.5
_MOST_NODES = 2**16  # in one level of a raster
_NEIGHBOURS = 32  # among which one in sight is sought
# Points whose heights are further apart than this are on different levels.
_LEVEL_GAP_M, _MOST_LEVELS = 0.3, 8
# This keeps each node to one side of any wall that is drawn along the grid.
_NUDGE_M = np.array([1.3e-3, 0.7e-3])
_COLUMNS = ("x_m", "y_m", "z_m", "path_gain_db", "received_dbm", "bs")


class Raster(Record):
    """Path gains on a square grid, at a few heights."""

    gains_db: Any  # (BSs, levels, y, x), for the `stations`
    from_m: Any  # (x, y) of the first node
    step_m: Any
    heights_m: Any  # (levels,), rising
    stations: tuple[int, ...] = static()

    def at(self, places: AnyArray, walls: tuple[AnyArray, AnyArray] | None) -> tuple[Any, Any]:
        """The path gains at places (P, 3), and whether each is known. Both are (P, BSs).

        They are bilinear in dB between those of the four nodes around a place that no wall hides.
        """
        xp, (_, levels, rows, columns) = namespace(self, places), self.gains_db.shape
        exact = ((places[:, :2] - self.from_m[None]) / self.step_m)[:, None]
        nodes = xp.floor(exact) + np.array([[[0, 0], [1, 0], [0, 1], [1, 1]]])
        # The floor lets a place on a hidden node's line take the nodes across its cell.
        weights = (1 + 1e-6 - abs(exact - nodes)).prod(axis=-1)
        last = np.array([[[columns - 1, rows - 1]]])
        weights *= ((nodes >= 0) & (nodes <= last)).all(axis=-1)
        if walls is not None:
            weights *= ~_hidden(
                places[:, None], self.from_m[None, None] + nodes * self.step_m, walls
            )
        index = xp.clip(nodes, 0, last).astype(np.int32)
        gains = xp.asarray(self.gains_db)[:, :, index[..., 1], index[..., 0]]
        level = xp.interp(places[:, 2], self.heights_m, np.arange(levels) * 1.0)
        near = xp.maximum(1 - abs(level[None] - np.arange(levels)[:, None]), 0) + 1e-6
        weights = (gains < _UNKNOWN / 2) * (near[..., None] * weights[None])[None]
        total = weights.sum(axis=(1, 3))
        return ((weights * gains).sum(axis=(1, 3)) / xp.where(total > 0, total, 1)).T, (total > 0).T


class Survey(Record, kw_only=True):
    """The direct link's mean power at some places, for a `Site`. Each array has a row for each.

    Args:
        x_m: in the site's coordinates, as is `y_m`. The points need not lie on a grid.
        z_m: their heights. Without them, a point stands for every height.
        path_gain_db: from one of the BS's antennas, with its pattern, to an isotropic user. NaN
            or −∞ says that nothing was heard.
        received_dbm: in its place, the level over the whole band with the BS's beam on the user.
            A site turns this into a path gain by the power that it has when it gets the survey.
        bs: each row's BS, by its name or its number. By default it is the serving one.
    """

    x_m: Any
    y_m: Any
    z_m: Any = None
    path_gain_db: Any = None
    received_dbm: Any = None
    bs: Any = None
    raster: Raster | None = None  # only in a site

    def __post_init__(self) -> None:
        if (self.path_gain_db is None) == (self.received_dbm is None):
            raise ValueError("a survey needs either path_gain_db or received_dbm")
        if not 1 <= (count := np.size(self.x_m)) <= limits.MAX_SURVEY_POINTS:
            most = limits.MAX_SURVEY_POINTS
            raise ValueError(f"a survey must have 1 to {most:,} points, got {count:,}")
        for name in _COLUMNS:
            if (column := vars(self)[name]) is not None:
                vars(self)[name] = _checked(name, column, count)

    def __len__(self) -> int:
        return np.shape(self.x_m)[-1]

    def __repr__(self) -> str:
        return f"Survey({len(self):,} points)"

    def to_dict(self) -> dict[str, Any]:
        """Its columns as lists."""
        columns = {name: vars(self)[name] for name in _COLUMNS if vars(self)[name] is not None}
        return {name: np.asarray(column).tolist() for name, column in columns.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a CSV file that `read_survey` reads."""
        from irsjax.files.surveys.table import write_survey

        write_survey(path, self)

    @classmethod
    def parse(cls, given: object) -> Self:
        """A survey, from one or from the table of its columns."""
        if isinstance(given, Mapping) and {"x_m", "y_m"} <= set(given) <= set(_COLUMNS):
            return cls(**given)
        if not isinstance(given, cls):
            raise ValueError(f"survey must be a Survey, as read_survey gives, got {show(given)}")
        return given

    def in_site(
        self, names: Sequence[str | None], levels_dbm: Callable[[], np.ndarray], walls: np.ndarray
    ) -> Self:
        """The survey as path gains of numbered BSs, with its raster.

        Args:
            names: the BSs'.
            levels_dbm: gives what a user receives from each BS over a path gain of 0 dB.
            walls: (W, 2, 2), their ends.
        """
        columns = {name: vars(self)[name] for name in _COLUMNS}
        bs = np.zeros(len(self)) if self.bs is None else _numbered(np.asarray(self.bs), names)
        gains = self.path_gain_db
        if gains is None:
            gains = np.maximum(self.received_dbm - levels_dbm()[bs.astype(int)], UNHEARD_DB)
            gains = np.where(self.received_dbm > UNHEARD_DB, gains, UNHEARD_DB)
            if gains.max() > 0:
                raise ValueError(
                    f"survey: a received_dbm of {self.received_dbm[gains.argmax()]:g} is more than "
                    "its BS sends; check the column's unit and sign, and the BS's power_dbm"
                )
        heights = np.zeros(len(self)) if self.z_m is None else self.z_m
        points = np.stack([self.x_m, self.y_m, heights, gains, bs], axis=1).astype(float)
        changes = {
            "path_gain_db": gains,
            "received_dbm": None,
            "bs": None if self.bs is None else bs,
        }
        return self.unchecked(columns | changes | {"raster": _raster(_Content.of(points, walls))})


def _checked(name: str, column: object, count: int) -> np.ndarray:
    array = np.asarray(column)
    kinds = "iufUO" if name == "bs" else "iuf"
    if array.dtype.kind not in kinds or array.shape not in ((), (count,)):
        raise ValueError(f"survey: {name} must be one value for each of {count:,} points")
    array = np.broadcast_to(array, count)
    if array.dtype.kind in "UO":
        return array.astype(str)
    array = array.astype(float)
    if name in ("path_gain_db", "received_dbm"):
        array = np.fmax(array, UNHEARD_DB)
        if array.max() > (most := 0 if name == "path_gain_db" else 100):
            raise ValueError(f"survey: {name} cannot be above {most}, got {array.max():g}")
    elif not (abs(array) <= FAR_M).all():
        raise ValueError(f"survey: {name} must hold finite numbers")
    return array


def _numbered(column: np.ndarray, names: Sequence[str | None]) -> np.ndarray:
    """Each row's BS. A name counts before a number, and its case does not count."""
    known = {f"{word}{number}": number for number in range(len(names)) for word in ("", "bs")}
    known |= {"": 0} | {name.casefold(): i for i, name in [*enumerate(names)][::-1] if name}
    labels, inverse = np.unique(column, return_inverse=True)
    numbers = []
    for label in labels.tolist():
        if not isinstance(label, str):
            found = int(label) if label in range(len(names)) else None
        else:
            found = known.get(label.strip().casefold())
        if found is None:
            own = ", ".join(f"{i}" + f" ({show(x)})" * bool(x) for i, x in enumerate(names[:12]))
            label = show(label) if isinstance(label, str) else f"{label:g}"
            raise ValueError(f"survey: it names the BS {label}, but the site's BSs are {own}")
        numbers.append(found)
    return np.array(numbers, float)[inverse]


def _hidden(start: AnyArray, end: AnyArray, walls: tuple[AnyArray, AnyArray]) -> Any:
    """Whether a wall stands between points (P, K, 2 or 3), as seen from above."""
    first, last = (x[None, None] for x in walls)
    left, right = crossings(start[:, :, None], end[:, :, None], first, last)
    return left.any(axis=-1) & right.any(axis=-1)


class _Content(NamedTuple):
    """What a raster depends on, as the key of a cache. Every `Site.replace` asks for it again."""

    digest: bytes
    arrays: Any

    @classmethod
    def of(cls, *arrays: np.ndarray) -> "_Content":
        return cls(b"".join(hashlib.sha256(x.tobytes()).digest() for x in arrays), arrays)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Content) and self.digest == other.digest


@functools.lru_cache(maxsize=8)
def _raster(content: _Content) -> Raster:
    """From rows of (x, y, z, path gain, BS). Its nodes are those of a survey on a grid."""
    points, walls = content.arrays
    stations, low, high = np.unique(points[:, 4]), points[:, :2].min(0), points[:, :2].max(0)
    ordered = np.unique(points[:, 2])
    gaps = np.argsort(np.diff(ordered))[::-1][: _MOST_LEVELS - 1]
    cuts = np.sort(ordered[gaps[np.diff(ordered)[gaps] > _LEVEL_GAP_M]])
    level = np.searchsorted(cuts, points[:, 2])
    parts = [
        [_merged(points[(points[:, 4] == bs) & (level == n)]) for n in range(len(cuts) + 1)]
        for bs in stations
    ]
    spacings = [_spacing(part) for row in parts for part in row]
    reach = max(_REACH_M, _REACH_SPACINGS * max(spacings))
    # A quarter of a metre at the most, so that a narrow room has nodes of its own.
    step = min(filter(None, spacings), default=_REACH_M)
    step /= np.ceil(step / 0.25 - 1e-6)
    while ((high - low + 2 * reach) / step + 3).prod() > _MOST_NODES:
        step *= 2
    margin = np.ceil(reach / step) * step
    x, y = (np.arange(a - margin, b + margin + step, step) for a, b in zip(low, high, strict=True))
    nodes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2) + _NUDGE_M
    gains = [[_resampled(part, nodes, walls, step) for part in row] for row in parts]
    heights = np.array([np.median(points[level == n, 2]) for n in range(len(cuts) + 1)])
    shape = (len(stations), len(heights), len(y), len(x))
    numbers = tuple(stations.astype(int).tolist())
    return Raster(np.reshape(gains, shape), nodes[0], np.asarray(step), heights, numbers)


def _merged(points: np.ndarray) -> np.ndarray:
    """Rows of (x, y, gain), with the mean power of those within a millimetre of each other."""
    places, index = np.unique(points[:, :2].round(3), axis=0, return_inverse=True)
    power = np.bincount(index.ravel(), 10 ** (points[:, 3] / 10)) / np.bincount(index.ravel())
    return np.column_stack([places, 10 * np.log10(power)])


def _spacing(points: np.ndarray) -> float:
    """The usual distance from a point to its nearest neighbour, or 0 if it has none."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return 0.0
    return float(np.median(KDTree(points[:, :2]).query(points[:, :2], [2])[0]))


def _resampled(points: np.ndarray, nodes: np.ndarray, walls: np.ndarray, step: float) -> np.ndarray:
    """Linear in the triangle around each node, or else along the line of points beside it."""
    from scipy.spatial import Delaunay, KDTree, QhullError

    gains = np.full(len(nodes), _UNKNOWN)
    if not len(points):
        return gains
    places, values = points[:, :2], points[:, 2]
    reach = max(_REACH_M, _REACH_SPACINGS * _spacing(points), step)

    def in_sight(own: np.ndarray, index: np.ndarray) -> np.ndarray:
        found = np.ones(index.shape, bool)
        size = at_once(4 * index.shape[1] * len(walls))
        for first in range(0, len(own) * bool(len(walls)), size):
            rows = slice(first, first + size)
            found[rows] = ~_hidden(own[rows, None], places[index[rows]], (walls[:, 0], walls[:, 1]))
        return found

    tree, left, source = KDTree(places), np.arange(len(nodes)), np.full(len(nodes), -1)
    for count in (1, _NEIGHBOURS):
        _, index = tree.query(nodes[left], np.arange(1, count + 1), distance_upper_bound=reach)
        left, index = (x[index[:, 0] < len(places)] for x in (left, index))
        seen = (index < len(places)) & in_sight(nodes[left], index % len(places))
        nearest, found = index[np.arange(len(left)), seen.argmax(axis=1)], seen.any(axis=1)
        source[left[found]], left = nearest[found], left[~found]
    known = np.flatnonzero(source >= 0)
    own, first = nodes[known], source[known]
    # The line runs from the nearest point to the next one that lies beyond the node.
    _, index = tree.query(own, [1, 2, 3], distance_upper_bound=2 * reach)
    others = np.where(index < len(places), index, first[:, None])
    along = places[others] - places[first, None]
    share = ((own - places[first])[:, None] * along).sum(axis=-1) / (along**2).sum(axis=-1).clip(
        1e-12
    )
    share = np.where(in_sight(own, others), share.clip(0, 0.5), 0)
    second = np.arange(len(known)), (share > 0).argmax(axis=1)
    gains[known] = values[first] + share[second] * (values[others[second]] - values[first])
    try:
        mesh = Delaunay(places - places[0])
    except QhullError:  # They are fewer than three, or in one line.
        return gains
    triangle = mesh.find_simplex(nodes - places[0])
    inside = np.flatnonzero((triangle >= 0) & (gains < _UNKNOWN))
    corners, maps = mesh.simplices[triangle[inside]], mesh.transform[triangle[inside]]
    two = np.einsum("nij,nj->ni", maps[:, :2], nodes[inside] - places[0] - maps[:, 2])
    linear = (np.column_stack([two, 1 - two.sum(axis=1)]) * values[corners]).sum(axis=1)
    near = np.linalg.norm(places[corners] - nodes[inside, None], axis=-1) <= 2 * reach
    sound = (near & in_sight(nodes[inside], corners)).all(axis=1) & np.isfinite(linear)
    gains[inside[sound]] = linear[sound]
    return gains
