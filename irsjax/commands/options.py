"""Flags as tables. A command lists its own and those that it shares, by name."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from absl import flags


class Option(NamedTuple):
    """A flag that is yet to be defined. By default it takes text, and is None unless given."""

    help: str
    kind: Callable[..., object] = flags.DEFINE_string
    default: object = None


INTEGER, NUMBER = flags.DEFINE_integer, flags.DEFINE_float
SWITCH, REPEATED = flags.DEFINE_boolean, flags.DEFINE_multi_string


def define(options: Mapping[str, Option]) -> flags.FlagValues:
    """The flags, not yet parsed. They are apart from absl's global ones."""
    values = flags.FlagValues()
    for name, option in options.items():
        option.kind(name, option.default, option.help, flag_values=values)
    return values


def given(values: flags.FlagValues, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named flags that have a value."""
    return {name: values[name].value for name in names if values[name].value is not None}
