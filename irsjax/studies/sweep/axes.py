"""One axis of a sweep: which entries of which fields it sets, and to what."""

import difflib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.field_paths import ALIASES, COUNT, FieldPath, Index, shape_of_part, squarest
from irsjax.channels.fields import Choice, Counts, Field, Number
from irsjax.channels.scenario.source import FIELD_NAMES, FIELDS
from irsjax.channels.site.source import Site, field_of
from irsjax.numerics.checks import check_choice, is_traced, show
from irsjax.studies.sweep.parameters import check_name

AxisName = str | tuple[str, ...]  # several are tied together

_ON_A_SITE = {
    "irs_xy_m": "surfaces[0].position_m",
    "user_xy_m": "users[0].position_m",
    "bs_xy_m": "base_stations[0].position_m",
}
_NAMES = dict.fromkeys((*FIELD_NAMES, *ALIASES, *Site.schema))


def kind_of(target: FieldPath) -> type[Field]:
    """`Counts` or `Choice`, which are static, or else `Number`."""
    field = field_of(target.field)
    return next((kind for kind in (Counts, Choice) if isinstance(field, kind)), Number)


class Axis(NamedTuple):
    """A name, the parts of fields that it ties together, and one value for each step.

    One of the user's own parameters has no field.
    """

    name: str
    targets: tuple[FieldPath, ...]
    values: np.ndarray

    @property
    def static(self) -> bool:
        """Whether each value needs a program of its own."""
        return bool(self.targets) and kind_of(self.targets[0]).static

    @property
    def parts(self) -> list[tuple[str, Index]]:
        """Each target's field, and its part of that."""
        return [(target.field, target.part) for target in self.targets]

    @property
    def settings(self) -> np.ndarray:
        """What each step sets its targets to."""
        return np.array(list(map(squarest, self.values))) if self.name == COUNT else self.values


def axis_name(name: AxisName) -> str:
    """The one spelling of an axis: tied names joined by "+", with no spaces."""
    members = name if isinstance(name, tuple) else (name,)
    if not members or not all(isinstance(member, str) for member in members):
        raise ValueError(f"an axis is named by a field or a tuple of fields, got {show(name)}")
    return "".join("+".join(members).split()).replace("][", ",")


def targets_of(name: str) -> tuple[FieldPath, ...]:
    """The parts of fields behind an axis name."""
    texts = [text for member in name.split("+") for text in ALIASES.get(member, (member,))]
    targets = tuple(map(FieldPath.parse, texts))
    for target in targets:
        if target.key in ALIASES or not target.key.isidentifier():
            raise ValueError(
                f"cannot parse the axis {show(name)}; write a field, a part of one counted from 0 "
                "such as irs_xy_m[0], or several joined by +"
            )
        if target.group is None:
            check_choice("field to vary", target.key, _NAMES)
    return targets


def make_axis(entries: Mapping[str, np.ndarray], name: AxisName, values: ArrayLike) -> Axis:
    """An axis whose values fit a source's entries. Their range is checked with the whole grid."""
    name = axis_name(name)
    targets = targets_of(name)
    if len(set(map(kind_of, targets))) > 1:
        raise ValueError(f"{name} ties unlike fields; array sizes tie only with each other")
    array = _as_values(name, values, text=kind_of(targets[0]) is Choice)
    if counted := COUNT in name.split("+"):
        if name != COUNT or array.ndim != 1:
            raise ValueError(f"{COUNT} takes one number for each step, and ties with nothing")
        # Equal ratios, as from 16 to 256, come out whole only to rounding.
        array = np.where(np.isclose(array, array.round(), rtol=1e-9, atol=0), array.round(), array)
    for target in targets:
        if target.field not in entries:
            wanted = _ON_A_SITE.get(target.field, target.field)
            nearest = difflib.get_close_matches(wanted, list(entries), n=3, cutoff=0)
            raise ValueError(
                f"cannot vary {target.field}, which this scenario or site does not have; "
                f"the nearest are {', '.join(nearest)}"
            )
        if not counted:
            _check_fit(np.shape(entries[target.field]), name, target, array)
    if kind_of(targets[0]) is Counts:
        whole = (array >= 1) & (array < 2**31) & (array == np.round(array))
        if not whole.all():
            raise ValueError(f"{name} takes whole numbers from 1, got {array[~whole][0]:g}")
        array = array.astype(np.int64)
    return Axis(name, targets, array)


def parameter_axis(name: str, values: ArrayLike) -> Axis:
    """An axis of the user's own."""
    if check_name("parameter", name) in _NAMES:
        raise ValueError(f"the parameter {name} has a field's name; put it in vary, or rename it")
    array = _as_values(name, values, text=False)
    if array.ndim != 1:
        raise ValueError(f"the parameter {name} takes one number for each step")
    return Axis(name, (), array)


def _as_values(name: str, values: ArrayLike, text: bool) -> np.ndarray:
    if is_traced([values]):
        raise ValueError(f"{name} has traced values; use jax.vmap over design_phases instead")
    try:
        array = np.array(values)
    except ValueError:
        raise ValueError(f"{name} has values of unequal length: {show(values)}") from None
    if array.dtype.kind not in ("U" if text else "iuf") or array.ndim == 0 or array.size == 0:
        kind = "names" if text else "real numbers"
        raise ValueError(f"{name} needs a list of one or more {kind}, got {show(values)}")
    return array if text else array.astype(np.float64)


def _check_fit(whole: tuple[int, ...], name: str, target: FieldPath, values: np.ndarray) -> None:
    spacing = "spacing" in target.field
    whole = (2,) if spacing else whole
    part = shape_of_part(name, target, whole)
    per_bs = bool(whole) and target.field in FIELDS and FIELDS[target.field].per_bs
    several_bs = per_bs and not (target.part and isinstance(target.part[0], int))
    allowed = [part[1:], part] if several_bs or (spacing and part) else [part]
    if values.shape[1:] not in allowed:
        hint = ""
        if target.field in ("bs_shape", "irs_shape"):
            hint = f"; {target.field.replace('shape', 'side')} takes the side of a square array"
        elif values.ndim == 1:
            hint = f"; {target.field}[{'0,' * (len(whole) - 1)}0] takes one coordinate"
        raise ValueError(
            f"each value of {name} must be {' or '.join(map(_in_words, allowed))}, "
            f"got {show(values[0])}{hint if part else ''}"
        )


def _in_words(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"{shape[0]} pairs of numbers"
    return f"{shape[0]} numbers" if shape else "one number"


def labels(values: np.ndarray) -> list[str]:
    """Each of an axis's values as text: 0.3, 8x8 or (300, -20)."""
    if values.dtype.kind == "i" and values.ndim == 2:
        return [f"{rows}x{columns}" for rows, columns in values.tolist()]
    return [_label(value) for value in values.tolist()]


def _label(value: object) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_label, value))})"
    return value if isinstance(value, str) else f"{value:.12g}"
