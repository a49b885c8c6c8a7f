"""Drawings of the paper's studies: the ten panels, the layout and the convergence."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from irsjax.channels.scenario.source import Scenario
from irsjax.plots.labels import LOOKS, RULE_LABELS, Look, column_label, markers
from irsjax.plots.net_rates import draw_net_rates
from irsjax.plots.style import COLOURS, TOP_LEGEND, Style, new_figure, save_figure, styled
from irsjax.studies.paper.designs import Convergence
from irsjax.studies.paper.figures import PaperFigures
from irsjax.studies.paper.net_rates import NAMES as NET_RATES
from irsjax.studies.paper.panels import Curve, Panel
from irsjax.studies.paper.studies import irs_x_m, user_distance_m

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_BLUE, _RED, _GREEN, _, _ORANGE, _, _BLACK, _ = COLOURS
_X_LABELS = {
    "irs_side": "IRS side $M_r = N_r$ (elements)",
    "rician_db": "Rician factor $K_{0,r} = K_{r,0}$ (dB)",
    "delta": r"CSI error $\delta_1 = \delta_2$ (share of the scatter amplitude)",
    "user_distance_m": "Distance from BS 0 to the user, $d_{0,0}$ (m)",
    "irs_x_m": "Position of the IRS along x, $d_r$ (m)",
}

# The strip of differences is linear up to this many bit/s/Hz, or more where they are large.
_FINEST_DIFFERENCE = 1e-5
_STRIP_DECADES = 3
_SIGMAS_95 = 1.96  # standard errors in half of a 95% normal interval


def draw(figures: PaperFigures, name: str, difference_strip: bool) -> Figure:
    """The figure of that name."""
    if name == "layout":
        return draw_layout(figures.scenario)
    if figures.paid and name in NET_RATES:
        return draw_net_rates(figures.paid, name)
    if name == "convergence":
        solver = "Optax" if figures.settings["solver"]["name"] == "optax" else "SSCA"
        return draw_convergence(figures.convergence, solver)
    return draw_panel(figures.panels[name], difference_strip)


def save_drawings(figures: PaperFigures, out_dir: str | os.PathLike[str], strip: bool) -> None:
    """Write every figure as PNG and PDF."""
    for name in figures.data:
        figure = draw(figures, name, strip)
        save_figure(figure, os.path.join(out_dir, f"{name}.png"))
        # The first drawing settled the layout, which takes as long as the drawing itself.
        figure.set_layout_engine(None)
        save_figure(figure, os.path.join(out_dir, f"{name}.pdf"))


@styled()
def draw_panel(panel: Panel, difference_strip: bool = False) -> Figure:
    """The curves. The strip below them magnifies how each differs from the first proposed one."""
    if difference_strip:
        figure, (axes, lowest) = new_figure(2, 1, (4.8, 5.6), sharex=True, height_ratios=(5, 3))
    else:
        figure, axes = new_figure(size=(4.8, 4.1))
        lowest = axes
    names = [name for name in LOOKS if name in panel.curves]
    looks = [LOOKS[name] for name in names]
    curves = np.array([panel.curves[name].values for name in names])
    handles: list = [*_draw_curves(axes, panel.x, curves, looks)]
    labels = [look.label for look in looks]
    if difference_strip:
        _scale_strip(lowest, curves - curves[0])
        _draw_curves(lowest, panel.x, curves - curves[0], looks)
        lowest.set_ylabel(f"Minus {labels[0].replace('P', 'p', 1).replace(',', '')}\n(bit/s/Hz)")
    bars = [_draw_trials(axes, panel.x, panel.curves[name], LOOKS[name]) for name in names]
    if bars[0] is not None:
        handles.append(bars[0])
        labels.append("Monte Carlo, 95% interval")
    figure.legend(handles, labels, title=_rule_note(panel), title_fontsize=8, **TOP_LEGEND)
    axes.set_ylabel(column_label(panel.metric))
    lowest.set_xlabel(_X_LABELS[panel.varied])
    if panel.varied == "irs_side":
        lowest.set_xticks(panel.x)
    figure.align_ylabels()
    return figure


def _rule_note(panel: Panel) -> str | None:
    rules = {curve.rule for curve in panel.curves.values() if curve.rule is not None}
    if len(rules) == 1:
        return f"Every scheme uses the {RULE_LABELS[rules.pop()]} rate rule"
    return "Proposed designs use their own rate rule, and all others GP1" if rules else None


def _scale_strip(strip: Axes, differences: np.ndarray) -> None:
    """A logarithmic scale on both sides of zero, with a few decades on each."""
    typical = np.median(np.abs(differences[differences != 0])) if differences.any() else 0
    finest = max(typical / 10**_STRIP_DECADES, _FINEST_DIFFERENCE)
    low = int(np.ceil(np.log10(finest) - 1e-9))
    strip.set_yscale("symlog", linthresh=10.0**low, linscale=1)
    limits = (min(differences.min() * 2.5, -(10.0**low)), max(differences.max() * 2.5, 10.0**low))
    decades = 10.0 ** np.arange(low, 3)
    ticks = [t for t in (*-decades[::-1], 0, *decades) if limits[0] <= t <= limits[1]]
    if len(ticks) > 8:
        ticks = ticks[ticks.index(0) % 2 :: 2]
    labels = [np.format_float_positional(t, 8, trim="-", sign=bool(t)) for t in ticks]
    strip.set_yticks(ticks, [label.replace("-", "−") for label in labels])
    strip.minorticks_off()
    strip.set_ylim(limits)


def _draw_curves(axes: Axes, x: np.ndarray, curves: np.ndarray, looks: list[Look]) -> list[Line2D]:
    heights = axes.yaxis.get_transform().transform(curves.ravel()).reshape(curves.shape)
    return [
        axes.plot(x, y, **look.line() | marked)[0]
        for y, marked, look in zip(curves, markers(heights), looks, strict=True)
    ]


def _draw_trials(axes: Axes, x: np.ndarray, curve: Curve, look: Look) -> ErrorbarContainer | None:
    if curve.simulated is None or curve.standard_error is None:
        return None
    error = _SIGMAS_95 * curve.standard_error
    style: Style = {"markersize": 2, "capsize": 2, "elinewidth": 0.7, "capthick": 0.7, "zorder": 3}
    return axes.errorbar(x, curve.simulated, error, fmt="o", color=look.colour, **style)


@styled()
def draw_layout(scenario: Scenario) -> Figure:
    """Where everything stands, and the places that the two moving studies visit."""
    figure, axes = new_figure(size=(4.8, 4.6))
    for label, study, field, colour, marker in (
        ("User's places ($d_{0,0}$)", user_distance_m, "user_xy_m", _GREEN, "."),
        ("IRS's places ($d_r$)", irs_x_m, "irs_xy_m", _ORANGE, "|"),
    ):
        places = np.array([getattr(each, field) for each in study(scenario).scenarios])
        axes.plot(*places.T, color=colour, marker=marker, linewidth=0.7, label=label)
    nodes = (
        ("Serving BS", scenario.bs_xy_m[:1], _BLUE, "^", _BLUE),
        ("Interfering BS", scenario.bs_xy_m[1:], _RED, "^", "white"),
        ("User", scenario.user_xy_m[None], _GREEN, "o", "white"),
        ("IRS", scenario.irs_xy_m[None], _BLACK, "s", _BLACK),
    )
    for label, places, colour, marker, face in nodes:
        if len(places):
            axes.plot(*places.T, marker, color=colour, mfc=face, markersize=7, label=label)
    for index, place in enumerate(scenario.bs_xy_m):
        axes.annotate(f"BS {index}", place, (0, 7), textcoords="offset points", ha="center")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.margins(0.1)
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


@styled()
def draw_convergence(convergence: Convergence, solver: str) -> Figure:
    """The objective at each iteration, between the aligned phases' and the global optimum."""
    figure, axes = new_figure(size=(4.8, 3.4))
    values = convergence.objective_value
    marker = "o" if len(values) < 10 else None
    axes.plot(np.arange(1, len(values) + 1), values, color=_BLUE, marker=marker, label=solver)
    for label, value, colour, dashes in (
        ("Certified optimum", convergence.optimum, _BLACK, "--"),
        ("Aligned phases", convergence.aligned, _ORANGE, ":"),
    ):
        axes.axhline(value, color=colour, linestyle=dashes, linewidth=1.1, label=label)
    axes.set(xlabel="Iteration", ylabel="Mean SINR (linear)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
