"""The text of `--vary`: NAME=VALUES."""

import math
import re
from typing import Any

import numpy as np

from irsjax.channels.fields import SHAPE_LIMITS
from irsjax.files.scenarios import parse_fields, parse_number
from irsjax.numerics.checks import check_count, show
from irsjax.studies.sweeps.axes import Target, axis_name, targets_of
from irsjax.studies.sweeps.grid import MAX_ROWS


def parse_vary(texts: list[str]) -> dict[str, Any]:
    """Each axis's values by name."""
    vary: dict[str, Any] = {}
    for text in texts:
        name, _, body = text.partition("=")
        if not name.strip() or not body.strip() or "=" in body:
            raise ValueError(
                "--vary takes one NAME=VALUES, such as --vary=noise_dbm=-110:-90:5 or "
                f"--vary=delta=0.1,0.3, got {show(text)}"
            )
        name = axis_name(name)
        if name in vary:
            raise ValueError(f"--vary names {name} twice; list all its values in one flag")
        vary[name] = _values(name, targets_of(name)[0], body.strip())
    return vary


def _values(name: str, target: Target, body: str) -> Any:
    if body.startswith("[") and body.endswith("]") and len(_split(body, ",; ")) == 1:
        body = body[1:-1]
    items = _split(body, ";")
    if len(items) == 1:
        items = _split(re.sub(r"\s*([,:x×])\s*", r"\1", body.strip()), ", ")
    elif not items[-1]:
        items.pop()
    parts, count = [], 0
    for item in items:
        parts.append(_steps(name, target, item, MAX_ROWS - count))
        count += len(parts[-1])
    try:
        return np.concatenate(parts)
    except ValueError:
        raise ValueError(f"{name} has values of unequal length: {show(body)}") from None


def _split(text: str, separators: str) -> list[str]:
    """Split outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "[(") - (character in ")]")
        if depth == 0 and character in separators:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _steps(name: str, target: Target, item: str, most: int) -> Any:
    """The one value or the range that an item of the list stands for."""
    if ":" in item:
        return _range(name, item, most)
    marks = r"[,\s\[(x×X]" if target.field in SHAPE_LIMITS else r"[,\s\[(]"
    if target.field != "delta_units" and not re.search(marks, item):
        return [parse_number(name, item)]
    value = parse_fields({target.field: item})[target.field]
    # One coordinate of each BS is a flat list, not pairs.
    one_coordinate = len(target.part) == 2 and isinstance(target.part[1], int)
    return [np.ravel(value) if one_coordinate else value]


def _range(name: str, item: str, most: int) -> np.ndarray:
    words = item.split(":")
    logarithmic = words[3:] == ["log"]
    if len(words) != 3 + logarithmic:
        raise ValueError(
            f"{name} takes a range as start:stop:count or start:stop:count:log, got {show(item)}"
        )
    start, stop, given = (parse_number(name, word) for word in words[:3])
    count = check_count(f"the count in {name}'s start:stop:count", given, 1 + (start != stop), most)
    if not math.isfinite(stop - start):
        raise ValueError(f"{name}'s range needs finite ends; add infinity after it: 0:10:6,inf")
    if logarithmic and min(start, stop) <= 0:
        raise ValueError(f"{name}'s logarithmic range needs ends above 0, got {show(item)}")
    values = (np.geomspace if logarithmic else np.linspace)(start, stop, count)
    # Rounding to 14 digits makes 0:1:11 hold 0.3, and not 0.30000000000000004.
    size = values if logarithmic else max(abs(start), abs(stop))
    scale = 10 ** (13 - np.floor(np.log10(np.clip(size, 1e-9, 1e13))))
    with np.errstate(over="ignore"):
        rounded = np.round(values * scale) / scale + 0.0
    values[1:-1] = np.where((size >= 1e-9) & (size <= 1e13), rounded, values)[1:-1]
    return values
