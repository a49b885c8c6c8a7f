"""The flags that find a log of measured powers."""

import os
from collections.abc import Collection

from absl import flags

from irsjax.channels.measured.data import Measurements
from irsjax.commands.options import REPEATED, Option, given
from irsjax.files.logs.powers import UNITS
from irsjax.files.logs.reading import read_measurements
from irsjax.files.sources.scenarios import parse_shape
from irsjax.idle import refuse_idle
from irsjax.surface.hardware import Hardware

_LAYOUT = {
    "power_column": Option(
        "The log's column of power, by name or by number from 1. Several, as in 3,4 or 3-6, are "
        "several receivers. Default: what the log shows; a doubtful one is refused."
    ),
    "power_unit": Option(
        f"That column's unit: {', '.join(UNITS)}. Default: the log's, or dBm if all are negative."
    ),
    "pattern_column": Option(
        "The log's column of words, lists or patterns' numbers, or its elements' columns, as in "
        "2-257. Default: what the log shows."
    ),
    "patterns": Option(
        "A file with a pattern in each row, for a log that only gives their numbers or follows "
        "their order. Give one for all logs, or one for each. Default: the patterns are in the "
        "log.",
        REPEATED,
    ),
    "receiver_column": Option(
        "The log's columns that tell the receivers apart, such as a turntable's angle. Default: "
        "one named receiver or user, if any."
    ),
    "ignore_column": Option(
        "The log's columns that have no bearing on the power. Default: times, counters and those "
        "named as something else; a doubtful one is refused."
    ),
}
FLAGS = {
    "measurements": Option(
        "A text table of patterns and the powers that a board gave for them, to learn it from. "
        "Repeat the flag, or put commas between names, for several logs in the order of time. "
        "Default: none.",
        REPEATED,
    ),
    **_LAYOUT,
}


def measurements(
    flag_values: flags.FlagValues, hardware: Hardware | None, idle: Collection[str]
) -> Measurements | None:
    """The log, if one is named. The `idle` flags cannot go with it, but for --irs_shape."""
    fv, layout = flag_values, given(flag_values, _LAYOUT)
    if fv.measurements is None:
        refuse_idle("no log", layout, "--")
        return None
    others = (name for name in sorted(idle) if name not in (*FLAGS, "irs_shape"))
    refuse_idle("log's fields", (name for name in others if fv[name].present), "--")
    shape = None if fv.irs_shape is None else parse_shape("irs_shape", fv.irs_shape)
    if fv.patterns is not None:
        layout["patterns"] = _files(fv.patterns)
    return read_measurements(_files(fv.measurements), hardware=hardware, irs_shape=shape, **layout)


def _files(values: list[str]) -> list[str]:
    """The names in a repeated flag. A comma parts them, unless it is in a file's own name."""
    return [x for text in values for x in ([text] if os.path.exists(text) else text.split(","))]
