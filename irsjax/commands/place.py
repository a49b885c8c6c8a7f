"""Choose where on a site's mounts the surfaces go, and how large they must be; then design them.

  irsjax place --site=floor.toml --out=design.json
  irsjax place --site=floor.toml --target=500Mbit/s --coverage=0.95 --report=plan.html

If no size up to --max_size_m meets the target, the best is still saved, and the exit status is 1.
Ctrl-C prints the best surface so far, and saves its site beside --out.
"""

import functools
import itertools
import json
import os

from absl import flags

from irsjax.channels.site.source import Site
from irsjax.commands import (
    outputs,
    plan_flags,
    precision,
    run_flags,
    runtime,
    site_flags,
    solver_flags,
)
from irsjax.commands.options import SWITCH, Option, given
from irsjax.commands.scenario_flags import scenario_flags
from irsjax.files.atomic import atomic_write
from irsjax.files.quantities import parse_quantity
from irsjax.files.text import show_path
from irsjax.plots.design import plot_design
from irsjax.plots.style import FORMATS, figure_format
from irsjax.studies.place.run import COVERAGE, GROWTH, place
from irsjax.studies.place.words import best_so_far
from irsjax.studies.settings import strict_json

_UNITS = {"coverage": "probability", "max_size_m": "m", "margin_db": "dB"}
FLAGS = {
    **outputs.FLAGS,
    **plan_flags.FLAGS,
    "target": Option(
        f"Find the smallest surface that reaches this level: {plan_flags.LEVELS} "
        "Default: none, which keeps its size."
    ),
    "coverage": Option(
        "The share of the area or the users that must reach --target, as 0.9 or 90%. With a "
        "target, --combine is tail by default, and --tail_share is 1 minus this share. "
        f"Default: {COVERAGE}."
    ),
    "max_size_m": Option(
        f"The longest side [m] to try for --target. Default: {GROWTH} times the given surface's."
    ),
    "plot": Option(f"Draw the floor plan to this file ({', '.join(FORMATS)}). Default: none."),
    "progress": Option("Show progress bars on standard error. Default: in a terminal.", SWITCH),
    "certify": solver_flags.CERTIFY,
    **solver_flags.OBJECTIVE_FLAGS,
    "seed": solver_flags.SOLVER_FLAGS["seed"],
    **solver_flags.HARDWARE_FLAGS,
    **run_flags.USER_FLAGS,
    "channel": Option(
        f"The channel on which the rates are worked out: {run_flags.CHANNELS}. Default: physical."
    ),
    **site_flags.FLAGS,
    "site": Option("TOML or JSON file of a place, with its mounts. Required."),
    **scenario_flags("the site's"),
}
# No preset has mounts, and traced paths fix the place. These flags are only told why they fail.
UNLISTED = {"paths", "path_phases", *scenario_flags()} - set(site_flags.SHARED)


def run(flag_values: flags.FlagValues) -> None:
    """Check the outputs, place, and report."""
    fv = flag_values
    if fv.site is None:
        raise ValueError("give --site=FILE, a site with mounts")
    outputs.check_outputs(plan_flags.outputs(fv))
    if fv.plot is not None:
        figure_format(fv.plot)
    options = given(fv, ("objective", "target", "group", "seed", "channel", "progress", "certify"))
    options |= {
        name: parse_quantity(name, x, _UNITS[name]) for name, x in given(fv, _UNITS).items()
    }

    def keep(site: Site) -> None:
        runtime.rescue = functools.partial(_rescue, site, fv.out)

    site = site_flags.source_from_flags(fv)
    with precision.suited_to(fv, site):
        done = place(
            site,  # type: ignore[arg-type]
            hardware=solver_flags.hardware_from_flags(fv),
            keep=keep,
            **options,
            **run_flags.user_options(fv),
        )
        if fv.plot is not None:
            plot_design(done, path=fv.plot)
    outputs.report(fv, done)
    if done.result["placement"]["verdict"] == "not_met":
        raise runtime.UnmetError("no size that was allowed meets the target")


def _rescue(site: Site, out: str | None) -> str:
    """Save the site under a name that no file has, unless --out is absent or a stream."""
    if out is None or (os.path.exists(out) and not os.path.isfile(out)):
        return best_so_far(site)
    numbers = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (f"{os.path.splitext(out)[0]}.interrupted{number}.json" for number in numbers)
    path = next(name for name in names if not os.path.lexists(name))
    with atomic_write(path) as file:
        file.write(json.dumps(strict_json(site.to_dict()), indent=2).encode())
    return f"{best_so_far(site)} To design it, give irsjax design --site={show_path(path)}"
