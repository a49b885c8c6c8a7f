"""Choose the surface's phases for a scenario, a site, channel samples or measured powers.

  irsjax design --preset=paper --objective=gp2 --out=design.json
  irsjax design --preset=corridor --combine=tail --plot=corridor.png
  irsjax design --site=street.toml --phase_bits=2 --plot=street.png
  irsjax design --channels=samples.npz --power_dbm=30 --noise_dbm=-80
  irsjax design --measurements=powers.csv --out=design.json

With channel samples, --power_dbm and --noise_dbm are required and each δ defaults to 0.
"""

from absl import flags

from irsjax.channels.site.source import Site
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
from irsjax.commands.options import INTEGER, SWITCH, Option
from irsjax.commands.scenario_flags import scenario_flags
from irsjax.files.channels.reading import read_source
from irsjax.plots.design import plot_design
from irsjax.plots.style import FORMATS, figure_format
from irsjax.studies.run.design import HOLDOUT, run_design

FLAGS = {
    **outputs.FLAGS,
    "plot": Option(
        f"Draw the design to this file ({', '.join(FORMATS)}): how it compares with its baselines, "
        "its phases, and a site's floor plan or a scenario's beams. A codebook shows its patterns, "
        "and a log its fit. Default: none."
    ),
    "codebook": Option(
        "Design this many patterns together, of which each user or place takes its best. "
        "Default: one pattern for all.",
        INTEGER,
    ),
    **plan_flags.FLAGS,
    "progress": Option(
        "Show a progress bar on standard error. Default: for a large problem, in a terminal.",
        SWITCH,
    ),
    "certify": solver_flags.CERTIFY,
    **solver_flags.OBJECTIVE_FLAGS,
    **solver_flags.SOLVER_FLAGS,
    **solver_flags.HARDWARE_FLAGS,
    **run_flags.USER_FLAGS,
    **run_flags.CHANNEL_FLAGS,
    **run_flags.SCORING_FLAGS,
    **measurement_flags.FLAGS,
    **site_flags.FLAGS,
    **scenario_flags(),
    **run_flags.sample_flags(
        "The share of the samples that is kept out of the design, and that the figures come "
        f"from, in [0, 1). Default: {HOLDOUT}."
    ),
}

_FOR_MEASUREMENTS = (
    *(*outputs.FLAGS, *solver_flags.SOLVER_FLAGS, *solver_flags.HARDWARE_FLAGS),
    *("progress", "certify", "objective", "combine", "weights", "plot"),
)


def run(flag_values: flags.FlagValues) -> None:
    """Check the outputs, design, and report."""
    fv, origin = flag_values, channel_source(flag_values)
    outputs.check_outputs(plan_flags.outputs(fv))
    options, hardware = solver_flags.solver_options(fv), solver_flags.hardware_from_flags(fv)
    log = measurement_flags.measurements(fv, hardware, FLAGS.keys() - set(_FOR_MEASUREMENTS))
    if fv.plot is not None:
        figure_format(fv.plot)
    fields = site_flags.sample_changes(fv) if origin else {}
    source = log or (
        read_source(origin, fields.get("noise_dbm")) if origin else site_flags.source_from_flags(fv)
    )
    if fv.plot is not None and fv.solver != "certified" and not (log or isinstance(source, Site)):
        options["history"] = True
    plan_flags.check_site(fv, source)
    with precision.suited_to(fv, source):
        done = run_design(
            source,
            fv.objective,
            fv.solver,
            solver_options=options,
            hardware=hardware,
            group=fv.group,
            codebook=fv.codebook,
            origin=origin,
            progress=fv.progress,
            channel=fv.channel,
            target=fv.target,
            certify=fv.certify,
            **run_flags.run_options(fv),
            **fields,
        )
        if fv.plot is not None:
            plot_design(done, path=fv.plot)
    outputs.report(fv, done)
