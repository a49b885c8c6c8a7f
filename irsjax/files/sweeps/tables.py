"""A sweep's table as CSV, .npz or .mat, each with its settings."""

import csv
import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.containers.opening import refusing
from irsjax.files.containers.stored import UnreadableError, damaged
from irsjax.files.patterns.formats import to_mat
from irsjax.files.text import show_path
from irsjax.numerics.checks import show
from irsjax.studies.sweep import hosts
from irsjax.studies.sweep.axes import targets_of
from irsjax.studies.sweep.grid import MAX_AXES, MAX_ROWS
from irsjax.studies.sweep.kernel import FIGURES
from irsjax.studies.sweep.parameters import check_name
from irsjax.studies.sweep.table import (
    COLUMNS,
    FORMAT_VERSION,
    STORED,
    SweepTable,
    flat_columns,
)
from irsjax.terms import GOODPUT_RULES

Path = str | os.PathLike[str]

SUFFIXES = (".csv", ".npz", ".mat")
# A few megabytes of text.
_ROWS_AT_ONCE = 2**14
# Per row: the figures, the status, and an axis's value as a number and in the settings.
_MAX_NPZ_BYTES = 200 * MAX_ROWS
_LONGEST_MATLAB_NAME = 63


def check_table_path(path: Path) -> list[str]:
    """The files that saving to `path` writes. Raises ValueError if it could not."""
    stem, suffix = os.path.splitext(path)
    check_writable(path)
    if suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot write {show_path(path)}: end its name in {', '.join(SUFFIXES)}")
    if suffix.lower() != ".csv":
        return [os.fspath(path)]
    beside = f"{stem}.settings.json"
    check_writable(beside)
    return [os.fspath(path), beside]


def save_table(table: SweepTable, path: Path) -> None:
    """Write the format that the suffix names. Of several processes, only the first writes."""
    if not hosts.is_first():
        return
    _, *beside = check_table_path(path)
    settings = json.dumps(table.settings, allow_nan=False)
    with atomic_write(path) as file:
        if beside:
            file.writelines(text.encode() for text in csv_text(table))
            file.flush()
            with atomic_write(beside[0]) as second:
                second.write(settings.encode() + b"\n")
        elif os.fspath(path).lower().endswith(".mat"):
            file.write(to_mat(_matlab_variables(table) | {"settings": settings}))
        else:
            arrays: dict[str, Any] = {name: table[name] for name in table}
            np.savez_compressed(
                file,
                format_version=table.settings["format_version"],
                settings=settings.encode(),
                **arrays,
            )


def csv_text(table: SweepTable) -> Iterator[str]:
    """The CSV in pieces: one header, then a row for each point and scheme."""
    for number, columns in enumerate(flat_columns(table, _ROWS_AT_ONCE)):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if number == 0:
            writer.writerow(columns)
        # A figure that does not apply is left empty. Those of a row that failed are NaN.
        failed = columns["status"] == "failed"
        cells = (_cells(x, failed & (name != STORED[-1])) for name, x in columns.items())
        writer.writerows(zip(*cells, strict=True))
        yield text.getvalue()


def _cells(values: np.ndarray, failed: np.ndarray) -> list[str]:
    if values.dtype.kind == "U":
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        return ["'" * text.lstrip().startswith(tuple("=+-@")) + text for text in values.tolist()]
    spelled = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}
    texts = np.where(np.isnan(values) & ~failed, "", values.astype(str))
    return [spelled.get(text, text) for text in texts.tolist()]


def _matlab_variables(table: SweepTable) -> dict[str, Any]:
    """Figures keep the axes' shape. An axis's steps, and the schemes' labels, run down rows."""
    variables: dict[str, Any] = {}
    for name, values in table.axes.items():
        legal = re.sub(r"\W+", "_", name.replace(":", "_to_")).strip("_")
        legal = re.sub("_+", "_", legal)[: _LONGEST_MATLAB_NAME - 3]
        legal += f"_{len(variables) + 1}" * (legal in variables)
        if values.dtype.kind != "U":
            values = values.astype(np.float64)[:, None] if values.ndim == 1 else values * 1.0
        variables[legal] = values
    return {
        "format_version": float(table.settings["format_version"]),
        "axis_names": list(variables),
        **variables,
        **{name: table[name] for name in table.columns if name != "status"},
        **{name: table[name].flat[: table.shape[-1]] for name in table.labels},
        "failed": table["status"] != "ok",
    }


def load_sweep(path: Path) -> SweepTable:
    """Read the .npz file at `path`, which `SweepTable.save` or `irsjax sweep` wrote."""
    name = os.fspath(path)
    with refusing(name):
        if os.path.exists(name) and not (os.path.isfile(name) and zipfile.is_zipfile(name)):
            raise UnreadableError("it is not a whole .npz file; save the sweep as .npz to load it")
        with open(name, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > _MAX_NPZ_BYTES:
                raise UnreadableError(f"it unpacks to more than {_MAX_NPZ_BYTES:,} bytes")
            return _table(arrays)


def _table(arrays: np.lib.npyio.NpzFile) -> SweepTable:
    if (version := arrays.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise UnreadableError(
            f"it has format_version {show(version)}, and this irsjax reads up to {FORMAT_VERSION}; "
            "upgrade irsjax"
        )
    missing = [name for name in ("format_version", "settings", *COLUMNS[:-1]) if name not in arrays]
    if missing:
        raise UnreadableError(f"it has no {missing[0]!r}, so it is not a saved sweep")
    settings = json.loads(arrays["settings"].item())
    for name in settings["vary"]:
        check_name("parameter", name) if name in settings.get("parameters", ()) else targets_of(
            name
        )
    axes = {name: arrays[name] for name in (*settings["vary"], "scheme")}
    shape = tuple(len(values) for values in axes.values())
    figures = [arrays[name] for name in FIGURES]
    # The first release proved no bounds.
    figures.append(arrays[STORED[-1]] if STORED[-1] in arrays else np.nan * figures[0])
    figures += [arrays[name] for name in settings.get("columns", ())]
    if len(axes) > MAX_AXES + 1 or any(f.shape != shape or f.dtype.kind != "f" for f in figures):
        raise damaged(f"its figures do not fit its axes, of shape {shape}")
    if any(settings["rules"].get(name) not in GOODPUT_RULES for name in axes["scheme"].tolist()):
        raise damaged("a scheme has no rate rule")
    return SweepTable(axes, np.stack(figures, axis=-1), settings)
