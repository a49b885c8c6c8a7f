"""A site's pooled levels, from its scores: the same for a result's keys and a sweep's columns."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.source import Source
from irsjax.evaluation.coverage import LEVELS, level_words
from irsjax.evaluation.score import score
from irsjax.objectives.making import aimed_at
from irsjax.problem import Problem
from irsjax.scores import Estimate, Scores, snr
from irsjax.studies.settings import Json

# The figures that a site with a bandwidth has in an engineer's units.
RADIO_FIGURES = ("throughput_mbps", "received_dbm")
ERROR = "_standard_error"
RADIO_LEVEL_COLUMNS = tuple(
    f"{level}_{name}" for name in RADIO_FIGURES for level in ("median", "percentile")
)
# What lies between a grid's points may be this much worse than they are, without a warning.
_GRID_SLACK_DB = 1.0


class GridWarning(UserWarning):
    """An area is much worse between its points than on them."""


def has_band(source: Source | None) -> bool:
    return source is not None and source.radio is not None and source.radio.bandwidth_hz is not None


def has_coverage(source: Source | None, problem: Problem) -> bool:
    """Users served together are all in one figure, which only a tolerance can spread."""
    spread = problem.ensemble.sampled or (problem.traits.combine and source and source.has_area)
    return bool(spread) or has_band(source)


@contextlib.contextmanager
def whole_problem(source: Source, problem: Problem) -> Iterator[Problem]:
    """The problem on all of the source's area, between its grid's points too.

    Those places are scored in single precision, since a deep null holds only on the grid.
    """
    if source.whole() is source or not problem.traits.combine:
        yield problem
        return
    with jax.enable_x64(False):
        users = source.whole().ensemble(problem.ensemble.channel)
        yield problem.replace(ensemble=aimed_at(users, problem.objective))


def whole_scores(
    key: Array,
    source: Source,
    problem: Problem,
    patterns: Mapping[Any, Phases],
    own: Mapping[Any, Scores],
    figures: Collection[str] = (),
) -> Mapping[Any, Scores]:
    """The scores behind the coverage, with these further figures: its `own`, but for a grid."""
    wanted = ("objective", *RADIO_FIGURES * has_band(source), *figures)
    with whole_problem(source, problem) as whole:
        return own if whole is problem else score(key, whole, patterns, wanted, radio=source.radio)


def percentiles(scores: Scores, figure: str, share: float) -> dict[str, Estimate]:
    """A figure's median, and the level that all but `share` reach."""
    found = scores[figure]
    return {"median": found.percentile(0.5), "percentile": found.percentile(share)}


def levels(scores: Scores, share: float) -> dict[str, Any]:
    """The objective's `LEVELS`, and with a bandwidth the `percentiles` of the `RADIO_FIGURES`."""
    objective = scores["objective"]
    found: dict[str, Any] = {name: level.of(objective, share) for name, level in LEVELS.items()}
    return found | {name: percentiles(scores, name, share) for name in _radio_figures(scores)}


def radio_means(scores: Scores, together: bool) -> dict[str, float]:
    """The level of the users' mean power, and with a bandwidth their mean throughput.

    Users in turn each have the band while it is their turn. Together they share it, so theirs add.
    """
    assert scores.radio is not None
    with np.errstate(divide="ignore"):
        found = {"received_dbm": float(scores.radio.received_dbm(snr(scores).mean().value))}
    if _radio_figures(scores):
        each, total = scores["throughput_mbps"], scores["objective"].values.size
        found["throughput_mbps"] = float(each.values.sum() / total if together else each.mean()[0])
    return found


def _radio_figures(scores: Scores) -> tuple[str, ...]:
    return () if scores.radio is None or scores.radio.bandwidth_hz is None else RADIO_FIGURES


def level_columns() -> tuple[str, ...]:
    return (*LEVELS, *(name + ERROR for name in LEVELS))


def column_names(source: Source, problem: Problem) -> tuple[str, ...]:
    """The columns that a sweep over this source gains."""
    if not has_coverage(source, problem):
        return ()
    return (*level_columns(), *(*RADIO_FIGURES, *RADIO_LEVEL_COLUMNS) * has_band(source))


def columns(own: Scores, whole: Scores, share: float, together: bool) -> dict[str, Any]:
    """Those columns at one point."""
    row: dict[str, Any] = radio_means(own, together)
    for name, found in levels(whole, share).items():
        if isinstance(found, Estimate):
            row |= {name: found.value, name + ERROR: found.error}
        else:
            row |= {f"{level}_{name}": x.value for level, x in found.items()}
    return row


def warn_of_grid(on_points: Scores, whole: Scores, share: float) -> None:
    """Warn where a grid flatters its area."""
    words = level_words(share).values()
    pairs = [
        [float(level.of(scores["objective"], share).value) for scores in (on_points, whole)]
        for level in LEVELS.values()
    ]
    word, (stated, true) = max(
        zip(words, pairs, strict=False), key=lambda x: np.nan_to_num(x[1][0] - x[1][1])
    )
    if stated - true > _GRID_SLACK_DB:
        warnings.warn(
            f"the area is worse between its points: the objective's {word} is {true:+.1f} dB "
            f"over all of it, and {stated:+.1f} dB on them; leave points out to design for the "
            "whole area",
            GridWarning,
            stacklevel=3,
        )


def values_of(estimates: Mapping[str, Any], part: str = "value") -> Json:
    """Nested estimates' values, or their errors, as plain numbers."""
    return {
        name: float(getattr(x, part)) if isinstance(x, Estimate) else values_of(x, part)
        for name, x in estimates.items()
    }
