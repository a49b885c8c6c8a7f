"""Columns that the user derives from each row of a sweep."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from irsjax.channels.field_paths import COUNT
from irsjax.channels.source import Source
from irsjax.numerics.checks import show
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.parameters import check_name
from irsjax.studies.sweep.scoring import MODULUS
from irsjax.studies.sweep.study import RESERVED
from irsjax.studies.sweep.table import OCCASIONAL, SweepTable

Columns = Mapping[str, Callable[[Mapping[str, Any]], Any]]


class _Row(dict):
    """A row's axes and columns by name. Any other name is a field of its scenario or site."""

    def __init__(self, grid: Grid, values: Mapping[str, Any]) -> None:
        self._grid = grid
        tied = {part: values[axis.name] for axis in grid.axes for part in axis.name.split("+")}
        super().__init__({**values, **tied})

    get = Mapping.get  # type: ignore[assignment]  # A dict's own never asks `__missing__`.

    def __missing__(self, name: str) -> Any:
        varied = (part for x in self._grid.axes if x.targets for part in x.name.split("+"))
        with warnings.catch_warnings(action="ignore"):
            point: Source = self._grid.source.replace(**{part: self[part] for part in varied})
        try:
            return math.prod(point.irs_shape) if name == COUNT else point.get(name)
        except ValueError:
            known = ", ".join(self)
            raise KeyError(
                f"a row has no {name!r}; it has {known} and its source's fields"
            ) from None


def check_columns(columns: Columns, grid: Grid, extras: Collection[str], scheme: str) -> None:
    """Try each function on a made-up row, so that a slip does not cost the whole sweep."""
    if not isinstance(columns, Mapping) or not all(map(callable, columns.values())):
        raise ValueError(f"columns must map names to functions of a row, got {show(columns)}")
    # A table keeps the modulus only where it shows gain.
    blank = SweepTable({}, np.empty(0), {"columns": [x for x in extras if x != MODULUS]})
    values = {axis.name: axis.values[0] for axis in grid.axes}
    values |= dict.fromkeys(blank.columns, np.float64(1))
    row = _Row(grid, values | {"scheme": scheme, "status": "ok", "channel": "", "rule": ""})
    for name, function in columns.items():
        if check_name("column", name) in (*row, *RESERVED, *OCCASIONAL):
            raise ValueError(f"the table has its own {name!r}; give the column another name")
        try:
            row[name] = _value(function, row)
        except (LookupError, TypeError) as error:
            raise ValueError(
                f"column {name!r}: {error.args[0] if error.args else error}"
            ) from error


def with_columns(table: SweepTable, grid: Grid, columns: Columns) -> SweepTable:
    """The table with those columns. Each function also sees the ones before it."""
    stored = {name: table[name] for name in table.columns}
    found = np.empty((*table.shape, len(columns)))
    for index in np.ndindex(table.shape):
        steps = {name: x[step] for (name, x), step in zip(table.axes.items(), index, strict=True)}
        row = _Row(grid, steps | {name: x[index] for name, x in stored.items()})
        for number, (name, function) in enumerate(columns.items()):
            found[(*index, number)] = row[name] = _value(function, row)
    for number, name in enumerate(columns):
        if np.isnan(found[..., number]).all():
            message = f"the column {name!r} is NaN in every row; check its function"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return table.extended(list(columns), found)


def _value(function: Callable[[Any], Any], row: _Row) -> np.float64:
    """NaN where its arithmetic fails, as the logarithm of a rate of 0 does."""
    try:
        with np.errstate(all="ignore"):
            value = function(row)
    except (ArithmeticError, ValueError):
        return np.float64(np.nan)
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"it must return one real number, got {show(value)}")
    return np.float64(np.asarray(value).item())
