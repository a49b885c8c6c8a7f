"""The flags that find a log of measured powers."""

from collections.abc import Collection

from absl import flags

from irsjax.channels.measured.data import Measurements
from irsjax.commands.options import Option, given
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
        "their order. Default: the patterns are in the log."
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
        "Default: none."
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
    return read_measurements(fv.measurements, hardware=hardware, irs_shape=shape, **layout)
