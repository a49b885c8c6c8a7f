"""Every combination of the axes' values. Points are built on demand, never all at once."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from irsjax.channels.fields import DELTA_UNITS, FIELDS, SHAPE_LIMITS, as_shape
from irsjax.channels.scenario.source import STATIC_FIELDS, Scenario, invalid, unchecked
from irsjax.channels.site.source import GROUP_FIELDS, Site, refuse_idle
from irsjax.channels.source import Source
from irsjax.numerics.checks import check_choice, is_traced, show
from irsjax.studies.sweeps.axes import Axis, Target, labels, make_axis

MAX_AXES = 16
# Points times schemes. The figures of this many rows take about 1 GB.
MAX_ROWS = 2 * 10**7
# Each combination of array sizes is compiled apart.
MAX_GROUPS = 1024
# Each point of a site is built and checked apart.
MAX_SITES = 10**5
_LINKS_CHECKED_AT_ONCE = 2**16


class Grid:
    """Points numbered by group, one for each combination of static values, and then within it."""

    def __init__(self, source: Source, vary: Mapping[Any, Any]) -> None:
        if not isinstance(source, Source) or is_traced(source):
            raise ValueError(
                f"scenario must be a concrete Scenario or Site, got {type(source).__name__}"
            )
        if not isinstance(vary, Mapping) or len(vary) > MAX_AXES:
            raise ValueError(
                f"vary must map up to {MAX_AXES} fields to their values, such as "
                f"{{'noise_dbm': [-100, -90]}}, got {show(vary)}"
            )
        lengths = (
            len(values)
            for values in vary.values()
            if isinstance(values, list | tuple | range) or np.ndim(values)
        )
        _check_rows(math.prod(lengths))
        own: Any = source.replace()
        self.source = own
        self.is_site = isinstance(source, Site)
        self._entries = _site_entries(self.source) if self.is_site else dict(vars(self.source))
        self.axes = [make_axis(self._entries, name, values) for name, values in vary.items()]
        if self.is_site:
            self.axes = [_on_nodes(self.source, axis) for axis in self.axes]
        for axis in self.axes:
            for field, part in axis.targets:
                if "spacing" in field and (part or axis.values.ndim > 1):
                    self._entries[field] = np.broadcast_to(self._entries[field], 2)
        _check_disjoint(self._entries, self.axes)
        self._sites: list[list[Site]] = []
        self._static = [axis for axis in self.axes if axis.static]
        self._traced = [axis for axis in self.axes if not axis.static]
        self.num_groups = math.prod(_lengths(self._static))
        self.group_size = math.prod(_lengths(self._traced))

    def check(self, num_schemes: int) -> None:
        """Refuse a grid that is too large, or name the first point that is not valid."""
        _check_rows(self.num_groups * self.group_size * num_schemes)
        if self.num_groups > MAX_GROUPS:
            raise ValueError(
                f"vary has {self.num_groups:,} array sizes, and each is compiled apart; "
                f"the limit is {MAX_GROUPS:,}"
            )
        if self.is_site:
            self._make_sites()
            return
        step = _LINKS_CHECKED_AT_ONCE // len(self.source.bs_xy_m)
        for group in range(self.num_groups):
            for start in range(0, self.group_size, step):
                points, first = np.arange(start, min(start + step, self.group_size)), start
                try:
                    for first in points[invalid(self.batch(group, points))]:
                        Scenario(**vars(self._one(group, first)))
                except ValueError as error:
                    raise ValueError(f"at {self.describe(group, first)}: {error}") from None

    def _make_sites(self) -> None:
        """Build and check every point, and give one warning of each kind for them all."""
        if (count := self.num_groups * self.group_size) > MAX_SITES:
            raise ValueError(f"vary gives {count:,} sites; the limit is {MAX_SITES:,}")
        doubts: dict[type[Warning], list[str]] = {}
        for group in range(self.num_groups):
            self._sites.append([])
            for point in range(self.group_size):
                changes: dict[str, Any] = {}
                for axes, number in ((self._static, group), (self._traced, point)):
                    names = {target.field for axis in axes for target in axis.targets}
                    filled = self._filled(names, axes, np.array([number]))
                    changes |= {name: values.tolist()[0] for name, values in filled.items()}
                with warnings.catch_warnings(record=True, action="always") as caught:
                    try:
                        self._sites[group].append(self.source.replace(**changes))
                    except ValueError as error:
                        raise ValueError(f"at {self.describe(group, point)}: {error}") from None
                for kind, text in {w.category: w.message for w in reversed(caught)}.items():
                    doubts.setdefault(kind, []).append(f"{self.describe(group, point)}: {text}")
        for kind, texts in doubts.items():
            message = f"at {len(texts):,} of {count:,} points, first {texts[0]}"
            warnings.warn(message, kind, stacklevel=5)

    def batch(self, group: int, points: np.ndarray) -> Any:
        """Some of a group's points, as one unchecked source with a leading axis."""
        if self.is_site:
            sites = (self._sites[group][point] for point in points)
            return jax.tree.map(lambda *leaves: np.stack(leaves), *sites)
        static = self._filled(STATIC_FIELDS, self._static, np.array([group]))
        return unchecked(
            {
                **self._filled(FIELDS, self._traced, points),
                **{name: as_shape(name, static[name][0]) for name in SHAPE_LIMITS},
                "delta_units": check_choice("delta_units", static["delta_units"][0], DELTA_UNITS),
            }
        )

    def _one(self, group: int, point: int) -> Scenario:
        fields = vars(self.batch(group, np.array([point])))
        return unchecked(fields | {name: fields[name][0] for name in FIELDS})

    def _filled(self, names: Iterable[str], axes: list[Axis], points: np.ndarray) -> dict[str, Any]:
        fields = {}
        for name in names:
            value = np.array(
                self._entries[name], float if Target(name, ()).kind == "number" else object
            )
            fields[name] = np.repeat(value[None], len(points), axis=0)
        for axis, steps in zip(axes, _steps(axes, points), strict=True):
            for field, index in axis.targets:
                part, values = fields[field][:, *index], axis.values[steps]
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


def _site_entries(site: Site) -> dict[str, Any]:
    """The site's entries, and the names that set a field of every BS or every surface."""
    entries = site.entries()
    # A spacing may be varied in either unit, whichever the site states.
    for group in ("base_stations", "surfaces"):
        for index, array in enumerate(getattr(site, group)):
            pitch = array.pitch_m(site.wavelength_m)
            pitch = pitch[0] if pitch[0] == pitch[1] else pitch
            entries.setdefault(f"{group}[{index}].spacing_m", pitch)
            entries.setdefault(f"{group}[{index}].spacing_wavelengths", pitch / site.wavelength_m)
    for name, (group, field) in GROUP_FIELDS.items():
        entries[name] = entries.get(f"{group}[0].{field}")
    entries["power_dbm"] = np.array([bs.power_dbm for bs in site.base_stations])
    return {name: value for name, value in entries.items() if value is not None}


def _on_nodes(site: Site, axis: Axis) -> Axis:
    """The axis with each node's own entries for its targets, so that the nodes keep the rest."""
    targets: list[Target] = []
    for target in axis.targets:
        refuse_idle(target.field, site.paths is not None, f"varying {target.field}")
        if target.field not in GROUP_FIELDS or (
            target.field == "power_dbm" and axis.values.ndim > 1
        ):
            targets.append(target)
            continue
        group, field = GROUP_FIELDS[target.field]
        nodes, part = np.arange(len(getattr(site, group))), target.part
        if field == "power_dbm":
            nodes, part = np.ravel(nodes[part]), ()
        targets += [Target(f"{group}[{index}].{field}", part) for index in nodes]
    return axis._replace(targets=tuple(targets))


def _check_disjoint(entries: Mapping[str, Any], axes: list[Axis]) -> None:
    owners: dict[str, np.ndarray] = {}
    for number, axis in enumerate(axes):
        for field, index in axis.targets:
            # A site's powers have two names.
            if node := re.fullmatch(r"base_stations\[(\d+)\]\.power_dbm", field):
                field, index = "power_dbm", (int(node[1]),)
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
