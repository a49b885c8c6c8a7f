"""What an estimation error costs: each rate rule's goodput, and how many of its slots succeed."""

import math
from collections.abc import Iterator

import numpy as np

from irsjax.commands.opening import has_spread
from irsjax.commands.wording import prose, rate, table
from irsjax.studies.result import Result
from irsjax.terms import GOODPUT_RULES

_MEANINGS = {"gp1": " (worst case)", "gp2": " (Bernstein bound)"}


def rate_rules(result: Result) -> Iterator[str]:
    """Nothing where the BS knows the channel, as no slot then fails."""
    if result.together or not _has_error(result):
        return
    target, interval = result.fields["success_probability"], result.confidence_interval
    decimals = min(max(2, math.ceil(-1 - math.log10(1 - target))), 7)

    def percent(share: float) -> str:
        return f"{share:.{decimals}%}"

    net, wanted = "net " * (result.pilots is not None), f"(target {100 * target:.9g}%)"
    if has_spread(result):
        rule = result.objective.removeprefix("goodput_")
        rule = rule if rule in GOODPUT_RULES else "exact"
        own = (
            f"With the estimation error, rule {rule} gives a mean {net}goodput of "
            f"{rate(result.goodput[rule])}, and {percent(result.success_probability[rule])} of "
            f"slots succeed {wanted}."
        )
        yield from prose(own, _missed(result), _calibration(result))
        return
    rows = [["Rule for a slot's rate", f"{net}goodput", f"success {wanted}"]]
    rows[0] += ["95% interval"] * bool(interval)
    for rule in GOODPUT_RULES:
        success = percent(result.success_probability[rule])
        rows.append([rule + _MEANINGS.get(rule, ""), rate(result.goodput[rule]), success])
        if interval:
            ends = (percent(interval[end]["success_probability"][rule]) for end in ("low", "high"))
            rows[-1].append(" to ".join(ends))
    yield from table(rows)
    yield from prose(_missed(result), _calibration(result), _theorem_1(result))


def _missed(result: Result) -> str:
    missed = result.sampling.get("missed_rules") or ()
    return f"The target success is missed by {' and '.join(missed)}." * bool(missed)


def _has_error(result: Result) -> bool:
    """Whether there is an estimation error, and one that is large enough to show."""
    fields, ours = result.fields, vars(result)[result.rate]
    same = all(math.isclose(x, ours, rel_tol=1e-4) for x in result.throughput.values())
    stated = fields["delta_cascaded"] or fields["delta_direct"] or result.pilots is not None
    return stated and not (same and min(result.success_probability.values()) == 1)


def _calibration(result: Result) -> str:
    if not (calibration := result.calibration):
        return ""
    channel = calibration.get("channel")
    where = {None: "", "samples": " on the samples"}.get(channel, f" on the {channel} channel")
    ends = dict.fromkeys(f"{100 * f(calibration['nominal_outage']):.4g}%" for f in (np.min, np.max))
    return f"The exact rule is calibrated{where}, to a nominal outage of {' to '.join(ends)}."


def _theorem_1(result: Result) -> str:
    """It is a bound where the errors do not depend on the estimate, or are those of pilots."""
    bound = f"rate's bound is {rate(result.ergodic_rate_bound or 0)}"
    if result.pilots is not None:
        return f"Before pilots the ergodic rate is {rate(result.ergodic_rate)}, and that {bound}."
    holds = result.sampling.get("channel", "gaussian") == "gaussian"
    return f"By the paper's Theorem 1, the ergodic {bound}." * holds
