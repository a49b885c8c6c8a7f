"""What a design achieves, in dB or bit/s/Hz: beside its baselines, and as its solver ran."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.reductions import TAIL_SHARE
from irsjax.objectives.means import OBJECTIVES
from irsjax.plots.labels import POOLED, column_label, decibels, scheme_looks
from irsjax.plots.style import COLOURS
from irsjax.solvers.driver import History
from irsjax.studies.settings import Json
from irsjax.terms import RULES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000  # of a convergence curve: more than a panel has pixels
_DESIGN = "this design"


class Scale(NamedTuple):
    """How an objective is shown. One of the user's own has no unit."""

    label: str
    unit: str

    @classmethod
    def of(cls, values: Json) -> Scale:
        """From a result's keys, or a design's fields."""
        objective = values.get("objective", "er")
        if values.get("serve") == "together":
            return cls(_sentence_part(column_label("sum_rate")), "bit/s/Hz")
        if not isinstance(objective, str) or objective not in OBJECTIVES:
            return cls("your objective", "")
        label = _sentence_part(column_label("objective_value", objective))
        if combine := values.get("combine"):
            worst = f"worst {100 * float(values.get('tail_share') or TAIL_SHARE):g}%"
            label += f",\n{POOLED[combine]}".replace("worst users", worst)
        return cls(label, "dB" if objective in RULES else "bit/s/Hz")

    def __call__(self, values: ArrayLike) -> np.ndarray:
        return decibels(values) if self.unit == "dB" else np.asarray(values, float)

    def text(self, shown: float) -> str:
        if not math.isfinite(shown):
            return "no signal"
        return format(shown, {"dB": "z.1f", "": ".4g"}.get(self.unit, "#.3g")).replace("-", "−")


def _sentence_part(label: str) -> str:
    return label[0].lower() + label[1:]


def compared(values: Json, mark: str = "") -> dict[str, float]:
    """The design and whatever it can be compared with, by label. With pilots, their net rates.

    `mark` stands beside the label of no surface.
    """
    table = values.get("comparison") or {"design": values}
    figure = "objective_value" if values.get("net_rate") is None else "net_rate"
    found = {name: row.get(figure) for name, row in table.items()}
    # A log's objective is a power in the meter's unit, and not an SINR.
    if figure == "objective_value" and not values.get("fit"):
        found["ideal"] = values.get("ideal_objective_value")
    labels = {
        "no_irs": f"no surface{mark}",
        "plate": "turned metal plate",
        "aligned": "aligned phases" + ",\nideal elements" * bool(values.get("hardware")),
        "design": _DESIGN,
        "ideal": "designed for\nideal elements",
    }
    fast = {name: name for name in table if name.startswith("per_slot")}
    for name, look in zip(fast, scheme_looks(fast), strict=True):
        labels[name] = _sentence_part(look.label)
    return {text: float(x) for name, text in labels.items() if (x := found.get(name)) is not None}


def draw_comparison(values: Json, mark: str, axes: Axes) -> None:
    """A dot for each row that is `compared`, under a title that gives the gap to the bound."""
    rows, scale, title = compared(values, mark), Scale.of(values), "How the design compares"
    if values.get("net_rate") is not None:
        pooled = f",\n{POOLED['mean']}" * bool(values.get("serve"))
        scale = Scale(f"net rate after pilots (bit/s/Hz){pooled}", "bit/s/Hz")
    elif (gap := values.get("optimality_gap")) is not None and rows.get(_DESIGN, 0) > 0:
        short = np.diff(scale(rows[_DESIGN] / np.array([1, 1 - float(gap)]))).item()
        amount = "under 0.01" if short < 0.01 else f"{short:.2f}"
        ideal = values.get("hardware") and values.get("bound_kind") == "ideal"
        bound = "ideal elements' bound" if ideal else "its upper bound"
        title += f"\n({amount} {scale.unit} below {bound})"
    shown = scale(list(rows.values()))
    for row, (label, x) in enumerate(zip(rows, shown, strict=True)):
        axes.plot(x, row, "o", ms=7, color=COLOURS[0] if label == _DESIGN else COLOURS[7])
        axes.annotate(
            scale.text(x),
            (x if math.isfinite(x) else 0, row),
            (7, 0),
            ("data" if math.isfinite(x) else "axes fraction", "data"),
            "offset points",
            va="center",
            bbox={"fc": "white", "ec": "none", "pad": 0.5},
            size=8,
        )
    axes.set_yticks(range(len(rows)), labels=list(rows), size=8)
    axes.set(title=title, xlabel=scale.label, ylim=(len(rows) - 0.5, -0.5))
    low, high = axes.get_xlim()
    axes.set_xlim(low, high + 0.2 * (high - low))


def draw_convergence(values: Json, axes: Axes) -> None:
    """The objective at each iteration of a design that has a `history`."""
    history: History = values["history"]
    scale, count = Scale.of(values), len(history.objective_value)
    shown = np.unique(np.linspace(0, count - 1, _MOST_POINTS).astype(int))
    batches, whole = scale(history.batch_value[shown]), scale(history.objective_value[shown])
    # A solver that draws nothing only repeats the objective, one step late.
    if not np.allclose(history.batch_value[1:], history.objective_value[:-1], rtol=1e-3, atol=0):
        axes.plot(shown + 1, batches, color="#BBBBBB", lw=0.6, label="on the mini-batch")
    real = values.get("ideal_objective_value") is not None
    label = "with ideal elements" if real else "over all slots"
    axes.plot(shown + 1, whole, marker="o" if count < 20 else None, label=label)
    if (bound := values.get("objective_upper_bound")) is not None:
        axes.axhline(float(scale(bound)), color="black", ls="--", lw=1, label="upper bound")
    if real:
        level = float(scale(values["objective_value"]))
        axes.axhline(level, color=COLOURS[1], ls="-.", label="with real elements")
    axes.set(title="Convergence", xlabel="iteration", ylabel=scale.label)
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="best")
