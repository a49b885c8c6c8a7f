"""What a client could mount, side by side: nothing, a flat plate, a fixed panel, or the design."""

from typing import NamedTuple

import numpy as np

from irsjax.channels.codebook import Phases
from irsjax.channels.site.source import Site
from irsjax.objectives.means import OBJECTIVES
from irsjax.scores import Distribution, Scores
from irsjax.solvers.design import solve
from irsjax.studies.margin import Judge
from irsjax.studies.plate import as_plate
from irsjax.studies.request import Request
from irsjax.studies.result import Result
from irsjax.studies.settings import key_from_seed
from irsjax.studies.targets import Target

# A smaller loss is lost in any real reading.
WORSE_DB = 0.1


class Option(NamedTuple):
    """What one of them gives."""

    scores: Scores  # on the members that the result's `levels` are of
    judged: Distribution  # the target's figure with its margin, or else the rate


def judge_of(site: Site, result: Result) -> Judge:
    """What scores a site as this result was scored, for ideal elements."""
    weights = result.weights or [user["weight"] for user in result.users]
    found = result.coverage
    request = Request(
        result.objective if result.objective in OBJECTIVES else "er",
        combine=None if result.together else result.combine,
        serve="together" if result.together else None,
        weights=weights if len(set(weights)) > 1 else None,
        tail_share=result.tail_share,
        target=Target.on(site, found.get("target")),
        coverage=found.get("required_share") or result.placement.get("coverage"),
        margin_db=found.get("required_margin_db"),
    )
    channel = "physical" if site.traced else result.channel or "gaussian"
    return Judge(key_from_seed(result.seed or 0), request, channel)


def is_fixed(result: Result) -> bool:
    """Whether the design is one pattern of ideal elements, and so is a fixed panel too."""
    return not (result.hardware or result.group or result.codebook)


def options(site: Site, v: Phases, result: Result) -> dict[str, Option]:
    """Those of "no_irs", "plate", "panel" and "design". A plate needs the nodes' positions."""
    judge = judge_of(site, result)
    request, target = judge.request, judge.request.target

    def option(site: Site, v: Phases | None) -> Option:
        scores = judge.scores(site, v, grid=result.levels.on_grid)
        if target and (request.margin_db or result.levels.on_grid):
            return Option(scores, judge.figure(site.with_loss(request.margin_db or 0), v))
        return Option(scores, scores[target.figure if target else result.levels.rate])

    found = {"no_irs": option(site, None)}
    if plate := as_plate(site):
        found["plate"] = option(*plate)
    found["panel"] = design = option(site, v)
    if not is_fixed(result):
        ideal = site.unchecked(vars(site) | {"cell": None})
        problem = request.problem(ideal.ensemble(judge.channel))
        found["panel"] = option(ideal, solve(judge.key, problem, certify=False).v)
    return found | {"design": design}


def losses_db(found: dict[str, Option]) -> Distribution:
    """By how much the design lowers each member's mean SINR."""
    ours, bare = (found[name].scores["sinr_db"] for name in ("design", "no_irs"))
    with np.errstate(invalid="ignore"):
        lost = np.where(ours.values == bare.values, 0, bare.values - ours.values)
    if ours.errors is not None and bare.errors is not None:  # A loss within chance does not count.
        lost = np.where(lost > 2 * np.hypot(ours.errors, bare.errors), lost, np.minimum(lost, 0))
    return ours.replace(values=lost, errors=None)
