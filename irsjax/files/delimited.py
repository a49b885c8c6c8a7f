"""The one reader of text tables: separators, comments, headers, decimal commas, line numbers.

`read_columns` is for a table whose header names its columns, and `grid_rows` for a bare grid.
"""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from irsjax.files.text import File, read_text, show_path
from irsjax.numerics.checks import show

# A header is sought among this many lines, in this many characters of each.
_TITLE_LINES, _HEADER_LENGTH = 100, 100_000
_SEPARATORS = ",;\t| "

# A spreadsheet writes these in place of a value, and #### for a number too wide for its cell.
_SPREADSHEET_ERROR = r"#(?:N/[AD]|NV\b|[¡¿]?(?-i:[^\Wa-z]|/)+[!?])"
_COMMENT = re.compile(rf'\s*"?(?!{_SPREADSHEET_ERROR}|##+"?[,;\t].*\d)(?:#|%|//|```|sep=)')
# A first cell such as #1 or #north may be a row's label, and not the start of a comment.
_LABEL = re.compile(r'\s*"?#[^\s#]')
_NUMBERED = re.compile(r"#\s*\d+")
_MISSING = re.compile(rf"(?i)n/?a|null|none|-+|##+|{_SPREADSHEET_ERROR}")
_LOOKALIKES = str.maketrans({"º": "°", "−": "-", "–": "-", "\u200b": None})
# Beside decimal commas, a point may separate thousands, so it is made no part of a number.
_DECIMAL_COMMA = str.maketrans(",.", ".?")

_SIZE = r"(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf)"
_REAL = rf"[-+]?{_SIZE}"
_NUMBER = re.compile(rf"{_REAL}(?:[-+]{_SIZE}j)?|{_REAL}j|\((?:{_REAL}(?=[-+]))?{_REAL}j\)")
_PAIR = re.compile(rf"(?i)\(\s*({_REAL})\s*,\s*({_REAL})\s*\)")
# The spaces inside one value, as in "1 + 2i" and "90 deg".
_INNER_SPACE = re.compile(
    rf"(?i)\s+([-+])\s+|\s+(?=[-+]{_SIZE}[ij]\b)(?<![ij)]\s)"
    r"|(?<=[\d.iπ])\s+(?=°|(?:deg|degrees?|rad)\b)"
)


class Row(NamedTuple):
    """A line of a grid."""

    line: int  # in the file, from 1
    cells: list[str]
    words: list[str]  # the cells with decimal points, for `number`


class Remedy(NamedTuple):
    """How to make a missing column from another that the table has."""

    missing: str  # a part of the missing column's name
    present: str  # a part of the other's, in lower case and without punctuation
    advice: str


def is_comment(line: str) -> bool:
    """Whether a line is a comment, a code fence or a spreadsheet's `sep=` hint."""
    return bool(_COMMENT.match(line))


def is_missing(cell: str) -> bool:
    """Whether a cell stands for a value that is not there, as NA and #REF! do."""
    return bool(_MISSING.fullmatch(cell))


def plain(text: str) -> str:
    """Text with typographic signs and full-width digits respelled in ASCII."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))


def number(word: str) -> complex | None:
    """A float or a complex number, as Python, MATLAB, Julia or R write it, or else None."""
    word = word.lower()
    word = word[:-1] + "j" if word.endswith("i") else word
    if not _NUMBER.fullmatch(word):
        word = re.sub(r"\s*([-+*()])\s*", r"\1", word).replace("+-", "-")
        word = re.sub(r"\*?(?:im|i|j)(?=\)?$)", "j", word)
        word = re.sub(rf"(?<=[-+])[ij]\*?({_SIZE})(?=\)?$)", r"\1j", word)
        if not _NUMBER.fullmatch(word):
            return None
    return complex(word) if "j" in word else float(word)


def real(column: str, cell: str) -> float:
    """A named column's cell as a float. Its values are below 1,000, so a comma is a decimal one."""
    word = bare(cell)
    try:
        return float(word.replace(",", "."))
    except ValueError:
        raise ValueError(f"{column} is {show(word) if word else 'empty'}, not a number") from None


def bare(cell: str) -> str:
    """A cell without spaces, a degree sign, or the apostrophe that marks a spreadsheet's text."""
    return plain(cell).replace("°", "").strip().strip("'").strip()


def grid_rows(text: str, thousands: bool) -> list[Row]:
    """The lines that are neither empty nor comments, each split as the last one with digits is.

    Args:
        text: from `read_text`.
        thousands: whether values may reach 1,000. If not, any comma in a cell is a decimal one.
    """
    every = {
        place: _unpaired(line).strip(" []").removesuffix(";")
        for place, line in enumerate(plain(text).split("\n"), 1)
        if line.strip(' \t,;"[]') and (not is_comment(line) or _LABEL.match(line))
    }
    marked = {place for place, line in every.items() if is_comment(line)}
    with_digits = [place for place, line in every.items() if re.search("[0-9]", line)]
    unmarked = [place for place in with_digits if place not in marked]
    last = every[(unmarked or with_digits)[-1]] if with_digits else ""
    marks = (mark for mark in ";\t," if mark in last.strip() and f",{mark}" not in last)
    separator = next(marks, " ")
    digits = last + "".join(every[place] for place in with_digits[-1:] if _is_heading(last))
    commas = separator in ";\t" and "," in digits and not re.search(r",[0-9]*\.", digits)
    points = (_DECIMAL_COMMA if commas else {}) if thousands else {ord(","): ord(".")}
    rows = {}
    for place, line in every.items():
        line = _INNER_SPACE.sub(r"\1", line) if separator == " " else line
        try:
            cells = [cell.strip() for cell in _split(line, separator)]
        except ValueError as error:
            raise ValueError(f"line {place}: {error}") from None
        rows[place] = Row(place, cells, [c.translate(points) for c in cells] if points else cells)
    model = rows[unmarked[-1]].words if unmarked else []
    # Beside rows that start with a number, one that starts with # has been commented out.
    labelled = not model or number(model[0]) is None
    for place in sorted(marked):
        label, *rest = rows[place].words
        is_row = any(number(word) is not None for word in rest)
        is_row &= len(model) in (0, 1 + len(rest))
        if not (is_row and labelled):
            del rows[place]
            if is_row and _NUMBERED.fullmatch(label):
                _warn_of_comment(f"line {place}")
    return list(rows.values())


def _is_heading(line: str) -> bool:
    return not re.search(r"(?<![\w#])[0-9]", line)


def _warn_of_comment(where: str) -> None:
    warnings.warn(
        f"{where} looks like a row, but starts with # and is left out as a comment", stacklevel=3
    )


def read_columns(
    path: File,
    columns: Sequence[str],
    max_bytes: int,
    remedies: Sequence[Remedy] = (),
    defaults: Mapping[str, str] | None = None,
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line in the file, from 1, and its cells in the order of `columns`.

    A name's case and punctuation do not count, so "Gain (dB)" is gain_db. Titles, comments, empty
    rows, other columns and the headers of tables joined end to end are passed over. A column that
    has one of the `defaults` may be missing.
    """
    lines, defaults = read_text(path, max_bytes).split("\n"), defaults or {}
    found = _find_header(lines, columns)
    if found is None:
        cause = "has no header" if any(map(str.strip, lines)) else "is empty"
        raise ValueError(f"{show_path(path)} {cause}; it must start with {','.join(columns)}")
    line, separator, header = found
    absent = [c for c in columns if c in defaults and _key(c) not in map(_key, header)]
    present = [column for column in columns if column not in absent]
    labels: dict[bool, int] = {}  # the first row whose label starts with #, and the first other
    try:
        places = _places(header, present, remedies)
        first, has_label = header[places[0]].strip().lower(), 0 not in places
        for text in lines[line:]:
            line += 1
            if marked := is_comment(text):
                cells = _split(text[:_HEADER_LENGTH], separator)
                if not _is_row(cells, len(header), places):
                    continue
                if not (has_label and _LABEL.match(text)):
                    if has_label or (_LABEL.match(text) and _NUMBERED.fullmatch(bare(cells[0]))):
                        _warn_of_comment(row_name(path, line))
                    continue
            cells = _split(text, separator)
            if not any(map(str.strip, cells)):
                continue
            if len(cells) != len(header):
                _check_width(cells, len(header), max(places), separator)
            if has_label and re.fullmatch(_SPREADSHEET_ERROR, cells[0].strip()):
                raise ValueError(f"it starts with {show(cells[0])}, a spreadsheet's error; mend it")
            own = [cells[place] for place in places]
            if own[0].strip().lower() != first or _places(cells, present, remedies) != places:
                labels.setdefault(marked, line)
                for column in absent:
                    own.insert(columns.index(column), defaults[column])
                yield line, own
    except ValueError as error:
        raise ValueError(f"{row_name(path, line)}: {error}") from None
    if len(labels) > 1:
        warnings.warn(
            f"{row_name(path, labels[True])} is read, with # as part of its label; to leave a row "
            "out, delete it",
            stacklevel=2,
        )


def _is_row(cells: list[str], width: int, places: list[int]) -> bool:
    """Whether a line that starts as a comment has a row's cells, and mostly numbers in them."""
    if len(cells) <= max(places) or "".join(cells[width:]).strip():
        return False
    words = [bare(cells[place]).replace(",", ".") for place in places]
    return 2 * sum(number(word) is not None for word in words) >= len(words)


def row_name(path: File, line: int) -> str:
    """A row of a table, as a message names it."""
    return f"{show_path(path)}, row {line}"


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    if separator == " ":
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a row of a table: {error}") from None


def _unpaired(line: str) -> str:
    """Respell a line of pairs such as `(1,2)`, which C++ and Fortran write."""
    if _PAIR.search(line) and not _PAIR.sub("", line).strip(' \t,;"'):
        return _PAIR.sub(r"\1+\2j", line)
    return line


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", plain(name).lower())


def _find_header(lines: list[str], columns: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The line that names the most columns, from 1; its separator; and its cells."""
    wanted = set(map(_key, columns))
    most, best, commented = min(len(wanted) - 1, 1), None, False
    for place, line in enumerate(lines[:_TITLE_LINES], 1):
        for separator in _SEPARATORS:
            cells = _split(line[:_HEADER_LENGTH].lstrip("#%"), separator)
            count = len(wanted.intersection(map(_key, cells)))
            # A comment that lists the columns gives way to a header just below it.
            if count > most or (count == most and commented):
                most, best, commented = count, (place, separator, cells), False
        is_best = best is not None and best[0] == place
        commented = (commented or is_best) and (is_comment(line) or not line.strip())
    return best


def _places(header: list[str], columns: Sequence[str], remedies: Sequence[Remedy]) -> list[int]:
    """Where each column stands."""
    keys, wanted = [_key(cell) for cell in header], [_key(column) for column in columns]
    for column, key in zip(columns, wanted, strict=True):
        if keys.count(key) > 1:
            raise ValueError(f"the column {column} appears twice")
        if key not in keys:
            hints = (
                f"to make it from {show(cell.strip())}, {remedy.advice}"
                for remedy in remedies
                for cell, other in zip(header, keys, strict=True)
                if remedy.missing in column and remedy.present in other and other not in wanted
            )
            hint = next(hints, f"the columns are {', '.join(columns)}")
            raise ValueError(f"the column {column} is missing; {hint}")
    return [keys.index(key) for key in wanted]


def _check_width(cells: list[str], width: int, last: int, separator: str) -> None:
    """Refuse a row that is not as wide as the header, if a value may have moved."""
    # Between spaces, an empty cell leaves no trace of where it was.
    short = last < len(cells) < width and separator != " "
    if not short and (len(cells) < width or "".join(cells[width:]).strip()):
        hint = "; with decimal commas, separate the cells by semicolons"
        hint = hint if separator == "," and len(cells) > width else ""
        raise ValueError(f"it has {len(cells)} cells, but the header has {width}{hint}")
