"""Coverage as a result's key, and as a sweep's columns."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.radio import Radio
from irsjax.channels.reductions import TAIL_SHARE
from irsjax.channels.source import Source
from irsjax.evaluation.coverage import LEVELS, Coverage, cover, figure_levels
from irsjax.numerics.programs import program
from irsjax.objectives.choosing import taken
from irsjax.objectives.problem import Problem
from irsjax.studies import radio
from irsjax.studies.settings import Json, key_from_seed
from irsjax.surface.control import Control

COLUMNS = (*LEVELS, *(f"{name}_standard_error" for name in LEVELS))
_SHARES = ("median", "percentile")
RADIO_COLUMNS = tuple(f"{level}_{name}" for name in radio.COLUMNS for level in _SHARES)
# What lies between a grid's points may be this much worse than they are, without a warning.
_GRID_SLACK_DB = 1.0


class GridWarning(UserWarning):
    """An area is much worse between its points than on them."""


def has_coverage(source: Source | None, problem: Problem) -> bool:
    """Users served together are all in one figure, which only a tolerance can spread."""
    spread = problem.ensemble.endless or (bool(problem.value_shape) and source and source.has_area)
    return bool(spread) or radio.has_band(source)


def whole_problem(source: Source, problem: Problem) -> Problem:
    """The problem on all of the source's area, between its points too."""
    problem, whole = problem.replace(control=Control()), source.whole()
    if whole is source or not problem.value_shape:
        return problem
    model = whole.build(outage_of(source.success_probability), problem.ensemble.physical)
    return problem.replace(ensemble=model)


def columns(key: Array, problem: Problem, v: Array, source: Source, share: float) -> list[Array]:
    """The `COLUMNS` at one point of a sweep."""
    found = cover(key, *taken(whole_problem(source, problem), v), share)
    return [getattr(part, name) for part in (found, found.standard_error) for name in LEVELS]


def radio_columns(
    key: Array, problem: Problem, v: Array, source: Source, share: float
) -> list[Array]:
    """The `RADIO_COLUMNS` likewise."""
    whole, v = taken(whole_problem(source, problem), v)
    found = (figure_levels(key, whole, v, source.radio, name, share)[0] for name in radio.COLUMNS)
    return [level for pair in found for level in pair]


def coverage_key(
    source: Source, problem: Problem, v: Array, seed: int, share: float | None
) -> tuple[Json, GridWarning | None]:
    """The result's `coverage`, and the warning to give where a grid flatters its area."""
    key, share, whole = key_from_seed(seed), share or TAIL_SHARE, whole_problem(source, problem)
    band = source.radio if radio.has_band(source) else None
    both = jax.device_get(_with_and_without(key, *taken(whole, v), band, share))
    (found, figures), (bare, bare_figures) = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
    warning = None
    if whole.ensemble is not problem.ensemble:
        on_points = cover(key, *taken(problem.replace(control=Control()), v), share)
        warning = _grid_warning(jax.device_get(on_points), found)
    ours, errors, without = map(_levels, (found, found.standard_error, bare))
    for name in radio.COLUMNS if band else ():
        pairs = (*figures[name], bare_figures[name][0])
        for table, pair in zip((ours, errors, without), pairs, strict=True):
            table[name] = dict(zip(_SHARES, pair.tolist(), strict=True))
    return {
        **ours,
        "standard_error": errors,
        "tail_share": share,
        "conditions": found.conditions,
        "no_irs": without,
    }, warning


@program("share")
def _with_and_without(
    key: Array, problem: Problem, v: Array, band: Radio | None, share: float
) -> tuple[Coverage, dict[str, tuple[Array, Array]]]:
    """The levels with v and with no surface, along a first axis. Both meet the same conditions."""

    def levels(v: Array) -> tuple[Coverage, dict[str, tuple[Array, Array]]]:
        names = radio.COLUMNS if band else ()
        figures = {name: figure_levels(key, problem, v, band, name, share) for name in names}
        return cover(key, problem, v, share), figures

    return jax.vmap(levels)(jnp.stack([v, 0 * v]))


def _levels(found: Coverage) -> Json:
    return {name: float(getattr(found, name)) for name in LEVELS}


def _grid_warning(on_points: Coverage, whole: Coverage) -> GridWarning | None:
    share = f"{100 * whole.tail_share:g}%"
    words = dict(zip(LEVELS, ("mean", f"worst {share}", f"{share} level", "median"), strict=True))
    stated, true = _levels(on_points), _levels(whole)
    name = max(LEVELS, key=lambda name: np.nan_to_num(stated[name] - true[name]))
    if not stated[name] - true[name] > _GRID_SLACK_DB:
        return None
    return GridWarning(
        f"the area is worse between its points: the objective's {words[name]} is "
        f"{true[name]:+.1f} dB over all of it, and {stated[name]:+.1f} dB on them; leave "
        "points out to design for the whole area"
    )
