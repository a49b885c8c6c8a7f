"""The path table: a CSV with one row for each path."""

import csv
import functools
import math
import os
import re
import unicodedata
from array import array
from collections.abc import Iterator

import numpy as np

from irsjax.channels.paths.table import COLUMNS, DIRECT, ENDS, Paths, node_names
from irsjax.files.atomic import atomic_write
from irsjax.files.text import read_text, show_path
from irsjax.numerics.checks import show

MAX_BYTES = 2**30
MAX_NODE = 999_999
HEADER = ("from", "to", *COLUMNS)

_SEPARATORS = ",;\t| "
_TITLE_LINES = 100
_NODE = re.compile(r"(bs|surface|user)[ _-]?0*([0-9]{1,18})")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00b0": None, "\u200b": None})
# For a missing column: a word in the name of one that may stand in its place, and the remedy.
_REMEDIES = (
    ("gain_db", "dbm", "subtract the transmit power in dBm"),
    ("gain_db", "loss", "change its sign"),
    ("delay_s", "delay", "give seconds"),
    ("elevation", "zenith", "give 90 minus each angle in degrees"),
    ("elevation", "theta", "give 90 minus each angle in degrees"),
    ("_deg", "rad", "give degrees"),
)


def read_rows(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's link and values, as `Paths` has them, and its line in the file."""
    name = show_path(path)
    lines = read_text(path, MAX_BYTES).split("\n")
    start, separator, header = _find_header(lines, name)
    places = _places(header, f"{name}, row {start + 1}")
    links, values, numbers = array("q"), array("d"), array("q")
    for number in range(start + 2, len(lines) + 1):
        line = lines[number - 1]
        try:
            cells = _split(line, separator)
            if not any(map(str.strip, cells)) or cells[0].lstrip().startswith(("#", "%")):
                continue
            if len(cells) != len(header):
                cells = _fitted(cells, len(header), max(places), separator)
            own = [cells[place] for place in places]
            if own[0].strip().lower() == "from" and _places(cells, "a second header") == places:
                continue  # tables that were joined end to end
            links.extend(_link(own[0], own[1]))
            values.extend(_numbers(own[2:]))
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{name}, row {number}: {error}") from None
        numbers.append(number)
    return np.reshape(links, (-1, 3)), np.reshape(values, (-1, len(COLUMNS))), np.array(numbers)


def write_rows(path: str | os.PathLike[str], paths: Paths) -> None:
    """Write the table. A user with no path gets one row, whose gain is -inf."""
    lone = np.setdiff1d(np.arange(paths.num_users), paths.numbers("user"))
    nothing = [-math.inf] + [0] * (len(COLUMNS) - 1)

    def rows() -> Iterator[tuple]:
        yield HEADER
        for link, values in zip(paths.links, paths.values, strict=True):
            yield (*node_names(link), *values.tolist())
        for user in lone:
            yield (*node_names((DIRECT, 0, user)), *nothing)

    with atomic_write(path) as file:
        file.writelines(f"{','.join(map(str, row))}\n".encode() for row in rows())


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.replace('"', "").split()
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _key(cell: str) -> str:
    """A column's name without its case or punctuation, so that "Gain (dB)" is gain_db."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", cell).lower())


def _find_header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    """The line, among any titles, that names the most columns; its separator; and its cells."""
    wanted = set(map(_key, HEADER))
    most, best = 1, None
    for number, line in enumerate(lines[:_TITLE_LINES]):
        for separator in _SEPARATORS:
            cells = _split(line[:100_000].lstrip("#%"), separator)
            count = len(wanted.intersection(map(_key, cells)))
            # A comment that lists the columns gives way to the header below it.
            if count > most or (best and count == most and _is_title(lines, best, number)):
                most, best = count, (number, separator, cells)
    if best is None:
        cause = "has no header" if any(map(str.strip, lines)) else "is empty"
        raise ValueError(f"{name} {cause}; a path table starts with {','.join(HEADER)}")
    return best


def _is_title(lines: list[str], header: tuple[int, str, list[str]], below: int) -> bool:
    """Whether only comments and empty lines stand from a header down to a later one."""
    between = lines[header[0] : below]
    return bool(between) and all(line.strip()[:1] in ("", "#", "%") for line in between)


def _places(header: list[str], where: str) -> list[int]:
    """Where each column stands."""
    keys = [_key(cell) for cell in header]
    for column in HEADER:
        if keys.count(_key(column)) > 1:
            raise ValueError(f"{where}: the column {column} appears twice")
        if _key(column) not in keys:
            others = [cell.strip() for cell in header if _key(cell) not in map(_key, HEADER)]
            hints = [
                f"; to make it from {show(other)}, {remedy}"
                for part, word, remedy in _REMEDIES
                for other in others
                if part in column and word in _key(other)
            ]
            hints.append(f"; the columns are {', '.join(HEADER)}")
            raise ValueError(f"{where}: the column {column} is missing{hints[0]}")
    return [keys.index(_key(column)) for column in HEADER]


def _fitted(cells: list[str], width: int, last: int, separator: str) -> list[str]:
    """The cells of a row that is not as wide as the header, if no value can have moved."""
    # Between spaces, an empty cell leaves no trace of where it was.
    short = last < len(cells) < width and separator != " "
    if short or (len(cells) > width and not "".join(cells[width:]).strip()):
        return cells
    hint = "; with decimal commas, separate the cells by semicolons"
    hint = hint if separator == "," and len(cells) > width else ""
    raise ValueError(f"it has {len(cells)} cells, but the header has {width}{hint}")


@functools.lru_cache(256)
def _link(start: str, end: str) -> tuple[int, int, int]:
    nodes = []
    for column, cell in (("from", start), ("to", end)):
        match = _NODE.fullmatch(_plain(cell).lower())
        if not match or int(match[2]) > MAX_NODE:
            raise ValueError(
                f"{column} is {show(cell)}; a node is bs, surface or user and a number from 0 to "
                f"{MAX_NODE:,}, as in user0"
            )
        nodes.append((match[1], int(match[2])))
    kinds, numbers = zip(*nodes, strict=True)
    if kinds not in ENDS:
        hint = "; for this link, swap the nodes, and the departure with the arrival"
        raise ValueError(
            f"a path goes from a bs to a surface or a user, or from a surface to a user, not from "
            f"{kinds[0]}{numbers[0]} to {kinds[1]}{numbers[1]}{hint if kinds[::-1] in ENDS else ''}"
        )
    return ENDS.index(kinds), numbers[0], numbers[1]


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().strip("'").strip()


def _numbers(cells: list[str]) -> list[float]:
    try:
        numbers = list(map(float, cells))
        if not math.isnan(numbers[0]):
            return numbers
    except ValueError:
        pass
    texts = [_plain(cell) for cell in cells]
    if all(text.lower() in ("", "nan") for text in texts):
        return [-math.inf] * len(cells)  # a link with no path
    numbers = []
    for column, text in zip(COLUMNS, texts, strict=True):
        try:
            # No value is in the thousands, so a comma can only be a decimal one.
            numbers.append(float(text.replace(",", ".")))
        except ValueError:
            raise ValueError(
                f"{column} is {show(text) if text else 'empty'}, not a number"
            ) from None
    return numbers
