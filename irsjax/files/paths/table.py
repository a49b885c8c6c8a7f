"""The path table: a CSV with one row for each path."""

import functools
import itertools
import math
import re
from array import array

import numpy as np

from irsjax.channels.paths.table import COLUMNS, DIRECT, ENDS, Paths, node_names
from irsjax.files.atomic import atomic_write
from irsjax.files.delimited import Remedy, bare, read_columns, real, row_name
from irsjax.files.text import File
from irsjax.numerics.checks import show

# About ten million paths.
MAX_BYTES = 2**30
MAX_NODE = 999_999
HEADER = ("from", "to", *COLUMNS)

_NODE = re.compile(r"(bs|surface|user)[ _-]?0*([0-9]{1,18})")
_REMEDIES = (
    Remedy("gain_db", "dbm", "subtract the transmit power in dBm"),
    Remedy("gain_db", "loss", "change its sign"),
    Remedy("delay_s", "delay", "give seconds"),
    Remedy("elevation", "zenith", "give 90 minus each angle in degrees"),
    Remedy("elevation", "theta", "give 90 minus each angle in degrees"),
    Remedy("_deg", "rad", "give degrees"),
)


def read_rows(path: File) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's link and values, as `Paths` has them, and its line in the file."""
    links, values, numbers = array("q"), array("d"), array("q")
    for line, cells in read_columns(path, HEADER, MAX_BYTES, _REMEDIES, {"phase_deg": "nan"}):
        try:
            links.extend(_link(cells[0], cells[1]))
            values.extend(_numbers(cells[2:]))
        except ValueError as error:
            raise ValueError(f"{row_name(path, line)}: {error}") from None
        numbers.append(line)
    return np.reshape(links, (-1, 3)), np.reshape(values, (-1, len(COLUMNS))), np.array(numbers)


def write_rows(path: File, paths: Paths) -> None:
    """Write the table. A user with no path gets one row, whose gain is -inf."""
    lone = np.setdiff1d(np.arange(paths.num_users), paths.numbers("user"))
    nothing = [-math.inf] + [0] * (len(COLUMNS) - 1)
    rows = itertools.chain(
        [HEADER],
        ((*node_names(a), *b.tolist()) for a, b in zip(paths.links, paths.values, strict=True)),
        ((*node_names((DIRECT, 0, user)), *nothing) for user in lone),
    )
    kept = [paths.origin.has_phases or name != "phase_deg" for name in HEADER]
    lines = (",".join(map(str, itertools.compress(row, kept))) for row in rows)
    with atomic_write(path) as file:
        file.writelines(f"{line}\n".encode() for line in lines)


@functools.lru_cache(256)
def _link(start: str, end: str) -> tuple[int, int, int]:
    nodes = []
    for column, cell in (("from", start), ("to", end)):
        match = _NODE.fullmatch(bare(cell).lower())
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


def _numbers(cells: list[str]) -> list[float]:
    try:
        numbers = list(map(float, cells))
        if not math.isnan(numbers[0]):
            return numbers
    except ValueError:
        pass
    if all(bare(cell).lower() in ("", "nan") for cell in cells):
        return [-math.inf] * len(cells)  # a link with no path
    return list(map(real, COLUMNS, cells))
