"""The one pass that scores patterns: each member is drawn once, and meets all of them.

One program builds a round of members and others score it, so no figure compiles the geometry.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.codebook import Codebook, Phases
from irsjax.channels.ensemble import SECTIONS, Ensemble, reached
from irsjax.channels.model import COMMON_SLOTS, FIXED_KEY
from irsjax.channels.radio import Radio
from irsjax.channels.site.conditions import OWN_ROUNDS, Conditions, subsample
from irsjax.evaluation.merit import report_on
from irsjax.evaluation.simulation import shared_by_objectives
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics import draws
from irsjax.numerics.checks import is_traced
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import each_round, program
from irsjax.numerics.safe import complex_dtype, in_precision
from irsjax.objectives.figures import mean_powers
from irsjax.objectives.means import has_rule
from irsjax.problem import Problem
from irsjax.report import Report
from irsjax.scores import FIGURES, Members, Scores

T = TypeVar("T")

# The streams of the keys of a round's members, of the choice among them, and of their slots. No
# solver has them.
_UNSEEN = range(2**31, 2**31 + 3 * 2**20, 2**20)
# A few listed users fill a section with several rounds, up to this many.
_MOST_ROUNDS_IN_A_SECTION = 4


class _Parts(NamedTuple):
    """The arrays of `Scores`, with the members' own axes."""

    powers: dict[str, Array]
    report: Report | None
    members: Members
    measured: Members
    entries: Array | None


def score(
    key: Array,
    problem: Problem,
    patterns: Mapping[Any, Phases],
    figures: Collection[str] = FIGURES,
    *,
    with_rules: Collection[Any] = (),
    radio: Radio | None = None,
    calibration: Calibration | None = None,
) -> dict[Any, Scores]:
    """Each pattern's scores, on the same members and the same slots.

    Args:
        key: picks the members, where they are drawn. Listed ones have the slots of `evaluate`.
        problem: the members, and what their objective is.
        patterns: each checked v or codebook, by its name.
        figures: those that are wanted. No slot is drawn if closed forms give them all.
        with_rules: the names of the patterns that need every rate rule's figures too.
        radio: a site's, for the figures in dBm and Mbit/s.
        calibration: for the `exact` rule.
    """
    users, shared = problem.ensemble, shared_by_objectives(problem)

    def parts(
        members: Ensemble,
        with_slots: Callable[[], tuple[Ensemble, Members | None]],
        key: Array = FIXED_KEY,
        slots: int | None = None,
    ) -> list[_Parts]:
        found = []
        for name, v in patterns.items():
            own = _closed_forms(shared.replace(ensemble=members), v)
            if name in with_rules or not _suffice(own.powers, figures, problem):
                few, measured = with_slots()
                theirs = problem.replace(ensemble=few)
                ruled = name in with_rules or has_rule(problem.objective)
                report = report_on(theirs, v, calibration, key, slots, ruled)
                own = own._replace(report=report, measured=measured or own.members)
            found.append(own)
        return found

    def one_round(index: Any) -> list[_Parts]:
        drawing, picking, slots_key = (draws.numbered(key, stream, index) for stream in _UNSEEN)
        members = users.sample(drawing, effort.round_members)
        count = effort.members_with_slots // each
        with_slots = functools.cache(lambda: _with_slots(picking, members, count))
        return parts(members, with_slots, slots_key, effort.round_slots)

    if isinstance(users, Conditions):
        effort = problem.effort
        size = math.prod(users.round_shape(effort.round_members))
        each = min(max(effort.round_members // size, 1), _MOST_ROUNDS_IN_A_SECTION)
        traced = is_traced((key, problem, *patterns.values()))
        found, sections = each_round(one_round, SECTIONS * each, traced), SECTIONS
    else:
        found, sections = parts(users, lambda: (users, None)), 1
    scores = (_scores(problem, own, radio, sections) for own in found)
    return dict(zip(patterns, scores, strict=True))


def no_surface(users: Ensemble) -> Array:
    """The pattern that stands for none."""
    return cast(Array, np.zeros(users.num_elements, complex_dtype()))


def scores_of(problem: Problem, report: Report, v: Phases, radio: Radio | None = None) -> Scores:
    """The scores of a report that was measured apart, on the problem's own members.

    The objective is then the report's too, and not a closed form at v.
    """
    own = _closed_forms(shared_by_objectives(problem), v)
    own = own._replace(report=report, powers={n: x for n, x in own.powers.items() if n != "er"})
    users = problem.ensemble
    drawn = users.sampled and problem.traits.per_member
    return _scores(problem, own, radio, OWN_ROUNDS if drawn else 1)


def _suffice(powers: Collection[str], figures: Collection[str], problem: Problem) -> bool:
    """Whether these closed forms give all the figures."""
    known = {name for name in powers if name != "er" or problem.objective == "er"}
    return all(FIGURES[name].power in known for name in figures)


@program("count")
def _with_slots(key: Array, members: Ensemble, count: int) -> tuple[Ensemble, Members]:
    """Those of a round's members that get slots, and their weights."""
    few = subsample(in_precision(members), key, count)
    return few, _members(few)


def _members(users: Ensemble) -> Members:
    return Members(users.probabilities(), reached(users))


@program()
def _closed_forms(problem: Problem, v: Phases) -> _Parts:
    problem, v = in_precision((problem, v))
    chosen = entries(problem.ensemble, v) if isinstance(v, Codebook) else None
    members = _members(problem.ensemble)
    powers, names = {}, problem.traits.powers
    if names:
        powers = problem.ensemble.map(mean_powers, v, entries=jax.tree.leaves(v)[0].size)
    return _Parts({n: x for n, x in powers.items() if n in names}, None, members, members, chosen)


@program()
def entries(users: Ensemble, codebook: Codebook) -> Array:
    """Each user's or place's best pattern."""
    users, codebook = in_precision((users, codebook))
    return users.map_users(codebook.entry, batch_size=at_once(codebook.v.size))


def _scores(problem: Problem, parts: _Parts, radio: Radio | None, sections: int) -> Scores:
    """With the members along one axis, in the order of their rounds."""
    powers, report, *rest = on_host(parts)
    members, measured, chosen = jax.tree.map(lambda x: x.reshape(-1), rest)
    own_slots = problem.ensemble.channel not in COMMON_SLOTS
    return Scores(
        powers={name: x.reshape(-1, x.shape[-1]) for name, x in powers.items()},
        report=None if report is None else _flat(report),
        members=members,
        measured=measured,
        entries=chosen,
        radio=on_host(radio),
        objective=None if callable(problem.objective) else problem.objective,
        reduction=problem.ensemble.reduction if problem.traits.combine else None,
        sections=sections,
        independent=own_slots and bool(problem.traits.combine),
    )


def _flat(report: Report) -> Report:
    parts, error = report.subband_rates, report.standard_error
    flat = jax.tree.map(lambda x: x.reshape(-1), report.replace(standard_error=None))
    return flat.replace(
        subband_rates=None if parts is None else parts.reshape(-1, parts.shape[-1]),
        standard_error=None if error is None else _flat(error),
        pooled_samples=jax.tree.map(lambda counts: counts.sum(), report.pooled_samples),
    )


def on_host(tree: T) -> T:
    """Concrete arrays in NumPy and in double precision, for pooling. Traced ones stay in JAX."""
    if is_traced(tree):
        return jax.tree.map(jnp.asarray, tree)
    arrays = jax.tree.map(np.asarray, jax.device_get(tree))
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, arrays)
