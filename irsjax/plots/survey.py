"""A survey's map."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.site.direct import survey_levels_dbm, surveyed_stations, user_places
from irsjax.channels.site.source import Site
from irsjax.plots.floor import cell_centres, draw_floor, plan_bounds, plan_legend
from irsjax.plots.site import unknown_key
from irsjax.plots.style import new_figure, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 2**16
_MOST_STATIONS = 6
_BELOW_NOISE_DB = 30  # the darkest colour


@styled()
def survey_figure(site: Site) -> Figure:
    """The level that each surveyed BS gives over the floor plan, with no surface."""
    bounds, stations = plan_bounds(site), surveyed_stations(site)[:_MOST_STATIONS]
    height = float(np.median(user_places(site)[:, 2]))
    points, shape = cell_centres(bounds, height, _POINTS)
    levels, floor = survey_levels_dbm(site, points), float(site.radio.noise_dbm) - _BELOW_NOISE_DB
    top, (wide, high) = max(np.nanmax(levels), floor + 40), np.ptp(bounds, axis=0)
    columns = min(len(stations), 2)
    rows = math.ceil(len(stations) / columns)
    inches = (6.5 * columns + 1, rows * (min(5.8 * high / wide, 6) + 0.8) + 0.5)
    figure, grid = new_figure(rows, columns, inches, squeeze=False)
    for axes, bs in zip(grid.flat, stations, strict=False):
        shown = levels[:, bs].reshape(shape)
        image = axes.imshow(shown, origin="lower", extent=bounds.T.ravel(), vmin=floor, vmax=top)
        draw_floor(site, axes, bounds, surfaces=False)
        whose = f"interferer {bs}" if bs else "the serving BS"
        axes.set(title=f"From {whose}, with no surface", ylabel="y (m)")
    for axes in grid.flat[len(stations) :]:
        axes.remove()
    label = f"received level at a height of {height:.3g} m (dBm)"
    figure.colorbar(image, ax=grid.flat[: len(stations)].tolist(), label=label, extend="min")
    plan_legend(grid.flat[0], unknown_key(levels[:, stations]))
    return figure
