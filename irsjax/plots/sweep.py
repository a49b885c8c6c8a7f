"""A sweep's table as lines or heat maps."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from irsjax.files.sources.sites import site_from_table
from irsjax.numerics.checks import check_choice, show
from irsjax.plots.labels import POOLED, Look, column_label, decibels, markers, scheme_looks
from irsjax.plots.style import (
    PANEL_INCHES,
    TOP_LEGEND,
    Style,
    check_figure_path,
    new_figure,
    save_figure,
    series_style,
    styled,
)
from irsjax.plots.ticks import in_words, place, setting, step_texts
from irsjax.studies import coverage
from irsjax.studies.coverage import ERROR
from irsjax.studies.settings import CUSTOM, Json
from irsjax.studies.sweep import hosts
from irsjax.studies.sweep.axes import AxisName, axis_name, labels
from irsjax.studies.sweep.table import NUMBERS, SweepTable
from irsjax.terms import RULES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

KINDS = ("lines", "heatmap")
_MOST_LINES = 16  # in one legend
_PANELS_IN_A_ROW = 3
_SHORTEST_BAR = 0.01  # of the panel's height. Its marker would hide a shorter one.


def plot_kind(lengths: Mapping[str, int], kind: str | None) -> str:
    """How axes of these lengths, the scheme's aside, are drawn. Raises if they cannot be."""
    drawn = [name for name, length in lengths.items() if length > 1] or list(lengths)[:1]
    if not 1 <= len(drawn) <= 2:
        raise ValueError(
            f"a plot needs one or two axes that vary, got {len(drawn)}"
            + f" ({', '.join(drawn)}); hold the others at one value" * bool(drawn)
        )
    kind = KINDS[len(drawn) - 1] if kind is None else check_choice("plot kind", kind, KINDS)
    if kind == "heatmap" and len(drawn) == 1:
        raise ValueError(f"a heat map needs two axes, but only {drawn[0]} varies; draw lines")
    if kind == "lines" and len(drawn) == 2 and lengths[drawn[1]] > _MOST_LINES:
        raise ValueError(
            f"{drawn[1]} would give {lengths[drawn[1]]:,} lines; the limit is {_MOST_LINES}, "
            "so draw a heat map"
        )
    return kind


def plot_table(
    table: SweepTable,
    column: str | None,
    kind: str | None,
    at: Mapping[AxisName, ArrayLike] | None,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """The work of `SweepTable.plot`."""
    if column is None:
        combined = _has_users(table.settings) or _is_coupled(table)
        column = "objective_value" if combined else "ergodic_rate"
        column = "net_rate" if table.has_pilots else column
    values = table[check_choice("column to plot", column, (*NUMBERS, *table.extras))]
    errors = table[column + ERROR] if column + ERROR in table.columns else np.zeros_like(values)
    if column == "objective_value" and _is_sinr(table.settings):
        above, values = decibels(values + errors), decibels(values)
        values = np.where(np.isfinite(values), values, np.nan)
        errors = above - values
    # The last axis holds each value, its standard error, and whether its row is infeasible.
    values = np.stack([values, errors, table["status"] == "infeasible"], axis=-1)
    axes = dict(table.axes)
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must map axes to one value each, got {show(at)}")
    for given, value in (at or {}).items():
        name = check_choice("axis", axis_name(given), axes)
        step = [_step(name, axes[name], value)]
        values, axes[name] = values.take(step, list(axes).index(name)), axes[name][step]
    kinds = _kinds(table)
    looks = dict(zip(kinds, scheme_looks(kinds), strict=True))
    names = axes.pop("scheme").tolist()
    bare = [name for name in names if kinds[name] == "no_irs"]
    if caveat := _caveat(table.settings) if bare else None:
        looks |= {name: looks[name]._replace(label=f"{looks[name].label}*") for name in bare}
    schemes = [looks[name] for name in names]
    kind = plot_kind({name: len(steps) for name, steps in axes.items()}, kind)
    if path is not None and not hosts.is_first():
        path = None
    if path is not None:
        check_figure_path(path)
    drawn = {n: steps for n, steps in axes.items() if len(steps) > 1} or dict([*axes.items()][:1])
    values = values.reshape(*map(len, drawn.values()), len(schemes), 3)
    title = column_label(column) if _is_coupled(table) else _title(column, table.settings)
    with styled():
        figure = (_lines if kind == "lines" else _heat_maps)(drawn, values, schemes, title)
        held = [setting(name, steps) for name, steps in axes.items() if name not in drawn]
        if notes := ["; ".join(held)] * bool(held) + [f"* {caveat}"] * bool(caveat):
            room = int(14 * figure.get_figwidth())
            figure.supxlabel("\n".join(textwrap.fill(x, room) for x in notes), fontsize="small")
    if path is not None:
        save_figure(figure, path)
    return figure


def _kinds(table: SweepTable) -> dict[str, str]:
    """The built-in scheme behind each of its names."""
    known = table.settings.get("schemes", {})
    return {name: str(known.get(name, name)) for name in table.axes["scheme"].tolist()}


def _caveat(settings: Json) -> str | None:
    """Why the figures with no surface on the sweep's site cannot be trusted, if they cannot."""
    site = settings.get("site") or {}
    return site_from_table(site).caveat if site.get("walls") and not site.get("paths") else None


def _is_sinr(settings: Json) -> bool:
    return settings["objective"] in RULES and settings.get("serve") != "together"


def _has_users(settings: Json) -> bool:
    return settings.get("num_users", 1) > 1


def _is_coupled(table: SweepTable) -> bool:
    """Whether it has only the user's own figures."""
    return table.settings["objective"] == CUSTOM and bool(np.isnan(table["ergodic_rate"]).all())


def _annotate(panel: Axes, x: np.ndarray, curves: np.ndarray, lines: list[Line2D]) -> None:
    """Bars of one standard error on each curve, (steps, 3), and a cross where it is infeasible."""
    notes: dict[str, None] = {}
    least = _SHORTEST_BAR * np.ptp(panel.get_ylim())
    for (y, errors, infeasible), line in zip(curves.swapaxes(1, 2), lines, strict=True):
        if (some := (errors > least) & np.isfinite(y)).any():
            style: Style = {"ecolor": line.get_color(), "elinewidth": 0.9, "capsize": 2.5}
            panel.errorbar(x[some], y[some], errors[some], fmt="none", **style)
            notes["Bars: ±1 standard error"] = None
        if (some := infeasible > 0).any():
            panel.scatter(x[some], y[some], 70, "black", marker="x", linewidths=1, zorder=3)
            notes["×: infeasible"] = None
    if notes:
        panel.set_title(". ".join(notes), loc="right", fontsize="x-small")


def _title(column: str, settings: Json) -> str:
    """A column's label, which says how several users' figures became one."""
    if column == "objective_value" and settings.get("serve") == "together":
        return column_label("sum_rate")
    label = column_label(column, settings["objective"])
    if column == "ergodic_rate_bound" and settings.get("site", {}).get("paths"):
        label = "Rate at the mean SINR (bit/s/Hz)"  # With CSI errors, it is no bound there.
    if column in ("optimality_gap", *coverage.level_columns(), *coverage.RADIO_LEVEL_COLUMNS):
        return label
    if column == "throughput_mbps" and settings.get("serve") == "together":
        return f"{label},\nsum over users"
    if not _has_users(settings):
        return label
    combine = (settings.get("combine") or "fair") if column == "objective_value" else "mean"
    return f"{label},\n{POOLED[combine]}"


def _step(name: str, steps: np.ndarray, value: ArrayLike) -> int:
    """Where an axis has this value, or the label of it."""
    names, wanted = labels(steps), np.array(value)
    if isinstance(value, str) and value in names:
        return names.index(value)
    if steps.dtype.kind != "U" and wanted.dtype.kind in "iuf" and wanted.shape == steps.shape[1:]:
        close = np.isclose(steps, wanted[None], rtol=1e-6, atol=0).reshape(len(steps), -1)
        if close.all(axis=1).any():
            return int(close.all(axis=1).argmax())
    raise ValueError(f"{name} has no value {show(value)}; it has {show(names)}")


def _panels(schemes: list[Look], margin_inches: float) -> tuple[Figure, list[Axes]]:
    """A titled panel for each scheme."""
    rows = -(-len(schemes) // _PANELS_IN_A_ROW)
    columns = -(-len(schemes) // rows)
    size = (PANEL_INCHES[0] * columns + margin_inches, PANEL_INCHES[1] * rows)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    for spare in grid.flat[len(schemes) :]:
        spare.remove()
    panels = list(grid.flat[: len(schemes)])
    for panel, scheme in zip(panels, schemes, strict=True):
        panel.set_title(scheme.label)
    return figure, panels


def _lines(
    axes: dict[str, np.ndarray], values: np.ndarray, schemes: list[Look], title: str
) -> Figure:
    (name, steps), *family = axes.items()
    if not family:
        return _scheme_lines(name, steps, values, schemes, title)
    members, legend = in_words(*family[0])
    names, legend = step_texts(members), textwrap.fill(legend, 18)
    figure, panels = _panels(schemes, 0.8 + 0.065 * max(map(len, [*names, *legend.split("\n")])))
    for number, panel in enumerate(panels):
        order, x = place(panel, "x", name, steps)
        whole = values[order, :, number].swapaxes(0, 1)
        curves = whole[..., 0]
        lines = [
            panel.plot(x, y, markerfacecolor="none", **series_style(line) | marked)[0]
            for line, (y, marked) in enumerate(zip(curves, markers(curves), strict=True))
        ]
        _annotate(panel, x, whole, lines)
        panel.set_ylabel(title)
        if number:
            panel.sharey(panels[0])
    for panel in panels:
        panel.autoscale(axis="y")
    figure.legend(lines, names, title=legend, loc="outside right center", frameon=False)
    return figure


def _scheme_lines(
    name: str, steps: np.ndarray, values: np.ndarray, schemes: list[Look], title: str
) -> Figure:
    """One panel under its legend, which leaves out a scheme that has no values."""
    shown = np.flatnonzero(np.isfinite(values[..., 0]).any(axis=0))
    names = [textwrap.fill(schemes[index].label, 32) for index in shown]
    figure, panel = new_figure(size=(4.8, 3.3 + 0.17 * -(-len(shown) // 2)))
    order, x = place(panel, "x", name, steps)
    whole = values[order].swapaxes(0, 1)[shown]
    curves = whole[..., 0]
    lines = [
        panel.plot(x, y, **schemes[index].line() | marked)[0]
        for index, y, marked in zip(shown, curves, markers(curves), strict=True)
    ]
    _annotate(panel, x, whole, lines)
    panel.set_ylabel(title)
    if lines:
        figure.legend(lines, names, **TOP_LEGEND)
    else:
        panel.text(0.5, 0.5, "No scheme has a value", ha="center", transform=panel.transAxes)
    return figure


def _heat_maps(
    axes: dict[str, np.ndarray], values: np.ndarray, schemes: list[Look], title: str
) -> Figure:
    from matplotlib.colors import Normalize

    figure, panels = _panels(schemes, 0.6)
    values = np.where(values[..., 2] > 0, np.nan, values[..., 0])  # No infeasible cell is the best.
    finite = values[np.isfinite(values)]
    scale = Normalize(finite.min(), finite.max()) if finite.size else Normalize(0, 1)
    best = []
    for number, panel in enumerate(panels):
        (across, x), (up, y) = (
            place(panel, side, name, steps)
            for side, (name, steps) in zip("xy", axes.items(), strict=True)
        )
        cells = values[across][:, up, number].T
        panel.grid(False)
        edges = _edges(x, panel.get_xscale()), _edges(y, panel.get_yscale())
        mesh = panel.pcolormesh(*edges, cells, norm=scale, cmap="viridis", rasterized=True)
        known = cells[np.isfinite(cells)]
        if known.size and np.ptp(known) > 1e-6 * abs(known.max()):
            row, column = np.unravel_index(np.nanargmax(cells), cells.shape)
            best = panel.plot(
                x[column], y[row], "k*", ms=10, mfc="w", mew=0.7, clip_on=False, zorder=3
            )
    if best:
        figure.legend(best, ["Highest"], loc="outside lower right", frameon=False)
    figure.colorbar(mesh, ax=panels, label=title, aspect=20 * figure.get_figheight() / 3)
    return figure


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """Cell borders halfway between the values, as the axis shows them."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
