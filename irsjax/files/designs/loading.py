"""Saved designs: the JSON object that the commands print and write."""

import contextlib
import dataclasses
import difflib
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from irsjax._version import __version__
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.source import Source
from irsjax.files.channels.reading import read_source, source_files
from irsjax.files.designs import checks as parts
from irsjax.files.guard import note_inputs
from irsjax.files.paths.reading import Paths
from irsjax.files.patterns.values import Pattern
from irsjax.files.sources.scenarios import MAX_FILE_BYTES, parse_fields
from irsjax.files.text import naming, read_table
from irsjax.numerics.checks import check_choice, check_count, check_number, show
from irsjax.objectives.means import OBJECTIVES
from irsjax.studies.result import FORMAT_VERSION, KEYS, LATER_KEYS, VERSION_2_KEYS
from irsjax.studies.run import keys
from irsjax.studies.run.channels import SAMPLE_FIELDS, plain_fields
from irsjax.studies.run.fit_record import saved_fit
from irsjax.studies.run.saved import SavedDesign, with_grids
from irsjax.studies.settings import CUSTOM, MAX_SEED, Json
from irsjax.surface.groups import group_name
from irsjax.surface.hardware import Hardware
from irsjax.terms import GOODPUT_RULES

_NUMBERS = (
    *("objective_value", "ergodic_rate", "ergodic_rate_bound", "optimality_gap", "sum_rate"),
    *("objective_upper_bound", "ideal_objective_value"),
)


def load_design(
    path: str | os.PathLike[str], paths: Paths | str | os.PathLike[str] | None = None
) -> SavedDesign:
    """Read a design that `save_design` or a command's --out wrote, and check all of it.

    Args:
        path: the JSON file.
        paths: a site's traced paths, or their file. By default they are read from where they
            were, or from beside the design.
    """
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        saved = from_result(table, os.path.dirname(path) or os.curdir, paths)
    note_inputs(_sample_files(saved))
    return saved


def as_saved(design: SavedDesign | Pattern | str | os.PathLike[str]) -> SavedDesign:
    """A saved design, from one, from its file, or from a bare pattern."""
    if isinstance(design, SavedDesign):
        return design
    if not isinstance(design, Pattern):
        return load_design(design)
    unknown: Json = dict.fromkeys(("scenario", "solver", "seed", "calibration"))
    result = {"amplitudes": design.amplitudes if is_lossy(design) else None}
    saved = SavedDesign(**design._asdict(), **unknown, objective="er", result=result)
    return with_grids(saved, np.transpose) if design.phases_rad.shape[-1] == 1 else saved


def is_lossy(design: SavedDesign | Pattern) -> bool:
    """Whether the phases alone do not give the pattern."""
    return bool(np.abs(design.amplitudes - 1).max() > 1e-6)


def own_samples(saved: SavedDesign) -> ChannelData:
    """Read the saved source from here, or else from the folder of the design."""
    origin = saved.result["channels"].get("source")
    if not origin:
        raise ValueError("the design does not say where its samples are; give --channels")
    files = source_files(origin)
    try:
        with contextlib.chdir(
            os.curdir if files and all(map(os.path.exists, files)) else saved.folder
        ):
            return read_source(origin, saved.result["scenario"].get("noise_dbm"))
    except ValueError as error:
        raise ValueError(f"the design's own samples: {error}; or give --channels") from None


def _sample_files(saved: SavedDesign) -> Iterator[str]:
    """Every place where the files of the design's channel samples may be."""
    origin = (saved.result.get("channels") or {}).get("source") or {}
    with contextlib.chdir(saved.folder):
        beside = [os.path.abspath(name) for name in source_files(origin)]
    yield from (*source_files(origin), *beside)


def from_result(
    table: Json, folder: str = os.curdir, paths: Paths | str | os.PathLike[str] | None = None
) -> SavedDesign:
    """The checked design of a result object."""
    _check_keys(table)
    if table.get("codebook") is not None:
        return _codebook(table, folder, paths)
    given = {key: value for key, value in table.items() if value is not None}
    scenario: Source | None = None
    shape = None
    if "group" in given:
        table = table | {"group": group_name(given["group"])}
    if "trained_on" in given:
        parts.check_channels("trained_on", given["trained_on"])
    if "channels" in given:
        parts.check_channels("channels", given["channels"])
        fields = parts.as_table("scenario", given["scenario"], SAMPLE_FIELDS)
        fields = plain_fields(parse_fields(fields))
        table = table | {"scenario": fields}
        shape = tuple(fields["irs_shape"]) if "irs_shape" in fields else None
    elif "fit" in given:
        shape = None
    elif "site" in given:
        scenario = parts.read_site(given["site"], folder, paths)
        shape = None if scenario is None else scenario.irs_shape
    else:
        scenario = parts.read_scenario(given["scenario"])
        shape = scenario.irs_shape

    def optional(key: str, read: Any) -> Any:
        return read(given[key]) if key in given else None

    hardware = optional("hardware", parts.read_hardware)
    foreign = given.get("made_by") == "evaluate" and not given.keys() & {"solver", "hardware"}
    grids = _grids(given, shape, hardware, foreign)
    elements = grids["phases_rad"].size
    optional("fit", lambda record: saved_fit(record, hardware, elements))
    parts.check_users(given, elements)
    return SavedDesign(
        **grids,
        scenario=scenario,
        objective=check_choice("objective", given["objective"], (*OBJECTIVES, CUSTOM)),
        solver=optional("solver", parts.read_solver),
        seed=optional("seed", lambda seed: check_count("seed", seed, 0, MAX_SEED)),
        hardware=hardware,
        calibration=optional("calibration", parts.read_calibration),
        result=table,
        folder=folder,
    )


def _codebook(
    table: Json, folder: str, paths: Paths | str | os.PathLike[str] | None
) -> SavedDesign:
    """A design with all its patterns, each checked as a design's own is."""
    first = from_result(table | {"codebook": None}, folder, paths)
    lists = {name: table.get(key) for name, key in keys.CODEBOOK_KEYS.items()}
    lists = {name: grids for name, grids in lists.items() if table.get(name) is not None}
    counts = {len(grids) if isinstance(grids, list) else 0 for grids in lists.values()}
    if len(counts) > 1 or 0 in counts:
        raise ValueError("codebook must list patterns, and any amplitudes and states as many")
    entries = []
    for index in range(counts.pop()):
        given = {name: grids[index] for name, grids in lists.items()}  # type: ignore[index]
        entries.append(
            _grids(
                given, first.phases_rad.shape, first.hardware, not (first.solver or first.hardware)
            )
        )
    grids = jax.tree.map(lambda *each: np.stack(each), *entries)
    return dataclasses.replace(
        first, **grids, result=first.result | {"codebook": table["codebook"]}
    )


def _grids(given: Json, shape: tuple | None, hardware: Hardware | None, foreign: bool) -> Json:
    """One pattern's grids. A `foreign` one may have amplitudes that no stated hardware explains."""
    # The margins allow for values that were rounded to single precision or to a few decimals.
    phases = parts.as_grid("phases_rad", given["phases_rad"], 2 * math.pi + 2e-5, shape)
    amplitudes = np.ones_like(phases)
    if "amplitudes" in given:
        amplitudes = parts.as_grid("amplitudes", given["amplitudes"], 1 + 1e-5, phases.shape)
    checked = np.ones_like(phases) if foreign else amplitudes
    indices = parts.read_indices(given.get("state_indices"), hardware, phases, checked)
    return {"phases_rad": phases, "amplitudes": amplitudes, "state_indices": indices}


def _check_keys(table: Json) -> None:
    if "format_version" not in table:
        raise ValueError("not a saved design, as it has no format_version; see irsjax design --out")
    version = check_count("format_version", table["format_version"], 1, 10**9)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version {version} is newer than the {FORMAT_VERSION} that irsjax "
            f"{__version__} reads; upgrade irsjax"
        )
    # Other keys may be a user's notes or a later release's additions, but a near miss is a slip.
    # What a result of its version never had cannot have been misspelt.
    later = ("bound_kind", *(VERSION_2_KEYS if version == 1 else ()))
    absent = [key for key in KEYS if key not in table and key not in later]
    for key in table.keys() - {*KEYS, *LATER_KEYS}:
        if nearest := difflib.get_close_matches(key[:100].lower(), absent, n=1, cutoff=0.85):
            raise ValueError(f"unknown key {show(key)} (did you mean {nearest[0]!r}?)")
    source = "site" if table.get("site") and not table.get("channels") else "scenario"
    for key in ("fit" if table.get("fit") is not None else source, "objective", "phases_rad"):
        if table.get(key) is None:
            raise ValueError(f"the saved design lacks {key}")
    if table.get("precision") not in (None, 32, 64):
        raise ValueError(f"precision must be 32 or 64, got {show(table['precision'])}")
    figures = {key: table.get(key) for key in _NUMBERS}
    if table.get("hardware_loss_db") not in ("inf", "-inf"):
        figures["hardware_loss_db"] = table.get("hardware_loss_db")
    for key in ("goodput", "success_probability", "throughput"):
        if table.get(key) is not None:
            by_rule = parts.as_table(key, table[key], GOODPUT_RULES)
            figures |= {f"{key}.{rule}": value for rule, value in by_rule.items()}
    for key, value in figures.items():
        if value is not None:
            check_number(key, value, -1e300, 1e300)
