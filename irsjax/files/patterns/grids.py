"""A grid of numbers in text, as programs, spreadsheets and people write it."""

import re

import numpy as np

from irsjax.files.delimited import grid_rows, is_missing, number
from irsjax.files.quantities import parse_number
from irsjax.numerics.checks import show

_DEGREES = re.compile(r"(.*?)\s*(?:°|deg|degrees?)", re.IGNORECASE)


def parse_grid(text: str) -> tuple[np.ndarray, bool]:
    """The rows and columns of a CSV or spaced table, and whether its cells are marked as degrees.

    Comments, code fences, empty rows and the lines of words above the numbers are passed over.
    """
    rows: list[list[complex]] = []
    marks = set()
    for line, cells, words in grid_rows(text, thousands=False):
        last = max((column for column, word in enumerate(words) if word), default=0)
        in_degrees = [_DEGREES.fullmatch(word) for word in words[: last + 1]]
        row = [_angle(m[1] if m else word) for word, m in zip(words, in_degrees, strict=False)]
        # A rule of dashes may underline a title, but n/a stands for a value.
        is_lost = is_missing(words[0].strip("-"))
        if not rows and all(value is None for value in row) and not is_lost:
            continue
        for column, value in enumerate(row):
            if value is None or not np.isfinite(value):
                raise ValueError(
                    f"line {line}, column {column + 1} must be a finite number, got "
                    f"{show(cells[column])}; save the values alone, without labels"
                )
            if value:
                marks.add(bool(in_degrees[column]))
        if rows and len(row) != len(rows[0]):
            raise ValueError(f"line {line} has {len(row)} values, and the first {len(rows[0])}")
        rows.append([value or 0 for value in row])
    if not rows:
        raise ValueError("it holds no numbers" if text.strip() else "it is empty")
    if len(marks) > 1:
        raise ValueError("only some of its values are marked as degrees; mark all or none")
    return np.array(rows), True in marks


def _angle(word: str) -> complex | None:
    """A number, or a multiple of π."""
    try:
        return parse_number("", word.removesuffix("rad"))
    except ValueError:
        return number(word)
