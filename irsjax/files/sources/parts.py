"""The files that describe a site's parts: antennas' patterns, and a cell's states."""

import math
import os
import re
from collections.abc import Sequence

import numpy as np

from irsjax.channels.site.antennas import Msi
from irsjax.files.delimited import read_columns, real, row_name
from irsjax.files.quantities import parse_quantity
from irsjax.files.text import File, naming, read_text, show_path
from irsjax.numerics.checks import show
from irsjax.surface.cell import Cell

MSI_SUFFIXES = (".msi", ".pln")
_MOST_BYTES = 2**23
_CUTS = ("horizontal", "vertical")
_CELL_COLUMNS = ("frequency_hz", "state", "magnitude_db", "phase_deg")
# A measured cell may seem to gain this much, from its calibration. It then counts as lossless.
_CALIBRATION_DB = 0.1


def read_msi(path: File) -> Msi:
    """Read an antenna's pattern from an MSI (Planet) file, for a node's `pattern`.

    Its `GAIN` is in dBd unless it says dBi. Header lines other than that are passed over.
    """
    text, gain = read_text(path, _MOST_BYTES), None
    cuts: dict[str, tuple[int, list[list[float]]]] = {}
    rows: list[list[float]] | None = None
    with naming(path):
        for number, line in enumerate(text.lower().replace(",", ".").split("\n"), 1):
            word, *rest = line.replace(";", " ").split() or [""]
            if word in _CUTS and re.fullmatch(r"[0-9]{0,4}", count := "".join(rest)):
                if word in cuts:
                    raise ValueError(
                        f"line {number}: it has {word.upper()} twice; keep one pattern"
                    )
                rows = []
                cuts[word] = int(count or 360), rows
            elif re.match(r"gain\b", word) and (value := re.search(r"[-+]?\.?[0-9][0-9.]*", line)):
                gain = parse_quantity("GAIN", value[0] + ("dBi" if "dbi" in line else "dBd"), "dBi")
            elif rows is not None and re.match(r"[-+.0-9]", word):
                if len(rest) != 1:
                    raise ValueError(f"line {number} must hold an angle and a loss; is it cut off?")
                rows.append([real(f"line {number}", cell) for cell in (word, *rest)])
        if gain is None:
            raise ValueError("it has no GAIN line, so it is no MSI file")
        return Msi(gain, *(_cut(name.upper(), *cuts.get(name, (360, []))) for name in _CUTS))


def _cut(name: str, count: int, rows: list[list[float]]) -> np.ndarray:
    """The losses at equal steps."""
    closed = len(rows) == count + 1 and rows[-1][0] - rows[0][0] == 360
    if not rows or len(rows) - closed != count:
        cause = "; the file is cut off" if len(rows) < count else ""
        raise ValueError(f"{name} has {len(rows)} of its {count} lines{cause}")
    angles, losses = np.array(rows[:count]).T
    gaps = np.diff(np.sort(angles % 360), append=360 + (angles % 360).min())
    if not np.isfinite(gaps).all() or gaps.max() > 90:
        raise ValueError(f"{name} must have angles in degrees, all the way round")
    steps = 360 * min(math.ceil(count / 360), 10)
    # Some vendors write gains below the peak, in place of losses.
    losses = -losses if losses.max() <= 0 else losses
    return np.interp(np.arange(steps) * (360 / steps), angles, losses, period=360)


def read_cell(files: File | Sequence[File]) -> Cell:
    """Read each state's reflection against frequency, for a site's `cell`.

    Args:
        files: a CSV table with the columns frequency_hz, state (from 0), magnitude_db and
            phase_deg. Or a Touchstone .s1p file for each state in order, which needs scikit-rf.
    """
    files = [files] if isinstance(files, str | os.PathLike) else list(files)
    if files and all(os.fspath(file).lower().endswith((".s1p", ".ts")) for file in files):
        states = list(map(_touchstone, files))
    elif len(files) == 1:
        states = _cell_table(files[0])
    else:
        raise ValueError("cell takes one CSV table, or a Touchstone .s1p file for each state")
    with naming(*files):
        return _on_one_grid([rows[rows[:, 0].argsort()] for rows in states])


def _cell_table(path: File) -> list[np.ndarray]:
    """Each state's rows of (frequency, magnitude, phase)."""
    states: dict[float, list[list[float]]] = {}
    for line, cells in read_columns(path, _CELL_COLUMNS, _MOST_BYTES):
        try:
            frequency, state, *reflection = map(real, _CELL_COLUMNS, cells)
        except ValueError as error:
            raise ValueError(f"{row_name(path, line)}: {error}") from None
        states.setdefault(state, []).append([frequency, *reflection])
    if not states or set(states) != set(range(len(states))):
        raise ValueError(
            f"{show_path(path)}: its states must count up from 0, got {show(sorted(states))}"
        )
    return [np.array(states[state]) for state in range(len(states))]


def _touchstone(path: File) -> np.ndarray:
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise ValueError("Touchstone files need scikit-rf: install irsjax[touchstone]") from None
    read_text(path, _MOST_BYTES)
    with naming(path):
        try:
            # `skrf.Network` would first try to unpickle the file.
            frequency, s = Touchstone(os.fspath(path)).get_sparameter_arrays()
        except Exception as error:  # Its parser fails in many ways.
            raise ValueError(
                f"it is no Touchstone file, or is cut off ({show(str(error))})"
            ) from None
        if not len(frequency) or s.shape[1:] != (1, 1):
            raise ValueError("it must hold the reflection of one port")
    s = s[:, 0, 0]
    return np.c_[frequency, 20 * np.log10(np.maximum(abs(s), 1e-10)), np.angle(s, deg=True)]


def _on_one_grid(states: list[np.ndarray]) -> Cell:
    """The cell at every frequency that any state has, within the span of them all."""
    for state, rows in enumerate(states):
        if not np.isfinite(rows).all() or np.any(np.diff(rows[:, 0]) == 0):
            raise ValueError(f"state {state} must have finite values, and each frequency once")
    low, high = max(rows[0, 0] for rows in states), min(rows[-1, 0] for rows in states)
    if low > high:
        raise ValueError("its states have no frequencies in common")
    at = np.unique(np.concatenate([rows[:, 0] for rows in states]).clip(low, high))
    db = np.array([np.interp(at, rows[:, 0], rows[:, 1]) for rows in states])
    deg = [np.interp(at, rows[:, 0], np.unwrap(rows[:, 2], period=360)) for rows in states]
    return Cell(at, np.where(db < _CALIBRATION_DB, np.minimum(db, 0), db), np.array(deg))
