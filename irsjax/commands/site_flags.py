"""The flags that name a site, and the choice between a site and a scenario."""

import os
import warnings

from absl import flags

from irsjax.channels.presets import DEFAULT_PRESET, SITE_PRESETS, preset
from irsjax.channels.scenario.source import FIELD_NAMES
from irsjax.channels.site.direct import checked_survey
from irsjax.channels.site.source import GROUP_FIELDS, Site, check_effect
from irsjax.channels.site.survey import Survey
from irsjax.channels.source import Source
from irsjax.commands.options import INTEGER, Option, given
from irsjax.commands.scenario_flags import describe, scenario_changes
from irsjax.files.quantities import parse_quantity
from irsjax.files.sources.parts import read_cell
from irsjax.files.sources.sites import load_site, paths_for
from irsjax.files.surveys.table import read_survey
from irsjax.idle import refuse_idle
from irsjax.studies.settings import Json
from irsjax.surface.hardware import Hardware

# The scenario fields whose flags override a site's, and the fields that only a site has.
SHARED = tuple(name for name in FIELD_NAMES if name in (*Site.schema, *GROUP_FIELDS))
OWN = {name: field for name, field in Site.schema.items() if name not in FIELD_NAMES}


FLAGS = {
    "site": Option(
        f"TOML or JSON file of a place; the presets {', '.join(SITE_PRESETS)} need none."
    ),
    "paths": Option(
        "The site's traced paths: a path table (CSV), or DeepMIMO's or InSite's folder."
    ),
    "survey": Option(
        "A CSV file of what the place gets with no surface, from a meter, a planning tool or "
        "irsjax survey. Default: the site's, if it has one."
    ),
    "rsrp_offset_db": Option(
        "For a --survey of RSRP: what must be added [dB] to give the level over the whole band, "
        "with the BS's beam on the user."
    ),
    **{name: Option(f"{describe(field)} Default: the site's.") for name, field in OWN.items()},
    "subbands": Option("The band's parts. Default: as many as its delays call for.", INTEGER),
    "cell": Option(
        "Each state's reflection against frequency: a CSV table, or a Touchstone file for each "
        "state, with commas between."
    ),
}


def _cell(flag_values: flags.FlagValues) -> list[str]:
    if (text := flag_values.cell) is None:
        return []
    return [text] if os.path.exists(text) else [name.strip() for name in text.split(",")]


def _survey(flag_values: flags.FlagValues) -> Survey | None:
    offset = flag_values.rsrp_offset_db
    if flag_values.survey is None:
        refuse_idle("no survey", given(flag_values, ["rsrp_offset_db"]), "--")
        return None
    offset = None if offset is None else parse_quantity("rsrp_offset_db", offset, "dB")
    return read_survey(flag_values.survey, rsrp_offset_db=offset)


def source_flags(
    flag_values: flags.FlagValues, base: Source | None = None
) -> tuple[Source | str | None, Json]:
    """The site or the preset's name that the flags give, if any, and the fields that they change.

    `base` is the saved site or scenario that the fields apply to where the flags give none.
    """
    fv, changes = flag_values, scenario_changes(flag_values)
    source, survey = changes.pop("preset", None), _survey(fv)
    if fv.site is not None:
        if source is not None or fv.scenario is not None:
            raise ValueError("--site describes the whole place; leave out --preset and --scenario")
        source = load_site(fv.site, fv.paths, survey=survey or fv.paths is None)
    elif source in SITE_PRESETS:
        source = preset(source)
    elif source is None and fv.scenario and isinstance(base, Site) and changes.keys() - set(SHARED):
        source = DEFAULT_PRESET
    if not isinstance(site := source or base, Site):
        refuse_idle("scenario", given(fv, (*OWN, "paths", "subbands", "cell", "survey")), "--")
        return source, changes
    refuse_idle("site", (name for name in changes if name not in SHARED), "--")
    for name, text in given(fv, OWN).items():
        number = Site.numbers.get(name)
        changes[name] = parse_quantity(name, text, number.unit) if number else text.strip()
    changes |= given(fv, ["subbands"]) | ({"cell": read_cell(_cell(fv))} if _cell(fv) else {})
    for name in changes:
        check_effect(name, fv.paths is not None or site.paths is not None, f"--{name}")
    if fv.paths is not None and fv.site is None:
        changes |= {"paths": paths_for(fv.paths, site), "survey": None}
    if survey is not None and fv.site is None:
        # A received level is of the site's own power, and not of one that a flag gives.
        changes["survey"] = checked_survey(site.unchecked(vars(site) | {"survey": survey}))
    return source, changes


def source_from_flags(flag_values: flags.FlagValues) -> Source:
    """The scenario or site that the flags describe."""
    source, changes = source_flags(flag_values)
    source = source or DEFAULT_PRESET
    return (preset(source) if isinstance(source, str) else source).replace(**changes)


def cell_hardware(flag_values: flags.FlagValues) -> Hardware | None:
    """The states of the cell that --site or --cell gives, if there is one."""
    if flag_values.site is None and flag_values.preset not in SITE_PRESETS:
        return None
    # The run reads the site again, and gives its warnings then.
    with warnings.catch_warnings(action="ignore"):
        site = source_from_flags(flag_values)
    return site.cell.hardware if isinstance(site, Site) and site.cell else None


def sample_changes(flag_values: flags.FlagValues) -> Json:
    """The fields that the flags set for channel samples, which no place goes with."""
    refuse_idle("samples' fields", given(flag_values, FLAGS), "--")
    return scenario_changes(flag_values)
