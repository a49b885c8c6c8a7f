"""One design as a figure: its convergence, its phases, and the beam or the rates they give."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.codebook import Codebook
from irsjax.channels.ensemble import ensemble_of
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.evaluation.holdout import SampleDesign
from irsjax.evaluation.merit import evaluate
from irsjax.files.designs.loading import from_result
from irsjax.plots.codebook import draw_codebook
from irsjax.plots.fit import plot_fit
from irsjax.plots.floor import plan_bounds
from irsjax.plots.site import (
    caveat_mark,
    draw_band,
    draw_distribution,
    draw_levels,
    model_rates,
    user_rates,
)
from irsjax.plots.style import COLOURS, Style, check_figure_path, new_figure, save_figure, styled
from irsjax.scores import Distribution
from irsjax.solvers.design import Design
from irsjax.solvers.driver import History
from irsjax.studies.run.design import Run
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

    # A figure, its empty panels, and what draws each.
    Arrangement = tuple[Figure, np.ndarray, Sequence[Callable[[Axes], None]]]

Drawn = Design | SampleDesign | SavedDesign | Run

_FLOOR_DB = -40  # the darkest colour of a beam pattern
_MOST_POINTS = 2000  # of a convergence curve: more than a panel has pixels
_MOST_LABELS = 6  # interferers with a marker of their own
_BLOCK = 1024  # rows of a surface at once: 16 MB of steering phases on the finest grid
_SCORED = ("objective_value", "ideal_objective_value")


class Shown(NamedTuple):
    """What is drawn of a design."""

    v: np.ndarray
    phases: np.ndarray
    values: Json  # its figures, by the names of a result's keys
    rates: tuple[list[Distribution], str] | None  # as `_known_rates` gives them
    seed: int  # that picks a site's conditions, as it did for the result


def plot_design(
    design: Drawn,
    scenario: Source | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a design, save the figure if `path` is given, and return it.

    The convergence needs a solver with `history=True`; without one, that panel compares the
    objective with its bound. The beam patterns need the scenario, which a saved design may hold;
    without one, a panel shows how the phases, or several users' rates, are spread. A site gets a
    floor plan over the level at each point, with the surface and without, and its users' rates.

    Args:
        design: from `design_phases`, `design_from_samples`, `load_design` or either `run_` call.
        scenario: the `Scenario` or `Site`, whose `irs_shape` is that of the phases.
        path: a file, whose suffix names the format.
    """
    if path is not None:
        check_figure_path(path)
    known = _known_rates(design) if scenario is None else None
    result = design.result if isinstance(design, Run | SavedDesign) else {}
    if (result.get("fit") or {}).get("readings"):
        return plot_fit(result, path)
    if isinstance(design, Run):
        scenario = scenario or design.source
        design = design.design or from_result(design.result)
    if isinstance(design, SampleDesign):
        design = design.design
    if isinstance(design, SavedDesign):
        values, scenario = dict(design.result), scenario or design.scenario
    elif isinstance(design, Design) and not design.objective_value.ndim:
        values = vars(jax.device_get(design))
        if isinstance(scenario, Site) and scenario.uncertain:
            # A result's figures are of other conditions than the design's own.
            values = values | {name: result[name] for name in _SCORED if name in result}
    else:
        raise ValueError("design must be one result of design_phases, run_design or load_design")
    phases = np.asarray(design.phases_rad)
    if not isinstance(scenario, Source | None) or (
        scenario and scenario.irs_shape != phases.shape[-2:]
    ):
        raise ValueError(f"scenario must be a Scenario or a Site whose irs_shape is {phases.shape}")
    if isinstance(design.v, Codebook):
        figure = draw_codebook(scenario, design.v, phases)
    else:
        shown = Shown(np.asarray(design.v), phases, values, known, result.get("seed") or 0)
        figure, axes, panels = _arrange(scenario, shown)
        with styled():
            for draw, panel in zip(panels, axes.flat, strict=True):
                draw(panel)
    if path is not None:
        save_figure(figure, path)
    return figure


@singledispatch
def _arrange(source: Source | None, shown: Shown) -> Arrangement:
    """The panels that need no geometry. A kind of source that has one registers its own."""
    last = partial(_phase_counts, shown.phases)
    last = partial(draw_distribution, *shown.rates) if shown.rates else last
    first = [partial(_objective, shown.values), partial(_phase_map, shown.phases)]
    return *new_figure(1, 3), [*first, last]


def _with_beams(scenario: Scenario, shown: Shown) -> Arrangement:
    weights = shown.v.conj().reshape(shown.phases.shape)
    first = [partial(_objective, shown.values), partial(_phase_map, shown.phases)]
    beams = [partial(draw, weights, scenario) for draw in (_outgoing, _incoming)]
    return *new_figure(2, 2, (9, 7.6)), [*first, *beams]


def _with_plans(site: Site, shown: Shown) -> Arrangement:
    v, phases, values, known, seed = shown
    if known is None:
        own = model_rates(site, v, seed) if site.uncertain else None
        known = own or _weighted(user_rates(site, v), site.user_weights), "in_turn"
    panels = [partial(draw_distribution, *known, mark=caveat_mark(site))]
    panels *= known[0][0].values.size > 1
    panels += [partial(draw_band, site, v)] * (site.bandwidth_hz is not None)
    panels += [partial(_surface_phases, phases, site)]
    # One bar alone would compare nothing.
    others = ("history", "ideal_objective_value", "objective_upper_bound")
    panels += [partial(_objective, values)] * any(values.get(x) is not None for x in others)
    return *_site_figure(site, v, len(panels)), panels


_arrange.register(Scenario, _with_beams)
_arrange.register(Site, _with_plans)


def _weighted(rates: Any, weights: ArrayLike) -> list[Distribution]:
    return [Distribution(row, np.asarray(weights, float)) for row in np.asarray(rates, float)]


def _known_rates(design: Drawn) -> tuple[list[Distribution], str] | None:
    """Several users' rates with the surface and without, and how they were served."""
    if isinstance(design, SampleDesign) and design.model.user_shape:
        bare = evaluate(design.model, 0 * design.design.v)
        both = [design.report.ergodic_rate, bare.ergodic_rate]
        return _weighted(both, ensemble_of(design.model).probabilities()), design.model.serve
    result = design.result if isinstance(design, Run | SavedDesign) else {}
    rate = "ergodic_rate" if result.get("net_rate") is None else "net_rate"
    names, users = (rate, f"no_irs_{rate}"), result.get("users") or ()
    rates = [[user.get(name) for user in users] for name in names]
    if len(users) < 2 or not all(type(x) in (int, float) for row in rates for x in row):
        return None
    weights = [user.get("weight", 1) for user in users]
    return _weighted(rates, weights), result.get("serve") or "in_turn"


@styled()
def _site_figure(site: Site, v: np.ndarray, panels: int) -> tuple[Figure, np.ndarray]:
    """A figure with the floor plans, if the users have places, and a row of empty panels."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    if site.user_positions is None:
        return new_figure(1, panels, squeeze=False)
    width, height = np.ptp(plan_bounds(site), axis=0)
    inches = (min(4.4 * height / width, 5) + 1.15, 2.8 + 0.4 * bool(site.caveat))
    figure = Figure(
        figsize=(max(10.5, 3.2 * panels), sum(inches)), layout=ConstrainedLayoutEngine(h_pad=0.08)
    )
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=inches).flat
    draw_levels(site, v, top.subplots(1, 2, sharey=True))
    if site.caveat:
        bottom.supxlabel(textwrap.fill(f"* {site.caveat}", 130), size=8)
    return figure, bottom.subplots(1, panels, squeeze=False)


def array_gain_db(
    weights: np.ndarray, spacing: ArrayLike, down: ArrayLike, across: ArrayLike
) -> np.ndarray:
    """|Σ weights[m, n] exp(j 2π (m Δr down + n Δc across))|²/N² on the grid down × across.

    `down` and `across` are the outgoing direction's cosines less the incoming one's.
    """
    total = weights / weights.size
    offsets = [np.atleast_1d(down), np.atleast_1d(across)]
    # The longer side goes first, and in blocks, which bounds the memory.
    for axis in np.argsort(weights.shape)[::-1]:
        rows = np.moveaxis(total, axis, 0)
        turn = 2j * np.pi * np.broadcast_to(spacing, 2)[axis] * offsets[axis][:, None]
        blocks = np.split(np.arange(len(rows)), range(_BLOCK, len(rows), _BLOCK))
        summed = np.asarray(sum(np.exp(turn * block) @ rows[block] for block in blocks))
        total = np.moveaxis(summed, 0, axis)
    return 20 * np.log10(np.maximum(np.abs(total), 1e-15))


def _cosines(angles_rad: np.ndarray) -> np.ndarray:
    azimuth, elevation = angles_rad[..., 0], angles_rad[..., 1]
    return np.stack([np.cos(azimuth), np.sin(azimuth)], axis=-1) * np.sin(elevation)[..., None]


def _objective(values: Json, axes: Axes) -> None:
    names = {
        "objective_value": "this design",
        "ideal_objective_value": "ideal elements",
        "objective_upper_bound": "upper bound",
    }
    levels = {
        text: float(values[key]) for key, text in names.items() if values.get(key) is not None
    }
    if not isinstance(history := values.get("history"), History):
        bars = axes.bar(list(levels), list(levels.values()), 0.5, color=COLOURS[: len(levels)])
        axes.bar_label(bars, fmt="%.6g", padding=2)
        axes.set(title="Objective", ylabel="objective value", xlim=(-0.8, len(levels) - 0.2))
        axes.margins(y=0.1)
        axes.grid(axis="x", visible=False)
        return
    count = len(history.objective_value)
    shown = np.unique(np.linspace(0, count - 1, _MOST_POINTS).astype(int))
    marker = "o" if count < 20 else None
    axes.plot(shown + 1, history.batch_value[shown], color="#BBBBBB", lw=0.6, label="mini-batch")
    axes.plot(shown + 1, history.objective_value[shown], marker=marker, label="objective")
    if "upper bound" in levels:
        axes.axhline(levels["upper bound"], color="black", ls="--", lw=1, label="upper bound")
    if "ideal elements" in levels:
        axes.axhline(levels["this design"], color=COLOURS[1], ls="-.", label="real elements")
    axes.set(title="Convergence", xlabel="iteration", ylabel="objective value")
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="best")


def _phase_ticks(axis: Axis | Colorbar) -> None:
    axis.set_ticks(
        [np.pi * quarter / 2 for quarter in range(5)], labels=["0", "π/2", "π", "3π/2", "2π"]
    )


def _phase_map(phases: np.ndarray, axes: Axes) -> None:
    long = max(phases.shape) > 4 * min(phases.shape)
    image = axes.imshow(
        phases,
        cmap="twilight",
        vmin=0,
        vmax=2 * np.pi,
        aspect="auto" if long else "equal",
        interpolation="nearest",
    )
    axes.set(title="Phase shifts", xlabel="column", ylabel="row")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.grid(visible=False)
    axes.spines[:].set_visible(True)
    _phase_ticks(axes.figure.colorbar(image, ax=axes, label="phase (rad)"))


def _surface_phases(phases: np.ndarray, site: Site, axes: Axes) -> None:
    """Several surfaces stand side by side, each under its number."""
    if len(site.surfaces) == 1:
        _phase_map(phases, axes)
        return
    rows, columns = np.array([surface.shape for surface in site.surfaces]).T
    gap = math.ceil(columns.max() / 8)
    starts = np.cumsum(columns + gap) - columns - gap
    tiled = np.full((rows.max(), starts[-1] + columns[-1]), np.nan)
    parts = np.split(phases.ravel(), np.cumsum(rows * columns)[:-1])
    for part, start, height, width in zip(parts, starts, rows, columns, strict=True):
        tiled[:height, start : start + width] = part.reshape(height, width)
    _phase_map(tiled, axes)
    axes.set_xticks(starts + (columns - 1) / 2, labels=list(map(str, range(len(starts)))))
    axes.set_xlabel("surface")


def _phase_counts(phases: np.ndarray, axes: Axes) -> None:
    # The bins are centred on the usual states, and wrap round.
    half = np.pi / 16
    wrapped = (phases.ravel() + half) % (2 * np.pi) - half
    axes.hist(wrapped, np.linspace(-half, 2 * np.pi - half, 17).tolist(), rwidth=0.85)
    axes.set(title="Spread of the phases", xlabel="phase (rad)", ylabel="elements")
    axes.locator_params(axis="y", integer=True)
    _phase_ticks(axes.xaxis)


def _outgoing(weights: np.ndarray, scenario: Scenario, axes: Axes) -> None:
    """Where the serving BS's signal goes."""
    source, user = _cosines(scenario.arrival_rad[0]), _cosines(scenario.reflection_rad)
    gain = _pattern(axes, weights, scenario, lambda grid, axis: grid - source[axis])
    _mark(axes, user, "*", 13, f"user: {gain(user):.1f} dB")
    axes.set_title("Reflected beam of the serving BS,\nby outgoing direction")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)


def _incoming(weights: np.ndarray, scenario: Scenario, axes: Axes) -> None:
    """What reaches the user from each direction, which is where the interferers show."""
    user, (serving, *others) = _cosines(scenario.reflection_rad), _cosines(scenario.arrival_rad)
    gain = _pattern(axes, weights, scenario, lambda grid, axis: user[axis] - grid)
    _mark(axes, serving, "o", 7, f"serving BS: {gain(serving):.1f} dB")
    for index, point in enumerate(others):
        if len(others) <= _MOST_LABELS:
            label = f"interferer {index + 1}: {gain(point):.1f} dB"
            _mark(axes, point, "X^sDvP"[index], 6, label, COLOURS[1])
        else:
            _mark(axes, point, "X", 5, None if index else "interferers", COLOURS[1])
    axes.set_title("Reflection to the user,\nby direction of arrival")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False, ncols=2)


def _pattern(
    axes: Axes,
    weights: np.ndarray,
    scenario: Scenario,
    offset: Callable[[np.ndarray, int], np.ndarray],
) -> Callable[[np.ndarray], float]:
    """Draw the gain over all directions, and return the gain in one direction as a function."""
    spacing = scenario.spacing_wavelengths

    def gain(down: np.ndarray, across: np.ndarray) -> np.ndarray:
        return array_gain_db(weights, spacing, offset(down, 0), offset(across, 1))

    grid = np.linspace(-1, 1, int(np.clip(8 * np.max(spacing * weights.shape), 401, 1001)))
    visible = np.ma.masked_where(np.hypot(*np.meshgrid(grid, grid)) > 1, gain(grid, grid).T)
    image = axes.imshow(
        visible, cmap="viridis", vmin=_FLOOR_DB, vmax=0, origin="lower", extent=(-1, 1, -1, 1)
    )
    axes.set(xlabel="sin(elevation) cos(azimuth)", ylabel="sin(elevation) sin(azimuth)")
    axes.locator_params(nbins=4)
    axes.grid(visible=False)
    axes.figure.colorbar(image, ax=axes, label="gain over perfect focus (dB)", extend="min")
    return lambda point: gain(*point).item()


def _mark(
    axes: Axes, point: np.ndarray, marker: str, size: float, label: str | None, fill: str = "white"
) -> None:
    style: Style = {"color": fill, "mec": "black" if fill == "white" else "white", "mew": 0.7}
    axes.plot(*point, marker, markersize=size, label=label, clip_on=False, **style)
