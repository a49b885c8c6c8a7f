"""The text that says where a channel variable is: `FILE:conj(NAME[SLICE]):AXES`."""

import re
import shlex
from typing import NamedTuple

from irsjax.channels.sample_axes import AXES, Reading, Shape
from irsjax.files.stored import Index

SYNTAX = "[FILE:]NAME[SLICE][:AXES]"

_SUFFIXES = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".hdf")
_AXIS_NAMES = {axis + end: axis for axis in AXES["interferer_cascaded"] for end in ("", "s")}
_NUMBER = r"(-?[0-9]{1,18})"
_SLICE = re.compile(f"{_NUMBER}?:{_NUMBER}?(?::{_NUMBER}?)?")


class Spec(NamedTuple):
    """A parsed spec. A part that was left out is empty."""

    variable: str
    file: str = ""
    name: str = ""
    subscript: str = ""
    conjugate: bool = False
    axes: tuple[str, ...] = ()

    def flag(self) -> str:
        """The flag that gives this spec, quoted for a shell."""
        array = f"{self.name}[{self.subscript}]" if self.subscript else self.name
        parts = (self.file, f"conj({array})" if self.conjugate else array, ",".join(self.axes))
        text = ":".join(part for part in parts if part)
        return f"--{self.variable}={shlex.quote(text) if text.isprintable() else repr(text)}"


def parse_spec(variable: str, text: str) -> Spec:
    """Parse from the right, so that the file's path may hold colons and brackets."""
    rest, axes = _split_axes(variable, text.strip())
    conjugate = rest.endswith(")") and "conj(" in rest
    if conjugate:
        before, _, inside = rest[:-1].rpartition("conj(")
        rest = before + inside
    index = ""
    if rest.endswith("]") and "[" in rest:
        rest, _, index = rest[:-1].rpartition("[")
    file, _, name = (rest, "", "") if rest.lower().endswith(_SUFFIXES) else rest.rpartition(":")
    if not text.strip() or set(name) & set("[]()'"):
        raise ValueError(
            f"--{variable}: cannot parse {text!r}; write {SYNTAX} with a 0-based slice in square "
            "brackets, as in 'site.mat:conj(H[:,0,0:50]):element,sample'"
        )
    spec = Spec(variable, file, name.strip(), "".join(index.split()), conjugate, axes)
    _items(spec)
    return spec


def resolve_index(spec: Spec, shape: Shape) -> tuple[Index, Shape]:
    """The index, with one entry for each stored axis, and the shape that it leaves."""
    items = _items(spec)
    gap = items.index(None) if None in items else len(items)
    given = [item for item in items if item is not None]
    given[gap:gap] = [slice(None)] * (len(shape) - len(given))
    # MATLAB drops trailing axes of length 1, but lets them be indexed.
    lengths = shape + (1,) * (len(given) - len(shape))
    index: list[int | slice] = []
    kept = []
    for position, (item, length) in enumerate(zip(given, lengths, strict=True)):
        if isinstance(item, slice):
            fits = length == 0 or bool(range(length)[item])
        else:
            fits = -length <= item < length
        if not fits:
            raise ValueError(
                f"{spec.flag()}: the slice picks nothing from axis {position} of shape {shape}; "
                "indices count from 0, and the end of a range is left out"
            )
        index.append(item if isinstance(item, slice) else item % length)
        if isinstance(item, slice):
            start, stop, step = item.indices(length)
            kept.append(max(0, -((start - stop) // step)))
    return tuple(index[: len(shape)]), tuple(kept)


def stated_reading(spec: Spec, shape: Shape) -> Reading:
    """Match `spec.axes` to a sliced shape. Axes of length 1 need not be named, nor exist."""
    count = len(spec.axes)
    if count == sum(length != 1 for length in shape):
        names = iter(spec.axes)
        return tuple(None if length == 1 else next(names) for length in shape)
    if all(length == 1 for length in shape[count:]):
        return (spec.axes + (None,) * len(shape))[: len(shape)]
    raise ValueError(
        f"{spec.flag()} names {count} of the axes of shape {shape}; name them all, or pick one "
        "entry of each other axis with a slice such as [:,0,:]"
    )


def _split_axes(variable: str, text: str) -> tuple[str, tuple[str, ...]]:
    rest, _, tail = text.rpartition(":")
    words = [word.strip().lower() for word in tail.split(",")]
    is_list = len(words) > 1 and re.fullmatch(r"[\w\s,]+", tail)
    if not is_list and words[0] not in _AXIS_NAMES:
        return text, ()
    axes = tuple(_AXIS_NAMES.get(word, word) for word in words)
    if not set(axes) <= set(AXES[variable]) or len(set(axes)) < len(axes):
        raise ValueError(
            f"--{variable}: the axes {tail!r} must come from {', '.join(AXES[variable])}, each "
            "at most once; pick one entry of any other axis with a slice such as [:,0,:]"
        )
    return rest, axes


def _items(spec: Spec) -> list[int | slice | None]:
    """The entries of the slice, with None for `...`."""
    items: list[int | slice | None] = []
    for word in spec.subscript.split(",") if spec.subscript else ():
        match = _SLICE.fullmatch(word)
        if match and int(match[3] or 1) != 0:
            items.append(slice(*(int(part) if part else None for part in match.groups())))
        elif re.fullmatch(_NUMBER, word):
            items.append(int(word))
        elif word == "..." and None not in items:
            items.append(None)
        else:
            raise ValueError(
                f"--{spec.variable}: cannot parse {word!r} in the slice; use a 0-based index, "
                "start:stop, start:stop:step, a colon, or one ..."
            )
    return items
