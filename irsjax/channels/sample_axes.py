"""Which axis of a channel array is which, worked out from shapes alone.

A *reading* of an array names each of its axes. An axis that the reading leaves out has length 1,
and None marks an axis of length 1 that means nothing.
"""

import itertools
import math
from collections.abc import Collection, Mapping

from irsjax.numerics import limits

Shape = tuple[int, ...]
Reading = tuple[str | None, ...]
Layout = dict[str, Reading]

AXES = {
    "cascaded": ("sample", "element", "antenna"),
    "bs_irs": ("sample", "element", "antenna"),
    "irs_user": ("sample", "element"),
    "direct": ("sample", "antenna"),
    "interferer_cascaded": ("sample", "interferer", "element", "antenna"),
    "interferer_direct": ("sample", "interferer", "antenna"),
}
_LIMITS = {
    "element": limits.MAX_ELEMENTS,
    "antenna": limits.MAX_ANTENNAS,
    "interferer": limits.MAX_INTERFERERS,
}


def is_absent(variable: str, shape: Shape) -> bool:
    """Whether an array stands for no array: MATLAB's [], or zero interferers."""
    if variable.startswith("interferer") and shape[1:2] == (0,):
        return True
    return variable.endswith("direct") and shape == (0, 0)


def check_variables(given: Collection[str]) -> None:
    """Require the serving cascade in exactly one of its two forms."""
    links = [name for name in ("bs_irs", "irs_user") if name in given]
    if "cascaded" in given and links:
        raise ValueError(f"give cascaded, or bs_irs and irs_user, but not cascaded and {links[0]}")
    if "cascaded" not in given and len(links) < 2:
        found = f", not {links[0]} alone" if links else ""
        raise ValueError(f"the channels need cascaded, or both bs_irs and irs_user{found}")


def check_entries(name: str, shape: Shape) -> None:
    """Refuse an array that is empty or too large to hold."""
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; every axis needs a length above 0")
    if math.prod(shape) > limits.MAX_DATA_ENTRIES:
        raise ValueError(
            f"{name} has shape {shape}, past the limit of {limits.MAX_DATA_ENTRIES:,} entries "
            "in one array; use fewer samples"
        )


def check_limits(shapes: Mapping[str, Shape], layout: Layout) -> None:
    """Refuse sizes past a limit, including that of a cascade which is yet to be multiplied out."""
    sizes = {name: axis_sizes(name, shapes[name], layout[name]) for name in layout}
    for name, lengths in sizes.items():
        for axis, length in lengths.items():
            if length > _LIMITS.get(axis, length):
                raise ValueError(
                    f"{name} has {length:,} {axis}s, past the limit of {_LIMITS[axis]:,}; "
                    f"check the order of the axes of its shape {shapes[name]}"
                )
    if "bs_irs" in sizes:
        product = sizes["bs_irs"] | sizes["irs_user"]
        check_entries("the cascade of bs_irs and irs_user", tuple(product.values()))


def axis_sizes(variable: str, shape: Shape, reading: Reading) -> dict[str, int]:
    """The length of each canonical axis, in canonical order."""
    named = dict(zip(reading, shape, strict=True))
    return {axis: named.get(axis, 1) for axis in AXES[variable]}


def readings(variable: str, shape: Shape, *, any_order: bool = False) -> list[Reading]:
    """Every way to name the axes that are longer than 1, by default in canonical order only."""
    long = [position for position, length in enumerate(shape) if length != 1]
    choose = itertools.permutations if any_order else itertools.combinations
    found = []
    for names in choose(AXES[variable], len(long)):
        named = dict(zip(long, names, strict=True))
        found.append(tuple(named.get(position) for position in range(len(shape))))
    return found


def canonical_readings(variable: str, shape: Shape) -> list[Reading]:
    """The readings of an array that is in canonical order, but may lack axes of length 1."""
    axes = AXES[variable]
    is_vector = len(shape) == 2 and 1 in shape  # MATLAB has no 1-D arrays.
    if len(shape) >= len(axes) and not is_vector:
        extra = shape[len(axes) :]
        return [axes + (None,) * len(extra)] if math.prod(extra) == 1 else []
    return _with_elements(variable, shape, readings(variable, shape))


def free_readings(variable: str, shape: Shape) -> list[Reading]:
    """The readings of an array whose axes may be in any order."""
    return _with_elements(variable, shape, readings(variable, shape, any_order=True))


def layouts(shapes: Mapping[str, Shape], options: Mapping[str, list[Reading]]) -> list[Layout]:
    """The choices of one reading for each variable under which all sizes agree."""
    partial: list[tuple[Layout, dict[str, int]]] = [({}, {})]
    for name, shape in shapes.items():
        partial = [
            (layout | {name: reading}, known | sizes)
            for layout, known in partial
            for reading in options[name]
            for sizes in [_shared_sizes(name, shape, reading)]
            if all(known.get(axis, length) == length for axis, length in sizes.items())
        ]
    # A surface of one element is read only where nothing else fits.
    surfaces = [layout for layout, known in partial if known["element"] > 1]
    return surfaces or [layout for layout, _ in partial]


def canonical_layouts(shapes: Mapping[str, Shape]) -> list[Layout]:
    """The layouts that fit arrays in canonical order. Arrays with every axis are taken as given."""
    options = {name: canonical_readings(name, shape) for name, shape in shapes.items()}
    return fitting_layouts(shapes, options, shapes)


def fitting_layouts(
    shapes: Mapping[str, Shape], options: Mapping[str, list[Reading]], canonical: Collection[str]
) -> list[Layout]:
    """As `layouts`, but a vector among the `canonical` arrays is turned only if it must be."""
    literal = dict(options)
    for name in canonical:
        if len(shapes[name]) == len(AXES[name]):
            literal[name] = [AXES[name]]
    return layouts(shapes, literal) or layouts(shapes, options)


def _with_elements(variable: str, shape: Shape, found: list[Reading]) -> list[Reading]:
    """The element axis is never among those that were dropped."""
    if "element" in AXES[variable] and min(shape, default=1) > 1:
        return [reading for reading in found if "element" in reading]
    return found


def _shared_sizes(variable: str, shape: Shape, reading: Reading) -> dict[str, int]:
    sizes = axis_sizes(variable, shape, reading)
    if variable == "bs_irs" and sizes["sample"] == 1:
        del sizes["sample"]  # Fixed across samples.
    if variable.startswith("interferer"):
        sizes["interferer antenna"] = sizes.pop("antenna")
    return sizes
