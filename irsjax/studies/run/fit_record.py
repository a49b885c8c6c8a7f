"""A result's `fit` key, to and from a `PowerFit`."""

from collections.abc import Sequence

import numpy as np

from irsjax.channels.measured.data import LogLayout, Measurements
from irsjax.channels.measured.model import PowerFit, learnable
from irsjax.channels.measured.receiver import Quality, Readings
from irsjax.numerics.checks import show
from irsjax.studies.settings import Json
from irsjax.surface.hardware import Hardware

_OF_READINGS = (
    *("distrusted_lines", "distrusted_files", "level_steps", "drift_db"),
    *("floor_dbm", "ceiling_dbm", "readings"),
)
OF_EVALUATION = (
    *("pattern_dbm", "measured_dbm", "rms_db", "bias_db"),
    *("verdict", "typical_error_db", "level_change_db", "stray_lines", "stray_files"),
)
# Every key, so that one which does not apply is null.
EMPTY = dict.fromkeys(
    (
        *("predicted_dbm", "uncertainty_db", "is_best_seen", "may_be_worse"),
        *("best_seen_dbm", "best_seen_line", "best_seen_file", "best_seen_states"),
        *(*Quality._fields, "random_rms_db", *OF_EVALUATION, *_OF_READINGS),
    )
)
# Random patterns on which the fits are compared.
_PROBES = 64


def each(values: np.ndarray | Sequence) -> object:
    """One receiver's value, or a list of several's."""
    return values[0] if len(values) == 1 else list(values)


def fit_record(fit: PowerFit, log: Measurements) -> Json:
    """What is known of a fit before any design."""
    record: Json = EMPTY | {
        "rows": len(log.states),
        "groups": fit.groups,
        "factors": np.stack([fit.factors.real, fit.factors.imag], axis=-1),
        "log": log_record(log),
    }
    if not fit.quality:
        return record
    quality = dict(zip(Quality._fields, map(each, zip(*fit.quality, strict=True)), strict=True))
    found = [_of_readings(one, log, index) for index, one in enumerate(fit.readings)]
    probes = fit.random_patterns(_PROBES, np.random.default_rng(0))
    apart = fit.alternatives_dbm(probes) - fit.predict_dbm(probes)[:, None]
    quality["random_rms_db"] = each(np.sqrt(np.mean(apart**2, axis=(0, 1))))
    return record | quality | {key: each([one[key] for one in found]) for key in _OF_READINGS}


def log_record(log: Measurements) -> Json:
    """What was read, so that a wrong guess can be seen."""
    layout = log.layout._asdict() if log.layout else dict.fromkeys(LogLayout._fields)
    files = None if log.files is None else list(dict.fromkeys(log.files))
    return {"rows": len(log.states), "elements": log.states.shape[1], **layout, "files": files}


def files_of(log: Measurements, rows: np.ndarray | int) -> object:
    """The files of some rows, or None for a single log."""
    return None if log.files is None else np.asarray(log.files[rows], object).tolist()


def readings_record(
    rows: np.ndarray, measured: np.ndarray, predicted: np.ndarray, **more: np.ndarray
) -> Json:
    """One receiver's rows, as the plot draws them."""
    columns = {"row": rows + 1, "measured_dbm": measured, "predicted_dbm": predicted, **more}
    return {name: (values + 0).round(2).tolist() for name, values in columns.items()}


def _of_readings(readings: Readings, log: Measurements, receiver: int) -> Json:
    rows, expected, level, sides, distrusted = readings
    measured = log.power_dbm[rows, receiver]
    steps = [
        {"line": log.lines[rows[index]], "file": files_of(log, rows[index]), "step_db": size}
        for index, size in level.steps
    ]
    marks = {"level_db": level.db, "bound": sides.astype(int), "distrusted": distrusted}
    return {
        "distrusted_lines": log.lines[rows[distrusted]].tolist(),
        "distrusted_files": files_of(log, rows[distrusted]),
        "level_steps": steps,
        "drift_db": level.drift_db,
        "floor_dbm": measured.min() if sides.min() < 0 else None,
        "ceiling_dbm": measured.max() if sides.max() > 0 else None,
        "readings": readings_record(rows, measured, expected + level.db, **marks),
    }


def saved_fit(record: object, hardware: Hardware | None, size: int) -> PowerFit:
    """The checked fit of a result's `fit` key, for a pattern of this many elements."""
    table = record if isinstance(record, dict) else {}
    try:
        groups, parts = np.array(table["groups"]), np.array(table["factors"], float)
        count = len(np.unique(groups[groups >= 0]))
        fits = groups.shape == (size,) and groups.dtype.kind == "i" and groups.max() < count
        fits &= parts.ndim == 4 and parts.shape[1::2] == (count + 1, 2) and abs(parts).max() < 1e30
    except (KeyError, TypeError, ValueError, OverflowError):
        fits = False
    if not fits:
        raise ValueError(
            f"fit must hold the groups and factors of {size} elements, got {show(record)}"
        )
    return PowerFit(groups, parts @ np.array([1, 1j]), learnable(hardware))
