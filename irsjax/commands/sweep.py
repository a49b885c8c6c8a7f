"""Design and score the phases over a grid of scenarios or sites.

  irsjax sweep --vary=noise_dbm=-110:-90:5 --vary=delta_direct=0.1,0.3 --out=sweep.csv
  irsjax sweep --vary=num_elements=16,32,64 --schemes=proposed,1_bit,random_mean --plot=n.png
  irsjax sweep --vary=irs_x_m=250:350:21 --vary=irs_y_m=-50:-5:10 --out=map.npz --plot=map.png
  irsjax sweep --site=office.toml --vary='surfaces[0].facing_deg[0]=90:150:7' --plot=facing.png
  irsjax sweep --design=design.json --vary='surfaces[0].facing_deg[1]=-3:3:13'

The table has a row for each point and scheme. Without --out, it goes to standard output as CSV.
"""

import sys
import warnings

from absl import flags

from irsjax.channels.field_paths import ALIASES
from irsjax.channels.source import Source
from irsjax.commands import cluster_flags, outputs, precision, run_flags, site_flags, solver_flags
from irsjax.commands.options import INTEGER, REPEATED, SWITCH, Option
from irsjax.commands.scenario_flags import scenario_flags
from irsjax.commands.vary_flags import parse_vary
from irsjax.files.designs.loading import load_design
from irsjax.files.sweeps.tables import check_table_path, csv_text
from irsjax.files.text import show_path
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics.checks import check_choice
from irsjax.plots.style import FORMATS, check_figure_path
from irsjax.plots.sweep import plot_kind
from irsjax.studies import coverage
from irsjax.studies.request import Request, resolve
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.run.sources import source_for, with_cell
from irsjax.studies.schemes import SCHEMES
from irsjax.studies.settings import key_from_seed
from irsjax.studies.sweep import hosts
from irsjax.studies.sweep.entry import sweep
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.scoring import PAID
from irsjax.studies.sweep.study import USUAL_SCHEMES
from irsjax.studies.sweep.table import NUMBERS

_PLOTTED = (
    *NUMBERS,
    *PAID,
    *coverage.level_columns(),
    *coverage.RADIO_FIGURES,
    *coverage.RADIO_LEVEL_COLUMNS,
)
# The flags whose defaults a saved design replaces.
_INHERITED = ("objective", "group", "channel")
FLAGS = {
    "vary": Option(
        "An axis, as NAME=VALUES; repeat it for a grid. NAME is a field, part of one such as "
        f"'power_dbm[1]', several tied by +, or one of {', '.join(ALIASES)}. VALUES is a list "
        "such as 0,1,inf or 8x8,16x16, a range start:stop:count with both ends (add :log for "
        "equal ratios), or vectors such as '300,-20;250,-10'.",
        REPEATED,
        [],
    ),
    "schemes": Option(
        f"all, or a list from {', '.join(SCHEMES)}, 1_bit to 8_bit, the codebooks 2_patterns, "
        "4_patterns and so on to 128_patterns, random_mean, per_slot (new phases in every slot), "
        "and per_slot_2x2 and the like (tiles of the proposed design that turn in every slot). "
        "Default: proposed, or with --design only that design.",
        REPEATED,
        [],
    ),
    "design": Option(
        "A saved design whose phases stay fixed while the site varies, as the scheme design. Its "
        "site, objective, channel, hardware and users' settings are the defaults. Default: each "
        "point is designed."
    ),
    "out": Option(
        "A .csv, .npz or .mat file for the table; repeat it for several. A CSV's settings go in "
        "NAME.settings.json. Default: CSV on standard output.",
        REPEATED,
        [],
    ),
    "rule": Option(
        "The rate rule behind every scheme's goodput: gp1, gp2 or exact. Default: the "
        "objective's for proposed, the bits and the codebooks, and gp1 for the rest."
    ),
    "plot": Option(
        f"Draw one axis as lines, or two as heat maps, to this file ({', '.join(FORMATS)}). "
        "Default: none."
    ),
    "plot_column": Option(
        f"What --plot draws: {', '.join(NUMBERS)}; with pilots, net_rate or pilots; "
        "with a bandwidth, "
        f"{' or '.join(coverage.RADIO_FIGURES)}; or a column of coverage, such as percentile_db. "
        "Default: net_rate with pilots, else ergodic_rate, or objective_value for several users."
    ),
    "plot_kind": Option("lines or heatmap. Default: lines for one axis, and heatmap for two."),
    "checkpoint_dir": Option(
        "Keep finished chunks in this folder. The same command resumes from them."
    ),
    "chunk_size": Option(
        "The points between two checkpoints. Default: up to 4,096 for each device.", INTEGER
    ),
    "progress": Option(
        "Show a progress bar on standard error. Default: on; --noprogress hides it.", SWITCH, True
    ),
    **solver_flags.CERTIFY_FLAGS,
    **solver_flags.OBJECTIVE_FLAGS,
    **solver_flags.SOLVER_FLAGS,
    **solver_flags.HARDWARE_FLAGS,
    **run_flags.USER_FLAGS,
    **run_flags.CHANNEL_FLAGS,
    **site_flags.FLAGS,
    **scenario_flags(),
    **cluster_flags.FLAGS,
}


def prepare(flag_values: flags.FlagValues) -> None:
    """Set up the devices and processes."""
    if not flag_values.vary:
        raise ValueError("give at least one axis, such as --vary=noise_dbm=-110:-90:5")
    if cluster_flags.is_shared(flag_values) and not flag_values.out:
        raise ValueError("several processes need --out, since they share standard output")
    cluster_flags.start_cluster(flag_values)


def run(flag_values: flags.FlagValues) -> None:
    """Check the outputs, run the sweep and write its results."""
    schemes = [name.strip() for text in flag_values.schemes for name in text.split(",")]
    count = len(schemes) + (len(SCHEMES) - 1) * ("all" in schemes)
    vary, column = parse_vary(flag_values.vary, count or 1), flag_values.plot_column
    if flag_values.plot is not None:
        column = check_choice("plot_column", column, _PLOTTED) if column else None
        plot_kind({name: len(values) for name, values in vary.items()}, flag_values.plot_kind)
    else:
        asked = names_given(plot_column=column, plot_kind=flag_values.plot_kind)
        refuse_idle("no plot", asked, "--")
    files = hosts.from_first(lambda: _check_outputs(flag_values)).decode()
    (source, saved, own), users = _source(flag_values), run_flags.user_options(flag_values)
    options = {"hardware": solver_flags.hardware_from_flags(flag_values)} | users
    options |= {n: flag_values[n].value for n in _INHERITED if flag_values[n].present}
    if saved is not None:
        idle = [n for n in solver_flags.SOLVER_FLAGS if n != "seed" and flag_values[n].present]
        refuse_idle("design alone", () if schemes else idle, "--")
        saved = with_cell(saved, source)
    request = resolve(Request(), saved, options, source, own)
    source.check_study(request.channel)
    plain = request.replace(objective="er", hardware=None, group=None)
    problem = plain.abstract_problem(Grid(source, dict(vary.items())).source)
    with precision.suited_to(flag_values, source):
        table = sweep(
            key_from_seed(flag_values.seed),
            source,
            dict(vary.items()),
            request.objective,
            solver_flags.solver_from_flags(flag_values, problem),
            schemes=schemes or USUAL_SCHEMES,
            design=saved,
            rule=flag_values.rule,
            **{name: vars(request)[name] for name in ("hardware", "group", "channel", *users)},
            certify=flag_values.certify,
            chunk_size=flag_values.chunk_size,
            checkpoint_dir=flag_values.checkpoint_dir,
            progress=flag_values.progress,
            devices=flag_values.devices,
        )

    if source.caveat and "no_irs" in table.axes["scheme"]:
        warnings.warn(f"for the scheme no_irs: {source.caveat}", stacklevel=1)

    def write() -> None:
        for path in flag_values.out:
            table.save(path)
        if not flag_values.out:
            sys.stdout.writelines(csv_text(table))
        if flag_values.plot is not None:
            table.plot(column, kind=flag_values.plot_kind, path=flag_values.plot)
        if files:
            print(f"Wrote {files}", file=sys.stdout if flag_values.out else sys.stderr)

    hosts.from_first(write)


def _source(flag_values: flags.FlagValues) -> tuple[Source, SavedDesign | None, bool]:
    """The source, any saved design, and whether the source is that design's own.

    A file that one host cannot read stops them all.
    """
    found: list[tuple[Source, SavedDesign | None, bool]] = []

    def read() -> bytes:
        if flag_values.design is None:
            found.append((site_flags.source_from_flags(flag_values), None, False))
        else:
            saved = load_design(flag_values.design, None if flag_values.site else flag_values.paths)
            given, changes = site_flags.source_flags(flag_values, saved.scenario)
            if given is None and saved.scenario is None:
                raise ValueError("--design was not made for a scenario or a site; give one")
            found.append((source_for(saved, given, changes), saved, given is None))
        return b""

    hosts.share(read)
    return found[0]


def _check_outputs(flag_values: flags.FlagValues) -> bytes:
    """The files that the command will write, in words."""
    files = [("out", name) for path in flag_values.out for name in check_table_path(path)]
    if flag_values.plot is not None:
        check_figure_path(flag_values.plot)
        files.append(("plot", flag_values.plot))
    outputs.check_outputs(files)
    return ", ".join(show_path(path) for _, path in files).encode()
