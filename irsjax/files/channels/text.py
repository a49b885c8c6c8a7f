"""A table of real or complex numbers in a CSV or text file."""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from irsjax.files.containers.stored import UnreadableError
from irsjax.numerics.checks import show

_SIZE = r"(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf)"
_REAL = rf"[-+]?{_SIZE}"
_PLAIN = re.compile(rf"{_REAL}(?:[-+]{_SIZE}j)?|{_REAL}j|\((?:{_REAL}(?=[-+]))?{_REAL}j\)")
_PAIR = re.compile(rf"\(\s*({_REAL})\s*,\s*({_REAL})\s*\)", re.IGNORECASE)
_SPACED = re.compile(rf"\s+([-+])\s+|\s+(?=[-+]{_SIZE}[ij]\b)(?<![ij)]\s)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[-+(\[ ]*\.?[0-9]")
_MISSING = re.compile(r"(?i)n/?a|null|none|-+|#(div/0!|n/a|[a-z]+[!?])")
# Beside decimal commas, a point may separate thousands, and is refused.
_DECIMAL_COMMA = str.maketrans(",.", ".?")
_COMMENT = re.compile(r"%|//|```|\"?sep=|#(?!DIV/0!|N/A|[A-Z]+[!?])")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[complex | None]  # None for a cell that is no number


def parse_table(text: str) -> np.ndarray | None:
    """The numbers as (rows, columns), or None if the text has none.

    Titles, comments, column names, columns of text and a first column that counts the rows are
    left out. Anything else that is not a number is refused.
    """
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"[]') and not _COMMENT.match(line.lstrip())
    ]
    rows = _rows(lines)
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


def _rows(lines: list[tuple[int, str]]) -> list[_Row]:
    """Split every line as the last one with numbers is split."""
    texts = [_unpaired(line).strip(" []").removesuffix(";") for _, line in lines]
    last = next((text for text in reversed(texts) if re.search("[0-9]", text)), "")
    marks = (mark for mark in ";\t," if mark in last.strip() and f",{mark}" not in last)
    separator = next(marks, " ")
    decimal_comma = separator in ";\t" and "," in last and not re.search(r",[0-9]*\.", last)
    rows = []
    for (line, _), text in zip(lines, texts, strict=True):
        text = _SPACED.sub(r"\1", text.strip()) if separator == " " else text
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        words = (cell.translate(_DECIMAL_COMMA) for cell in cells) if decimal_comma else cells
        rows.append(_Row(line, cells, [_number(word) for word in words]))
    return rows


def _unpaired(line: str) -> str:
    """Respell a line of pairs such as `(1,2)`, which C++ and Fortran write."""
    if _PAIR.search(line) and not _PAIR.sub("", line).strip(' \t,;"'):
        return _PAIR.sub(r"\1+\2j", line)
    return line


def _number(cell: str) -> complex | None:
    word = cell.lower()
    word = word[:-1] + "j" if word.endswith("i") else word
    if not _PLAIN.fullmatch(word):
        word = re.sub(r"\s*([-+*()])\s*", r"\1", word).replace("+-", "-")
        word = re.sub(r"\*?(?:im|i|j)(?=\)?$)", "j", word)
        word = re.sub(rf"(?<=[-+])[ij]\*?({_SIZE})(?=\)?$)", r"\1j", word)
        if not _PLAIN.fullmatch(word):
            return None
    return complex(word)


def _count(row: _Row) -> int:
    return len(row.numbers) - row.numbers.count(None)


def _is_heading(row: _Row, width: int) -> bool:
    """Whether a row above the table is words, and not a row of it with a fault."""
    start = next((cell for cell in row.cells if cell), "")
    return (
        2 * _count(row) < width
        and not any(number.imag for number in row.numbers if number)
        and not _STARTS_AS_NUMBER.match(start)
        and not _MISSING.fullmatch(start)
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
        lost = all(_MISSING.fullmatch(row.cells[column]) for row in filled)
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
