"""What every array container reports about its variables before any of them is loaded."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from irsjax.files.text import show_path
from irsjax.numerics.limits import MAX_DATA_ENTRIES

# Entries for the first axes, so () takes all. Whole numbers are in range and not negative.
Index = tuple[int | slice, ...]

MAX_VARIABLES = 10_000
# The name of the one array in a .npy or text file.
NAMELESS = "array"

_MOST_LISTED = 12


class Stored(NamedTuple):
    """A numeric array in a file, with its shape as the program that saved it shows it."""

    shape: tuple[int, ...]
    load: Callable[[Index], np.ndarray]
    reads_part: bool = False  # Whether `load` reads only the entries that it returns.
    stacked: bool = False  # Whether its first axis is that of a container, or of a list of files.

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)


# For a variable that cannot be a channel, the value is a phrase that says what it is.
Contents = dict[str, Stored | str]


class UnreadableError(Exception):
    """The file cannot be used; the message completes "cannot read FILE: "."""


def damaged(detail: object) -> UnreadableError:
    """The refusal of a file that breaks its own format."""
    text = "".join(c if c.isprintable() else " " for c in str(detail)[:160])
    return UnreadableError(f"it is truncated or damaged ({text}); save or copy it again")


def check_count(count: int) -> None:
    """Stop listing a file that has more variables than any set of channels needs."""
    if count > MAX_VARIABLES:
        raise UnreadableError(
            f"it has more than {MAX_VARIABLES:,} variables; stack the samples into one array"
        )


def in_memory(array: np.ndarray) -> Stored:
    """An array that had to be parsed to be listed."""
    return Stored(array.shape, lambda index: np.array(array[index]))


def is_real(entry: Stored) -> bool:
    """Whether an array has a real type. One too large to load is taken to be complex."""
    loads = entry.size > 0 and (entry.reads_part or entry.size <= MAX_DATA_ENTRIES)
    return loads and not np.iscomplexobj(entry.load((0,) * len(entry.shape)))


def listing(path: str, contents: Contents) -> str:
    """Say which variables a file holds, largest first."""
    names = sorted(contents, key=lambda name: -getattr(contents[name], "size", 0))
    parts = [
        f"{show_path(name[:80])} {entry.shape if isinstance(entry, Stored) else f'({entry})'}"
        for name in names[:_MOST_LISTED]
        for entry in [contents[name]]
    ]
    if len(names) > _MOST_LISTED:
        parts.append(f"and {len(names) - _MOST_LISTED} more")
    return f"{show_path(path)} holds {', '.join(parts) or 'no variables'}"


def stack(
    grid: tuple[int, ...], entries: Sequence[Contents], labels: Sequence[str] = ()
) -> Contents:
    """Join the arrays of one name in the entries of a container, which are in row-major order.

    The container's axes come first, without those of length 1.
    """
    if len(entries) == 1:
        return entries[0]
    grid = tuple(length for length in grid if length != 1)
    contents: Contents = {}
    for name in dict.fromkeys(name for entry in entries for name in entry):
        found = [entry.get(name, "missing") for entry in entries]
        forms = [one.shape if isinstance(one, Stored) else one for one in found]
        odd = next((i for i, form in enumerate(forms) if form != forms[0]), None)
        if odd is not None:
            places = [labels[i] if labels else f"entry {i} (from 0)" for i in (0, odd)]
            contents[name] = (
                f"a list that does not stack, being {forms[0]} in {places[0]} but {forms[odd]} "
                f"in {places[1]}"
            )
        elif isinstance(first := found[0], Stored):
            load = functools.partial(_load_stack, grid, cast(list[Stored], found))
            in_parts = first.reads_part or first.size <= MAX_DATA_ENTRIES
            contents[name] = Stored(grid + first.shape, load, in_parts, stacked=True)
        else:
            contents[name] = first
    return contents


def _load_stack(grid: tuple[int, ...], entries: list[Stored], index: Index) -> np.ndarray:
    picks = np.arange(len(entries)).reshape(grid)[index[: len(grid)]]
    arrays = [entries[pick].load(index[len(grid) :]) for pick in np.ravel(picks)]
    return np.reshape(np.stack(arrays), np.shape(picks) + np.shape(arrays[0]))
