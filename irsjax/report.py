"""The figures of merit of one set of phases, exact or measured."""

import dataclasses
import statistics
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax.channels.csi import Overhead
from irsjax.numerics.checks import check_number
from irsjax.numerics.records import Record

FIGURES = (
    *("objective_value", "objective_values", "ergodic_rate", "ergodic_rate_bound"),
    *("goodput", "success_probability", "throughput", "sum_rate", "own_figures"),
    *("net_rate", "pilots"),
)
# Those that users who are served together have one each of.
OF_A_USER = ("ergodic_rate", "net_rate", "pilots")
# The share of reports in which sampling error alone makes a rule seem to miss ρ, for any user.
_FALSE_ALARMS = 1e-3


def _by_rule() -> Any:
    return dataclasses.field(default_factory=dict)


class Report(Record):
    """Figures of merit, each with the users' axis if there is one. Rates are in bit/s/Hz.

    Each dict is keyed by rate rule. A figure that does not apply is None, or an empty dict.

    Attributes:
        objective_value: that of the objective that was asked for.
        objective_values: P₀E[g₀]/I, for "er" too.
        ergodic_rate: the mean of what the true channel carries.
        ergodic_rate_bound: Theorem 1's.
        goodput: ρ E[r], as the paper defines it.
        success_probability: the share of slots whose rate the channel carries.
        throughput: E[r · success], which is what is really delivered.
        standard_error: each figure's, where they were measured on slots.
        samples: the number of independent channels behind measured figures.
        target_success: ρ, beside measured successes.
        sum_rate: Σ weight·rate, for users served together.
        slow: from `per_slot`, what the slow phases give.
        gain_error: from `per_slot`, the standard error of each figure's difference from `slow`.
        own_figures: the means of an `Objective`'s figures, by name.
        constraints_met: whether those keep all its limits.
        subband_rates: over a band, each sub-band's `ergodic_rate`, along a last axis.
        pooled_samples: all the users' `samples`, where those are independent of each other.
        stream_power: for users served together, the mean power of each one's own stream, over
            the noise.
        net_rate: with pilots, (1 − τ/T) times the ergodic rate. Goodput and throughput are net too.
        pilots: τ, which each user sends. It is 0, as the rates are, where they do not fit in T.
    """

    objective_value: Array
    objective_values: dict[str, Array] = _by_rule()
    ergodic_rate: Array = None  # type: ignore[assignment]
    ergodic_rate_bound: Array | None = None
    goodput: dict[str, Array] = _by_rule()
    success_probability: dict[str, Array] = _by_rule()
    throughput: dict[str, Array] = _by_rule()
    standard_error: "Report | None" = None
    samples: Array | None = None
    target_success: Array | None = None
    sum_rate: Array | None = None
    slow: "Report | None" = None
    gain_error: "Report | None" = None
    subband_rates: Array | None = None
    own_figures: dict[str, Array] = _by_rule()
    constraints_met: Array | None = None
    pooled_samples: Array | None = None
    stream_power: Array | None = None
    net_rate: Array | None = None
    pilots: Array | None = None

    def net(self, overhead: Overhead | None) -> "Report":
        """The report of a scheme that pays this for its estimates, if it pays at all."""
        if overhead is None:
            return self
        (pilots, share), error = overhead, self.standard_error
        net = ("goodput", "throughput")
        gross = ("objective_value", "objective_values", "ergodic_rate", "ergodic_rate_bound")
        gross += ("sum_rate", "subband_rates")  # type: ignore[assignment]

        def times(names: tuple[str, ...], factor: Array) -> dict[str, Any]:
            return jax.tree.map(lambda x: x * factor, {name: vars(self)[name] for name in names})

        return self.replace(
            **times(net, share) | times(gross, share > 0),
            net_rate=share * self.ergodic_rate,
            pilots=pilots + 0 * self.ergodic_rate,
            standard_error=error and error.net(Overhead(0 * pilots, share)),
        )

    def without_rules(self) -> "Report":
        """The report without the figures of any rate rule."""
        return self.replace(
            objective_values={n: x for n, x in self.objective_values.items() if n == "er"},
            goodput={},
            success_probability={},
            throughput={},
            standard_error=self.standard_error and self.standard_error.without_rules(),
        )

    def rates_by_subband(self) -> Array:
        """`subband_rates`, where a single frequency is one sub-band."""
        return self.ergodic_rate[..., None] if self.subband_rates is None else self.subband_rates

    def figures(self) -> "Report":
        """The figures alone, without what is known of their errors."""
        return Report(**{name: getattr(self, name) for name in FIGURES})

    def value_of(self, objective: str) -> Array | None:
        """A built-in objective's value among these figures, or None where they lack it."""
        named = {f"goodput_{rule}": value for rule, value in self.goodput.items()}
        named |= self.objective_values | {"ergodic_rate": self.ergodic_rate}
        return named.get(objective) if self.sum_rate is None else self.sum_rate

    def interval(self, confidence: float = 0.95) -> tuple["Report", "Report"]:
        """Each figure's lower and upper confidence limits: Wilson's for success, else normal."""
        confidence = check_number("confidence", confidence, 1e-6, 1 - 1e-12)
        sigmas = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
        return self._limit(-sigmas), self._limit(sigmas)

    def missed_rules(self) -> list[str]:
        """The rules whose success is below ρ by more than sampling error. Not for use in jit.

        That may show for one user, or only in the mean of many who have few slots each.
        """
        if self.target_success is None:
            return []
        target = np.asarray(self.target_success, float)
        sigmas = -statistics.NormalDist().inv_cdf(_FALSE_ALARMS / target.size)

        def missed(success: np.ndarray) -> bool:
            if self.samples is None:
                return bool(np.any(success < target))
            pooled = 0 if self.pooled_samples is None else self.pooled_samples
            alone = _shortfall(success, target, self.samples).max()
            return bool(max(alone, _shortfall(success.mean(), target.mean(), pooled)) > sigmas)

        shares = self.success_probability.items()
        return [rule for rule, share in shares if missed(np.asarray(share, float))]

    def _limit(self, sigmas: float) -> "Report":
        if self.standard_error is None or self.samples is None:
            return self.figures()
        limit = jax.tree.map(
            lambda x, e: x + sigmas * e, self.figures(), self.standard_error.figures()
        )
        wilson = {
            rule: _wilson(share, self.samples, sigmas)
            for rule, share in self.success_probability.items()
        }
        return limit.replace(success_probability=wilson)


def _shortfall(share: np.ndarray, target: np.ndarray, count: Array | int) -> np.ndarray:
    """How many standard errors a share is below its target: the root of the likelihood ratio.

    Unlike a normal interval, it holds far out in the tail of a few failures.
    """
    share, target = (
        np.clip(np.minimum(share, target), 1e-300, 1 - 1e-15),
        target.clip(max=1 - 1e-15),
    )
    pairs = ((share, target), (1 - share, 1 - target))
    return np.sqrt(2 * np.asarray(count) * np.maximum(sum(p * np.log(p / q) for p, q in pairs), 0))


def _wilson(share: Array, count: Array, sigmas: float) -> Array:
    """One end of the score interval of a proportion (Wilson, 1927)."""
    weight = sigmas**2 / count
    spread = (abs(share * (1 - share)) / count + weight / (4 * count)) ** 0.5
    return ((share + weight / 2 + sigmas * spread) / (1 + weight)).clip(0, 1)


# These three add nothing to `Report`. They say where one came from.


class Trial(Report):
    """A `Report` of users served in turn, measured on random slots or on channel samples."""


class MeasuredRates(Report):
    """A `Report` of users served together."""

    def __init__(self, *figures: Any, **named: Any) -> None:
        order = ("objective_value", "ergodic_rate", "sum_rate", "goodput", "standard_error")
        order += ("samples", "slow", "gain_error")  # type: ignore[assignment]
        Report.__init__(self, **dict(zip(order[: len(figures)], figures, strict=True)), **named)


class PerSlot(MeasuredRates):
    """A `Report` from `per_slot`."""

    __init__ = MeasuredRates.__init__
