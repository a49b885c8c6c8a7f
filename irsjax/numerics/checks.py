"""Checks on arguments. Each raises a one-line ValueError that says what is allowed."""

import contextlib
import difflib
import math
import numbers
import re
import reprlib
from collections.abc import Collection, Iterator
from typing import TypeGuard

import jax
import numpy as np

# The last word of a name may be its unit, and any other unit there names the same quantity.
_UNIT = re.compile(r"[cmk]?m|db[mwi]?|m?w|[kmg]?hz|de?g|degrees|rad|radians|wavelengths")
# The field's usual symbols, and the names that each may stand for, of which the first known counts.
_SYMBOLS = {
    "n": ("num_elements", "irs_shape"),
    "num_elements": ("irs_shape",),
    "m": ("bs_shape",),
    "k": ("rician", "rician_irs_user"),
    "t": ("coherence_symbols",),
    "p": ("power_dbm",),
    **dict.fromkeys(("tau", "τ"), ("pilots",)),
    **dict.fromkeys(("rho", "ρ"), ("success_probability",)),
}


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def show(value: object) -> str:
    """A short, one-line rendering of a user's value."""
    return " ".join(reprlib.repr(value.tolist() if hasattr(value, "tolist") else value).split())


def name_of(function: object) -> str:
    """A user's function, for a message."""
    return show(getattr(function, "__name__", type(function).__name__))


@contextlib.contextmanager
def own_code(who: str) -> Iterator[None]:
    """Around a call of the user's function: say what to change if it cannot be traced."""
    of_tracing = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
    try:
        yield
    except (*of_tracing, ValueError) as error:
        # NumPy wraps JAX's error in its own, when a traced value is written into one of its arrays.
        cause = error if isinstance(error, of_tracing) else error.__cause__
        if not isinstance(cause, of_tracing):
            raise
        raise ValueError(
            f"{who} must work under jax.jit: use jax.numpy in place of NumPy and math, and "
            f"jnp.where in place of if ({type(cause).__name__})"
        ) from error


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, else name the one that was meant."""
    if isinstance(value, str) and value in choices:
        return value
    hint = f" (did you mean {meant!r}?)" if (meant := respelled(str(value), choices)) else ""
    raise ValueError(f"unknown {name} {show(value)}{hint}; allowed: {', '.join(choices)}")


def respelled(given: str, names: Collection[str]) -> str | None:
    """The name of which `given` is a misspelling or a start, word for word, if there is just one.

    A name that only looks alike may be another quantity, as spacing_m is beside size_m. A
    symbol, such as N, stands for its field.
    """
    if meant := [name for name in _SYMBOLS.get(given.lower(), ()) if name in names]:
        return meant[0]

    def split(name: str) -> tuple[list[str], bool]:
        """Its words without a unit, and whether it has one."""
        words = [word for word in re.findall(r"[^\W_]+", name[:100].lower()) if word != "vs"]
        has_unit = len(words) > 1 and bool(_UNIT.fullmatch(words[-1]))
        return words[: len(words) - has_unit], has_unit

    def alike(word: str, other: str) -> bool:
        close = difflib.SequenceMatcher(None, word, other).ratio() >= 0.75
        return other.startswith(word) or (close and word[0] == other[0])

    (ours, measured), joined = split(given), re.sub(r"[\W_]", "", given.lower())
    ranks: dict[int, list[str]] = {}
    for name in names:
        words, has_unit = split(name)
        start = 0 < len(ours) <= len(words) and all(map(alike, ours, words))
        start &= has_unit or not measured
        fits = [joined == name.lower().replace("_", ""), ours == words]
        fits += [start and len(ours) == len(words), start]
        if any(fits):
            ranks.setdefault(fits.index(True), []).append(name)
    best = ranks[min(ranks)] if ranks else []
    return best[0] if len(best) == 1 else None


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number in [low, high]."""
    if not (_is_real(value) and low <= value <= high and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {low:,} to {high:,}, got {show(value)}"
        )
    return int(value)


def check_index(name: str, index: object, count: int) -> None:
    """Refuse a concrete index that is not among `count` items, where JAX would take the nearest.

    As in Python, a negative one counts from the end. It may also be an array, a mask or a slice.
    """
    if isinstance(index, slice) or is_traced(index):
        return
    values = np.asarray(index)
    is_mask = values.dtype == bool and values.shape == (count,)
    if not (
        is_mask or (values.dtype.kind in "iu" and np.all((values >= -count) & (values < count)))
    ):
        raise ValueError(
            f"{name} must be a whole number from 0 to {count - 1:,}, got {show(index)}"
        )


def check_number(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float if it is finite and in [low, high]."""
    if not (_is_real(value) and low <= value <= high and math.isfinite(value)):
        raise ValueError(
            f"{name} must be a finite number in [{low:g}, {high:g}], got {show(value)}"
        )
    return float(value)


def _is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
