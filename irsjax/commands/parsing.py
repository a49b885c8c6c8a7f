"""A subcommand's flags: their help, and the slips on a command line that absl lets through."""

import os
import textwrap
import warnings
from collections.abc import Collection
from types import ModuleType

from absl import flags

from irsjax.channels import pilot_fields
from irsjax.channels.scenario.source import FIELD_NAMES
from irsjax.commands import (
    channel_flags,
    cluster_flags,
    measurement_flags,
    options,
    plan_flags,
    precision,
    run_flags,
    site_flags,
    solver_flags,
)
from irsjax.numerics.checks import check_choice, respelled, show

_WIDTH = 100
# Scripts override a setting by appending it. Whoever names two files means both.
_FILES = {
    *("out", "out_dir", "plot", "report", "checkpoint_dir"),
    *("channels", "design", "paths", "pattern", "scenario", "site"),
    *("measurements", "patterns"),
}
_NUMBERS: dict[type, str] = {flags.IntegerParser: "a whole number", flags.FloatParser: "a number"}
# Each group's title and flags. The first that has a flag lists it.
_GROUPS: dict[str, tuple[str, Collection[str]]] = {
    "site": ("A site", site_flags.FLAGS),
    "target": ("A target, and the plan", (*plan_flags.FLAGS, "coverage", "max_size_m")),
    "users": ("Several users", run_flags.USER_FLAGS),
    "hardware": ("Hardware", solver_flags.HARDWARE_FLAGS),
    "pilots": (
        "Channel estimates from pilots, in place of the errors δ",
        (*pilot_fields.NUMBERS, "estimator"),
    ),
    "fields": ("Powers, arrays and links", site_flags.SHARED),
    "scenario": ("A scenario only", ("scenario", *FIELD_NAMES)),
    "samples": ("Channel samples", (*channel_flags.FLAGS, "holdout", "fit", "rank")),
    "log": ("A board's measured powers", measurement_flags.FLAGS),
    "rates": ("How the rates are worked out", ("channel", *run_flags.SCORING_FLAGS)),
    "solver": ("The solver", ("solver", *solver_flags.OPTIONS)),
    "run": (
        "The run",
        ("seed", "certify", "progress", "precision", "checkpoint_dir", "chunk_size"),
    ),
    "cluster": ("Several devices and machines", cluster_flags.FLAGS),
}


def flags_of(command: ModuleType) -> flags.FlagValues:
    """The command's flags, not yet parsed."""
    computes = getattr(command, "COMPUTES", True)
    shared = {} if "precision" in command.FLAGS or not computes else precision.FLAGS
    return options.define(command.FLAGS | shared)


def parse(name: str, values: flags.FlagValues, args: list[str]) -> None:
    """Set the flags from the arguments after the command's name."""
    try:
        stray = values([name, *_checked(values, _expanded(values, args))])[1:]
    except flags.UnrecognizedFlagError as error:
        meant = respelled(error.flagname, list(values))
        hint = f" (did you mean --{meant}?)" if meant else ""
        if any(error.flagname in names for _, names in _GROUPS.values()):
            hint = " for this command"
        raise ValueError(
            f"unknown flag --{error.flagname[:60]}{hint}; see irsjax {name} --help"
        ) from None
    except flags.Error as error:
        raise ValueError(str(error)) from None
    if stray:
        raise ValueError(
            f"unexpected argument {show(stray[0])}; write each flag as --name=value, "
            "and quote a value that has spaces"
        )
    if "precision" in values and values.precision is not None:
        check_choice("precision", values.precision, precision.BITS)


def _expanded(values: flags.FlagValues, args: list[str]) -> list[str]:
    """The arguments with each --flagfile's lines in its place, so that they are checked alike."""
    lines = values.read_flags_from_files(args, force_gnu=True)
    return [line.removeprefix("\ufeff") for line in lines]


def _checked(values: flags.FlagValues, args: list[str]) -> list[str]:
    """The arguments, with each value joined to its flag.

    Left to itself, absl takes the next flag as a missing value, and keeps the last of two values.
    """
    joined, seen, rest = [], dict[str, object](), iter(args)
    for arg in rest:
        name, equals, text = arg.lstrip("-").partition("=")
        flag = _flag(values, arg)
        if flag is None:
            joined.append(arg)
            continue
        value: object = text
        if flag.boolean:
            value = text.lower() in ("true", "t", "1") if equals else name == flag.name
        else:
            if not equals:
                value = text = next(rest, "--")
                if text.startswith(("--", "\u2013", "\u2014")) or _flag(values, text) is not None:
                    raise ValueError(f"--{name} needs a value; write it as --{name}=VALUE")
            _check_number(flag, text)
            # A shell leaves the ~ of --out=~/file as it is.
            arg = f"--{name}={os.path.expanduser(text) if text.startswith('~/') else text}"
        if seen.get(flag.name, value) != value and not isinstance(flag, flags.MultiFlag):
            twice = f"--{flag.name} is given twice, as {show(seen[flag.name])} and {show(value)}"
            if flag.name in _FILES:
                raise ValueError(f"{twice}, but takes one name; leave one out")
            warnings.warn(f"{twice}; the last one counts", stacklevel=2)
        seen[flag.name] = value
        joined.append(arg)
    return joined


def _check_number(flag: flags.Flag, text: str) -> None:
    """Refuse in plain words what absl would refuse in Python's."""
    if kind := _NUMBERS.get(type(flag.parser)):
        try:
            flag.parser.parse(text)
        except ValueError:
            raise ValueError(f"--{flag.name} must be {kind}, got {show(text)}") from None


def _flag(values: flags.FlagValues, arg: str) -> flags.Flag | None:
    """The flag that an argument sets, if any."""
    name = arg.lstrip("-").partition("=")[0] if arg.startswith("-") else ""
    if name in values:
        return values[name]
    negated = name.removeprefix("no")
    return values[negated] if negated in values and values[negated].boolean else None


def help_text(command: ModuleType, values: flags.FlagValues, topic: str | None = None) -> str:
    """The command's description, then its flags in groups, each with its default.

    A `topic` keeps the command's own flags and that one group.
    """
    groups: dict[str, list[str]] = {"": []}
    grouped = _GROUPS if "precision" in values else {x: _GROUPS[x] for x in ("hardware", "log")}
    for name in (name for name in values if name not in getattr(command, "UNLISTED", ())):
        group = next((group for group, (_, names) in grouped.items() if name in names), "")
        groups.setdefault(group, []).append(name)
    topics = [group for group in _GROUPS if group in groups]
    lines = [(command.__doc__ or "").strip()]
    if topic is not None:
        topics = [check_choice("help topic", topic, topics)]
    elif len(topics) > 1:
        hint = f"--help=TOPIC shows only one of the later groups: {', '.join(topics)}."
        lines += ["", *textwrap.wrap(hint, _WIDTH)]
    for group in ("", *topics):
        lines += ["", f"{_GROUPS[group][0] if group else 'Flags'}:"]
        for name in groups[group]:
            lines += [f"  --{name}", *_described(values[name])]
    return "\n".join(lines)


def _described(flag: flags.Flag) -> list[str]:
    # absl appends words of its own to a flag that may be repeated.
    text = (flag.help or "").partition(";\n    repeat this option")[0]
    if flag.default not in (None, [], "") and "default" not in text.lower():
        text += f" Default: {'off' if flag.default is False else flag.default}."
    return textwrap.wrap(
        text, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6, break_on_hyphens=False
    )
