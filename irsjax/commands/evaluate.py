"""Score a saved design or an existing pattern by quadrature, by simulation or on channel samples.

  irsjax evaluate --design=design.json --noise_dbm=-95
  irsjax evaluate --design=design.json --channel=physical --calibrate --out=calibrated.json
  irsjax evaluate --design=design.json --channels=other.npz
  irsjax evaluate --design=design.json --measurements=other.csv
  irsjax evaluate --pattern=phases.csv --values=degrees --site=office.toml

Without other flags, the design is scored on what it was made for. It has its own hardware, so
those flags, but for --group, only describe a --pattern.
"""

import warnings

from absl import flags

from irsjax.channels.presets import DEFAULT_PRESET, SITE_PRESETS
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.source import Source
from irsjax.commands import (
    measurement_flags,
    outputs,
    plan_flags,
    precision,
    run_flags,
    site_flags,
    solver_flags,
)
from irsjax.commands.channel_flags import channel_source
from irsjax.commands.options import INTEGER, Option, given
from irsjax.commands.scenario_flags import scenario_flags
from irsjax.effort import PAPERS_SLOTS
from irsjax.files.channels.reading import read_source
from irsjax.files.designs.loading import as_saved, load_design
from irsjax.files.patterns.formats import read_pattern
from irsjax.numerics import limits
from irsjax.objectives.means import OBJECTIVES
from irsjax.plots.design import plot_design
from irsjax.plots.fit import plot_fit
from irsjax.plots.style import FORMATS, figure_format
from irsjax.studies.run.channels import SAMPLE_FIELDS
from irsjax.studies.run.evaluation import CALIBRATION_HOLDOUT, run_evaluation
from irsjax.studies.run.saved import SavedDesign

FLAGS = {
    "design": Option("The saved design. Give this or --pattern."),
    "pattern": Option(
        "A CSV, .mat or hex file of a pattern, from irsjax export or from elsewhere."
    ),
    "values": Option(
        "What --pattern holds: phases [rad], degrees or states. Default: what the file "
        "shows; a doubtful one is refused."
    ),
    **outputs.FLAGS,
    "plot": Option(
        f"Draw the phases to this file ({', '.join(FORMATS)}): a site's floor plan, a codebook's "
        "patterns, the fit to a log, or else the beam. Default: none."
    ),
    **plan_flags.FLAGS,
    "target": Option(f"{plan_flags.TARGET_HELP} Default: as saved, or else none."),
    "objective": Option(
        f"The objective to score and to bound: {', '.join(OBJECTIVES)}. Default: as saved."
    ),
    "samples": Option(
        f"Simulate this many slots, up to {limits.MAX_SAMPLES:,}. Default: no simulation, or "
        f"{PAPERS_SLOTS:,} with --channel or --calibrate.",
        INTEGER,
    ),
    "channel": Option(
        f"Simulate this channel: {run_flags.CHANNELS}. Default: the figures are of the saved "
        "channel; with --calibrate, of the physical one."
    ),
    "seed": Option(
        "The seed of the draws, and of the split of new samples. Default: as saved.", INTEGER
    ),
    **solver_flags.HARDWARE_FLAGS,
    **run_flags.USER_FLAGS_OVER_SAVED,
    **run_flags.SCORING_FLAGS,
    **measurement_flags.FLAGS,
    **site_flags.FLAGS,
    **scenario_flags("as saved"),
    **run_flags.sample_flags(
        "Score only this share of the samples, in [0, 1); the rest are for --calibrate and --fit. "
        "Default: as saved on the design's own samples, else 0, or "
        f"{CALIBRATION_HOLDOUT} with --calibrate."
    ),
}

_FOR_MEASUREMENTS = (
    *outputs.FLAGS,
    *solver_flags.HARDWARE_FLAGS,
    "design",
    "pattern",
    "values",
    "seed",
    "plot",
)


def run(flag_values: flags.FlagValues) -> None:
    """Check the outputs, score the phases, and report."""
    fv, origin = flag_values, channel_source(flag_values)
    saved = _phases(fv)
    outputs.check_outputs(plan_flags.outputs(fv), updated=fv.design)
    if fv.plot is not None:
        figure_format(fv.plot)
    idle = FLAGS.keys() - set(_FOR_MEASUREMENTS)
    if log := measurement_flags.measurements(fv, saved.hardware, idle):
        done = run_evaluation(saved, log, group=fv.group, seed=fv.seed)
        if fv.plot is not None:
            plot_fit(done.result, fv.plot)
        return outputs.report(fv, done)
    source: Source | ChannelData | str | None
    if origin:
        fields, before = site_flags.sample_changes(fv), saved.result.get("scenario") or {}
        source = read_source(origin, (before | fields).get("noise_dbm"))
    else:
        source, fields = site_flags.source_flags(fv, saved.scenario)
        # By its name, a preset takes the design's shape.
        source = fv.preset if fv.preset in SITE_PRESETS else source
        if saved.scenario is None and fv.scenario and fields.keys() - set(SAMPLE_FIELDS):
            source = source or DEFAULT_PRESET
    options = (
        given(fv, ("objective", "group", "samples", "channel", "target"))
        | run_flags.run_options(fv)
        | fields
    )
    plan_flags.check_site(fv, source or saved.scenario)
    with precision.suited_to(fv, source or saved.scenario):
        done = run_evaluation(saved, source, origin=origin, **options)
        if fv.plot is not None:
            plot_design(done, path=fv.plot)
    outputs.report(fv, done)


def _phases(fv: flags.FlagValues) -> SavedDesign:
    if (fv.design is None) == (fv.pattern is None):
        raise ValueError("give --design=FILE, as saved by irsjax design --out, or --pattern=FILE")
    hardware = solver_flags.hardware_from_flags(fv)
    if fv.pattern is not None:
        hardware = hardware or site_flags.cell_hardware(fv)
        return as_saved(read_pattern(fv.pattern, fv.values, hardware))
    if hardware is not None or fv.values is not None:
        raise ValueError("--values and the hardware flags are for --pattern; a design has its own")
    if fv.site is None:
        return load_design(fv.design, fv.paths)
    # Doubts about the design's own site do not bear on another.
    with warnings.catch_warnings(action="ignore"):
        return load_design(fv.design)
