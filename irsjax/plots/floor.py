"""A site's floor plan, to scale: its walls, mounts, BSs, surfaces and users."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.site.layout import placed_users
from irsjax.channels.site.nodes import Area, BaseStation, Mount, Surface, User, Wall
from irsjax.channels.site.source import Site
from irsjax.plots.style import COLOURS, Style, plain
from irsjax.surface.arrays import frame

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

UNKNOWN = "#B8BEC6"  # the colour of a place of which nothing is known
_MOST_NAMES = 24
_SURFACE, _MOUNT = "#00E0C6", "#9BE564"
# The serving BS, a wall and an interferer are in the frame if within so many times the span of the
# users and the surfaces, or within the span of a building. Further out, they would leave the users
# a speck.
_NEAR, _NEAR_INTERFERER, _BUILDING_M = 6.0, 1.0, 60.0


def plan_bounds(site: Site) -> np.ndarray:
    """The lower left and upper right corners of the whole plan, but for what is very far."""
    placed = [array.position_m for array in site.surfaces if array.position_m is not None]
    points = np.vstack([*placed, placed_users(site)[0]])[:, :2]
    points = np.vstack([points, site.area.outline_m()]) if site.area else points
    low, high = points.min(axis=0), points.max(axis=0)
    span, around = max((high - low).max(), 0.2), [points]
    reach = max(_NEAR * span, _BUILDING_M)
    for index, station in enumerate(site.base_stations):
        if station.position_m is not None:
            place = station.position_m[:2]
            outside = np.abs(place - place.clip(low, high)).max()
            most = max(_NEAR_INTERFERER * span, _BUILDING_M / 2) if index else reach
            around += [place] * bool(outside <= most)
    lines: tuple[Wall | Mount, ...] = (*(site.walls if site.paths is None else ()), *site.mounts)
    for line in lines:
        ends = (x[:2] for x in (line.from_m, line.to_m))
        around += [x for x in ends if np.abs(x - x.clip(low, high)).max() <= reach]
    low, high = np.vstack(around).min(axis=0), np.vstack(around).max(axis=0)
    span = max((high - low).max(), 0.2)
    half = np.maximum((high - low) / 2 + 0.04 * span, 0.2 * span)
    return (low + high) / 2 + np.stack([-half, half])


def cell_centres(bounds: np.ndarray, height: float, count: int) -> tuple[np.ndarray, tuple]:
    """The centres of about `count` square cells that fill a frame, and their (rows, columns)."""
    sides = np.ptp(bounds, axis=0)
    counts = np.floor(sides * math.sqrt(count / sides.prod())).astype(int)
    x, y = (bounds + sides / counts * np.array([[0.5], [-0.5]])).T
    return Area(x, y, height, tuple(counts)).positions_m(), tuple(counts[::-1])


def draw_floor(site: Site, axes: Axes, bounds: np.ndarray, surfaces: bool) -> None:
    """The plan, with or without its surfaces. Each kind of part is labelled once, for a legend."""
    from matplotlib.patheffects import withStroke

    named: set[str] = set()
    span, middle = np.ptp(bounds, axis=0).max(), bounds.mean(axis=0)
    notes: list[tuple[np.ndarray, str | None]] = []

    def draw(points: ArrayLike, label: str, **style: Any) -> None:
        if "lw" in style:
            style["path_effects"] = [withStroke(linewidth=style["lw"] + 1, foreground="black")]
        else:
            style = {"ls": "none", "mec": "black", "mew": 0.5} | style
        axes.plot(*np.atleast_2d(points)[:, :2].T, label=None if label in named else label, **style)
        named.add(label)

    def arrow(start: np.ndarray, towards: Any, colour: str) -> None:
        style: Style = {"fc": colour, "ec": "black", "lw": 0.4, "length_includes_head": True}
        if np.hypot(*towards[:2]) > 0.3:
            step = 0.06 * span * towards[:2]
            axes.arrow(*start[:2], *step, width=0.004 * span, zorder=2.5, **style)

    def station(node: BaseStation, label: str, colour: str) -> None:
        away = node.position_m[:2] - middle
        if (beyond := (abs(away) / (0.5 * np.ptp(bounds, axis=0))).max()) <= 1:
            draw(node.position_m, label, marker="^", ms=8, color=colour, zorder=3)
            notes.append((node.position_m, node.name))
            if node.size > 1 or node.directional:
                arrow(node.position_m, frame(node.facing_deg)[0], colour)
            return
        # Only an arrow points to one that is off the plan.
        edge, unit = middle + away / beyond, away / np.hypot(*away)
        arrow(start := edge - 0.065 * span * unit, unit, colour)
        notes.append(
            (start, f"to {node.name or 'the ' + label}, {math.dist(away + middle, edge):,.0f} m on")
        )

    for wall in site.walls if site.paths is None else ():
        draw([wall.from_m, wall.to_m], "wall", color="#D9D9D9", lw=1.2)
    for mount in site.mounts:
        style: Style = {"lw": 1.2, "ls": "--", "marker": "|", "ms": 3}
        draw([mount.from_m, mount.to_m], "mount", color=_MOUNT, **style)
    for index, node in enumerate(site.base_stations):
        if node.position_m is not None:
            station(node, *(("interferer", COLOURS[5]) if index else ("serving BS", "white")))
    for index, surface in enumerate(site.surfaces if surfaces else ()):
        if surface.position_m is not None:
            normal, right, _ = frame(surface.facing_deg)
            width = surface.shape[1] * surface.pitch_m(site.wavelength_m)[1]
            # The panel has its true width, which is often a speck, so a ring marks it.
            ends = surface.position_m + np.outer([-0.5, 0.5], width * right)
            axes.plot(*ends[:, :2].T, color=_SURFACE, lw=2, solid_capstyle="butt", zorder=3)
            ring: Style = {"marker": "o", "ms": 9, "mfc": "none", "mec": _SURFACE, "mew": 1.5}
            ring["path_effects"] = [withStroke(linewidth=2.7, foreground="black")]
            draw(surface.position_m, "surface", zorder=3, **ring)
            arrow(surface.position_m, normal, _SURFACE)
            notes.append(
                (surface.position_m, surface.name or f"{index}" * (len(site.surfaces) > 1))
            )
    if site.paths is None:
        _draw_users(site, draw)
    users: Iterable[User | Surface] = site.users
    notes += [(node.position_m, node.name) for node in users if node.position_m is not None]
    for point, text in [note for note in notes if note[1]][:_MOST_NAMES]:
        left, low = point[:2] < middle
        axes.annotate(
            plain(text),
            tuple(point[:2]),
            (4 if left else -4, 9 if low else -14),
            textcoords="offset points",
            ha="left" if left else "right",
            size=7,
            color="white",
            bbox={"fc": "black", "ec": "none", "alpha": 0.7, "pad": 1},
            clip_on=True,
        ).set_in_layout(False)
    axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], aspect="equal", xlabel="x (m)")
    axes.set_facecolor(UNKNOWN)
    axes.grid(visible=False)


def plan_legend(axes: Axes, first: Iterable[Artist] = ()) -> None:
    """One legend for a figure's plans, below them."""
    handles = [*first, *axes.get_legend_handles_labels()[0]]
    columns = len(handles) if len(handles) <= 6 else math.ceil(len(handles) / 2)
    axes.figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def _draw_users(site: Site, draw: Callable[..., None]) -> None:
    count = site.num_users
    if count == 1:
        draw(site.user_positions, "user", marker="*", ms=11, color="white")
    elif site.area and (count > 200 or site.gridless):
        corners, label = site.area.outline_m(), f"{count:,} users" if site.area.points else "area"
        draw(np.vstack([corners, corners[0]]), label, color="white", lw=0.6, ls=(0, (4, 2)))
    else:
        size = np.clip(16 / math.sqrt(count), 1.5, 6)
        draw(site.user_positions, f"{count:,} users", marker="o", ms=size, color="white")
