"""Draw the paper's numerical section for a scenario, and judge the claims that it makes.

Writes ten panels (ergodic rate and goodput against the IRS's size, the Rician factor, the CSI
error, the user's distance and the IRS's x), the layout and the convergence, each as PDF, PNG and
CSV. The verdicts are printed, and saved with their evidence as verdicts.csv and verdicts.md.
Three more figures show what the paper leaves out: each scheme's rate net of its pilots, against
the slot's length and the elements, and which scheme wins. Only those use the flags of pilots.

  irsjax figures --preset=paper --out_dir=figures
  irsjax figures --preset=near_irs --rule=exact --samples=10000
"""

from absl import flags

from irsjax.channels.pilot_fields import NUMBERS
from irsjax.commands.options import INTEGER, SWITCH, Option, given
from irsjax.commands.scenario_flags import scenario_changes, scenario_flags, scenario_with
from irsjax.commands.solver_flags import CERTIFY_FLAGS, SOLVER_FLAGS, solver_from_flags
from irsjax.files.paper import prepare_folder
from irsjax.files.text import show_path
from irsjax.idle import refuse_idle
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count
from irsjax.studies.paper.claims import Verdict
from irsjax.studies.paper.figures import paper_figures
from irsjax.studies.paper.panels import METRICS
from irsjax.studies.paper.studies import check_size
from irsjax.studies.settings import key_from_seed
from irsjax.terms import GOODPUT_RULES

# The figures cover every objective, so there is none to choose.
FLAGS = {
    "out_dir": Option("The folder to write to, made if need be.", default="figures"),
    "samples": Option(
        "Overlay the paper's Monte Carlo method, with this many whole-matrix draws for each point "
        "and scheme. The paper uses 10000, which takes minutes. Default: quadrature only.",
        INTEGER,
    ),
    "rule": Option(
        "Give every scheme's goodput the same rate rule: gp1, gp2 or exact. Default: each "
        "proposed design has its own, and the others have gp1."
    ),
    "difference_strip": Option(
        "Under each panel, draw every curve minus the first, which parts curves that coincide.",
        SWITCH,
        False,
    ),
    "per_slot": Option("Add the curve of phases designed in every slot.", SWITCH, False),
    "net_rates": Option(
        "Draw the three figures of net rates, by default for pilots of 20 dBm and slots of 2,000 "
        "symbols. They take most of the time. Default: on; --nonet_rates leaves them out.",
        SWITCH,
        True,
    ),
    "progress": Option(
        "Show progress bars for --samples and the net rates on standard error. Default: on; "
        "--noprogress hides them.",
        SWITCH,
        True,
    ),
    **CERTIFY_FLAGS,
    **SOLVER_FLAGS,
    **scenario_flags(sites=False),
    "precision": Option("Bits in a real number: 64 or 32. Default: 64."),
}
del FLAGS["pilots"]  # Each scheme takes its best number.


def run(flag_values: flags.FlagValues) -> None:
    """Compute, save and print the verdicts."""
    changes = scenario_changes(flag_values)
    pilots = {name: changes.pop(name) for name in (*NUMBERS, "estimator") if name in changes}
    refuse_idle("no net rates", () if flag_values.net_rates else pilots, "--")
    scenario, solver = scenario_with(changes), solver_from_flags(flag_values)
    key, samples, rule = key_from_seed(flag_values.seed), flag_values.samples, flag_values.rule
    if samples is not None:
        check_count("samples", samples, 2, limits.MAX_SAMPLES)
    if rule is not None:
        check_choice("rule", rule, GOODPUT_RULES)
    check_size(scenario)
    prepare_folder(flag_values.out_dir)
    extras = given(flag_values, ("per_slot", "certify", "progress"))
    extras["pilots"] = pilots if flag_values.net_rates else None
    figures = paper_figures(key, scenario, samples, solver=solver, rule=rule, **extras)
    figures.save(flag_values.out_dir, difference_strip=flag_values.difference_strip)
    print(_summary(figures.verdicts))
    print(
        f"\nWrote {len(figures.data)} figures to {show_path(flag_values.out_dir)}. "
        "verdicts.md there has each verdict's evidence."
    )


def _summary(verdicts: list[Verdict]) -> str:
    return "\n\n".join(
        "\n".join(
            [
                f"The paper's claims on the {metric.replace('_', ' ')}:",
                *(f"  {row.verdict:<15}{row.claim}" for row in verdicts if row.metric == metric),
            ]
        )
        for metric in METRICS
    )
