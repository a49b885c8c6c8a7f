"""Refusals that say what a channel file holds and which flags would read it."""

import itertools
import math
import re
from collections.abc import Mapping

from irsjax.channels import sample_axes
from irsjax.channels.sample_axes import AXES, Layout, Shape
from irsjax.files.specs import Spec
from irsjax.files.stored import Contents, Stored
from irsjax.files.text import show_path

_MOST_LISTED = 12
_MOST_TRIED = 5
_MOST_CHOICES = 3
_ROLES = [
    ("bs_irs", "irs_user", "direct"),
    ("cascaded", "direct"),
    ("bs_irs", "irs_user"),
    ("cascaded",),
]


def base_name(name: str) -> str:
    """A variable's name without its struct or group."""
    return re.split(r"[./]", name)[-1]


def listing(path: str, contents: Contents) -> str:
    """Say which variables a file holds, largest first."""
    names = sorted(contents, key=lambda name: -_size(contents[name]))
    parts = [
        f"{show_path(name[:80])} {entry.shape if isinstance(entry, Stored) else f'({entry})'}"
        for name in names[:_MOST_LISTED]
        for entry in [contents[name]]
    ]
    if len(names) > _MOST_LISTED:
        parts.append(f"and {len(names) - _MOST_LISTED} more")
    return f"{show_path(path)} holds {', '.join(parts) or 'no variables'}"


def example_flags(contents: Contents) -> str:
    """Flags that would read some of a file's arrays, or "" if it has none."""
    arrays = {n: e.shape for n, e in contents.items() if isinstance(e, Stored) and _size(e) > 1}
    names = sorted(arrays, key=lambda name: -math.prod(arrays[name]))[:_MOST_TRIED]
    if not names:
        return ""
    by_name = {base_name(name).lower(): name for name in arrays if base_name(name).lower() in AXES}
    links = {"bs_irs", "irs_user"}
    if "cascaded" in by_name:
        by_name = {role: name for role, name in by_name.items() if role not in links}
    attempts = [by_name] if "cascaded" in by_name or links <= set(by_name) else []
    for roles in _ROLES:
        picks = itertools.permutations(names, len(roles))
        attempts += [dict(zip(roles, pick, strict=True)) for pick in picks if names[0] in pick]
    for attempt in attempts:
        specs = {role: Spec(role, name=name) for role, name in attempt.items()}
        shapes = {role: arrays[name] for role, name in attempt.items()}
        if found := _in_any_order(shapes):
            return _flags(specs, shapes, _likeliest(shapes, found)[0])
    return _sliced_flag(Spec("cascaded", name=names[0]), arrays[names[0]])


def layout_problem(
    specs: Mapping[str, Spec], shapes: Mapping[str, Shape], found: list[Layout]
) -> str:
    """Explain why the arrays fit no layout, or the several in `found`."""
    if found:
        return f"the axes are ambiguous; say which is which, as in {_choices(specs, shapes, found)}"
    for name, shape in shapes.items():
        if not sample_axes.readings(AXES[name], shape):
            example = "" if specs[name].subscript else f", as in {_sliced_flag(specs[name], shape)}"
            return (
                f"{name} has too many axes in shape {shape}; pick one entry of each extra axis "
                f"and give the true order of the rest{example}"
            )
    sizes = ", ".join(
        f"{name} is {shape} for ({', '.join(specs[name].axes or AXES[name])})"
        for name, shape in shapes.items()
    )
    if others := _in_any_order(shapes):
        return f"the sizes do not match: {sizes}; they would with {_choices(specs, shapes, others)}"
    return f"the sizes do not match in any order of the axes: {sizes}"


def _sliced_flag(spec: Spec, shape: Shape) -> str:
    """A flag for an array with too many axes, which keeps the longest of them."""
    longest = sorted(range(len(shape)), key=lambda position: -shape[position])
    kept = dict(zip(longest, AXES[spec.variable], strict=False))
    subscript = ",".join(":" if position in kept else "0" for position in range(len(shape)))
    return spec._replace(subscript=subscript, axes=tuple(kept[p] for p in sorted(kept))).flag()


def _size(entry: Stored | str) -> int:
    return math.prod(entry.shape) if isinstance(entry, Stored) else 0


def _in_any_order(shapes: Mapping[str, Shape]) -> list[Layout]:
    options = {name: sample_axes.free_readings(name, shape) for name, shape in shapes.items()}
    return sample_axes.layouts(shapes, options)


def _likeliest(shapes: Mapping[str, Shape], found: list[Layout]) -> list[Layout]:
    """Most files have more samples than elements, and more elements than antennas."""

    def key(layout: Layout) -> tuple[int, int]:
        name = "cascaded" if "cascaded" in layout else "irs_user"
        sizes = sample_axes.axis_sizes(name, shapes[name], layout[name])
        return -sizes["sample"], -sizes["element"]

    return sorted(found, key=key)


def _choices(specs: Mapping[str, Spec], shapes: Mapping[str, Shape], found: list[Layout]) -> str:
    shown = [_flags(specs, shapes, one) for one in _likeliest(shapes, found)[:_MOST_CHOICES]]
    return " or ".join(shown + ["another order"] * (len(found) > _MOST_CHOICES))


def _flags(specs: Mapping[str, Spec], shapes: Mapping[str, Shape], layout: Layout) -> str:
    flags = []
    for name, reading in layout.items():
        axes = tuple(a for a, length in zip(reading, shapes[name], strict=True) if a and length > 1)
        flags.append(specs[name]._replace(axes=axes).flag())
    return " ".join(flags)
