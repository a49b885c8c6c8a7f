"""A sweep's results, on named axes."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from irsjax.numerics.checks import check_choice
from irsjax.studies.coverage import ERROR
from irsjax.studies.settings import Json
from irsjax.studies.sweep.axes import AxisName, axis_name, labels
from irsjax.studies.sweep.kernel import FIGURES, failed
from irsjax.studies.sweep.scoring import MET, MODULUS
from irsjax.surface.phases import MOST_MODULUS

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

# A site's sweep needs version 2, and one with columns of its own or a physical channel version 3.
# Version 4 has pilots, or the user's own parameters.
FORMAT_VERSION = 4
STORED = (*FIGURES, "optimality_gap")
NUMBERS = (*FIGURES, "goodput", "optimality_gap")
COLUMNS = (*FIGURES, "goodput", "status", "optimality_gap")
# The columns of text that say what each scheme's rows are of.
LABELS = ("channel", "rule")
# The setting that says that phases in every slot are on the Gaussian model, as the other rows are.
PER_SLOT_CHANNEL = "per_slot_channel"
SENT = "pilots_sent"  # the column of pilots, where an axis has its name
# What only some tables have, and any table would take for its own.
OCCASIONAL = (*LABELS, "goodput" + ERROR, SENT, MET, MODULUS)
_STATUS = np.array(["ok", "infeasible", "failed", "too_few_symbols"])
_PRINTED_ROWS = 60  # past which a printed table leaves out its middle


class _Columns:
    """The class has the columns of every sweep, and a table its own as well."""

    def __get__(self, table: "SweepTable | None", owner: type) -> tuple[str, ...]:
        if table is None:
            return COLUMNS
        return (
            *COLUMNS,
            *table.extras,
            *["goodput" + ERROR] * (FIGURES[-1] + ERROR in table.extras),
            *table.labels,
        )


class SweepTable:
    """What `sweep` and `load_sweep` return.

    `table["ergodic_rate"]` has one dimension for each of `table.axes`, of which the last is the
    scheme. `table["ergodic_rate", "proposed"]` leaves that one out. A row whose `status` is
    "failed" has NaN figures, and one that is "infeasible" has a modulus above 1 or misses a
    constraint. One with "too_few_symbols" has rates of 0, as the slot or the given `pilots` cannot
    hold the pilots that its scheme needs. `optimality_gap` is NaN where there is no bound.
    `channel` is what a row's figures are of, and `rule` the rate rule behind its `goodput`.

    Attributes:
        axes: each axis's values by name, in order.
        settings: the seed, scenario, objective, solver and all else behind the results.
        columns: the names of the columns, of which `extras` are those that only some sweeps have.
    """

    columns = _Columns()

    def __init__(self, axes: Mapping[str, np.ndarray], figures: np.ndarray, settings: Json) -> None:
        self.axes = {name: _read_only(values) for name, values in axes.items()}
        self.settings = settings
        self._figures = _read_only(figures)

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(self.settings.get("columns", ()))

    @property
    def has_pilots(self) -> bool:
        """Whether its schemes pay for their estimates, so that it has `net_rate` and `pilots`."""
        source = self.settings.get("site") or self.settings.get("scenario", {})
        return "coherence_symbols" in source and not np.isnan(self["ergodic_rate"]).all()

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of text beside the status. An objective's figure may have taken a name."""
        return tuple(name for name in LABELS if name not in self.extras)

    @classmethod
    def of(cls, table: "SweepTable") -> "SweepTable":
        """The same results, as this class."""
        return cls(table.axes, table._figures, table.settings)

    def extended(self, names: list[str], figures: np.ndarray) -> "SweepTable":
        """The table with further columns, whose figures lie along a last axis."""
        version = max(self.settings["format_version"], 3)
        settings = self.settings | {"format_version": version, "columns": [*self.extras, *names]}
        return SweepTable(
            self.axes,
            np.concatenate([self._figures, figures.astype(self._figures.dtype)], axis=-1),
            settings,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self._figures.shape[:-1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[str]:
        return iter((*self.axes, *self.columns))

    def __getitem__(self, name: str | tuple[str, str]) -> np.ndarray:
        """A column on the axes, a column of one scheme, or an axis's values."""
        schemes = self.axes["scheme"].tolist()
        if isinstance(name, tuple) and len(name) == 2 and name[0] in self.columns:
            return self[name[0]][..., schemes.index(check_choice("scheme", name[1], schemes))]
        name = check_choice("column", axis_name(name), list(self))
        if name in self.axes:
            return self.axes[name]
        if name == "status":
            broken = self[MET] == 0 if MET in self.extras else False
            broken |= self[MODULUS] > MOST_MODULUS if MODULUS in self.extras else False
            unfit = self.has_pilots and self[SENT if SENT in self.extras else "pilots"] == 0
            return _STATUS[np.where(failed(self._figures), 2, np.where(unfit, 3, broken))]
        if name in self.labels:
            label = self._channel if name == "channel" else self._rule
            return np.broadcast_to(np.array(list(map(label, schemes))), self.shape)
        stored = (*STORED, *self.extras)
        if name in ("goodput", "goodput" + ERROR):
            rules = (self.settings["rules"][scheme] for scheme in schemes)
            picks = [stored.index(name.replace("goodput", f"goodput_{rule}")) for rule in rules]
            return self._figures[..., np.arange(len(schemes)), picks]
        return self._figures[..., stored.index(name)]

    def _channel(self, scheme: str) -> str:
        traced = (self.settings.get("site") or {}).get("paths")
        channel = self.settings.get("channel", "physical" if traced else "gaussian")
        # Release 0.3.0 gave such a row either channel, and did not record which.
        doubted = "channel" in self.settings and self.settings["schemes"][scheme] == "per_slot"
        if doubted and channel == "gaussian":
            return self.settings.get(PER_SLOT_CHANNEL, "unknown")
        return channel

    def _rule(self, scheme: str) -> str:
        """Empty for a scheme that has no goodput, as users served together have none."""
        return "" if np.isnan(self["goodput", scheme]).all() else self.settings["rules"][scheme]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        lines = [f"SweepTable({sizes})", *_printed(self)]
        if reason := self.settings.get("no_certificate_reason"):
            lines.append(f"There is no certified upper bound: {reason}.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns with a row for each point and scheme, as `pandas.DataFrame` takes them."""
        return next(flat_columns(self, len(self)))

    def to_pandas(self) -> "pandas.DataFrame":
        """A `pandas.DataFrame`, with the settings in its `attrs`. Needs pandas."""
        import pandas

        frame = pandas.DataFrame(self.to_dict())
        frame.attrs = dict(self.settings)
        return frame

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset`, in which sizes and vectors are labelled as text. Needs xarray."""
        import xarray

        return xarray.Dataset(
            {name: (list(self.axes), np.array(self[name])) for name in self.columns},
            {name: v if v.ndim == 1 else labels(v) for name, v in self.axes.items()},
            {"settings": json.dumps(self.settings)},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .csv, .npz or .mat. A CSV's settings go in NAME.settings.json beside it."""
        from irsjax.files.sweeps.tables import save_table

        save_table(self, path)

    def plot(
        self,
        column: str | None = None,
        *,
        kind: str | None = None,
        at: Mapping[AxisName, ArrayLike] | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw one axis as a line for each scheme, or two as a heat map for each.

        Args:
            column: the figure to draw: by default `net_rate` if it has one, else `ergodic_rate`,
                or for several users `objective_value`, which is their combination.
            kind: "lines" draws two axes as a family of lines; "heatmap" is their default.
            at: axes to hold at one value each, such as {"delta": 0.3, "scheme": "proposed"}.
            path: where to save the matplotlib figure that is returned.
        """
        from irsjax.plots.sweep import plot_table

        return plot_table(self, column, kind, at, path)


def _printed(table: SweepTable) -> list[str]:
    """The main columns that have any value, each with its standard errors, as aligned lines."""
    count, half = len(table), _PRINTED_ROWS // 2
    rows = np.r_[:count] if count <= _PRINTED_ROWS else np.r_[:half, count - half : count]
    steps = np.unravel_index(rows, table.shape)
    axes = zip(table.axes.items(), steps, strict=True)
    cells = {name: labels(values[step]) for (name, values), step in axes}
    for name in (*FIGURES[:2], "goodput", "optimality_gap", *table.extras):
        if name.endswith(ERROR) or np.isnan(values := table[name][steps]).all():
            continue
        errors = table[name + ERROR][steps] if name + ERROR in table.columns else 0 * values
        cells[name] = list(map(_with_error, values, errors))
    cells |= {name: table[name][steps].tolist() for name in table.labels if any(table[name].flat)}
    if ((status := table["status"]) != "ok").any():
        cells["status"] = status[steps].tolist()
    columns = [[name, *texts] for name, texts in cells.items()]
    columns = [[text.ljust(max(map(len, texts))) for text in texts] for texts in columns]
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    gap = [f"… {count - len(rows):,} more rows"] * (count > len(rows))
    return [*lines[: half + 1], *gap, *lines[half + 1 :]]


def _with_error(value: float, error: float) -> str:
    # An error far below the last digit shown is rounding.
    return (
        ""
        if np.isnan(value)
        else f"{value:.4g}" + f" ± {error:.2g}" * int(error > 1e-6 * abs(value))
    )


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def flat_columns(table: SweepTable, length: int) -> Iterator[dict[str, np.ndarray]]:
    """The table's rows, `length` at a time. The last axis varies fastest."""
    fields = [dict(_field_columns(name, values)) for name, values in table.axes.items()]
    results = {name: table[name] for name in table.columns}
    for start in range(0, len(table), length):
        steps = np.unravel_index(np.arange(start, min(start + length, len(table))), table.shape)
        columns = {
            name: values[step]
            for axis, step in zip(fields, steps, strict=True)
            for name, values in axis.items()
        }
        yield columns | {name: values[steps] for name, values in results.items()}


def _field_columns(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """A column for each tied field, and for each entry of a vector. A size stays whole: 8x8."""
    if values.dtype.kind == "i" and values.ndim == 2:
        values = np.array(labels(values))
    for member in name.split("+"):
        for index in np.ndindex(values.shape[1:]):
            yield member + "".join(f"[{i}]" for i in index), values[:, *index]
