"""A grid of numbers in text, as programs, spreadsheets and people write it."""

import csv
import re
import unicodedata

import numpy as np

from irsjax.files.quantities import join_units, parse_quantity
from irsjax.numerics.checks import show

# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|#|[A-Z/0]+[!?])|##+ |%|```|sep=)')
_DEGREES = re.compile(r"(.*?)\s*(?:°|deg|degrees?)", re.IGNORECASE)


def parse_grid(text: str) -> tuple[np.ndarray, bool]:
    """The rows and columns of a CSV or spaced table, and whether its cells are marked as degrees.

    Comments, code fences, empty rows and the lines of words above the numbers are passed over.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-")
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    }
    last = next(reversed(lines.values()), "").strip()
    separator = next((mark for mark in ";\t," if mark in last), None)
    if separator == "\t" and re.search(r",\s", last):
        separator = ","
    rows: list[list[complex]] = []
    marks = set()
    for number, line in lines.items():
        cells = _cells(line, separator, number)
        in_degrees = [_DEGREES.fullmatch(cell) for cell in cells]
        row = [_number(m[1] if m else cell) for cell, m in zip(cells, in_degrees, strict=True)]
        if not rows and all(value is None for value in row):
            continue
        for column, value in enumerate(row):
            if value is None or not np.isfinite(value):
                raise ValueError(
                    f"line {number}, column {column + 1} must be a finite number, got "
                    f"{show(cells[column])}; save the values alone, without labels"
                )
            if value:
                marks.add(bool(in_degrees[column]))
        if rows and len(row) != len(rows[0]):
            raise ValueError(f"line {number} has {len(row)} values, and the first {len(rows[0])}")
        rows.append([value or 0 for value in row])
    if not rows:
        raise ValueError("it holds no numbers" if text.strip() else "it is empty")
    if len(marks) > 1:
        raise ValueError("only some of its values are marked as degrees; mark all or none")
    return np.array(rows), True in marks


def _cells(line: str, separator: str | None, number: int) -> list[str]:
    if separator is None:
        return [word.strip('"') for word in join_units(line).split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise ValueError(f"line {number} is not a row of numbers") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    # A comma inside a cell is no separator, so it is a decimal comma.
    word = cell.replace(",", ".")
    if len(word) > 400 or "_" in word:
        return None
    try:
        if re.fullmatch(r"\(?[^()]*[\d.][ij]\)?", word):
            return complex(re.sub(r"\s*([-+])\s*", r"\1", word).replace("i", "j"))
        return parse_quantity("", word.removesuffix("rad"), "no unit")
    except ValueError:
        return None
