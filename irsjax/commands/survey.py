"""Trace what a site gets with no surface, from its floor plan, with Sionna RT.

  irsjax survey --site=floor.toml --out=survey.csv --plot=survey.png

Each wall needs a material and a thickness_m. Give the file to design, place or evaluate as
--survey, or name it in the site's file as survey = "survey.csv".
"""

import numpy as np
from absl import flags

from irsjax.channels.presets import SITE_PRESETS, preset
from irsjax.channels.site.direct import survey_levels_dbm, user_places
from irsjax.commands import outputs
from irsjax.commands.options import INTEGER, SWITCH, Option, given
from irsjax.files.quantities import parse_quantity
from irsjax.files.sources.sites import load_site
from irsjax.files.surveys.tracing import CELL_M, trace_survey
from irsjax.files.text import show_path
from irsjax.numerics.checks import check_choice
from irsjax.plots.style import FORMATS, figure_format, save_figure
from irsjax.plots.survey import survey_figure

COMPUTES = False
FLAGS = {
    "site": Option("TOML or JSON file of a place. Give this or --preset."),
    "preset": Option("A built-in site whose walls have materials, which is bend."),
    "out": Option("The CSV file to write. Required."),
    "plot": Option(f"Draw its map to this file ({', '.join(FORMATS)}). Default: none."),
    "cell_m": Option(
        f"The side [m] of the square that each point is the mean of. Default: {CELL_M}, or more on "
        "a large plan."
    ),
    "bounces": Option(
        "Trace once, with this many reflections and transmissions. Default: more and more, until "
        "the users' levels settle.",
        INTEGER,
    ),
    "rays": Option("Trace once, with this many rays from each BS. Default: likewise.", INTEGER),
    "progress": Option("Show progress on standard error. Default: in a terminal.", SWITCH),
}


def run(flag_values: flags.FlagValues) -> None:
    """Check the outputs, trace, save, and say what the users get."""
    fv = flag_values
    if (fv.site is None) == (fv.preset is None):
        raise ValueError("give --site=FILE, a site whose walls have materials, or else --preset")
    if fv.out is None:
        raise ValueError("give --out=FILE, for the survey")
    outputs.check_outputs([("out", fv.out), ("plot", fv.plot)])
    if fv.plot is not None:
        figure_format(fv.plot)
    if fv.site is None:
        site = preset(check_choice("site preset", fv.preset, SITE_PRESETS), survey=None)
    else:
        site = load_site(fv.site, survey=False)
    cell_m = None if fv.cell_m is None else parse_quantity("cell_m", fv.cell_m, "m")
    survey = trace_survey(site, cell_m=cell_m, **given(fv, ("bounces", "rays", "progress")))
    survey.save(fv.out)
    print(f"Wrote {len(survey):,} points to {show_path(fv.out)}.")
    site = site.replace(survey=survey, paths=None)
    if fv.plot is not None:
        save_figure(survey_figure(site), fv.plot)
    levels = survey_levels_dbm(site, user_places(site))[:, 0]
    low, median = (
        f"{x:.1f} dBm" if x > site.radio.noise_dbm - 60 else "nothing"
        for x in np.nanpercentile(levels, [5, 50])
    )
    print(f"With no surface, the users get {median} at the median, and {low} at the 5% level.")
