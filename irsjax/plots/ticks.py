"""A sweep's axis along one side of a panel: its scale, its ticks and its label."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from irsjax.plots.labels import axis_words
from irsjax.plots.style import Style, plain
from irsjax.studies.sweep.axes import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 8
# The characters that fit along a panel's x axis, and along its y axis.
_ROOM = {"x": 52, "y": 40}
_HERTZ = ("Hz", "kHz", "MHz", "GHz", "THz")


def place(panel: Axes, side: str, name: str, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label one side of a panel, and return the order of the steps and their positions.

    Sizes, vectors and lists that hold infinity are spaced evenly. Wide ranges are logarithmic.
    """
    from matplotlib.ticker import MaxNLocator

    axis = panel.xaxis if side == "x" else panel.yaxis
    steps, label = in_words(name, steps)
    axis.set_label_text(textwrap.fill(label, _ROOM[side]))
    numeric = steps.ndim == 1 and steps.dtype.kind != "U"
    order = np.argsort(steps, kind="stable") if numeric else np.arange(len(steps))
    steps = steps[order]
    if not (numeric and np.isfinite(steps).all()):
        shown = np.unique(np.linspace(0, len(steps) - 1, _MOST_TICKS).round().astype(int))
        names = step_texts(steps[shown])
        slanted = side == "x" and len(names) * max(map(len, names)) > 40
        style: Style = {"rotation": 30, "ha": "right"} if slanted else {}
        axis.set_ticks(shown, names, **style)
        return order, np.arange(len(steps))
    if steps[0] > 0 and steps[-1] >= 100 * steps[0] and np.median(steps) < steps[-1] / 5:
        panel.set(**{f"{side}scale": "log"})
        return order, steps
    # As many ticks as leave a gap between their labels. Where they fit, they are the steps.
    longest = max(len(f"{value:.6g}") for value in steps[[0, len(steps) // 2, -1]])
    most = int(np.clip(_ROOM[side] // (longest + 4), 3, _MOST_TICKS + 1))
    gaps, whole = np.diff(steps), steps.dtype.kind == "i"
    if len(steps) <= most and (gaps >= np.ptp(steps) / most).all() and _are_round(steps):
        axis.set_ticks(steps)
    else:
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole))
    return order, steps


def _are_round(steps: np.ndarray) -> bool:
    return all(value == float(f"{value:.4g}") for value in steps)


def in_words(name: str, steps: np.ndarray) -> tuple[np.ndarray, str]:
    """An axis's steps in the unit that they are shown in, and its label."""
    steps, words, unit = _shown(name, steps)
    return steps, words + f" ({unit})" * bool(unit)


def setting(name: str, steps: np.ndarray) -> str:
    """An axis that is held at its one step, in words."""
    steps, words, unit = _shown(name, steps)
    return f"{words}: {step_texts(steps)[0]} {unit.removeprefix('linear')}".strip()


def _shown(name: str, steps: np.ndarray) -> tuple[np.ndarray, str, str]:
    words, unit = axis_words(name)
    if unit == "Hz":
        power = int(np.clip(np.log10(max(steps.max(), 1)) // 3, 0, len(_HERTZ) - 1))
        return steps / 1000.0**power, words, _HERTZ[power]
    return steps, words, unit


def step_texts(steps: np.ndarray) -> list[str]:
    """Each step as a short label. Digits that tell no two apart are dropped."""
    if steps.dtype.kind == "U":
        return [plain(text) for text in steps.tolist()]
    if steps.dtype.kind == "f":
        short = np.array([float(f"{x:.4g}") for x in steps.flat]).reshape(steps.shape)
        distinct = len(np.unique(short)) == len(np.unique(steps))
        steps = np.where(distinct & (np.abs(steps) < 1e4), short, steps)
    signs = str.maketrans("x-", "×−")
    return [text.replace("inf", "∞").translate(signs) for text in labels(steps)]
