"""A site's floor plan over a map of the rate, and the distribution of its users' rates."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.site.layout import layout_of, placed_users
from irsjax.channels.site.model import build_model
from irsjax.channels.site.nodes import Area, BaseStation, Mount, Surface, User, Wall
from irsjax.channels.site.source import Site
from irsjax.channels.site.subbands import Subbands
from irsjax.channels.source import channel_model
from irsjax.evaluation.score import no_surface, score
from irsjax.numerics.chunks import at_once
from irsjax.objectives.making import as_phases, make_problem
from irsjax.plots.style import COLOURS, Style, plain
from irsjax.scores import FIGURES, Distribution, Scores, in_db
from irsjax.studies.coverage import RADIO_FIGURES, has_band
from irsjax.studies.settings import key_from_seed
from irsjax.surface.arrays import frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RATE = "ergodic rate (bit/s/Hz)"
# A map's points times what each one costs: about a second's work.
_MAP_ENTRIES = 3 * 2**23
# The quadrature's nodes for each point, and the most points that a site's few users are padded to.
_NODES, _MOST_AT_ONCE = 128, 1024
# A map has from 40 × 40 cells to about 180 × 180.
_FEWEST_POINTS, _MOST_POINTS = 1600, 2**15
_BELOW_NOISE_DB = 10  # the darkest colour of a map of the level
_MOST_NAMES = 24  # on a plan
_FREQUENCIES = 65  # on a plot of the gain across the band
_SURFACE, _MOUNT = "#00E0C6", "#9BE564"
# The serving BS, and an interferer, are in the frame if within so many of its sizes.
_NEAR = (1.0, 0.25)


def _scores(
    site: Site, model: AnyModel, v: Any, figures: Collection[str] = FIGURES, seed: int = 0
) -> list[Scores]:
    """Those of users in turn, with the phases v and with no surface."""
    problem = make_problem(model)
    patterns = {
        "with": as_phases(problem, v),
        "without": no_surface(problem.ensemble),
    }
    return list(score(key_from_seed(seed), problem, patterns, figures, radio=site.radio).values())


def _mapped(site: Site, model: AnyModel, v: Any) -> np.ndarray:
    """The rate, and with a bandwidth the throughput and the level too: (figures, 2, users)."""
    names = ("ergodic_rate", *RADIO_FIGURES * has_band(site))
    both = _scores(site, model, v)
    return np.array([[scores[name].values for scores in both] for name in names])


def _point_cost(site: Site) -> int:
    elements, stations = math.prod(site.irs_shape), len(site.base_stations)
    per_element = 1 + sum(station.size for station in site.base_stations) // 64
    per_element += (site.scattering != "white") * stations * elements // 32
    walls = len(site.walls) * (stations + len(site.surfaces))
    return (elements * per_element + _NODES) * (site.subbands or 1) + walls


def rates_at(site: Site, v: np.ndarray, points_m: np.ndarray, gains_dbi: ArrayLike) -> np.ndarray:
    """The rate of a user at each point, with the phases v and with no surface: (2, points)."""
    return _figures_at(site, v, points_m, gains_dbi)[0]


def _figures_at(
    site: Site, v: np.ndarray, points_m: np.ndarray, gains_dbi: ArrayLike
) -> np.ndarray:
    """What `_mapped` gives for a user at each point, on the Gaussian model."""
    count, entries = len(points_m), math.prod(site.irs_shape) + len(site.walls) + _NODES
    size = max(at_once(entries * (site.subbands or 1), _MOST_AT_ONCE), 2)
    gains = np.broadcast_to(gains_dbi, count)
    outage, found = outage_of(site.success_probability), []
    for first in range(0, count, size):
        # The last chunk repeats the last point, so that one program serves every chunk.
        index = np.minimum(first + np.arange(size), count - 1)
        layout = layout_of(site, points_m[index], gains[index])
        found.append(_mapped(site, build_model(layout, outage, False, Subbands.of(site)), v))
    return np.concatenate(found, axis=2)[..., :count]


def user_rates(site: Site, v: np.ndarray) -> np.ndarray:
    """Each user's rate when served in turn, with the phases v and with no surface: (2, U)."""
    if site.paths is None and not any(user.directional for user in site.users):
        return rates_at(site, v, *placed_users(site))
    return _traced_figures(site, v)[0]


def model_rates(site: Site, v: np.ndarray, seed: int) -> list[Distribution]:
    """The rates of the site's conditions, with the phases v and with no surface."""
    return [scores["ergodic_rate"] for scores in _scores(site, channel_model(site), v, seed=seed)]


def plan_bounds(site: Site) -> np.ndarray:
    """The lower left and upper right corners: the users, the surfaces and what is near them."""
    placed = [array.position_m for array in site.surfaces if array.position_m is not None]
    points = np.vstack([*placed, placed_users(site)[0]])[:, :2]
    points = np.vstack([points, site.area.outline_m()]) if site.area else points
    low, high = points.min(axis=0), points.max(axis=0)
    reach, around = max((high - low).max(), 0.2), [points]
    for index, station in enumerate(site.base_stations):
        if station.position_m is not None:
            place = station.position_m[:2]
            outside = np.abs(place - place.clip(low, high)).max()
            around += [place] * bool(outside <= reach * _NEAR[bool(index)])
    lines: tuple[Wall | Mount, ...] = (*site.walls, *site.mounts)
    for line in lines:
        around += [x[:2].clip(low - reach / 4, high + reach / 4) for x in (line.from_m, line.to_m)]
    low, high = np.vstack(around).min(axis=0), np.vstack(around).max(axis=0)
    span = max((high - low).max(), 0.2)
    half = np.maximum((high - low) / 2 + 0.06 * span, 0.25 * span)
    return (low + high) / 2 + np.stack([-half, half])


def draw_plans(site: Site, v: np.ndarray, rates: np.ndarray, pair: np.ndarray) -> None:
    """The plan with the designed surface, and without one, in one scale of colours.

    With a bandwidth it is of the throughput. A second row of axes, if any, gets the level.
    """
    from matplotlib.colors import Normalize, PowerNorm

    bounds, users = plan_bounds(site), placed_users(site)[0]
    height, rows = float(np.median(users[:, 2])), np.reshape(pair, (-1, 2))
    if site.paths is None:
        maps, where = _rate_maps(site, v, bounds, height), f"\nat a height of {height:.3g} m"
    else:
        maps, where = rates[None] if site.bandwidth_hz is None else _traced_figures(site, v), ""
    values, label, best = maps[0], RATE, rates.max()
    if site.bandwidth_hz is not None:
        values, label = maps[1], "throughput (Mbit/s)"
        best = float(site.radio.throughput_mbps(best[None]))
    # Rates beside a BS would leave the users too few colours.
    top = max(min(values.max(), 3 * best), best, 1e-9)
    _draw_pair(
        site, values, label + where, {"cmap": "magma", "norm": PowerNorm(0.6, 0, top)}, rows[0]
    )
    for row in rows[1:]:
        floor = float(site.radio.noise_dbm) - _BELOW_NOISE_DB
        scale = Normalize(floor, max(np.percentile(np.maximum(maps[2], floor), 99), floor + 30))
        label = f"received level (dBm){where}"
        _draw_pair(site, np.maximum(maps[2], floor), label, {"cmap": "viridis", "norm": scale}, row)
    handles, labels = rows[0, 0].get_legend_handles_labels()
    rows[0, 0].figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)


def _traced_figures(site: Site, v: np.ndarray) -> np.ndarray:
    """What `_mapped` gives for the site's own users, on its own channel."""
    return _mapped(site, channel_model(site.as_stated()), v)


def _draw_pair(site: Site, values: np.ndarray, label: str, style: Style, pair: np.ndarray) -> None:
    bounds, users = plan_bounds(site), placed_users(site)[0]
    titles = ("With the designed surface", "With no surface")
    for axes, shown, title in zip(pair, values, titles, strict=True):
        if site.paths is None:
            image = axes.imshow(shown, origin="lower", extent=bounds.T.ravel(), **style)
        else:
            axes.set_facecolor("#B8BEC6")
            image = axes.scatter(*users[:, :2].T, np.clip(4000 / len(users), 6, 60), shown, **style)
        draw_nodes(site, axes, bounds, axes is pair[0])
        axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], aspect="equal", title=title, xlabel="x (m)")
        axes.grid(visible=False)
    pair[0].set_ylabel("y (m)")
    bar = pair[1].inset_axes((1.025, 0, 0.03, 1))
    extend = "max" if values.max() > style["norm"].vmax else "neither"
    pair[1].figure.colorbar(image, cax=bar, label=label, extend=extend)


def _rate_maps(site: Site, v: np.ndarray, bounds: np.ndarray, height: float) -> np.ndarray:
    """The figures at the centres of square cells, (figures, 2, y, x)."""
    sides = np.ptp(bounds, axis=0)
    wanted = np.clip(_MAP_ENTRIES // _point_cost(site), _FEWEST_POINTS, _MOST_POINTS)
    counts = np.ceil(sides * math.sqrt(wanted / sides.prod())).astype(int)
    x, y = (bounds + sides / counts * np.array([[0.5], [-0.5]])).T
    points = Area(x, y, height, tuple(counts)).positions_m()
    return _figures_at(site, v, points, np.median(site.user_gains_dbi)).reshape(
        -1, 2, *counts[::-1]
    )


def draw_nodes(site: Site, axes: Axes, bounds: np.ndarray, surfaces: bool) -> None:
    """The walls, mounts, BSs, users and any surfaces, each labelled once for a legend."""
    from matplotlib.patheffects import withStroke

    named: set[str] = set()
    span, middle = np.ptp(bounds, axis=0).max(), bounds.mean(axis=0)
    notes: list[tuple[np.ndarray, str | None]] = []

    def draw(points: ArrayLike, label: str, **style: Any) -> None:
        if "lw" in style:
            style["path_effects"] = [withStroke(linewidth=style["lw"] + 1.4, foreground="black")]
        else:
            style |= {"ls": "none", "mec": "black", "mew": 0.5}
        axes.plot(*np.atleast_2d(points)[:, :2].T, label=None if label in named else label, **style)
        named.add(label)

    def arrow(array: BaseStation | Surface, colour: str) -> None:
        step = 0.07 * span * frame(array.facing_deg)[0][:2]
        style: Style = {"fc": colour, "ec": "black", "lw": 0.4, "length_includes_head": True}
        if np.hypot(*step) > 0.02 * span:
            axes.arrow(*array.position_m[:2], *step, width=0.005 * span, zorder=2.5, **style)

    for wall in site.walls if site.paths is None else ():
        draw([wall.from_m, wall.to_m], "wall", color="#D9D9D9", lw=2.5)
    for mount in site.mounts:
        style: Style = {"lw": 1.2, "ls": "--", "marker": "|", "ms": 3}
        draw([mount.from_m, mount.to_m], "mount", color=_MOUNT, **style)
    for index, station in enumerate(site.base_stations):
        if station.position_m is not None:
            label, colour = ("interferer", COLOURS[5]) if index else ("serving BS", "white")
            # One outside the frame is drawn at its edge, in the right direction.
            away = station.position_m[:2] - middle
            beyond = max((abs(away) / (0.48 * np.ptp(bounds, axis=0))).max(), 1)
            draw(middle + away / beyond, label, marker="^", ms=9, color=colour, zorder=3)
            further = f"{np.hypot(*away) * (1 - 1 / beyond):.3g} m further" * bool(beyond > 1)
            notes.append((middle + away / beyond, ", ".join(filter(None, (station.name, further)))))
            if (station.size > 1 or station.directional) and beyond == 1:
                arrow(station, colour)
    for index, surface in enumerate(site.surfaces if surfaces else ()):
        if surface.position_m is not None:
            width = surface.shape[1] * surface.pitch_m(site.wavelength_m)[1]
            half = max(width, 0.05 * span) / 2 * frame(surface.facing_deg)[1]
            ends = [surface.position_m - half, surface.position_m + half]
            draw(ends, "surface", color=_SURFACE, lw=3, zorder=3)
            arrow(surface, _SURFACE)
            if len(site.surfaces) > 1:
                box = {"fc": _SURFACE, "ec": "none", "boxstyle": "round,pad=0.15"}
                place: Style = {"xytext": (7, 5), "textcoords": "offset points"}
                axes.annotate(str(index), tuple(surface.position_m[:2]), size=7, bbox=box, **place)
    if site.paths is None:
        _draw_users(site, draw)
    nodes: tuple[Surface | User, ...] = (*(site.surfaces if surfaces else ()), *site.users)
    notes += [(node.position_m, node.name) for node in nodes if node.position_m is not None]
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


def _draw_users(site: Site, draw: Callable[..., None]) -> None:
    count = site.num_users
    if count == 1:
        draw(site.user_positions, "user", marker="*", ms=11, color="white")
    elif site.area and (count > 200 or site.area.points is None):
        corners, label = site.area.outline_m(), f"{count:,} users" if site.area.points else "area"
        draw(np.vstack([corners, corners[0]]), label, color="white", lw=0.8)
    else:
        size = np.clip(20 / math.sqrt(count), 1.5, 6)
        draw(site.user_positions, f"{count:,} users", marker="o", ms=size, color="white")


def draw_band(site: Site, v: np.ndarray, axes: Axes) -> None:
    """The mean SINR against frequency. Of several users: the median, and all but the end tenths."""
    site = site.as_stated()
    if site.area is not None and site.paths is None:
        area = Area.unchecked(vars(site.area) | {"points": None})
        site = site.unchecked(
            vars(site)
            | {"area": None, "users": tuple(User(x, area.gain_dbi) for x in area.positions_m())}
        )
    count = max(site.subbands or 1, at_once(site.num_users * len(v), _FREQUENCIES))
    fine = site.unchecked(vars(site) | {"subbands": count})
    model = fine.build(outage_of(site.success_probability), False)
    offsets = site.bandwidth_hz * ((np.arange(count) + 0.5) / count - 0.5)
    ghz = (site.frequency_hz + offsets) / 1e9
    styles = (("surface", COLOURS[0], "-"), ("none", COLOURS[1], "--"))
    both = _scores(site, model, v, ["sinr_db"])
    for scores, (label, colour, dash) in zip(both, styles, strict=True):
        sinrs = scores.powers["sinr"].T
        spread = Distribution(sinrs, np.broadcast_to(scores.members.weights, sinrs.shape))
        low, middle, high = (spread.percentile(share, in_db).value for share in (0.1, 0.5, 0.9))
        axes.plot(ghz, middle, dash, color=colour, label=label)
        axes.fill_between(ghz, low, high, color=colour, alpha=0.2, lw=0)
    axes.set(title="Gain across the band", xlabel="frequency (GHz)", ylabel="mean SINR (dB)")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=4)
    axes.legend(loc="best", handlelength=1.6, frameon=False)


def draw_distribution(rates: list[Distribution], serve: str, axes: Axes) -> None:
    """The share of the users at or below each rate, with the surface and without."""
    styles = (("surface", COLOURS[0], "-"), ("none", COLOURS[1], "--"))
    for spread, (label, colour, dash) in zip(rates, styles, strict=True):
        (values, below), median = spread.cumulative(), spread.percentile(0.5).value
        steps = ([values[0], *values], [0, *100 * below], dash)
        axes.step(*steps, where="post", color=colour, label=f"{label}: {median:.3g}")
    title = f"Users' rates, served {serve.replace('_', ' ')}"
    axes.set(title=title, xlabel=RATE, ylabel="users at or below (%)")
    axes.legend(loc="best", title="median", title_fontsize=8, handlelength=1.6, frameon=False)
