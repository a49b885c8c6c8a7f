"""A scheme's scores at some points, and from them its row: each figure by its column's name."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from irsjax.channels.codebook import Codebook, Phases
from irsjax.evaluation.per_slot import per_slot_report
from irsjax.evaluation.score import score, scores_of
from irsjax.evaluation.simulation import for_objective
from irsjax.numerics import draws
from irsjax.problem import Problem
from irsjax.report import Report
from irsjax.scores import Scores
from irsjax.studies import schemes
from irsjax.studies.coverage import ERROR
from irsjax.studies.sweep.choosing import settable
from irsjax.surface.arrays import namespace
from irsjax.surface.groups import Tiles
from irsjax.terms import GOODPUT_RULES

Row = dict[str, Any]

# Each is a field of `Report`, or a goodput by its rule.
FIGURES = (
    "objective_value",
    "ergodic_rate",
    "ergodic_rate_bound",
    *(f"goodput_{rule}" for rule in GOODPUT_RULES),
)
PAID = ("net_rate", "pilots")  # those of a source with pilots
MET, MODULUS = "constraints_met", "largest_modulus"
EXCLUDED = "outside the bound"  # no column: whether the problem's bound fails to cover the phases

# Patterns behind `random_mean`: by quadrature, for about 1% in a rate; and where each needs slots.
_PATTERNS, _DRAWN_PATTERNS, _FEWEST_PATTERNS = 512, 64, 16


def has_errors(problem: Problem) -> bool:
    """Whether its figures are means over slots or over drawn members."""
    traits = problem.traits
    return bool(not traits.exact or traits.own_slots or problem.ensemble.sampled)


class Scored(NamedTuple):
    """A pattern's scores, and what a row says of the pattern itself."""

    scores: Scores
    modulus: Any  # the largest, over the most that is allowed
    excluded: Any

    @classmethod
    def of(cls, problem: Problem, scores: Scores, v: Phases, bounded: bool = True) -> "Scored":
        bounded = bounded and not isinstance(v, Codebook) and problem.source is None
        (values,), control = jax.tree.leaves(v), problem.control
        largest = namespace(values).abs(values).max() / max(control.moduli.most, 1)
        return cls(scores, largest, control.excludes(values) if bounded else np.True_)


def score_pattern(key: Array, problem: Problem, v: Phases) -> Scored:
    """One point's, for a block's program. A row needs no closed forms, so they are left out."""
    scores = score(key, problem, {"": v}, with_rules=[""])[""]
    return Scored.of(problem, scores.replace(powers={}), v)


def score_per_slot(
    key: Array, problem: Problem, v: Array, own: Array | Tiles | None, **options: Any
) -> Scored:
    """For phases that are set anew in every slot, beside the slow phases v.

    A scheme's `own` part is each slot's phases, or else the tiles that it turns, if it has any.
    The `options` are those of `per_slot_report`.
    """
    given, tiles = (None, own) if isinstance(own, Tiles) else (own, None)
    found = per_slot_report(key, problem, v, given=given, tiles=tiles, **options)
    if callable(problem.objective):  # It is of one v, so it does not apply.
        assert found.standard_error is not None
        error = found.standard_error.replace(objective_value=None)
        found = found.replace(objective_value=None, standard_error=error)
        scores = scores_of(problem.replace(objective="er"), found, v)
    else:
        scores = scores_of(problem, for_objective(found, problem.objective), v)
    return Scored.of(
        problem, scores.replace(powers={}), v if given is None else given, bounded=False
    )


def score_random(key: Array, problem: Problem) -> Scored:
    """The patterns of `random_mean`, along a first axis."""
    users = math.prod(problem.ensemble.user_shape)
    count = max((_DRAWN_PATTERNS if has_errors(problem) else _PATTERNS) // users, _FEWEST_PATTERNS)

    def one(own: Array) -> Scored:
        v = settable(own, problem, schemes.random(own, problem.ensemble, "er", "ssca"))
        return score_pattern(key, problem, v)

    return lax.map(one, draws.subkey(key, np.arange(count)))


def row(scored: Scored) -> Row:
    """A figure that does not apply is left out. All are NaN, unless every one is finite."""
    pooled, report = scored.scores.pooled(), scored.scores.report
    assert pooled.standard_error is not None and report is not None
    found = _named(pooled)
    sound = np.isfinite([*found.values(), scored.modulus]).all(axis=0)
    found |= {name + ERROR: x for name, x in _named(pooled.standard_error).items()}
    found |= {} if report.constraints_met is None else {MET: report.constraints_met[..., 0]}
    found = {
        name: np.where(sound, x, np.nan) for name, x in (found | {MODULUS: scored.modulus}).items()
    }
    return found | {EXCLUDED: scored.excluded}


def mean_row(rows: Mapping[str, np.ndarray], objective: Any) -> Row:
    """The means over a first axis of patterns. They share their slots, whose error stays."""
    found: Row = {name: x.mean(axis=0) for name, x in rows.items()}
    for name in [name for name in found if name + ERROR in found]:
        spread = rows[name].std(axis=0, ddof=1) / math.sqrt(len(rows[name]))
        found[name + ERROR] = np.hypot(found[name + ERROR], spread)
    if MET in found:
        found[MET] = (objective.room(found) >= 0).all()
    return found | {EXCLUDED: True}


def _named(report: Report) -> Row:
    named = vars(report) | {f"goodput_{rule}": value for rule, value in report.goodput.items()}
    return {n: named[n] for n in (*FIGURES, *PAID) if named.get(n) is not None} | report.own_figures
