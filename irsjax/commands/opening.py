"""A summary's first lines: what users get, what the surface adds, and how good the design is."""

import math
from collections.abc import Iterator

import numpy as np

from irsjax.channels.reductions import TAIL_SHARE
from irsjax.commands import wording
from irsjax.commands.wording import prose, rate
from irsjax.scores import Distribution
from irsjax.solvers.shortfall import shortfall
from irsjax.studies.place import words
from irsjax.studies.result import Result
from irsjax.studies.run.keys import NOT_CERTIFIED, ratio_db
from irsjax.studies.settings import Json
from irsjax.studies.targets import UNITS

# Below this gain in bit/s/Hz, and this share of the rate, the surface is said to hardly matter.
_NEGLIGIBLE_RATE, _NEGLIGIBLE_SHARE = 0.05, 0.1
# Within this share of its bound, a design is said to be as good as any.
_NEGLIGIBLE_GAP = 0.002
# The library's words for why there is no bound, and a command's.
_REASONS = {
    NOT_CERTIFIED: "no bound was asked for",
    "over conditions": "for an area or a tolerance",
    "'fair'": "--combine=fair",
    "'er'": "the mean SINR",
}


def opening(result: Result) -> Iterator[str]:
    """Each sentence of the answer starts a line."""
    plan = words.verdict_sentence(result) or words.target_sentence(result)
    for sentence in (plan, *_what_users_get(result), _worth(result), _quality(result)):
        yield from prose(sentence)


def has_spread(result: Result) -> bool:
    """Whether the answer is a median and a percentile, and not one rate."""
    return not result.together and (len(result.users) > 1 or result.has_conditions)


def _what_users_get(result: Result) -> Iterator[str]:
    net = "a net " * (result.pilots is not None)

    def said(who: str, ours: float, bare: float, unit: str = "bit/s/Hz") -> str:
        both = f"{rate(ours, unit)} with the surface, and {rate(bare, unit)} without"
        return f"{who} {net}{both}{result.mark}."

    if result.together:
        bare = result.comparison["no_irs"]
        yield said("The weighted sum rate is", _net_sum(vars(result)), _net_sum(bare))
    elif not has_spread(result) and "bandwidth_hz" not in result.site:
        bare = result.comparison["no_irs"][result.rate]
        yield said("The user gets", vars(result)[result.rate], bare)
    else:
        ours, bare, figure = levels(result)
        for level, who in _subjects(result).items():
            yield said(who, ours[figure][level], bare[figure][level], UNITS[figure])


def _net_sum(row: Json) -> float:
    paid = row.get("net_rate") is not None and row["ergodic_rate"] > 0
    return row["sum_rate"] * (row["net_rate"] / row["ergodic_rate"] if paid else 1)


def _share(result: Result) -> float:
    return result.service.get("tail_share") or result.tail_share or TAIL_SHARE


def levels(result: Result) -> tuple[Json, Json, str]:
    """As `Result.levels`, but for users who are not at a site too."""
    if result.service:
        return result.levels[:3]
    weights = np.array([user["weight"] for user in result.users], float)

    def of(key: str) -> Json:
        rates = Distribution(np.array([user[key] for user in result.users]), weights)
        shares = {"median": 0.5, "percentile": _share(result)}
        return {result.rate: {k: float(rates.percentile(x).value) for k, x in shares.items()}}

    return of(result.rate), of(f"no_irs_{result.rate}"), result.rate


def _subjects(result: Result) -> dict[str, str]:
    """Who gets each level."""
    if not has_spread(result):
        return {"median": "The user gets"}
    whole = wording.everyone(result)
    if result.service and result.levels.on_grid:
        whole = "the grid points"
    gets = f"of {whole} get{'s' * (whole == 'the area')} at least"
    most = f"{100 - 100 * _share(result):g}% {gets}"
    ours, _, figure = levels(result)
    if whole == "the users" and not result.has_conditions:
        lowest = min(user[figure] for user in result.users)
        most = (
            "The weakest user gets"
            if math.isclose(ours[figure]["percentile"], lowest, rel_tol=1e-5)
            else most
        )
    return {"median": f"Half {gets}", "percentile": most}


def _worth(result: Result) -> str:
    ours, bare = (result.comparison[name] for name in ("design", "no_irs"))
    value, reference, key = ours["objective_value"], bare["objective_value"], result.rate
    gain = ratio_db(value, reference) if wording.is_sinr(result) else value - reference
    size = wording.decibels(abs(gain)) if wording.is_sinr(result) else rate(abs(gain))
    gains = [ours[key] - bare[key], *(x[key] - x[f"no_irs_{key}"] for x in result.users)]
    if max(map(abs, gains)) <= min(_NEGLIGIBLE_RATE, _NEGLIGIBLE_SHARE * ours[key]):
        verdict = "hardly matters here"
    elif gain < 0:
        verdict = "does harm"
    else:
        verdict = "seems to help" if result.mark else "helps"
    aim, mark = wording.aim(result), result.mark
    if not math.isfinite(gain):
        change = f"raises {aim} from" if gain > 0 else f"lowers {aim} to"
        return f"The surface {verdict}: it {change} zero{mark}."
    change = f"adds {size}{mark} to" if gain >= 0 else f"takes {size}{mark} from"
    return f"The surface {verdict}: it {change} {aim}."


def _quality(result: Result) -> str:
    """The gap to the bound. The bound itself may be of another model than the printed figures."""
    if (gap := result.optimality_gap) is None:
        reason = str(result.no_certificate_reason)
        for theirs, ours in _REASONS.items():
            reason = reason.replace(theirs, ours)
        return f"The gap to the best pattern is unknown: {reason}."
    if gap > 0.999:
        return "The design may be poor: it reaches under 0.1% of its upper bound."
    many = len(result.users) > 1 or result.has_conditions
    verdict = "is as good as any" if gap < _NEGLIGIBLE_GAP else "is good"
    verdict = "may be poor, or its bound loose" if shortfall(gap, many_users=many) else verdict
    excess = f"{wording.rounded_up(100 * gap / (1 - gap))}%"
    if wording.is_sinr(result):
        excess = f"{wording.rounded_up(ratio_db(1, 1 - gap))} dB"
    rival = "no pattern" + " of these groups" * bool(result.group)
    rival += {"hardware": " of this hardware", "relaxed": ", even of better elements,"}.get(
        str(result.bound_kind), ""
    )
    sure = "certified upper bound"
    if result.bound_confidence:
        sure = f"upper bound, {result.bound_confidence:.0%} confidence"
    return f"The design {verdict}: {rival} is more than {excess} better{_scope(result)} ({sure})."


def is_of_gaussian_model(result: Result) -> bool:
    """Whether the solver's objective is the Gaussian model's, and differs from the printed one."""
    physical = result.channel == "physical" and not result.fields.get("paths")
    return physical and (result.objective != "er" or result.together)


def _scope(result: Result) -> str:
    """What the bound is of, where that is not what the summary's figures are of."""
    channels, parts = result.channels, []
    if channels:
        seen = "training samples" if channels["held_out_samples"] else "samples"
        parts.append(f" on the {'fitted model' if channels['fit'] else seen}")
    elif is_of_gaussian_model(result):
        parts.append(" on the paper's Gaussian model")
    if result.pilots is not None:
        parts.append(" at the estimation error that the aligned phases have")
    return ",".join(parts + [" before calibration"] * bool(result.calibration))
