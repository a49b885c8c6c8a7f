"""A table of real or complex numbers in a CSV or text file."""

import re
from typing import NamedTuple

import numpy as np

from irsjax.files.containers.stored import UnreadableError
from irsjax.files.delimited import grid_rows, is_missing, number
from irsjax.numerics.checks import show

_STARTS_AS_NUMBER = re.compile(r"[-+(\[ ]*\.?[0-9]")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[complex | None]  # None for a cell that is no number


def parse_table(text: str) -> np.ndarray | None:
    """The numbers as (rows, columns), or None if the text has none.

    Titles, comments, column names, columns of text and a first column that counts the rows are
    left out. Anything else that is not a number is refused.
    """
    try:
        grid = grid_rows(text, thousands=True)
    except ValueError as error:
        raise UnreadableError(str(error)) from None
    rows = [_Row(row.line, row.cells, list(map(number, row.words))) for row in grid]
    width = max((_count(row) for row in rows), default=0)
    if not width:
        return None
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, width)), 0)
    first += _numbers_columns(rows[first:])
    names, rows = rows[first - 1].cells if first else [], rows[first:]
    columns = _columns(rows, names)
    for row in rows:
        for column in columns:
            if column >= len(row.cells) or row.numbers[column] is None:
                cell = "".join(row.cells[column : column + 1])
                raise UnreadableError(
                    f"line {row.line}, column {column + 1} {f'holds {show(cell)}' * bool(cell)}"
                    f"{'is empty' * (not cell)}; every row needs a number there, such as -1.5e-3, "
                    "1+2i or (1+2j)"
                )
    table = np.array([[row.numbers[column] for column in columns] for row in rows], complex)
    return table if table.imag.any() else table.real.copy()


def _count(row: _Row) -> int:
    return len(row.numbers) - row.numbers.count(None)


def _is_heading(row: _Row, width: int) -> bool:
    """Whether a row above the table is words, and not a row of it with a fault."""
    start = next((cell for cell in row.cells if cell), "")
    return (
        2 * _count(row) < width
        and not any(value.imag for value in row.numbers if value)
        and not _STARTS_AS_NUMBER.match(start)
        and not is_missing(start)
    )


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _is_whole(rows: list[_Row]) -> bool:
    return all(n is None or (not n.imag and n.real.is_integer()) for r in rows for n in r.numbers)


def _numbers_columns(rows: list[_Row]) -> bool:
    """Whether the first row only numbers the columns, as pandas' default names do."""
    cells = sorted((cell for cell in rows[0].cells if cell.isdecimal()), key=int)
    return len(cells) == _count(rows[0]) > 0 and _counts(cells) and not _is_whole(rows[1:])


def _columns(rows: list[_Row], names: list[str]) -> list[int]:
    """The columns of the table, in the order of their names where those are numbered."""
    kept: list[int] = []
    for column in range(max(len(row.cells) for row in rows)):
        filled = [row for row in rows if any(row.cells[column : column + 1])]
        is_data = any(
            row.numbers[column] is not None or _STARTS_AS_NUMBER.match(row.cells[column])
            for row in filled
        )
        named = any(names[column : column + 1]) and len(names) > 1
        inside = kept and any(rows[0].numbers[column + 1 :])
        lost = all(is_missing(row.cells[column]) for row in filled)
        if is_data or (lost and (filled or named or inside)):
            kept.append(column)
    counter = ["".join(row.cells[kept[0] : kept[0] + 1]) for row in rows]
    unnamed = bool(names) and not any(names[kept[0] : kept[0] + 1])
    if len(kept) > 1 and (len(rows) > 1 or unnamed) and _counts(counter) and not _is_whole(rows):
        del kept[0]
    titles = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", "".join(names[c : c + 1])) for c in kept]
    numbered = [title for title in titles if title]
    if len(numbered) == len(kept) and len({(t[1].lower(), t[3].lower()) for t in numbered}) == 1:
        return [c for _, c in sorted(zip((int(t[2]) for t in numbered), kept, strict=True))]
    return kept
