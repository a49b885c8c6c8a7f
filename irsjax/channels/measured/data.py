"""Rows of a pattern and the power that it gave."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from irsjax.channels.fields import as_irs_shape
from irsjax.numerics.checks import show
from irsjax.surface.hardware import Hardware, check_hardware

# Beyond any receiver, and within what double precision holds as a power.
MOST_DBM = 300.0


class LogLayout(NamedTuple):
    """What was read from a log's file, in words."""

    patterns: str  # their form and their columns
    powers: str  # their columns
    unit: str
    receivers: tuple[str, ...]
    passed_over: str | None  # the columns that change and are not read
    label_lines: tuple[int, ...]
    cut_off_line: int | None


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """A lab's log, as `read_measurements` gives it.

    Args:
        states: (R, N), each element's state in each row, from 0. (R, rows, columns) will do too.
        power_dbm: (R,), or (R, U) for several receivers, with NaN where one was not measured.
        hardware: the states' coefficients. Two need none, as only their difference is learnt.
        irs_shape: (rows, columns). By default the elements are one row.
        lines: (R,), each row's line in its file, for messages. By default 1, 2, 3 and so on.
        layout: which columns of that file were read, and in what unit.
        files: (R,), each row's file, where several logs were joined.
    """

    states: np.ndarray
    power_dbm: np.ndarray
    hardware: Hardware = None  # type: ignore[assignment]
    irs_shape: tuple[int, int] = None  # type: ignore[assignment]
    lines: np.ndarray = None  # type: ignore[assignment]
    layout: LogLayout | None = None
    files: np.ndarray | None = None

    def __post_init__(self) -> None:
        states, power = np.asarray(self.states), np.asarray(self.power_dbm)
        numeric = states.dtype.kind in "biuf" and power.dtype.kind in "iuf"
        fits = states.ndim in (2, 3) and power.ndim in (1, 2) and len(states) == len(power)
        if not (numeric and fits and states.size and power.size):
            raise ValueError(
                "states and power_dbm must be numbers of shapes (R, N) and (R,) or (R, U), "
                f"got {states.shape} and {power.shape}"
            )
        shape = as_irs_shape(self.irs_shape or (1, *states.shape[1:])[-2:])
        states, power = (x.reshape(len(x), -1) for x in (states, power.astype(float)))
        if math.prod(shape) != states.shape[1]:
            raise ValueError(
                f"irs_shape {shape[0]}x{shape[1]} does not fit {states.shape[1]} elements"
            )
        hardware, count = self.hardware or Hardware(phase_bits=1), count_states(self.hardware)
        lines = np.arange(1, len(states) + 1) if self.lines is None else np.asarray(self.lines)
        files = None if self.files is None else np.asarray(self.files, object)
        if lines.shape != (len(states),) or (files is not None and files.shape != lines.shape):
            raise ValueError(f"lines and files must have one entry for each of {len(states)} rows")
        known = (states >= 0) & (states < count)
        known &= states == np.round(states) if states.dtype.kind == "f" else True
        for values, wrong, rule in (
            (states, ~known, f"a state is a whole number from 0 to {count - 1}"),
            (power, abs(power) > MOST_DBM, f"a power is within ±{MOST_DBM:g} dBm"),
            (power, np.isnan(power).all(axis=1, keepdims=True), "a power is a number"),
        ):
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                raise ValueError(
                    f"line {lines[row]}: {rule}, got {show(values[row, column].item())}"
                )
        vars(self).update(
            states=states.astype(np.uint8),
            power_dbm=power,
            hardware=hardware,
            irs_shape=shape,
            lines=lines,
            files=files,
        )

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return line_name(self.lines[row], None if self.files is None else self.files[row])


def line_name(line: int, file: str | None) -> str:
    """A line of a log in words. The file is given only where there are several."""
    return f"line {line}" if file is None else f"line {line} of {file}"


def count_states(hardware: Hardware | None) -> int:
    """The number of a board's states, which is 2 where nothing is said."""
    check_hardware(hardware)
    if hardware is None:
        return 2
    if hardware.coefficients is None:
        raise ValueError("a board's patterns need states; give --phase_bits or --states")
    return len(hardware.coefficients)
