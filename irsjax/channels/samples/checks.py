"""Refusals of, and doubts about, the arrays that are given as channel samples."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.samples import axes as sample_axes
from irsjax.channels.samples.axes import AXES, FULL_AXES, Layout, Shape


def why_real(values: np.ndarray) -> str:
    """The likely reason why a link is real, and its cure."""
    low, high = values.min(), values.max()
    if high < -10 or (low > 10 and high < 300):
        return "they look like dB; convert each to 10**(gain_db/20) * exp(1j*phase)"
    if low >= 0:
        return "they look like magnitudes or powers, and a design needs the phases too"
    return (
        "the imaginary parts were probably dropped or kept apart; in a file, join them with "
        "complex(RE,IM) or the axis part"
    )


def warn_of_hidden_users(shapes: dict[str, Shape], layout: Layout, cure: str) -> None:
    """Warn where a cascade that was read as (S, N, M, 1) fits (S, U, N, 1) just as well."""
    if len(shapes.get("cascaded", ())) != 4 or "user" in layout["cascaded"]:
        return
    users = {name: sample_axes.user_readings(name, shape) for name, shape in shapes.items()}
    if min(shapes["cascaded"][1:3]) > 1 and sample_axes.layouts(shapes, users):
        warnings.warn(
            f"cascaded has shape {shapes['cascaded']}, and is read as (sample, element, antenna); "
            f"for users of one antenna, {cure}",
            stacklevel=4,
        )


def as_numeric(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as an array of real or complex numbers."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or drop those samples")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of concrete numbers") from error
    if array.dtype.kind not in "iufc":
        hint = "; read_channels reads files" if array.dtype.kind == "U" else ""
        raise ValueError(f"{name} must hold real or complex numbers, not {array.dtype}{hint}")
    return array


def only_layout(shapes: dict[str, Shape], has_users: bool) -> Layout:
    """The one reading of arrays that are in canonical order."""
    sample_axes.check_variables(shapes)
    for name, shape in shapes.items():
        sample_axes.check_entries(name, shape)
    plain = {name: sample_axes.canonical_readings(name, shape) for name, shape in shapes.items()}
    users = {name: sample_axes.user_readings(name, shape) for name, shape in shapes.items()}
    found = sample_axes.layouts(shapes, users) if has_users else []
    found = found or sample_axes.fitting_layouts(shapes, plain, users, shapes)
    if not found:
        expected = "; ".join(
            f"{name} has shape {shape} for ({', '.join(AXES[name])})"
            for name, shape in shapes.items()
        )
        raise ValueError(f"the channel sizes do not match: {expected}")
    for name, shape in shapes.items():
        sizes = [sample_axes.axis_sizes(name, shape, one[name]) for one in found]
        axes = FULL_AXES[name] if any(one.get("user", 1) > 1 for one in sizes) else AXES[name]
        full = {tuple(one[axis] for axis in axes) for one in sizes}
        if len(full) > 1:
            raise ValueError(
                f"{name} has the ambiguous shape {shape}: reshape it to "
                f"{' or '.join(map(str, sorted(full)))}, for ({', '.join(axes)})"
            )
    sample_axes.check_limits(shapes, found[0])
    warn_of_hidden_users(shapes, found[0], "add a direct of (sample, user, 1), or use irs_user")
    return found[0]
