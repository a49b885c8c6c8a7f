"""Evenly spread points, and polygons on the floor. Functions take NumPy or JAX arrays."""

import numpy as np

from irsjax.numerics.types import AnyArray
from irsjax.surface.arrays import namespace


def lattice(count: int, dimensions: int) -> np.ndarray:
    """Points (count, dimensions) that fill the unit cube evenly, whatever is added to them mod 1.

    It is a Kronecker sequence, whose steps are the inverse powers of the root of x^(d+1) = x + 1.
    """
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    return np.arange(count)[:, None] * root ** -np.arange(1.0, dimensions + 1)[None] % 1


def in_polygon(corners: AnyArray, u: AnyArray) -> AnyArray:
    """Points (P, 2) that are uniform in a simple polygon (C, 2) if `u` (P, 2) is in the square.

    Level lines through the corners cut it into trapezoids. The first of u picks one by its area
    and then the height in it, and the second the place across it.
    """
    xp = namespace(corners, u)
    (x0, y0), (x1, y1) = corners.T[:, None], xp.roll(corners, 1, axis=0).T[:, None]
    levels = xp.sort(corners[:, 1])[:, None]
    low, high = levels[:-1], levels[1:]
    spans = (xp.minimum(y0, y1) <= low) & (xp.maximum(y0, y1) >= high) & (high > low)
    slope = (x1 - x0) / xp.where(y1 == y0, 1, y1 - y0)
    ends = xp.stack([xp.where(spans, x0 + slope * (y - y0), 0) for y in (low, high)])
    # From left to right, the edges that span a strip open and close its trapezoids in turn.
    order = xp.argsort(xp.where(spans, ends.sum(axis=0), xp.inf), axis=1)
    pairs = len(corners) // 2
    ends = xp.take_along_axis(ends, order[None, :, : 2 * pairs], axis=2).reshape(2, -1, 2)
    left, width = ends[..., 0], xp.maximum(ends[..., 1] - ends[..., 0], 0)
    bottom, height = (xp.repeat(y[:, 0], pairs) for y in (low, high - low))
    areas = width.sum(axis=0) * height
    total = xp.cumsum(areas)
    wanted = u[:, 0] * total[-1] * (1 - 1e-6)
    pick = xp.searchsorted(total, wanted, side="right")
    share = xp.clip(1 - (total[pick] - wanted) / areas[pick], 1e-9, 1)
    below, above = width[:, pick]
    up = share * (below + above) / (below + xp.sqrt(below**2 + share * (above**2 - below**2)))
    first, last = left[:, pick] + u[None, :, 1] * width[:, pick]
    return xp.stack([first + up * (last - first), bottom[pick] + up * height[pick]], axis=-1)


def _turns(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Twice the signed area of each edge with each point, (C, P)."""
    along, to = (np.roll(corners, -1, axis=0) - corners)[:, None], points[None] - corners[:, None]
    return along[..., 0] * to[..., 1] - along[..., 1] * to[..., 0]


def polygon_area(corners: np.ndarray) -> float:
    return float(abs(_turns(corners, corners[:1]).sum()) / 2)


def crossing_edges(corners: np.ndarray) -> tuple[int, int] | None:
    """The first two edges that cross or touch, but for neighbours. Edge i starts at corner i."""
    sides, after = np.sign(_turns(corners, corners)), np.roll(corners, -1, axis=0)
    straddled = sides * np.roll(sides, -1, axis=1) <= 0
    near = (np.minimum(corners, after)[:, None] <= np.maximum(corners, after)[None]).all(axis=-1)
    meet = np.triu(straddled & straddled.T & near & near.T, 2)
    meet[0, -1] = False
    found = np.argwhere(meet)
    return (int(found[0, 0]), int(found[0, 1])) if len(found) else None


def encloses(corners: np.ndarray, point: np.ndarray) -> bool:
    """Whether a point (2,) is strictly inside, by its winding number."""
    turns, y = _turns(corners, point[None])[:, 0], corners[:, 1] - point[1]
    after = np.roll(corners, -1, axis=0)
    on_edge = (turns == 0) & (((corners - point) * (after - point)).sum(axis=1) <= 0)
    rising, falling = (y <= 0) & (np.roll(y, -1) > 0), (y > 0) & (np.roll(y, -1) <= 0)
    winding = (rising & (turns > 0)).sum() - (falling & (turns < 0)).sum()
    return bool(winding) and not on_edge.any()
