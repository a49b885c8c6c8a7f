"""Which axis of a channel array is which, worked out from shapes alone.

A *reading* of an array names each of its axes. An axis that the reading leaves out has length 1,
and None marks an axis of length 1 that means nothing. Axes of one name are merged, as are `row`
and `column` into `element`.
"""

import itertools
import math
import warnings
from collections.abc import Collection, Mapping

from irsjax.numerics import limits

Shape = tuple[int, ...]
Reading = tuple[str | None, ...]
Layout = dict[str, Reading]
Options = Mapping[str, list[Reading]]

AXES = {
    "cascaded": ("sample", "element", "antenna"),
    "bs_irs": ("sample", "element", "antenna"),
    "irs_user": ("sample", "element"),
    "direct": ("sample", "antenna"),
    "interferer_cascaded": ("sample", "interferer", "element", "antenna"),
    "interferer_direct": ("sample", "interferer", "antenna"),
}
# The link from the BS to the surface is the same for every user.
FULL_AXES = {
    name: axes if name == "bs_irs" else ("sample", "user", *axes[1:]) for name, axes in AXES.items()
}
GRID = ("row", "column")
_LIMITS = {
    "element": limits.MAX_ELEMENTS,
    "antenna": limits.MAX_ANTENNAS,
    "interferer": limits.MAX_INTERFERERS,
}


def is_absent(variable: str, shape: Shape) -> bool:
    """Whether an array stands for no array: MATLAB's [], or zero interferers."""
    if variable.startswith("interferer") and (shape[1:2] == (0,) or has_no_interferers(shape)):
        return True
    return variable.endswith("direct") and shape == (0, 0)


def has_no_interferers(shape: Shape) -> bool:
    """Whether this is the shape of an interferers' link with a user axis, for K = 0."""
    return len(shape) > 3 and shape[2] == 0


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
    samples = max(lengths["sample"] for lengths in sizes.values())
    if "bs_irs" in sizes:
        product = sizes.pop("bs_irs") | sizes["irs_user"]
        sizes = {"the cascade of bs_irs and irs_user": product} | sizes
    for name, lengths in sizes.items():
        full = lengths | {"sample": samples}
        check_entries(name, tuple(n for axis, n in full.items() if axis != "user" or n > 1))


def axis_sizes(variable: str, shape: Shape, reading: Reading) -> dict[str, int]:
    """The length of each canonical axis, the user's included, in canonical order."""
    sizes = dict.fromkeys(FULL_AXES[variable], 1)
    for axis, length in zip(reading, shape, strict=True):
        if axis is not None and axis not in ("part", "subcarrier"):
            sizes["element" if axis in GRID else axis] *= length
    return sizes


def readings(axes: tuple[str, ...], shape: Shape, *, any_order: bool = False) -> list[Reading]:
    """Every way to name the axes that are longer than 1, by default in the order of `axes`.

    Where no axis has length 1, the element axis is never among those that were dropped.
    """
    long = [position for position, length in enumerate(shape) if length != 1]
    choose = itertools.permutations if any_order else itertools.combinations
    needs_elements = "element" in axes and min(shape, default=1) > 1
    found = []
    for names in choose(axes, len(long)):
        named = dict(zip(long, names, strict=True))
        if "element" in names or not needs_elements:
            found.append(tuple(named.get(position) for position in range(len(shape))))
    return found


def canonical_readings(variable: str, shape: Shape) -> list[Reading]:
    """The readings of an array that is in canonical order, but may lack axes of length 1."""
    axes = AXES[variable]
    is_vector = len(shape) == 2 and 1 in shape  # MATLAB has no 1-D arrays.
    if len(shape) >= len(axes) and not is_vector:
        extra = shape[len(axes) :]
        return [axes + (None,) * len(extra)] if math.prod(extra) == 1 else []
    return readings(axes, shape)


def user_readings(variable: str, shape: Shape, *, any_order: bool = False) -> list[Reading]:
    """The readings that have a user axis.

    Each has a sample axis too, or a wrong count of samples would pass for one of users.
    """
    axes = FULL_AXES[variable]
    if "user" not in axes:
        return []
    if not any_order:
        if len(shape) >= len(axes) and math.prod(shape[len(axes) :]) == 1:
            return [axes + (None,) * (len(shape) - len(axes))]
        if len(shape) < len(axes) and variable in ("cascaded", "irs_user"):
            return []  # It could as well be one user's, in another order.
    found = readings(axes, shape, any_order=any_order)
    return [reading for reading in found if {"sample", "user"} <= set(reading)]


def layouts(shapes: Mapping[str, Shape], options: Options, *, fixed: bool = False) -> list[Layout]:
    """The choices of one reading for each variable under which all sizes agree.

    With `fixed`, any link may have one sample beside links that vary. Otherwise only `bs_irs` may.
    """
    partial: list[tuple[Layout, dict[str, int]]] = [({}, {})]
    for name, shape in shapes.items():
        shared = [(one, _shared_sizes(name, shape, one, fixed)) for one in options[name]]
        partial = [
            (layout | {name: reading}, known | sizes)
            for layout, known in partial
            for reading, sizes in shared
            if all(known.get(axis, length) == length for axis, length in sizes.items())
        ]
    # A surface of one element is read only where nothing else fits.
    surfaces = [layout for layout, known in partial if known["element"] > 1]
    return surfaces or [layout for layout, _ in partial]


def fitting_layouts(
    shapes: Mapping[str, Shape], plain: Options, users: Options, canonical: Collection[str] = ()
) -> list[Layout]:
    """The simplest layouts that fit: fixed links, and then `users`, only where they must be.

    Likewise, a vector among the `canonical` arrays is turned only if it must be.
    """
    literal = dict(plain)
    for name in canonical:
        if len(shapes[name]) == len(AXES[name]):
            literal[name] = [AXES[name]]
    # An interferers' link that lacks its sample axis could as well have too few samples.
    sure = {
        name: [
            reading
            for reading in plain[name]
            if not name.startswith("interferer") or "sample" in reading or len(plain[name]) == 1
        ]
        for name in shapes
    }
    found = layouts(shapes, literal) or layouts(shapes, plain) or layouts(shapes, sure, fixed=True)
    # (S, 1, N, 1) is one user with N elements, and not one element with N antennas.
    shape = shapes["cascaded"] if "cascaded" in canonical else ()
    if found and not (len(shape) == 4 and shape[1] == 1 < shape[2]):
        return found
    both = {name: _distinct(shapes[name], sure[name] + users[name]) for name in shapes}
    return layouts(shapes, both) or layouts(shapes, both, fixed=True)


def _distinct(shape: Shape, found: list[Reading]) -> list[Reading]:
    """One of the readings that differ only in axes of length 1."""
    long = [position for position, length in enumerate(shape) if length != 1]
    return list({tuple(reading[p] for p in long): reading for reading in found[::-1]}.values())


def _shared_sizes(variable: str, shape: Shape, reading: Reading, fixed: bool) -> dict[str, int]:
    sizes = axis_sizes(variable, shape, reading)
    if (fixed or variable == "bs_irs") and sizes["sample"] == 1:
        del sizes["sample"]  # Fixed across samples.
    if variable.startswith("interferer"):
        sizes["interferer antenna"] = sizes.pop("antenna")
    return sizes


def only_layout(shapes: dict[str, Shape], has_users: bool) -> Layout:
    """The one reading of arrays that are in canonical order."""
    check_variables(shapes)
    for name, shape in shapes.items():
        check_entries(name, shape)
    plain = {name: canonical_readings(name, shape) for name, shape in shapes.items()}
    users = {name: user_readings(name, shape) for name, shape in shapes.items()}
    found = layouts(shapes, users) if has_users else []
    found = found or fitting_layouts(shapes, plain, users, shapes)
    if not found:
        expected = "; ".join(
            f"{name} has shape {shape} for ({', '.join(AXES[name])})"
            for name, shape in shapes.items()
        )
        raise ValueError(f"the channel sizes do not match: {expected}")
    for name, shape in shapes.items():
        sizes = [axis_sizes(name, shape, one[name]) for one in found]
        axes = FULL_AXES[name] if any(one.get("user", 1) > 1 for one in sizes) else AXES[name]
        full = {tuple(one[axis] for axis in axes) for one in sizes}
        if len(full) > 1:
            raise ValueError(
                f"{name} has the ambiguous shape {shape}: reshape it to "
                f"{' or '.join(map(str, sorted(full)))}, for ({', '.join(axes)})"
            )
    check_limits(shapes, found[0])
    warn_of_hidden_users(shapes, found[0], "add a direct of (sample, user, 1), or use irs_user")
    return found[0]


def warn_of_hidden_users(shapes: dict[str, Shape], layout: Layout, cure: str) -> None:
    """Warn where a cascade that was read as (S, N, M, 1) fits (S, U, N, 1) just as well."""
    if len(shapes.get("cascaded", ())) != 4 or "user" in layout["cascaded"]:
        return
    users = {name: user_readings(name, shape) for name, shape in shapes.items()}
    if min(shapes["cascaded"][1:3]) > 1 and layouts(shapes, users):
        warnings.warn(
            f"cascaded has shape {shapes['cascaded']}, and is read as (sample, element, antenna); "
            f"for users of one antenna, {cure}",
            stacklevel=4,
        )
