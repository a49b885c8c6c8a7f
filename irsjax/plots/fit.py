"""A fit to measured powers: how well it predicts, its errors in time, and the gains it learnt."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from irsjax.files.logs.powers import LOSS
from irsjax.plots.style import COLOURS, new_figure, save_figure, styled
from irsjax.studies.settings import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_RECEIVERS = 6
_RANGE_DB = 25  # of the gains' colours


def plot_fit(result: Json, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a result that has a `fit`, and save the figure if `path` is given."""
    fit = result["fit"]
    if not fit.get("readings"):
        raise ValueError("there is no fit to draw; give a log of at least 10 different patterns")
    factors, groups = np.array(fit["factors"]) @ np.array([1, 1j]), np.array(fit["groups"])
    readings = fit["readings"] if len(factors) > 1 else [fit["readings"]]
    count, shape = min(len(factors), _MOST_RECEIVERS), np.shape(result["phases_rad"])
    unit = "dB" if fit["log"]["unit"] in ("dB", LOSS) else "dBm"
    figure, axes = new_figure(2, 2, (9, 7)) if count == 1 else new_figure(count, 4)
    with styled():
        for receiver, panels in enumerate(axes.reshape(count, 4)):
            rows = {name: np.array(values) for name, values in readings[receiver].items()}
            _against_prediction(panels[0], rows, unit)
            _in_time(panels[1], rows)
            _gains(panels[2:], factors[receiver], groups.reshape(shape))
            if count > 1:
                panels[0].set_title(f"Receiver {receiver} (of {len(factors)})")
    if path is not None:
        save_figure(figure, path)
    return figure


def _points(axes: Axes, x: np.ndarray, y: np.ndarray, rows: dict[str, np.ndarray]) -> None:
    wrong, bound = rows["distrusted"] > 0, rows["bound"] != 0
    small = 3.0 if len(x) < 2000 else 1.5
    for shown, marker, size, colour, label in (
        (~wrong & ~bound, "o", small, COLOURS[0], "reading"),
        (~wrong & bound, "^", small, COLOURS[2], "at the meter's limit"),
        (wrong, "X", 6, COLOURS[1], "distrusted"),
    ):
        if shown.any():
            axes.plot(x[shown], y[shown], marker, ms=size, mew=0, color=colour, label=label)


def _against_prediction(axes: Axes, rows: dict[str, np.ndarray], unit: str) -> None:
    predicted = rows["predicted_dbm"]
    _points(axes, predicted, rows["measured_dbm"], rows)
    axes.axline((predicted[0], predicted[0]), slope=1, color="black", lw=0.8, label="equal")
    axes.set(xlabel=f"predicted ({unit})", ylabel=f"measured ({unit})")
    axes.set_title("Measured against predicted power")
    axes.legend(loc="best")


def _in_time(axes: Axes, rows: dict[str, np.ndarray]) -> None:
    level = rows["level_db"]
    _points(axes, rows["row"], rows["measured_dbm"] - rows["predicted_dbm"] + level, rows)
    (line,) = axes.plot(rows["row"], level, color="black", lw=1, label="fitted level")
    axes.set(
        title="Residuals in time", xlabel="row of the log", ylabel="measured minus fitted (dB)"
    )
    axes.locator_params(axis="x", integer=True)
    if level.any():
        axes.legend(handles=[line], loc="best")


def _gains(panels: np.ndarray, factor: np.ndarray, groups: np.ndarray) -> None:
    """Each element's share of its group's gain, and its phase in the strongest part of the fit."""
    strongest = np.linalg.svd(factor, full_matrices=False)[0][:, 0]
    members = np.bincount(groups[groups >= 0], minlength=len(factor))
    gains = np.linalg.norm(factor, axis=1) / np.maximum(members, 1)
    gain_db = 20 * np.log10(np.maximum(gains, 1e-30))
    gain_db -= gain_db[:-1].max(initial=-600)
    phases = np.degrees(np.angle(strongest * strongest[-1].conj()))
    lowest = max(-_RANGE_DB, min(gain_db[:-1].min(initial=0), -3))
    maps = (
        (gain_db, "Learnt gains", "gain over the strongest (dB)", "viridis", lowest, 0),
        (phases, "Learnt phases", "phase from the direct path (°)", "twilight", -180, 180),
    )
    aspect = "auto" if max(groups.shape) > 4 * min(groups.shape) else "equal"
    for axes, (values, title, label, colours, low, high) in zip(panels, maps, strict=True):
        grid = np.where(groups < 0, np.nan, values[np.maximum(groups, 0)])
        image = axes.imshow(grid, colours, vmin=low, vmax=high, aspect=aspect, interpolation="none")
        axes.set(title=title, xlabel="column", ylabel="row")
        axes.locator_params(integer=True, min_n_ticks=1)
        axes.grid(visible=False)
        axes.figure.colorbar(image, ax=axes, label=label)
