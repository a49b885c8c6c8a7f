"""A plan's figures: the map, the distribution against the target, the mounts and the sizes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.site.source import Site
from irsjax.plots.floor import plan_bounds
from irsjax.plots.site import draw_levels, draw_met
from irsjax.plots.style import COLOURS, Style, new_figure, plain, series_style, styled
from irsjax.scores import Distribution
from irsjax.studies.place.words import mount_name
from irsjax.studies.settings import Json
from irsjax.studies.targets import UNITS, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INCHES = 8.0  # the width of a page's figures
_NAMES = {
    "sinr_db": "mean SINR",
    "received_dbm": "received level",
    "ergodic_rate": "ergodic rate",
    "net_rate": "net rate",
    "throughput_mbps": "throughput",
}
_GOAL: Style = {"color": "black", "ls": ":", "lw": 1.2}
_STEPS = 400  # of a distribution's curve
_MOST_NAMED = 10  # mounts in a legend
_DEPTH_DB = 25  # below the best score, where a profile is cut off


@styled()
def map_figure(site: Site, v: np.ndarray) -> Figure:
    """The floor plan with the surface and without."""
    width, height = np.ptp(plan_bounds(site), axis=0)
    figure, pair = new_figure(1, 2, (_INCHES, min(3.2 * height / width, 4) + 1.2), sharey=True)
    draw_levels(site, v, pair)
    return figure


@styled()
def target_figure(site: Site, v: np.ndarray, target: Target, margin_db: float) -> Figure:
    """Where on the whole floor plan the target is met."""
    width, height = np.ptp(plan_bounds(site), axis=0)
    figure, axes = new_figure(size=(_INCHES, min(7.2 * height / width, 4.6) + 1.2))
    draw_met(site, v, target, margin_db, axes)
    return figure


@styled()
def distribution_figure(
    spreads: Mapping[str, Distribution],
    name: str,
    target: Target | None,
    goal: float | None,
    whom: str,
) -> Figure:
    """The share that reaches each level of a figure, with each thing that could be mounted."""
    figure, axes = new_figure(size=(_INCHES, 2.7))
    shares = np.linspace(0, 1, _STEPS + 1)
    for index, (label, spread) in enumerate(spreads.items()):
        values, below = spread.cumulative()
        levels = values[np.searchsorted(below, shares * below[-1])]
        style = series_style(index) | {"marker": None}
        axes.step(levels, 100 * (1 - shares), label=label, **style)
    if target:
        axes.axvline(target.level, label=f"target: {target}", **_GOAL)
    if target and goal:
        axes.plot(target.level, 100 * goal, "ko", label=f"wanted: {100 * goal:.6g}%")
    axes.set(xlabel=f"{_NAMES[name]} ({UNITS[name]})", ylabel=f"% of {whom} above", ylim=(-2, 102))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


@styled()
def search_figure(plan: Json) -> Figure:
    """Each surface's scores along the mounts, and the coverage of each size that was tried."""
    surfaces = 1 + max(row["surface"] for row in plan["mounts"])
    panels = surfaces + ("sizes" in plan)
    lines = math.ceil(panels / 2)
    figure, grid = new_figure(lines, min(panels, 2), (_INCHES, 3.3 * lines), squeeze=False)
    for number, axes in enumerate(grid.flat):
        if number < surfaces:
            _draw_mounts([row for row in plan["mounts"] if row["surface"] == number], axes)
            axes.set_title("Along each mount" + f", for surface {number}" * (surfaces > 1))
        elif number < panels:
            _draw_sizes(plan, axes)
        else:
            axes.remove()
    return figure


def _draw_mounts(rows: list[Json], axes: Axes) -> None:
    best = next(float(row["score_db"]) for row in rows if row["chosen"])
    rows = [row for row in rows if not row["problem"] and float(row["score_db"]) > -math.inf]
    for index, row in enumerate(sorted(rows, key=lambda row: -row["score_db"])):
        along, scores = np.array(row["profile"], float).T
        label = plain(mount_name(row)) if index < _MOST_NAMED else None
        style = series_style(row["mount"])
        axes.plot(along, scores - best, label=label, ms=3, **style)
        axes.plot(row["along_m"], row["score_db"] - best, "*", ms=11, color=style["color"], mec="k")
    axes.set(xlabel="distance along the mount (m)", ylabel="score against the best (dB)")
    if axes.get_ylim()[0] < -_DEPTH_DB:
        axes.set_ylim(-_DEPTH_DB, 2)
    if rows:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False)


def _draw_sizes(plan: Json, axes: Axes) -> None:
    rows = plan["sizes"]
    sides = [100 * np.max(row["sizes_m"]) for row in rows]
    shares, errors = (
        [100 * row[name] for row in rows] for name in ("share_meeting_target", "standard_error")
    )
    axes.errorbar(sides, shares, 2 * np.array(errors), marker="o", color=COLOURS[0], capsize=2)
    axes.axhline(100 * plan["coverage"], label=f"wanted: {100 * plan['coverage']:.6g}%", **_GOAL)
    axes.set(
        title="Coverage against size", xlabel="longest side (cm)", ylabel="meets the target (%)"
    )
    axes.legend(loc="lower right")
