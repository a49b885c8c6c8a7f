"""Scenario fields as people write them, in a file or in a flag."""

import re
from collections.abc import Mapping

from irsjax.channels import pilot_fields, presets
from irsjax.channels.field_paths import FieldPath
from irsjax.channels.fields import Choice, Counts, Field, Number
from irsjax.channels.presets import DEFAULT_PRESET
from irsjax.channels.scenario.slips import warn_of_slips
from irsjax.channels.scenario.source import FIELD_NAMES, FIELDS, Scenario
from irsjax.channels.site.source import field_of
from irsjax.files.quantities import UNITS, Floats, check_decimal_point, parse_quantities
from irsjax.files.text import File, Table, naming, read_table
from irsjax.numerics.checks import check_choice, show

# Room for a saved design of the largest surface, which may stand as a scenario file.
MAX_FILE_BYTES = 2**26


def load_scenario(path: File, preset: str = DEFAULT_PRESET) -> Scenario:
    """Read a TOML or JSON file of scenario fields, or the scenario of a saved design.

    Args:
        path: the file.
        preset: gives the fields that the file leaves out, unless its own `preset` key names one.
    """
    fields = read_fields(path)
    base = presets.preset(fields.pop("preset", preset))
    warn_of_slips(fields)
    with naming(path):
        return base.replace(**fields)


def read_fields(path: File) -> Table:
    """A file's fields and its `preset` key, parsed but not yet checked against each other."""
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        if not table:
            raise ValueError("it sets nothing; give a preset or at least one scenario field")
        if "format_version" in table and isinstance(table.get("scenario"), dict):
            table = table["scenario"]
        if table.get("site") or table.keys() & {"base_stations", "surfaces"}:
            raise ValueError("it describes a site, not a scenario; use --site, or load_site")
        name = table.pop("preset", None)
        fields = parse_fields(table)
        if name is not None:
            fields["preset"] = check_choice("preset", stripped(name), presets.PRESETS)
    return fields


def parse_fields(table: Mapping[str, object]) -> Table:
    """Turn any text among the values into numbers, and refuse a name that is not a field."""
    return {
        check_choice("scenario field", name, FIELD_NAMES): _parse_field(name, value)
        for name, value in table.items()
    }


def unit_of(name: str) -> str:
    """The unit in which a field's text is read, as `parse_quantity` names it.

    A name outside the schema has the unit that it ends in, if any.
    """
    if isinstance(field := field_of(name), Number):
        return field.unit
    ending = FieldPath.parse(name).key.rpartition("_")[2]
    return {unit.lower(): unit for unit in UNITS}.get(ending, "no unit")


def parse_shape(name: str, text: str) -> list[int]:
    """Rows and columns from `16x16`, `16,16` or `[16, 16]`."""
    sides = re.split(r"[x×,*\s]+", text.lower().strip().strip("[]()").strip())
    if len(sides) != 2 or not all(re.fullmatch(r"[0-9]{1,18}", side) for side in sides):
        raise ValueError(f"{name} must be ROWSxCOLUMNS, such as 16x16, got {show(text)}")
    return [int(side) for side in sides]


def parse_values(name: str, value: object, field: Field | None) -> Floats:
    """Numbers in the unit of `name`. A list is refused where the field is one number."""
    single = isinstance(field, Number) and field.ndim == 0 and not field.parts
    if single and isinstance(value, str):
        check_decimal_point(name, value)
    values = parse_quantities(name, value, unit_of(name))
    if single and isinstance(values, list):
        raise ValueError(
            f"{name} must be one number, with a point for decimals, got {show(values)}"
        )
    return values


def stripped(value: object) -> object:
    """A name without the spaces around it. Anything else is left to be refused."""
    return value.strip() if isinstance(value, str) else value


def _parse_field(name: str, value: object) -> object:
    field = Scenario.schema[name]
    if name in pilot_fields.NUMBERS and str(value).strip().lower() == "none":
        return None
    if isinstance(field, Choice):
        return field.checked(name, stripped(value))
    if isinstance(field, Counts):
        if isinstance(value, str):
            return parse_shape(name, value)
        return parse_quantities(name, value, "no unit")
    values = parse_values(name, value, field)
    if FIELDS[name].ndim == 2 and isinstance(values, list):
        flat = not any(isinstance(item, list) for item in values)
        if flat and len(values) > 2 and len(values) % 2 == 0:
            return [values[first : first + 2] for first in range(0, len(values), 2)]
    return values
