"""A sweep's table as lines or heat maps."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from irsjax.channels.fields import FIELDS
from irsjax.numerics.checks import check_choice, show
from irsjax.plots.style import (
    PANEL_INCHES,
    check_figure_path,
    new_figure,
    plain,
    save_figure,
    series_style,
    styled,
)
from irsjax.studies.sweeps import hosts
from irsjax.studies.sweeps.axes import axis_name, labels, targets_of
from irsjax.studies.sweeps.table import NUMBERS, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("lines", "heatmap")
_MOST_LINES = 16
_MOST_MARKERS = 12
_MOST_TICKS = 8
_PANELS_IN_A_ROW = 3
_UNITS = {"irs_shape": "elements", "bs_shape": "antennas"}
_TITLES = {
    "ergodic_rate": "Ergodic rate",
    "ergodic_rate_bound": "Bound on the ergodic rate",
    "goodput": "Goodput",
    "goodput_gp1": "Goodput, GP1 rule",
    "goodput_gp2": "Goodput, GP2 rule",
    "goodput_exact": "Goodput, exact rule",
}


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
    table: Table,
    column: str,
    kind: str | None,
    at: Mapping[Any, Any] | None,
    path: str | os.PathLike[str] | None,
) -> "Figure":
    """The work of `Table.plot`."""
    values = table[check_choice("column to plot", column, NUMBERS)]
    axes = dict(table.axes)
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must map axes to one value each, got {show(at)}")
    for given, value in (at or {}).items():
        name = check_choice("axis", axis_name(given), axes)
        step = [_step(name, axes[name], value)]
        values, axes[name] = values.take(step, list(axes).index(name)), axes[name][step]
    schemes = [plain(name) for name in axes.pop("scheme")]
    kind = plot_kind({name: len(steps) for name, steps in axes.items()}, kind)
    saving = path is not None and hosts.is_first()
    if path is not None and saving:
        check_figure_path(path)
    drawn = {n: steps for n, steps in axes.items() if len(steps) > 1} or dict([*axes.items()][:1])
    values = values.reshape(*map(len, drawn.values()), len(schemes))
    objective = table.settings["objective"]
    title = f"{_TITLES[column]} (bit/s/Hz)" if column in _TITLES else f"Objective ({objective})"
    with styled():
        figure = (_lines if kind == "lines" else _heat_maps)(drawn, values, schemes, plain(title))
        held = [f"{n} = {labels(steps)[0]}" for n, steps in axes.items() if n not in drawn]
        if held:
            figure.suptitle(plain(", ".join(held)), fontsize="medium")
    if path is not None and saving:
        save_figure(figure, path)
    return figure


def _step(name: str, steps: np.ndarray, value: Any) -> int:
    """Where an axis has this value, or the label of it."""
    names, wanted = labels(steps), np.array(value)
    if isinstance(value, str) and value in names:
        return names.index(value)
    if steps.dtype.kind != "U" and wanted.dtype.kind in "iuf" and wanted.shape == steps.shape[1:]:
        close = np.isclose(steps, wanted[None], rtol=1e-6, atol=0).reshape(len(steps), -1)
        if close.all(axis=1).any():
            return int(close.all(axis=1).argmax())
    raise ValueError(f"{name} has no value {show(value)}; it has {show(names)}")


def _panels(schemes: list[str], margin_inches: float) -> "tuple[Figure, list[Any]]":
    """A titled panel for each scheme."""
    rows = -(-len(schemes) // _PANELS_IN_A_ROW)
    columns = -(-len(schemes) // rows)
    size = (PANEL_INCHES[0] * columns + margin_inches, PANEL_INCHES[1] * rows)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    for spare in grid.flat[len(schemes) :]:
        spare.remove()
    panels = list(grid.flat[: len(schemes)])
    for panel, scheme in zip(panels, schemes, strict=True):
        panel.set_title(scheme)
    return figure, panels


def _lines(
    axes: dict[str, np.ndarray], values: np.ndarray, schemes: list[str], title: str
) -> "Figure":
    (name, steps), *family = axes.items()
    if family:
        names, legend, panel_titles = labels(family[0][1]), _axis_label(family[0][0]), schemes
    else:
        names, legend, panel_titles, values = schemes, None, [""], values[..., None]
    figure, panels = _panels(panel_titles, 0.8 + 0.065 * max(map(len, [*names, legend or ""])))
    every = -(-len(steps) // _MOST_MARKERS)
    for number, panel in enumerate(panels):
        order, x = _place(panel, "x", name, steps)
        # Hollow markers of falling size keep coinciding curves visible.
        lines = [
            panel.plot(
                x,
                values[order, line, number],
                markevery=(line % every, every),
                markersize=4.5 + 3.5 * (len(names) - 1 - line) / len(names),
                markerfacecolor="none",
                label=label,
                **series_style(line),
            )[0]
            for line, label in enumerate(names)
        ]
        panel.set_ylabel(title)
        if number:
            panel.sharey(panels[0])
    for panel in panels:
        panel.autoscale(axis="y")
    figure.legend(lines, names, title=legend, loc="outside right center")
    return figure


def _heat_maps(
    axes: dict[str, np.ndarray], values: np.ndarray, schemes: list[str], title: str
) -> "Figure":
    from matplotlib.colors import Normalize

    figure, panels = _panels(schemes, 0.6)
    finite = values[np.isfinite(values)]
    scale = Normalize(finite.min(), finite.max()) if finite.size else Normalize(0, 1)
    best = []
    for number, panel in enumerate(panels):
        (across, x), (up, y) = (
            _place(panel, side, name, steps)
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
        figure.legend(best, ["highest"], loc="outside lower right", frameon=False)
    figure.colorbar(mesh, ax=panels, label=title, aspect=20 * figure.get_figheight() / 3)
    return figure


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """Cell borders halfway between the values, as the axis shows them."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _place(panel: Any, side: str, name: str, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label one side of a panel, and return the order of the steps and their positions.

    Sizes, vectors and lists that hold infinity are spaced evenly. Wide ranges are logarithmic.
    """
    from matplotlib.ticker import MaxNLocator

    axis = getattr(panel, f"{side}axis")
    axis.set_label_text(_axis_label(name))
    numeric = steps.ndim == 1 and steps.dtype.kind != "U"
    order = np.argsort(steps, kind="stable") if numeric else np.arange(len(steps))
    steps = steps[order]
    if not (numeric and np.isfinite(steps).all()):
        shown = np.unique(np.linspace(0, len(steps) - 1, _MOST_TICKS).round().astype(int))
        names = [plain(text).replace("inf", "∞") for text in labels(steps[shown])]
        slanted = side == "x" and len(names) * max(map(len, names)) > 40
        axis.set_ticks(shown, names, **({"rotation": 30, "ha": "right"} if slanted else {}))
        return order, np.arange(len(steps))
    if steps[0] > 0 and steps[-1] >= 100 * steps[0] and np.median(steps) < steps[-1] / 5:
        panel.set(**{f"{side}scale": "log"})
    elif steps.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator(integer=True))
    return order, steps


def _axis_label(name: str) -> str:
    fields = [target.field for target in targets_of(name)]
    units = {FIELDS[f].unit if f in FIELDS else _UNITS.get(f, "") for f in fields}
    unit = units.pop() if len(units) == 1 else ""
    worth_saying = unit and " " not in unit and unit != "probability"
    return plain(name.replace("+", " = ")) + f" ({unit})" * bool(worth_saying)
