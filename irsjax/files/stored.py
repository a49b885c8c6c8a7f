"""What every array container reports about its variables before any of them is loaded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# One entry for each axis. Whole numbers are in range and not negative.
Index = tuple[int | slice, ...]

MAX_VARIABLES = 10_000


class Stored(NamedTuple):
    """A numeric array in a file, with its shape as the program that saved it shows it."""

    shape: tuple[int, ...]
    load: Callable[[Index], np.ndarray]
    reads_part: bool = False  # Whether `load` reads only the entries that it returns.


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


def matlab_class(name: str) -> str:
    """The phrase for a MATLAB variable that is not a full numeric array."""
    advice = {"cell": ", to be joined with cat", "sparse": ", to be converted with full"}
    return f"a MATLAB {name} array{advice.get(name, '')}"
