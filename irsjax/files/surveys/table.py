"""A survey's file: a CSV with a row for each point."""

import math
import re
import warnings
from typing import Any

import numpy as np

from irsjax.channels.site.survey import UNHEARD_DB, Survey
from irsjax.files.atomic import atomic_write
from irsjax.files.delimited import Remedy, bare, read_columns, real, row_name
from irsjax.files.text import File, naming, show_path
from irsjax.numerics.checks import check_number, show

MAX_BYTES = 2**26
_ABSENT = "\0"  # stands for the cells of a column that the file lacks
# Each column of levels and its unit. The last two are one.
_LEVELS = {
    "path_gain_db": "dB",
    "path_loss_db": "dB",
    "received_dbm": "dBm",
    "rsrp_dbm": "dBm",
    "rsrp": "dBm",
}
_USUAL = ("x_m", "y_m", "path_gain_db")
# Repeats at one place that differ by more than this are probably of different BSs.
_REPEATS_DB = 10
_REMEDIES = (
    *(Remedy("_m", word, "give metres in the site's coordinates") for word in ("lat", "lon")),
    *(Remedy(f"{axis}_m", axis, f"give metres, and name it {axis}_m") for axis in "xy"),
)
_UNHEARD = re.compile(r"(?i)|nan|n/?a|#n/a|null|none|-+|[-+]?inf(?:inity)?")
_WITH_UNIT = re.compile(r"(.*[0-9.])\s*([^\W\d]+)")


def read_survey(path: File, *, rsrp_offset_db: Any = None) -> Survey:
    """Read a survey from a CSV file.

    Its columns are `x_m`, `y_m`, and one of `path_gain_db`, `path_loss_db`, `received_dbm` and
    `rsrp_dbm`. It may also have `z_m` and `bs`. An empty level says that nothing was heard.

    Args:
        path: the file.
        rsrp_offset_db: what must be added to an RSRP to give the level over the whole band, with
            the BS's beam on the user. A column of RSRP needs it.
    """
    names = ("x_m", "y_m", "z_m", "bs", *_LEVELS)
    optional = dict.fromkeys(names[2:], _ABSENT)
    found: dict[str, Any] = {}
    for line, cells in read_columns(path, names, MAX_BYTES, _REMEDIES, optional, _USUAL):
        row = {name: cell for name, cell in zip(names, cells, strict=True) if cell != _ABSENT}
        if not found:
            with naming(path):
                level = _level_column(list(row), rsrp_offset_db)
        try:
            for name, cell in row.items():
                found.setdefault(name, []).append(_value(name, cell))
        except ValueError as error:
            raise ValueError(f"{row_name(path, line)}: {error}") from None
    with naming(path):
        if not found:
            raise ValueError("it has no rows")
        levels = np.array(found.pop(level))
        if np.isnan(levels).all():
            raise ValueError(f"{level} is empty in every row")
        if "bs" not in found:
            _warn_of_repeats(path, np.transpose(list(found.values())), levels)
        if level.startswith("path"):
            return Survey(**found, path_gain_db=-levels if level == "path_loss_db" else levels)
        offset = 0.0 if rsrp_offset_db is None else rsrp_offset_db
        return Survey(**found, received_dbm=levels + check_number("rsrp_offset_db", offset, 0, 100))


def _warn_of_repeats(path: File, places: np.ndarray, levels: np.ndarray) -> None:
    unique, index = np.unique(places, axis=0, return_inverse=True)
    low, high = np.full((2, len(unique)), np.nan)
    np.fmin.at(low, index.ravel(), levels)
    np.fmax.at(high, index.ravel(), levels)
    if np.mean(high - low > _REPEATS_DB) > 0.25:
        warnings.warn(
            f"{show_path(path)} has levels at the same places that differ by over {_REPEATS_DB} "
            "dB, and they are averaged; if they are of several BSs, name that column bs",
            stacklevel=3,
        )


def _level_column(names: list[str], rsrp_offset_db: object) -> str:
    levels = [name for name in names if name in _LEVELS]
    if not levels:
        raise ValueError(
            "it has no column of levels; name that path_gain_db, path_loss_db, received_dbm or "
            "rsrp_dbm"
        )
    if len(levels) > 1:
        raise ValueError(f"it mixes units, with both {levels[0]} and {levels[1]}; keep one")
    if levels[0].startswith("rsrp") and rsrp_offset_db is None:
        raise ValueError(
            "RSRP is the power of one resource element, on another beam. Give rsrp_offset_db, "
            "which is 10 log10 of the number of subcarriers, plus what the user's own beam gains"
        )
    if not levels[0].startswith("rsrp") and rsrp_offset_db is not None:
        raise ValueError(f"rsrp_offset_db is for a column rsrp_dbm, and this has {levels[0]}")
    return levels[0]


def _value(name: str, cell: str) -> float | str:
    if name == "bs":
        return re.sub(r"^([0-9]+)[.,]0+$", r"\1", bare(cell))
    word, unit = bare(cell), _LEVELS.get(name, "m")
    if name in _LEVELS and _UNHEARD.fullmatch(word):
        return math.nan
    if written := _WITH_UNIT.fullmatch(word):
        if written[2].lower() != unit.lower():
            raise ValueError(f"{name} is in {unit}, but this row has {show(word)}; use one unit")
        word = written[1]
    if not math.isfinite(value := real(name, word)):
        raise ValueError(f"{name} is {show(word)}, not a finite number")
    if name.startswith("path") and value * (1 if name == "path_gain_db" else -1) >= 0:
        raise ValueError(
            f"{name} is {value:g}, but a path gain is below 0 dB and a path loss above; check its "
            "sign and unit, and leave the cell empty where nothing was heard"
        )
    if unit == "dBm" and value >= 0:
        raise ValueError(
            f"{name} is {value:g}, which is 1 mW or more; check its sign and unit, and leave the "
            "cell empty where nothing was heard"
        )
    return value


def write_survey(path: File, survey: Survey) -> None:
    """Write it as `read_survey` reads it. A place where nothing was heard has an empty level."""

    def cell(name: str, value: float | str) -> str:
        if isinstance(value, str):
            # The apostrophe keeps a spreadsheet from reading a name as a formula.
            marked = "'" * value.startswith(tuple("=+-@")) + value
            return '"' + marked.replace('"', '""') + '"'
        return "" if name in _LEVELS and value <= UNHEARD_DB else f"{value:.12g}"

    columns = survey.to_dict()
    rows = (",".join(map(cell, columns, row)) for row in zip(*columns.values(), strict=True))
    with atomic_write(path) as file:
        file.writelines(f"{line}\n".encode() for line in (",".join(columns), *rows))
