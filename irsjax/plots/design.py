"""One design as a figure: its phases, the beam or the map that they give, and its baselines."""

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
from irsjax.plots.objective import compared, draw_comparison, draw_convergence
from irsjax.plots.site import (
    Rates,
    across_band,
    caveat_mark,
    draw_band,
    draw_distribution,
    draw_levels,
    model_rates,
    user_rates,
)
from irsjax.plots.style import (
    COLOURS,
    Style,
    check_figure_path,
    new_figure,
    phase_ticks,
    save_figure,
    styled,
)
from irsjax.scores import Distribution
from irsjax.solvers.design import Design
from irsjax.solvers.driver import History
from irsjax.studies.run.design import Run
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panel = Callable[[Axes], None]
    # A figure, its empty panels, and what draws each.
    Arrangement = tuple[Figure, np.ndarray, Sequence[Panel]]

Drawn = Design | SampleDesign | SavedDesign | Run

_FLOOR_DB = -40  # the darkest colour of a beam pattern
_MOST_LABELS = 6  # interferers with a marker of their own
_BLOCK = 1024  # rows of a surface at once: 16 MB of steering phases on the finest grid


class Shown(NamedTuple):
    """What is drawn of a design."""

    v: np.ndarray
    phases: np.ndarray
    values: Json  # its result, or else its own fields, which have the same names
    solved: Json  # its own fields, where it is not a saved design
    rates: Rates | None  # where its result has several users


def plot_design(
    design: Drawn,
    scenario: Source | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a design, save the figure if `path` is given, and return it.

    Every figure has the phases. A result is compared with its baselines and its bound, in dB or
    bit/s/Hz, and a solver with `history=True` adds its convergence. A scenario, which a saved
    design may hold, adds the beam patterns. A site adds a floor plan over the received level, with
    the surface and without, and the SINR across its band where that varies. Several users add
    their rates.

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
        solved, scenario = {}, scenario or design.scenario
    elif isinstance(design, Design) and not design.objective_value.ndim:
        solved = vars(jax.device_get(design))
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
        shown = Shown(np.asarray(design.v), phases, result or solved, solved, known)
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
    panels: list[Panel] = [*_achieved(shown), partial(_phase_map, shown.phases)]
    panels += [partial(draw_distribution, shown.rates, "")] if shown.rates else []
    return *new_figure(1, len(panels), squeeze=False), panels


def _achieved(shown: Shown, mark: str = "") -> list[Panel]:
    """The comparison and the convergence, where the design has them."""
    panels: list[Panel] = []
    if len(compared(shown.values)) > 1:
        panels.append(partial(draw_comparison, shown.values, mark))
    if isinstance(shown.solved.get("history"), History):
        panels.append(partial(draw_convergence, shown.solved))
    return panels


@styled()
def _with_beams(scenario: Scenario, shown: Shown) -> Arrangement:
    from matplotlib.figure import Figure

    weights = shown.v.conj().reshape(shown.phases.shape)
    first: list[Panel] = [*_achieved(shown), partial(_phase_map, shown.phases)]
    beams = [partial(draw, weights, scenario) for draw in (_outgoing, _incoming)]
    figure = Figure(figsize=(max(9, 3.6 * len(first)), 7.4), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 4.4)).flat
    axes = np.hstack([top.subplots(1, len(first), squeeze=False)[0], bottom.subplots(1, 2)])
    return figure, axes, [*first, *beams]


def _with_plans(site: Site, shown: Shown) -> Arrangement:
    v, mark = shown.v, caveat_mark(site)
    rates = shown.rates or _site_rates(site, v, shown.values.get("seed") or 0)
    panels = _achieved(shown, mark)
    if rates.spreads[0].values.size > 1:
        panels.append(partial(draw_distribution, rates, mark))
    if site.bandwidth_hz is not None and not (band := across_band(site, v)).is_flat:
        panels.append(partial(draw_band, band, mark))
    panels.append(partial(_surface_phases, shown.phases, site))
    return *_site_figure(site, v, len(panels)), panels


_arrange.register(Scenario, _with_beams)
_arrange.register(Site, _with_plans)


def _weighted(rates: Any, weights: ArrayLike) -> list[Distribution]:
    return [Distribution(row, np.asarray(weights, float)) for row in np.asarray(rates, float)]


def _site_rates(site: Site, v: np.ndarray, seed: int) -> Rates:
    """Those of users in turn. The seed picks the places and mountings, as it did for the result."""
    net = site.radio.rate == "net_rate"
    if not site.uncertain:
        return Rates(_weighted(user_rates(site, v), site.user_weights), net)
    whom = "places" if site.area else "users" if site.num_users > 1 else "mountings"
    return Rates(model_rates(site, v, seed), net, whom=whom)


def _known_rates(design: Drawn) -> Rates | None:
    """Several users' rates, where the design holds them."""
    if isinstance(design, SampleDesign) and design.model.user_shape:
        bare = evaluate(design.model, 0 * design.design.v)
        both = [design.report.ergodic_rate, bare.ergodic_rate]
        spreads = _weighted(both, ensemble_of(design.model).probabilities())
        return Rates(spreads, False, design.model.serve)
    result = design.result if isinstance(design, Run | SavedDesign) else {}
    rate = "ergodic_rate" if result.get("net_rate") is None else "net_rate"
    names, users = (rate, f"no_irs_{rate}"), result.get("users") or ()
    rates = [[user.get(name) for user in users] for name in names]
    if len(users) < 2 or not all(type(x) in (int, float) for row in rates for x in row):
        return None
    weights = [user.get("weight", 1) for user in users]
    return Rates(_weighted(rates, weights), rate == "net_rate", result.get("serve") or "in_turn")


@styled()
def _site_figure(site: Site, v: np.ndarray, panels: int) -> tuple[Figure, np.ndarray]:
    """A figure with the floor plans, if the users have places, and a row of empty panels."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    if site.user_positions is None:
        return new_figure(1, panels, squeeze=False)
    width, height = np.ptp(plan_bounds(site), axis=0)
    inches = (min(4.4 * height / width, 5) + 1.15, 3.3 + 0.4 * bool(site.caveat))
    figure = Figure(
        figsize=(max(10.5, 3.5 * panels), sum(inches)), layout=ConstrainedLayoutEngine(h_pad=0.08)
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
    axes.set(title="Phase shifts", xlabel="element's column", ylabel="element's row")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.grid(visible=False)
    axes.spines[:].set_visible(True)
    phase_ticks(axes.figure.colorbar(image, ax=axes, label="phase (rad)"))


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


def _outgoing(weights: np.ndarray, scenario: Scenario, axes: Axes) -> None:
    """Where the serving BS's signal goes."""
    source, user = _cosines(scenario.arrival_rad[0]), _cosines(scenario.reflection_rad)
    gain = _pattern(axes, weights, scenario, lambda grid, axis: grid - source[axis])
    _mark(axes, user, "*", 13, f"user: {gain(user):z.1f} dB")
    axes.set_title("Reflected beam of the serving BS,\nby outgoing direction")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)


def _incoming(weights: np.ndarray, scenario: Scenario, axes: Axes) -> None:
    """What reaches the user from each direction, which is where the interferers show."""
    user, (serving, *others) = _cosines(scenario.reflection_rad), _cosines(scenario.arrival_rad)
    gain = _pattern(axes, weights, scenario, lambda grid, axis: user[axis] - grid)
    _mark(axes, serving, "o", 7, f"serving BS: {gain(serving):z.1f} dB")
    for index, point in enumerate(others):
        if len(others) <= _MOST_LABELS:
            label = f"interferer {index + 1}: {gain(point):z.1f} dB"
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
    axes.figure.colorbar(image, ax=axes, label="gain relative to perfect focus (dB)", extend="min")
    return lambda point: gain(*point).item()


def _mark(
    axes: Axes, point: np.ndarray, marker: str, size: float, label: str | None, fill: str = "white"
) -> None:
    style: Style = {"color": fill, "mec": "black" if fill == "white" else "white", "mew": 0.7}
    axes.plot(*point, marker, markersize=size, label=label, clip_on=False, **style)
