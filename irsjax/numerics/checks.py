"""Checks on arguments. Each raises a one-line ValueError that says what is allowed."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection
from typing import TypeGuard

import jax


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def show(value: object) -> str:
    """A short, one-line rendering of a user's value."""
    return " ".join(reprlib.repr(value.tolist() if hasattr(value, "tolist") else value).split())


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, else name the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"unknown {name} {show(value)}{hint}; allowed: {', '.join(choices)}")


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number in [low, high]."""
    if not (_is_real(value) and low <= value <= high and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {low:,} to {high:,}, got {show(value)}"
        )
    return int(value)


def check_number(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float if it is finite and in [low, high]."""
    if not (_is_real(value) and low <= value <= high and math.isfinite(value)):
        raise ValueError(
            f"{name} must be a finite number in [{low:g}, {high:g}], got {show(value)}"
        )
    return float(value)


def _is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
