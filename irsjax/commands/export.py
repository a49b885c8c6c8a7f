"""Write a saved design's pattern as CSV, as a MATLAB file or as a board's command.

irsjax export --design=design.json --out=phases.csv
irsjax export --design=design.json --format=csv --values=states
irsjax export --design=design.json --format=hex --irs_shape=16x16
"""

import dataclasses
import os
import sys
import warnings
from typing import Any

import numpy as np
from absl import flags

from irsjax.channels.fields import as_shape
from irsjax.commands.outputs import check_outputs
from irsjax.files import patterns
from irsjax.files.atomic import atomic_write
from irsjax.files.channel_source import source_files
from irsjax.files.designs import SavedDesign, load_design, reshaped
from irsjax.files.pattern_values import VARIABLES
from irsjax.files.scenarios import parse_shape
from irsjax.numerics.checks import check_choice

COMPUTES = False

_FORMATS = ("csv", "mat", "hex")
_VALUES = {**VARIABLES, "amplitudes": "amplitudes"}


def define_flags(flag_values: flags.FlagValues) -> None:
    """Define the command's flags."""
    helps = {
        "design": "The saved design. Required.",
        "format": "csv (a line for each row of the surface), mat (MATLAB v5) or hex (the command "
        "of the 16x16, 1-bit OpenSourceRIS board). Default: the suffix of --out, else csv.",
        "values": "What to write: phases [rad], degrees, states (indices from 0) or amplitudes "
        "[linear]. Default: phases for csv, everything for mat, states for hex.",
        "irs_shape": "Lay out a one-row design from channel samples as ROWSxCOLUMNS, row by row. "
        "Default: as saved.",
        "out": "The file to write. Default: standard output.",
    }
    for name, text in helps.items():
        flags.DEFINE_string(name, None, text, flag_values=flag_values)


def run(flag_values: flags.FlagValues) -> None:
    """Write the pattern."""
    fv = flag_values
    if fv.design is None:
        raise ValueError("give --design=FILE, the JSON file that irsjax design --out saves")
    kind = _format(fv.format, fv.out)
    saved = load_design(fv.design)
    source = (saved.result.get("channels") or {}).get("source") or {}
    files = source_files(source)
    beside = [os.path.join(os.path.dirname(fv.design), name) for name in files]
    check_outputs([("out", fv.out)], [fv.design, *files, *beside])
    if fv.irs_shape is not None:
        saved = reshaped(saved, as_shape("irs_shape", parse_shape("irs_shape", fv.irs_shape)))
    content = _content(saved, kind, fv.values)
    if fv.out is not None:
        with atomic_write(fv.out) as file:
            file.write(content)
    elif kind == "mat" and sys.stdout.isatty():
        raise ValueError("a .mat file is binary; give --out=FILE or redirect the output")
    else:
        sys.stdout.buffer.write(content)


def _format(given: str | None, out: str | None) -> str:
    suffix = os.path.splitext(out or "")[1].lower().removeprefix(".")
    if given is None:
        return suffix if suffix in _FORMATS else "csv"
    if check_choice("format", given, _FORMATS) != suffix and suffix in _FORMATS:
        raise ValueError(f"--format={given} does not match the suffix .{suffix} of --out")
    return given


def _content(saved: SavedDesign, kind: str, values: str | None) -> bytes:
    if values is not None:
        check_choice("values", values, _VALUES)
    states = None if saved.hardware is None else saved.hardware.coefficients
    variables: dict[str, Any] = {
        "phases_rad": saved.phases_rad,
        "phases_deg": np.degrees(saved.phases_rad),
        "amplitudes": saved.amplitudes,
        "state_indices": saved.state_indices,
        "states": states,
        "v": saved.v[:, None],
    }
    if states is None and saved.hardware is not None and saved.hardware.amplitude is not None:
        variables["amplitude_curve"] = dataclasses.astuple(saved.hardware.amplitude)
    if kind == "hex":
        if values not in (None, "states"):
            raise ValueError(
                f"--values={values} does not go with the hex format, which holds states"
            )
        return patterns.to_hex(variables["state_indices"], None if states is None else len(states))
    if values == "states" and states is None:
        raise ValueError("the design has continuous phases; make it with --phase_bits or --states")
    if kind == "mat":
        names = variables if values is None else [_VALUES[values]]
        return patterns.to_mat({n: variables[n] for n in names if variables[n] is not None})
    if values is None and saved.hardware is not None and not saved.hardware.lossless:
        warnings.warn("these phases omit the elements' amplitudes; see --values", stacklevel=1)
    return patterns.to_csv(variables[_VALUES[values or "phases"]])
