"""The one reader of text tables: separators, comments, headers, decimal commas, line numbers.

`split_table` finds any table's header and rows. `read_columns` then picks columns by their names.
"""

import contextlib
import csv
import functools
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from irsjax.files.text import File, read_text, show_path
from irsjax.numerics.checks import show

# A header is sought among this many lines.
_TITLE_LINES = 100
# What a row looks like is told from this many lines at the end, and the separator from this many
# characters at each end of them.
_SAMPLE_LINES, _SAMPLE_LENGTH = 5, 1_000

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


_DATE = r"[0-9]{1,4}[-/][0-9]{1,2}[-/][0-9]"
_STARTS_AS_NUMBER = re.compile(rf"(?i)[-+(\[' ]*(?!{_DATE})(?:\.?[0-9]|(?:nan|inf|pi|π)\b)")
_HAS_NUMBER = re.compile(r"(?<![\w#])[0-9]")
_QUANTITY = re.compile(r"(?i)[-+]?[0-9.]+(?:,[0-9]+)?(?:e[-+]?[0-9]+)? ?(?:[^\W\d]|°)*")
# Between spaces, a cell has no other separator in it, but for a decimal comma.
_SPACED_CELL = re.compile(r"(?i)[^,;|]*|[-+]?[0-9]+,[0-9]+(?:e[-+]?[0-9]+)?")
# A line that underlines a title or a header.
_RULE = re.compile(r":?[-=]{3}[-=+:| \t]*")


class Row(NamedTuple):
    """A line of a table."""

    line: int  # in the file, from 1
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.cells) - self.cells.count("")


class TextTable(NamedTuple):
    """The result of `split_table`. Its rows can be gone through once."""

    header: Row | None
    titles: list[Row]  # the other lines above the rows, but for comments
    rows: Iterator[Row]
    separator: str
    width: int  # of a usual row, up to its last filled cell
    points: Mapping[int, int]  # the translation of a cell's decimal mark

    def number(self, cell: str) -> complex | None:
        """A cell's number, with this table's decimal mark, or else None."""
        return number(cell.translate(self.points) if self.points else cell)


class _Shape(NamedTuple):
    """What a usual row looks like."""

    separator: str
    width: int
    columns: tuple[int, ...]  # those that hold values
    is_value: Callable[[str], object]

    def values_in(self, row: Row) -> int:
        """How many of those columns hold values in this row."""
        return sum(bool(self.is_value(row.cells[c])) for c in self.columns if c < len(row.cells))

    def is_row(self, row: Row) -> bool:
        """Whether a line is a row, perhaps with a fault, and not a title."""
        start = next(filter(None, row.cells), "")
        lost = is_missing(start) and bool(start.strip("-"))
        if self.is_value(start) or lost or 2 * self.values_in(row) >= len(self.columns) > 0:
            return True
        # No title has a complex number. In a single column, "about 5" is a value with a fault.
        numbers = [x for x in map(number, row.cells) if x is not None]
        return any(x.imag or (self.width == 1 and self.separator == " ") for x in numbers)

    def is_sure_row(self, row: Row) -> bool:
        """Whether a line cannot be a note such as "Points,400", which a header may follow."""
        count = self.values_in(row)
        return count == len(self.columns) > 0 or (count > 1 and 2 * count > len(self.columns))

    def is_commented_row(self, row: Row) -> bool:
        """Whether a line that starts as a comment has a row's cells, and mostly values in them."""
        fits = len(row.cells) >= self.width >= _extent(row.cells) > 1
        return fits and 2 * self.values_in(row) >= max(len(set(self.columns) - {0}), 1)

    def is_names(self, row: Row) -> bool:
        """Whether a line has a name for most columns."""
        fits = len(row.cells) >= self.width and 2 * row.filled >= self.width
        return fits and not self.is_row(row)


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


def starts_as_number(cell: str) -> bool:
    """Whether a cell is a number, or was meant as one."""
    return bool(_STARTS_AS_NUMBER.match(cell))


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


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


def split_table(
    text: str,
    *,
    wanted: Collection[str] = (),
    thousands: bool = False,
    is_value: Callable[[str], object] = starts_as_number,
    place: Callable[[int], str] = "line {}".format,
) -> TextTable:
    """Find the separator, the header and the rows of a table.

    The last lines show what a row looks like. The header is a line of names above the first line
    that looks so, and may be a comment. Of several, it is the one with the most `wanted` names,
    and then the lowest. Titles, comments, empty rows and repeats of the header are left out.

    Args:
        text: from `read_text`.
        wanted: the names of the columns that will be looked for, if any.
        thousands: whether values may reach 1,000. If not, any comma in a cell is a decimal one.
        is_value: whether a cell holds a value, as opposed to a name or a label.
        place: how a warning names a line.
    """
    lines, keys = text.split("\n"), set(map(_key, wanted))
    tail = _last_lines(lines)
    separator = _separator(tail)
    last = [_cells(line, separator) for line in tail]
    shape = _usual_shape(last, separator, is_value)
    header, titles, start = _find_header(lines, shape, last, keys)

    digits = " ".join(cell for cells in last for cell in cells if starts_as_number(cell))
    commas = separator in ";\t" and "," in digits and not re.search(r",[0-9]*\.", digits)
    points = (_DECIMAL_COMMA if commas else {}) if thousands else {ord(","): ord(".")}
    rows = _rows(lines, start, shape, header, keys, place)
    return TextTable(header, titles, rows, separator, shape.width, points)


def _last_lines(lines: list[str]) -> list[str]:
    """The last few lines that have numbers, or else of any kind. The very last comes first."""

    def last(test: Callable[[str], object]) -> list[str]:
        return list(itertools.islice(filter(test, map(_tidy, reversed(lines))), _SAMPLE_LINES))

    return (
        last(lambda line: _HAS_NUMBER.search(line) and not is_comment(line))
        or last(lambda line: _HAS_NUMBER.search(line) and _LABEL.match(line))
        or last(lambda line: line and not is_comment(line))
        or last(bool)
    )


def _separator(lines: list[str]) -> str:
    """The mark that leaves the most digits in cells that are numbers."""
    ends = _SAMPLE_LENGTH
    lines = [(line[:ends] + line[ends:][-ends:]).removesuffix(";") for line in lines]

    def digits(mark: str) -> int:
        cells = (cell for line in lines for cell in _cells(line, mark))
        numbers = (x for x in cells if _QUANTITY.fullmatch(x) or number(x.replace(",", ".")))
        return sum(map(str.isdigit, "".join(numbers)))

    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in lines]
    marks = [mark for mark in ";\t|," if any(mark in line for line in unquoted)]
    words = _cells(lines[0], " ") if lines else []
    is_spaced = len(words) > 1 and all(map(_SPACED_CELL.fullmatch, words))
    return max(marks + [" "] * is_spaced, key=digits, default=" ")


def _usual_shape(
    rows: list[list[str]], separator: str, is_value: Callable[[str], object]
) -> _Shape:
    """That of the rows which hold the most values. A title or a total holds few."""
    shapes = Counter(
        (_extent(cells), tuple(c for c, cell in enumerate(cells) if is_value(cell)))
        for cells in rows
    )
    width, columns = max(shapes, key=lambda x: shapes[x] * len(x[1]) ** 2, default=(0, ()))
    return _Shape(separator, width, columns, is_value)


def _find_header(
    lines: list[str], shape: _Shape, last: list[list[str]], keys: set[str]
) -> tuple[Row | None, list[Row], int]:
    """The header, the other lines of words near it, and how many lines precede the rows."""
    header, rank = None, (0, False)
    above: list[Row] = []  # the lines above the first sure row, but for comments
    filled = ((line, text) for line, text in enumerate(map(_tidy, lines), 1) if text)
    for line, text in itertools.islice(filled, _TITLE_LINES):
        plainly = not is_comment(text)
        row = Row(line, _cells(text if plainly else text.lstrip("#%"), shape.separator))
        named = len(keys.intersection(map(_key, row.cells))) if keys else 0
        if keys:
            is_header = named >= min(len(keys), 2)
        elif header and shape.is_row(header):
            is_header = False  # What follows the columns' numbers is a row, however faulty.
        elif not plainly:
            is_header = shape.is_names(row) and not any(map(shape.is_row, above))
        else:
            is_header = shape.is_names(row) or (not rank[1] and _numbers_columns(row.cells, last))
        if is_header and (named, plainly) >= rank:
            header, rank = row, (named, plainly)
        elif plainly and shape.is_sure_row(row) and (header or not keys):
            break
        above += [row] * plainly

    start = header.line if header else 0
    has_subtitles = not (header and (keys or shape.is_row(header)))
    for row in [row for row in above if row.line > start and has_subtitles]:
        # Beneath a header, a line with all its cells is a row, though it may have no value.
        if shape.is_row(row) or (header and len(row.cells) >= shape.width and row.filled > 1):
            break
        start = row.line
    return header, [row for row in above if row.line <= start and row != header], start


def _numbers_columns(cells: list[str], rows: list[list[str]]) -> bool:
    """Whether a line only numbers the columns from 0 or 1, as pandas' default names do."""
    names = list(filter(starts_as_number, cells))
    if not (names and counts_up(sorted(names, key=lambda name: (len(name), name)))):
        return False
    rows = [row for row in rows if row != cells]
    if all(len(row) < _extent(cells) for row in rows):
        return False
    values = (number(cell.replace(",", ".")) for row in rows for cell in row)
    fractions = any(x is not None and (x.imag or not x.real.is_integer()) for x in values)
    repetitive = all(len(set(row)) < len(names) for row in rows)
    return fractions or (len(names) > 4 and repetitive)


def _rows(
    lines: list[str],
    start: int,
    shape: _Shape,
    header: Row | None,
    keys: set[str],
    place: Callable[[int], str],
) -> Iterator[Row]:
    """The rows below the first `start` lines. One whose label starts with # is no comment."""
    # A header that only numbers the columns may equal a row, so its repeats stay.
    names = list(map(_key, header.cells)) if header and not shape.is_row(header) else []
    has_labels = names[0] not in keys if keys and names else 0 not in shape.columns
    first: dict[bool, int] = {}  # the first row whose label starts with #, and the first other
    for line, text in enumerate(map(_tidy, itertools.islice(lines, start, None)), start + 1):
        if not text:
            continue
        row = Row(line, _cells(text, shape.separator))
        if marked := is_comment(text):
            if not shape.is_commented_row(row):
                continue
            if not (has_labels and _LABEL.match(text)):
                if (has_labels and keys) or _NUMBERED.fullmatch(row.cells[0]):
                    _warn(f"{place(line)} looks like a row, but is left out as a comment")
                continue
        # The first test is the quick one, as a table may have ten million rows.
        if shape.is_value(row.cells[-1]) or list(map(_key, row.cells)) != names:
            first.setdefault(marked, line)
            yield row
    if keys and len(first) > 1:
        _warn(
            f"{place(first[True])} is read, with # as part of its label; to leave it out, delete it"
        )


def _tidy(line: str) -> str:
    """A line in plain characters and without a matrix's brackets, or "" if it holds nothing."""
    line = plain(line).strip(" []")
    if not (rest := line.strip(' \t,;"|[]')) or _RULE.fullmatch(rest):
        return ""
    # C++ and Fortran write a complex number as a pair such as (1,2).
    if "(" in line and _PAIR.search(line) and not _PAIR.sub("", line).strip(' \t,;"'):
        return _PAIR.sub(r"\1+\2j", line)
    return line


def _cells(line: str, separator: str) -> list[str]:
    line = line if separator == ";" else line.removesuffix(";")
    if separator == " ":
        words = re.findall(r'"[^"]*"|\S+', _INNER_SPACE.sub(r"\1", line))
        return [word.strip('"') for word in words] or [""]
    cells = line.split(separator)
    # A cell too long for the csv module stays as it is, and is refused as no number.
    if '"' in line:
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return list(map(str.strip, cells)) if " " in line or "\t" in line else cells


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last one that is filled."""
    return next((c for c in range(len(cells), 0, -1) if cells[c - 1]), 0)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def read_columns(
    path: File,
    columns: Sequence[str],
    max_bytes: int,
    remedies: Sequence[Remedy] = (),
    defaults: Mapping[str, str] | None = None,
    example: Sequence[str] = (),
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line in the file, from 1, and its cells in the order of `columns`.

    A name's case and punctuation do not count, so "Gain (dB)" is gain_db. Titles, comments, empty
    rows, other columns and the headers of tables joined end to end are passed over. A column that
    has one of the `defaults` may be missing. A message names the `example` columns, or else all.
    """
    text, defaults = read_text(path, max_bytes), defaults or {}
    table = split_table(text, wanted=columns, place=functools.partial(row_name, path))
    if table.header is None:
        named = ",".join(example or columns)
        cause = "has no header" if text.strip() else "is empty"
        raise ValueError(f"{show_path(path)} {cause}; it must start with {named}")
    line, header = table.header
    absent = [c for c in columns if c in defaults and _key(c) not in map(_key, header)]
    try:
        places = _places(header, [column for column in columns if column not in absent], remedies)
        for line, cells in table.rows:
            if len(cells) != len(header):
                _check_width(cells, len(header), max(places), table.separator)
            if 0 not in places and re.fullmatch(_SPREADSHEET_ERROR, cells[0]):
                raise ValueError(f"it starts with {show(cells[0])}, a spreadsheet's error; mend it")
            own = [cells[place] for place in places]
            for column in absent:
                own.insert(columns.index(column), defaults[column])
            yield line, own
    except ValueError as error:
        raise ValueError(f"{row_name(path, line)}: {error}") from None


def row_name(path: File, line: int) -> str:
    """A row of a table, as a message names it."""
    return f"{show_path(path)}, row {line}"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", plain(name).lower())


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
