"""Scenario fields as people write them, in a file or in a flag."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from irsjax.channels import presets
from irsjax.channels.fields import DELTA_UNITS, FIELDS, SHAPE_LIMITS
from irsjax.channels.scenario import FIELD_NAMES, Scenario
from irsjax.files.text import read_table, show_path
from irsjax.numerics.checks import check_choice, show

DEFAULT_PRESET = "near_irs"
# Room for a saved design of the largest surface, which may stand as a scenario file.
MAX_FILE_BYTES = 2**26

_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBER = re.compile(rf"[-+]?(?:{_DECIMAL}(?:e[-+]?[0-9]+)?|inf|infinity|nan)")
_MULTIPLE_OF_PI = re.compile(rf"([-+]?)(?:({_DECIMAL})\*?)?pi(?:/({_DECIMAL}))?")
_LONGEST_NUMBER = 400


def load_scenario(path: str | os.PathLike[str], preset: str = DEFAULT_PRESET) -> Scenario:
    """Read a TOML or JSON file of scenario fields, or the scenario of a saved design.

    Fields that the file leaves out come from the preset that its `preset` key names, or else from
    `preset`.
    """
    fields = read_fields(path)
    base = presets.preset(fields.pop("preset", preset))
    with naming(path):
        return base.replace(**fields)


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A file's fields and its `preset` key, parsed but not yet checked against each other."""
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        if not table:
            raise ValueError("it sets nothing; give a preset or at least one scenario field")
        if "format_version" in table and isinstance(table.get("scenario"), dict):
            table = table["scenario"]
        name = table.pop("preset", None)
        fields = parse_fields(table)
        if name is not None:
            name = name.strip() if isinstance(name, str) else name
            fields["preset"] = check_choice("preset", name, presets.PRESETS)
    return fields


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of a refusal of its contents."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{show_path(path)}: {error}") from None


def parse_fields(table: Mapping[str, Any]) -> dict[str, Any]:
    """Turn any text among the values into numbers, and refuse a name that is not a field."""
    return {
        check_choice("scenario field", name, FIELD_NAMES): _parse_field(name, value)
        for name, value in table.items()
    }


def parse_number(name: str, text: str) -> float:
    """A decimal number, `inf`, or a multiple of π such as `-3*pi/4`."""
    word = text.strip().lower().replace("−", "-").replace("π", "pi").replace("∞", "inf")
    if len(word) <= _LONGEST_NUMBER:
        if _NUMBER.fullmatch(word):
            return float(word)
        if match := _MULTIPLE_OF_PI.fullmatch(word):
            sign, times, over = match.groups()
            if float(over or 1):
                return float(sign + (times or "1")) * math.pi / float(over or 1)
    raise ValueError(f"{name} must hold numbers such as -1.5e3, inf or pi/6, got {show(text)}")


def parse_shape(name: str, text: str) -> list[int]:
    """Rows and columns from `16x16`, `16,16` or `[16, 16]`."""
    sides = re.split(r"[x×,*\s]+", text.lower().strip().strip("[]()").strip())
    if len(sides) != 2 or not all(re.fullmatch(r"[0-9]{1,18}", side) for side in sides):
        raise ValueError(f"{name} must be ROWSxCOLUMNS, such as 16x16, got {show(text)}")
    return [int(side) for side in sides]


def _parse_field(name: str, value: Any) -> Any:
    if name == "delta_units":
        return check_choice(name, value.strip() if isinstance(value, str) else value, DELTA_UNITS)
    if name in SHAPE_LIMITS:
        return parse_shape(name, value) if isinstance(value, str) else _numbers(name, value)
    value = _parse_list(name, value) if isinstance(value, str) else _numbers(name, value)
    if FIELDS[name].ndim == 0 and isinstance(value, list):
        raise ValueError(f"{name} must be one number, with a point for decimals, got {show(value)}")
    if FIELDS[name].ndim == 2 and _is_flat(value) and len(value) > 2 and len(value) % 2 == 0:
        return [value[first : first + 2] for first in range(0, len(value), 2)]
    return value


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list) for item in value)


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(name, item) for item in value]
    if isinstance(value, str):
        return parse_number(name, value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{name} must hold numbers, got {show(value)}")
    # Through text, so that a huge integer becomes infinity and not an OverflowError.
    return float(str(value))


def _parse_list(name: str, text: str) -> Any:
    """`1,2;3,4`, MATLAB's `[1 2; 3 4]` or JSON's `[[1, 2], [3, 4]]`."""
    body = text.strip().replace("(", "[").replace(")", "]")
    if body.count("[") > 1:
        quoted = re.sub(r"[^\s\[\],]+", lambda word: json.dumps(word[0]), body)
        try:
            return _numbers(
                name, json.loads(quoted if re.match(r"\[\s*\[", body) else f"[{quoted}]")
            )
        except (json.JSONDecodeError, RecursionError):
            raise ValueError(f"{name} must look like [[1,2],[3,4]], got {show(text)}") from None
    if body.startswith("[") and body.endswith("]"):
        body = body[1:-1]
    rows = [
        [parse_number(name, word) for part in row.split(",") for word in part.split() or [part]]
        for row in body.strip().removesuffix(";").split(";")
    ]
    if all(len(row) == 1 for row in rows):
        return rows[0][0] if len(rows) == 1 else [row[0] for row in rows]
    return rows[0] if len(rows) == 1 else rows
