"""The text of `--vary`: NAME=VALUES."""

import math
import re
from typing import Any

import numpy as np

from irsjax.channels.field_paths import FieldPath
from irsjax.channels.fields import Choice, Counts
from irsjax.channels.scenario.slips import warn_of_slips
from irsjax.channels.scenario.source import FIELDS
from irsjax.commands.ranges import Range, parse_range
from irsjax.files.quantities import (
    check_last_unit,
    join_units,
    parse_quantities,
    parse_quantity,
    split_shared_unit,
)
from irsjax.files.sources.scenarios import parse_fields, parse_shape, unit_of
from irsjax.numerics.checks import show
from irsjax.studies.sweep.axes import axis_name, kind_of, targets_of
from irsjax.studies.sweep.grid import MAX_ROWS


def parse_vary(texts: list[str], num_schemes: int = 1) -> dict[str, np.ndarray]:
    """Each axis's values by name. A grid with too many rows is refused before it takes memory."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        name, _, body = text.partition("=")
        if not name.strip() or not body.strip() or "=" in body:
            raise ValueError(
                "--vary takes one NAME=VALUES, such as --vary=noise_dbm=-110:-90:5 or "
                f"--vary=delta=0.1,0.3, got {show(text)}"
            )
        name = axis_name(name)
        if name in axes:
            raise ValueError(f"--vary names {name} twice; list all its values in one flag")
        axes[name] = _parts(name, targets_of(name), body.strip())
    rows = num_schemes * math.prod(sum(map(len, parts)) for parts in axes.values())
    if rows > MAX_ROWS:
        raise ValueError(f"--vary gives {rows:,} rows; the limit is {MAX_ROWS:,}, so split them")
    return {name: _joined(name, parts) for name, parts in axes.items()}


def _joined(name: str, parts: list[Any]) -> np.ndarray:
    arrays = [part.values() if isinstance(part, Range) else part for part in parts]
    try:
        values = np.asarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)
    except ValueError:
        raise ValueError(f"{name} has values of unequal length: {show(arrays)}") from None
    warn_of_slips({target.field: values for target in targets_of(name)})
    return values


def _parts(name: str, targets: tuple[FieldPath, ...], body: str) -> list[Any]:
    """The list's items: each a Range, or a list of one value."""
    target, unit, shared = targets[0], unit_of(targets[0].field), ""
    if any(unit_of(other.field) != unit for other in targets):
        unit = "no unit"
    if kind_of(target) is not Choice:
        body, shared = split_shared_unit(join_units(body))
    if shared and len(_split(body + shared, ",; ")) > 1:
        body, shared = body + shared, ""
    if shared and body.startswith("("):
        body = f"[{body[1:-1]}]"
    if body.startswith("[") and body.endswith("]") and len(_split(body, ",; ")) == 1:
        body = body[1:-1]
    items = _split(body, ";")
    if len(items) == 1:
        items = _split(re.sub(r"\s*([,:x×])\s*", r"\1", body.strip()), ", ")
    elif not items[-1]:
        items.pop()
    parts = [_part(name, target, item, unit, shared) for item in items]
    if unit != "no unit" and not shared and not any(re.search(r"[,\s\[(]", i) for i in items):
        check_last_unit(name, [word for item in items for word in item.split(":")[:2]], unit)
    return parts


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


def _part(name: str, target: FieldPath, item: str, unit: str, shared: str) -> Range | list[Any]:
    if ":" in item:
        return parse_range(name, target.field, item, unit, shared)
    if kind_of(target) is Choice:
        return [item]
    if kind_of(target) is Counts and re.search(r"[,\s\[(x×X]", item):
        return [parse_shape(target.field, item)]
    if not re.search(r"[,\s\[(]", item):
        return [parse_quantity(name, f"{item} {shared}".strip(), unit)]
    if shared:
        item = f"{item}{shared}" if item[0] in "[(" else f"[{item}]{shared}"
    if target.field in FIELDS:
        value = parse_fields({target.field: item})[target.field]
    else:
        value = parse_quantities(name, item, unit)
    # One coordinate of each BS is a flat list, not pairs.
    one_coordinate = len(target.part) == 2 and isinstance(target.part[1], int)
    return [np.ravel(value) if one_coordinate else value]
