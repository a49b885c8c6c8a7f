"""A range in `--vary`: start:stop:count, which is not MATLAB's start:step:stop."""

import dataclasses
import math
import re
import warnings

import numpy as np

from irsjax.channels.scenario.source import FIELDS
from irsjax.files.quantities import UNITS, check_last_unit, parse_number, parse_quantity, split_unit
from irsjax.numerics.checks import check_count, show
from irsjax.studies.sweep.grid import MAX_ROWS


@dataclasses.dataclass(frozen=True)
class Range:
    """Steps that are even in `symbol`, the unit that the ends were written in."""

    start: float
    stop: float
    count: int
    logarithmic: bool
    symbol: str
    unit: str

    def __len__(self) -> int:
        return self.count

    def values(self) -> np.ndarray:
        """The steps in `unit`."""
        space = np.geomspace if self.logarithmic else np.linspace
        values = space(self.start, self.stop, self.count)
        # Rounding to 14 digits makes 0:1:11 hold 0.3, and not 0.30000000000000004.
        size = values if self.logarithmic else max(abs(self.start), abs(self.stop))
        scale = 10 ** (13 - np.floor(np.log10(np.clip(size, 1e-9, 1e13))))
        with np.errstate(over="ignore"):
            rounded = np.round(values * scale) / scale + 0.0
        values[1:-1] = np.where((size >= 1e-9) & (size <= 1e13), rounded, values)[1:-1]
        if self.symbol in ("", self.unit):
            return values
        return np.fromiter(map(UNITS[self.unit][self.symbol], map(float, values)), float)


def parse_range(name: str, field: str, item: str, unit: str, shared: str) -> Range:
    """Read a range of an axis. Its unit is `shared`, or follows each end, or follows the count."""
    words = item.split(":")
    logarithmic = words[3:] == ["log"]
    if len(words) != 3 + logarithmic:
        raise ValueError(
            f"{name} takes a range as start:stop:count or start:stop:count:log, got {show(item)}"
        )
    last = re.fullmatch(r"(.*[\d.])((?!pi)(?:[^\W\d]|[°%])+)", words[2])
    given = parse_number(name, last[1] if last else words[2])
    ends = [word + shared for word in words[:2]]
    if last and not any(split_unit(name, end, unit)[1] for end in ends):
        ends = [end + last[2] for end in ends]
    start, stop, symbol = _ends(name, ends, unit)
    as_matlab = None if logarithmic else _as_matlab(start, stop, given, symbol)
    try:
        count = check_count(
            f"the count in {name}'s start:stop:count", given, 1 + (start != stop), MAX_ROWS
        )
    except ValueError as error:
        hint = f"; for MATLAB's start:step:stop, write {as_matlab}" if as_matlab else ""
        raise ValueError(f"{error}{hint}") from None
    if not math.isfinite(stop - start):
        raise ValueError(f"{name}'s range needs finite ends; add infinity after it: 0:10:6,inf")
    if logarithmic and min(start, stop) <= 0:
        raise ValueError(f"{name}'s logarithmic range needs ends above 0, got {show(item)}")
    allowed = field not in FIELDS or symbol or FIELDS[field].contains(given)
    if as_matlab and allowed and _looks_like_matlab(start, stop, count):
        warnings.warn(
            f"{name}={item} is start:stop:count, so {count:,} values from {start:g} to {stop:g}; "
            f"for MATLAB's start:step:stop, write {as_matlab}",
            stacklevel=2,
        )
    return Range(start, stop, count, logarithmic, symbol, unit)


def _ends(name: str, ends: list[str], unit: str) -> tuple[float, float, str]:
    """Both ends in one unit, and its symbol."""
    check_last_unit(name, ends, unit)
    start, stop = (parse_quantity(name, end, unit) for end in ends)
    (first, symbol), (second, other) = (split_unit(name, end, unit) for end in ends)
    if symbol == other or (other and not symbol and not first):
        return first, second, other
    in_decibels = {(written or unit).startswith("dB") for written in (symbol, other)}
    if len(in_decibels) > 1:
        raise ValueError(f"{name}'s range needs both ends in decibels, or neither: {show(ends)}")
    if unit == "dBm" and in_decibels == {False}:
        milliwatts = UNITS["linear"]["dB"]
        return milliwatts(start), milliwatts(stop), "mW"
    return start, stop, ""


def _as_matlab(start: float, step: float, stop: float, symbol: str) -> str | None:
    """What to write for the values that MATLAB makes of the three numbers, if it makes several."""
    steps = (stop - start) / step + 1e-9 if step else 0
    if not 1 <= steps < MAX_ROWS:
        return None
    return f"{start:.12g}{symbol}:{start + int(steps) * step:.12g}{symbol}:{int(steps) + 1}"


def _looks_like_matlab(start: float, second: float, count: int) -> bool:
    """Whether the numbers are neater as start:step:stop than as start:stop:count."""
    if start == second:
        return True
    steps, ours = (count - start) / second, (second - start) / (count - 1)
    lands_on_stop = abs(steps - round(steps)) < 1e-9
    if math.isclose(ours, float(f"{ours:.3g}"), rel_tol=1e-9):
        return lands_on_stop and 2.5 < steps <= 200 and count % 10 != 1
    return 1.5 < steps <= 200 if lands_on_stop else 4 < steps <= 50 and second in range(2, 11)
