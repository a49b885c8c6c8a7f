"""A flag for each scenario field, over a scenario file, over a preset."""

from typing import Any

import numpy as np
from absl import flags

from irsjax.channels.fields import Counts, Field, Number
from irsjax.channels.presets import PRESETS, SITE_PRESETS, preset
from irsjax.channels.scenario.slips import warn_of_slips
from irsjax.channels.scenario.source import FIELD_NAMES, FIELDS, Scenario
from irsjax.commands.options import Option, given
from irsjax.files.sources.scenarios import DEFAULT_PRESET, parse_fields, read_fields
from irsjax.files.text import show_path
from irsjax.numerics.checks import check_choice

_OTHER_UNITS = {
    "dBm": "1W or 100mW",
    "linear": "10dB",
    "rad": "30deg",
    "m": "2km",
    "Hz": "28GHz or 400MHz",
    "share": "14%",
}


def scenario_flags(base: str | None = None, *, sites: bool = True) -> dict[str, Option]:
    """--preset, --scenario and the fields. `base` words their default, if it is no preset."""
    others = f" Or a built-in site: {', '.join(SITE_PRESETS)}." * sites
    options = {
        "preset": Option(
            f"The scenario to start from: {' or '.join(PRESETS)}.{others} "
            f"Default: {base or DEFAULT_PRESET}."
        ),
        "scenario": Option(
            "TOML or JSON file of a scenario's fields. It overrides the preset, and flags override "
            "it. Default: none."
        ),
    }
    defaults = preset(DEFAULT_PRESET)
    for name in FIELD_NAMES:
        unset = getattr(defaults, name) is None
        default = base or ("none" if unset else f"{_as_flag(name, defaults)} in {DEFAULT_PRESET}")
        options[name] = Option(f"{describe(Scenario.schema[name])} Default: {default}.")
    return options


def scenario_changes(flag_values: flags.FlagValues) -> dict[str, Any]:
    """The fields that the file and the flags set, with the key `preset` if either names one."""
    path, name = flag_values.scenario, flag_values.preset
    changes = {} if path is None else read_fields(path)
    if name is not None and changes.setdefault("preset", name) != name:
        raise ValueError(
            f"--preset has no effect, since {show_path(path)} sets preset = "
            f"{changes['preset']!r}; leave one of them out"
        )
    changes |= parse_fields(given(flag_values, filter(flag_values.__contains__, FIELD_NAMES)))
    warn_of_slips(changes)
    return changes


def scenario_with(changes: dict[str, Any]) -> Scenario:
    """The scenario of some `scenario_changes`. It is checked only once every layer is in."""
    if (name := changes.pop("preset", DEFAULT_PRESET)) in SITE_PRESETS:
        raise ValueError(f"the preset {name} is a site; give a scenario: {' or '.join(PRESETS)}")
    return preset(check_choice("preset", name, PRESETS)).replace(**changes)


def describe(field: Field) -> str:
    """A flag's help, from the schema."""
    text = field.meaning
    sentence = text[0].upper() + text[1:] if text[0].isascii() else text  # τ is not T.
    if isinstance(field, Counts):
        return f"{sentence}, as ROWSxCOLUMNS; at most {field.most:,} in all."
    if not isinstance(field, Number):
        return f"{text}."
    text = f"{sentence}{f' [{field.unit}]' * (field.unit != 'no unit')}, in {field.allowed}."
    if field.unit in _OTHER_UNITS:
        text += f" Other units work too, as in {_OTHER_UNITS[field.unit]}."
    if field.ndim == 2:
        return f"{text} Pairs are written 'a,b;c,d', a,b,c,d or '[[a,b],[c,d]]'."
    return f"{text} One for each BS, or one for all." if field.per_bs else text


def _as_flag(name: str, scenario: Scenario) -> str:
    value = getattr(scenario, name)
    if name not in FIELDS:
        return value if isinstance(value, str) else f"{value[0]}x{value[1]}"
    if FIELDS[name].per_bs and np.all(value == value[0]):
        value = value[0]
    return ";".join(",".join(f"{x:.4g}" for x in row) for row in np.atleast_2d(value))
