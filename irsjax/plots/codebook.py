"""Which of a codebook's patterns serves where, and the patterns themselves."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.codebook import Codebook
from irsjax.channels.site.nodes import Area
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.evaluation.score import entries
from irsjax.numerics.chunks import at_once
from irsjax.plots.floor import draw_floor, plan_bounds
from irsjax.plots.style import new_figure, phase_ticks, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 64**2
_MOST_NUMBERED = 20  # users who each show their pattern's number
_GAP = 0.15  # between tiles, in widths


def _places(site: Site) -> Site:
    """The site as stated, with a fine grid at the middle height in place of any area."""
    site = site.as_stated()
    if site.area is None or site.paths is not None:
        return site
    corners = site.area.outline_m()
    side = int(at_once(math.prod(site.irs_shape), _MOST_POINTS) ** 0.5)
    x, y = np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)
    grid = Area(x, y, site.area.z_m.mean(), (max(side, 2),) * 2, site.area.gain_dbi)
    return site.unchecked(vars(site) | {"area": grid})


def _draw_map(site: Site, codebook: Codebook, axes: Axes) -> None:
    from matplotlib.path import Path

    shown = _places(site)
    model = shown.ensemble("gaussian")
    best, points = np.ravel(entries(model, codebook)), np.asarray(shown.user_positions)[:, :2]
    if site.area is not None and site.area.polygon_m is not None:
        inside = Path(site.area.polygon_m).contains_points(points)
        best, points = best[inside], points[inside]
    bounds, listed = plan_bounds(site), site.area is None or site.paths is not None
    size = np.clip(60_000 / len(points), 12, 90)
    x, y = points.T
    axes.scatter(x, y, size, _colours(best), marker="s", lw=0, zorder=3.5 if listed else 1)
    for entry in np.unique(best):
        own = points[best == entry]
        # Narrow beams lie side by side, so their numbers go at different distances along them.
        part = np.array_split(own, 4)[entry % 4] if len(own) >= 4 else own
        middle = part[np.linalg.norm(part - np.median(part, axis=0), axis=1).argmin()]
        for point in own if len(points) <= _MOST_NUMBERED else [middle]:
            _number(axes, entry, point)
    draw_floor(site, axes, bounds, True)
    axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], aspect="equal", facecolor="#F2F2F2")
    axes.set(title="The pattern that serves each place", xlabel="x (m)", ylabel="y (m)")
    axes.grid(visible=False)
    handles, labels = axes.get_legend_handles_labels()
    axes.figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)


def _colours(entry: np.ndarray) -> np.ndarray:
    """Twenty colours in turn, the ten strong ones first, so that neighbours differ in hue."""
    from matplotlib import colormaps

    return colormaps["tab20"](2 * entry % 20 + entry // 10 % 2)


def _number(axes: Axes, entry: int, point: np.ndarray) -> None:
    box = {"fc": "white", "ec": _colours(np.array([entry]))[0], "lw": 2, "boxstyle": "round"}
    axes.text(point[0], point[1], str(entry), ha="center", va="center", size=7, bbox=box, zorder=4)


def _draw_patterns(phases: np.ndarray, axes: Axes) -> None:
    """Each pattern as a tile with its number, in about as many rows as columns."""
    count, rows, columns = phases.shape
    height = np.clip(rows / columns, 0.25, 4)  # of a tile of width 1
    across = int(np.clip(np.ceil((count * height) ** 0.5), 1, count))
    for entry, pattern in enumerate(phases):
        left, top = (1 + _GAP) * (entry % across), -(height + _GAP) * (entry // across)
        extent = (left, left + 1, top - height, top)
        image = axes.imshow(
            pattern, "twilight", vmin=0, vmax=2 * np.pi, extent=extent, interpolation="nearest"
        )
        _number(axes, entry, np.array([left, top]))
    axes.set(xlim=(-_GAP, across * (1 + _GAP) - _GAP), ylim=(top - height, _GAP))
    axes.set_title("The patterns")
    axes.set_axis_off()
    phase_ticks(axes.figure.colorbar(image, label="phase (rad)", shrink=0.8))


@styled()
def draw_codebook(source: Source | None, codebook: Codebook, phases: np.ndarray) -> Figure:
    """The map, where the users have places, beside the patterns, (K, rows, columns)."""
    mapped = isinstance(source, Site) and source.user_positions is not None
    figure, panels = new_figure(1, 1 + mapped, (5 + 4.5 * mapped, 4.6), squeeze=False)
    if isinstance(source, Site) and mapped:
        _draw_map(source, codebook, panels.flat[0])
    _draw_patterns(phases, panels.flat[-1])
    return figure
