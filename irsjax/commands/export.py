"""Write a saved design's pattern as CSV, as a MATLAB file or as a board's command.

  irsjax export --design=design.json --out=phases.csv
  irsjax export --design=design.json --format=csv --values=states
  irsjax export --design=design.json --format=hex --irs_shape=16x16
  irsjax export --random=1024 --irs_shape=16x16 --phase_bits=1 --format=hex
  irsjax export --measurements=log.csv --next=200 --out=next.hex

A design has its own hardware; the hardware flags are for --random and --next.
"""

import os
import sys

import numpy as np
from absl import flags

from irsjax.channels.fields import as_irs_shape
from irsjax.commands import measurement_flags
from irsjax.commands.options import INTEGER, Option, given
from irsjax.commands.outputs import check_outputs
from irsjax.commands.solver_flags import HARDWARE_FLAGS, hardware_from_flags
from irsjax.files.atomic import atomic_write
from irsjax.files.designs.loading import load_design
from irsjax.files.patterns.exports import (
    check_pattern_count,
    exported,
    one_surface,
    pattern_list,
    random_patterns,
    warn_of_pitch,
)
from irsjax.files.quantities import parse_quantities
from irsjax.files.sources.scenarios import parse_shape
from irsjax.idle import refuse_idle
from irsjax.numerics.checks import check_choice
from irsjax.studies.request import Request, resolve
from irsjax.studies.run.next_round import next_patterns
from irsjax.studies.run.saved import one_entry, reshaped

COMPUTES = False

_FORMATS = ("csv", "mat", "hex")


FLAGS = {
    "design": Option("The saved design. Give this, --random or --next."),
    "random": Option(
        "Write this many random patterns to measure, one in each line, as states by default. It "
        "needs --irs_shape, and --phase_bits or --states.",
        INTEGER,
    ),
    "next": Option(
        "Write this many patterns to measure after those of --measurements: the design, and then "
        "those that would teach the fit the most.",
        INTEGER,
    ),
    "seed": Option("The seed of --random or --next. Default: 0.", INTEGER),
    **measurement_flags.FLAGS,
    "combine": Option(
        "With --next and several receivers, whom to design for: fair (all, by the mean in dB), "
        "mean, worst or tail (the worst 5%). Default: fair."
    ),
    "weights": Option("With --next, one weight for each receiver, as in 1,1,2. Default: all 1."),
    **HARDWARE_FLAGS,
    "format": Option(
        "csv (a line for each row of the surface), mat (MATLAB v5) or hex (the command "
        "of the 16x16, 1-bit OpenSourceRIS board). Default: the suffix of --out, else csv."
    ),
    "values": Option(
        "What to write: phases [rad], degrees, states (indices from 0) or amplitudes "
        "[linear]. Default: phases for csv, everything for mat, states for hex."
    ),
    "irs_shape": Option(
        "Lay out a one-row design from channel samples as ROWSxCOLUMNS, row by row; or the "
        "board's shape, with --random or --next. Default: as saved."
    ),
    "out": Option("The file to write. Default: standard output."),
    "entry": Option(
        "Of a codebook, the pattern to write, counted from 0. Default: all, one below another.",
        INTEGER,
    ),
    "surface": Option(
        "Of several surfaces, the one to write, counted from 0. Default: all, as one row.", INTEGER
    ),
}


def compiles(flag_values: flags.FlagValues) -> bool:
    """Whether it fits and designs, and so runs as `design` does: in 64 bits, with the cache."""
    return flag_values.next is not None


def run(flag_values: flags.FlagValues) -> None:
    """Write the pattern."""
    fv = flag_values
    if (fv.next is None) != (fv.measurements is None):
        raise ValueError("--next=COUNT and --measurements=FILE go together; give both")
    if len(given(fv, ("design", "random", "next"))) != 1:
        raise ValueError(
            "give --design=FILE, as saved by irsjax design --out, or --random=COUNT, or "
            "--next=COUNT with --measurements"
        )
    if fv.next is None:
        refuse_idle("no log", given(fv, (*measurement_flags.FLAGS, "combine", "weights")), "--")
    kind = _format(fv.format, fv.out)
    shape = None
    if fv.irs_shape is not None:
        shape = as_irs_shape(parse_shape("irs_shape", fv.irs_shape))
    check_outputs([("out", fv.out)])
    make = _designed if fv.design is not None else _next if fv.random is None else _random
    content = make(fv, kind, shape)
    if fv.out is not None:
        with atomic_write(fv.out) as file:
            file.write(content)
    elif kind == "mat" and sys.stdout.isatty():
        raise ValueError("a .mat file is binary; give --out=FILE or redirect the output")
    else:
        sys.stdout.buffer.write(content)


def _random(fv: flags.FlagValues, kind: str, shape: tuple[int, int] | None) -> bytes:
    if shape is None or fv.surface is not None or fv.entry is not None:
        raise ValueError(
            "--random needs the board's --irs_shape, and takes no --surface or --entry"
        )
    hardware = hardware_from_flags(fv)
    return random_patterns(fv.random, shape, hardware, fv.group, fv.seed or 0, kind, fv.values)


def _next(fv: flags.FlagValues, kind: str, shape: tuple[int, int] | None) -> bytes:
    log = measurement_flags.measurements(fv, hardware_from_flags(fv), ("entry", "surface"))
    assert log is not None
    count = check_pattern_count("next", fv.next, log.states.shape[1])
    layout = shape or log.irs_shape, np.asarray(log.hardware.coefficients), kind, fv.values
    # A format that cannot hold the patterns is refused before the fit.
    pattern_list(log.states[:1], *layout)
    options = given(fv, ("seed", "group", "combine"))
    if fv.weights is not None:
        options["weights"] = np.ravel(parse_quantities("weights", fv.weights, "no unit"))
    return pattern_list(next_patterns(log, resolve(Request(), None, options, log), count), *layout)


def _designed(fv: flags.FlagValues, kind: str, shape: tuple[int, int] | None) -> bytes:
    if idle := [name for name in ("seed", *HARDWARE_FLAGS) if fv[name].present]:
        raise ValueError(f"--{idle[0]} is for --random; a design has its own")
    saved = one_surface(one_entry(load_design(fv.design), fv.entry), fv.surface)
    if shape is not None:
        saved = reshaped(saved, shape)
    content = exported(saved, kind, fv.values)
    if kind == "hex":
        warn_of_pitch(saved, fv.surface or 0)
    return content


def _format(given: str | None, out: str | None) -> str:
    suffix = os.path.splitext(out or "")[1].lower().removeprefix(".")
    if given is None:
        return suffix if suffix in _FORMATS else "csv"
    if check_choice("format", given, _FORMATS) != suffix and suffix in _FORMATS:
        raise ValueError(f"--format={given} does not match the suffix .{suffix} of --out")
    return given
