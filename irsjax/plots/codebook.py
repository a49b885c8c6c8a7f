"""Which of a codebook's patterns serves where, and the patterns themselves."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from irsjax.channels.codebook import Codebook
from irsjax.channels.site.nodes import Area
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.numerics.chunks import at_once
from irsjax.objectives.choosing import entries
from irsjax.plots.style import new_figure, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 64**2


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
    model = shown.build(jnp.asarray(1 - site.success_probability), False)
    best, points = np.ravel(entries(model, codebook)), np.asarray(shown.user_positions)[:, :2]
    if site.area is not None and site.area.polygon_m is not None:
        inside = Path(site.area.polygon_m).contains_points(points)
        best, points = best[inside], points[inside]
    size = np.clip(60_000 / len(points), 12, 90)
    axes.scatter(
        points[:, 0], points[:, 1], size, best % 20, marker="s", cmap="tab20", vmin=0, vmax=19, lw=0
    )
    for entry in np.unique(best):
        own = points[best == entry]
        middle = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
        box = {"fc": "white", "ec": "none", "boxstyle": "round,pad=0.12"}
        axes.annotate(str(entry), tuple(middle), ha="center", va="center", size=7, bbox=box)
    placed = [surface.position_m for surface in site.surfaces if surface.position_m is not None]
    if placed:
        axes.plot(*np.array(placed)[:, :2].T, "kD", label="surface")
        axes.legend(frameon=False)
    axes.set(title="The pattern that serves each place", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")


def _draw_patterns(phases: np.ndarray, axes: Axes) -> None:
    count, rows, columns = phases.shape
    across = int(np.clip(np.ceil((count * rows / columns) ** 0.5), 1, count))
    sheet = np.full((-(-count // across) * across, rows + 1, columns + 1), np.nan)
    sheet[:count, :rows, :columns] = phases
    sheet = sheet.reshape(-1, across, rows + 1, columns + 1).swapaxes(1, 2)
    image = axes.imshow(
        sheet.reshape(-1, across * (columns + 1)), "twilight", vmin=0, vmax=2 * np.pi, aspect="auto"
    )
    axes.set(title=f"Patterns 0 to {count - 1}, row by row", xticks=[], yticks=[])
    axes.figure.colorbar(image, label="phase (rad)")


@styled()
def draw_codebook(source: Source | None, codebook: Codebook, phases: np.ndarray) -> Figure:
    """The map, where the users have places, beside the patterns, (K, rows, columns)."""
    mapped = isinstance(source, Site) and source.user_positions is not None
    figure, panels = new_figure(1, 1 + mapped, (5 + 4.5 * mapped, 4.6))
    if isinstance(source, Site) and mapped:
        _draw_map(source, codebook, panels.flat[0])
    _draw_patterns(phases, panels.flat[-1])
    return figure
