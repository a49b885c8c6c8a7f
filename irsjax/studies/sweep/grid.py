"""Every combination of the axes' values. Points are built on demand, never all at once."""

import math
import warnings
from collections.abc import Mapping, Sized

import jax
import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels import pilot_fields
from irsjax.channels.source import Source
from irsjax.numerics.checks import is_traced, show
from irsjax.studies.sweep.axes import Axis, AxisName, labels, make_axis, parameter_axis

# Half of the dimensions that an array may have in NumPy 1.
MAX_AXES = 16
# Points times schemes. The figures of this many rows take about 1 GB.
MAX_ROWS = 2 * 10**7
# Each combination of array sizes is compiled apart.
MAX_GROUPS = 1024
# Points that are built and checked one by one, as a site's are. This many take minutes.
MAX_BUILT = 10**5
# Bounds the memory of the checks, even with a thousand BSs.
_CHECKED_AT_ONCE = 2**12


class Grid:
    """Points numbered by group, one for each combination of static values, and then within it."""

    def __init__(
        self,
        source: Source,
        vary: Mapping[AxisName, ArrayLike],
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if not isinstance(source, Source) or is_traced(source):
            raise ValueError(
                f"scenario must be a concrete Scenario or Site, got {type(source).__name__}"
            )
        if not isinstance(vary, Mapping) or len(vary) > MAX_AXES:
            raise ValueError(
                f"vary must map up to {MAX_AXES} fields to their values, such as "
                f"{{'noise_dbm': [-100, -90]}}, got {show(vary)}"
            )
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping) or len(vary) + len(parameters) > MAX_AXES:
            raise ValueError(
                f"parameters must map names to their values, for up to {MAX_AXES} axes in all, "
                f"got {show(parameters)}"
            )
        lengths = (
            len(values)
            for values in vary.values()
            if isinstance(values, Sized)
            and (isinstance(values, list | tuple | range) or np.ndim(values))
        )
        _check_rows(math.prod(lengths))
        self.source = source.replace()
        unset = [name for name in pilot_fields.NUMBERS if getattr(source, name, 0) is None]
        self._entries = self.source.variables() | dict.fromkeys(unset, np.zeros(()))
        named = [make_axis(self._entries, name, values) for name, values in vary.items()]
        # An axis may bring pilots to a source that lacks them.
        if new := {x.key: a.values[0] for a in named for x in a.targets if x.key in unset}:
            self.source = self.source.replace(**new)
        self.axes = [self._resolved(axis, axis.values.ndim > 1) for axis in named]
        self.axes += [parameter_axis(name, values) for name, values in parameters.items()]
        for axis in self.axes:
            for field, part in axis.parts:
                if "spacing" in field and (part or axis.values.ndim > 1):
                    self._entries[field] = np.broadcast_to(self._entries[field], 2)
        _check_disjoint(self._entries, [self._resolved(axis, False) for axis in named])
        self._static = [axis for axis in self.axes if axis.static]
        self._traced = [axis for axis in self.axes if not axis.static]
        self.num_groups = math.prod(_lengths(self._static))
        self.group_size = math.prod(_lengths(self._traced))

    def _resolved(self, axis: Axis, vectors: bool) -> Axis:
        paths = (path for target in axis.targets for path in self.source.targets(target, vectors))
        return axis._replace(targets=tuple(paths))

    def check(self, num_schemes: int) -> None:
        """Refuse a grid that is too large, or name the first point that is not valid.

        Each kind of warning is given once for all the points.
        """
        _check_rows(self.num_groups * self.group_size * num_schemes)
        if self.num_groups > MAX_GROUPS:
            raise ValueError(
                f"vary has {self.num_groups:,} array sizes, and each is compiled apart; "
                f"the limit is {MAX_GROUPS:,}"
            )
        count, size = self.num_groups * self.group_size, self.group_size
        slips: dict[type[Warning], list[str]] = {}
        for group, start in np.ndindex(self.num_groups, -(-size // _CHECKED_AT_ONCE)):
            points = np.arange(start * _CHECKED_AT_ONCE, min((start + 1) * _CHECKED_AT_ONCE, size))
            changes, point = self._changes(group, points), points[0]
            try:
                doubtful = np.flatnonzero(self.source.doubtful(changes, len(points)))
                # Of too many, one is enough to tell a wrong value from a source that is slow.
                for row in doubtful[: 1 if count > MAX_BUILT else None]:
                    point = points[row]
                    with warnings.catch_warnings(record=True, action="always") as caught:
                        self.source.replace(**{n: x[[row]].tolist()[0] for n, x in changes.items()})
                    for kind, text in {w.category: w.message for w in reversed(caught)}.items():
                        slips.setdefault(kind, []).append(f"{self.describe(group, point)}: {text}")
            except ValueError as error:
                raise ValueError(f"at {self.describe(group, point)}: {error}") from None
            if len(doubtful) and count > MAX_BUILT:
                raise ValueError(f"vary gives {count:,} sites; the limit is {MAX_BUILT:,}")
        for kind, texts in slips.items():
            message = f"at {len(texts):,} of {count:,} points, first {texts[0]}"
            warnings.warn(message, kind, stacklevel=4)

    def batch(self, group: int, points: np.ndarray) -> Source:
        """Some of a group's points, as one source with a leading axis."""
        return self.source.batch(self._changes(group, points), len(points))

    def parameters(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The user's own parameters at some of a group's points."""
        steps = zip(self._traced, _steps(self._traced, points), strict=True)
        return {axis.name: axis.values[step] for axis, step in steps if not axis.targets}

    def first(self, group: int) -> Source:
        """A group's first point."""
        return jax.tree.map(lambda leaf: leaf[0], self.batch(group, np.zeros(1, int)))

    def _changes(self, group: int, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each field that varies, with a row for each point."""
        fields: dict[str, np.ndarray] = {}
        for axes, numbers in ((self._static, np.full(len(points), group)), (self._traced, points)):
            for axis, steps in zip(axes, _steps(axes, numbers), strict=True):
                for field, index in axis.parts:
                    if field not in fields:
                        value = np.array(self._entries[field], object if axis.static else float)
                        fields[field] = np.repeat(value[None], len(points), axis=0)
                    part, values = fields[field][:, *index], axis.settings[steps]
                    part[...] = values if values.ndim == part.ndim else values[:, None]
        return fields

    def describe(self, group: int, point: int) -> str:
        """A point as `name=value, ...`."""
        steps = {
            axis.name: step
            for axes, number in ((self._static, group), (self._traced, point))
            for axis, step in zip(axes, _steps(axes, np.array([number])), strict=True)
        }
        named = (f"{a.name}={labels(a.values[steps[a.name]])[0]}" for a in self.axes)
        return " ".join(", ".join(named).split()) or "the only point"

    def arrange(self, results: np.ndarray) -> np.ndarray:
        """From (groups, points, ...) to the axes in the order given, then the rest."""
        inner = [*self._static, *self._traced]
        names = [axis.name for axis in inner]
        shaped = results.reshape(*_lengths(inner), *results.shape[2:])
        return np.moveaxis(shaped, [names.index(a.name) for a in self.axes], range(len(names)))


def _check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"vary and schemes give {rows:,} rows; the limit is {MAX_ROWS:,}, so split them"
        )


def _lengths(axes: list[Axis]) -> list[int]:
    return [len(axis.values) for axis in axes]


def _steps(axes: list[Axis], points: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.unravel_index(points, _lengths(axes)) if axes else ()


def _check_disjoint(entries: Mapping[str, np.ndarray], axes: list[Axis]) -> None:
    owners: dict[str, np.ndarray] = {}
    for number, axis in enumerate(axes):
        for field, index in axis.parts:
            owner = owners.setdefault(field, np.full(np.shape(entries[field]), -1))
            other = owner[index].max()
            if other == number:
                raise ValueError(f"the axis {axis.name} sets {field} twice; name it once")
            if other >= 0:
                raise ValueError(
                    f"the axes {axes[other].name} and {axis.name} both set {field}; "
                    "vary each entry on one axis only"
                )
            owner[index] = number
