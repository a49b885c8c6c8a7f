"""The figures of merit of one set of phases, exact or measured."""

import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.checks import check_number
from irsjax.numerics.records import Record

# A rule misses ρ when ρ is this many standard errors above it: a false alarm in 1,000 runs.
_MISS_SIGMAS = 3.09


class Report(Record):
    """Figures of merit. Rates are in bit/s/Hz, and each dict is keyed by rate rule."""

    objective_value: Array  # of the objective that was asked for
    objective_values: dict[str, Array]  # P₀E[g₀]/I, for "er" too
    ergodic_rate: Array
    ergodic_rate_bound: Array  # Theorem 1's
    goodput: dict[str, Array]  # ρ E[r], as the paper defines it
    success_probability: dict[str, Array]  # the share of slots whose rate the channel carries
    throughput: dict[str, Array]  # E[r · success]: what is really delivered


class Trial(Report):
    """Figures measured on random slots or on channel samples."""

    standard_error: Report
    samples: Array  # the number of independent channels behind them
    target_success: Array  # ρ

    def interval(self, confidence: float = 0.95) -> tuple[Report, Report]:
        """Each figure's lower and upper confidence limits: Wilson's for success, else normal."""
        sigmas = _sigmas(confidence)
        return self._limit(-sigmas), self._limit(sigmas)

    def missed_rules(self) -> list[str]:
        """The rules whose success is below ρ by more than sampling error. Not for use in jit."""
        limits = self._limit(_MISS_SIGMAS).success_probability
        return [rule for rule, limit in limits.items() if np.any(limit < self.target_success)]

    def _limit(self, sigmas: float) -> Report:
        figures = Report(**{name: getattr(self, name) for name in vars(self.standard_error)})
        limit = jax.tree.map(lambda x, error: x + sigmas * error, figures, self.standard_error)
        wilson = {
            rule: _wilson(share, self.samples, sigmas)
            for rule, share in self.success_probability.items()
        }
        return limit.replace(success_probability=wilson)


class Rates(Record):
    """The figures that users served together, and phases designed in every slot, also have."""

    objective_value: Array  # `er`; for users served together, the sum rate
    ergodic_rate: Array  # each user's
    sum_rate: Array | None  # Σ weight·rate, for users served together
    goodput: dict[str, Array]  # by rule; empty for users served together


class MeasuredRates(Rates):
    """Means over slots."""

    standard_error: Rates
    samples: Array  # the number of independent channels behind them

    def interval(self, confidence: float = 0.95) -> tuple[Rates, Rates]:
        """Each figure's lower and upper normal confidence limits."""
        sigmas, figures = _sigmas(confidence), rates_of(self)
        return (
            jax.tree.map(lambda x, error: x - sigmas * error, figures, self.standard_error),
            jax.tree.map(lambda x, error: x + sigmas * error, figures, self.standard_error),
        )


def rates_of(report: Report | Rates) -> Rates:
    """Those figures of any report."""
    sum_rate = getattr(report, "sum_rate", None)
    return Rates(report.objective_value, report.ergodic_rate, sum_rate, report.goodput)


def _sigmas(confidence: float) -> float:
    confidence = check_number("confidence", confidence, 1e-6, 1 - 1e-12)
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


def _wilson(share: Any, count: Any, sigmas: float) -> Any:
    weight = sigmas**2 / count
    spread = (abs(share * (1 - share)) / count + weight / (4 * count)) ** 0.5
    return ((share + weight / 2 + sigmas * spread) / (1 + weight)).clip(0, 1)


def theorem_1_bound(er: Array) -> Array:
    """log₂(1 + P₀E[g₀]/I), which bounds the ergodic rate where the error is Gaussian or absent."""
    return jnp.log1p(er) / math.log(2)


def with_objective(report: Any, objective: Any) -> Any:
    """A report with this built-in objective's value in place of `er`'s. Others change nothing.

    Choosing it afterwards lets every built-in objective share one compiled program.
    """
    if callable(objective) or objective == "er":
        return report
    if isinstance(report, Trial):
        report = report.replace(standard_error=with_objective(report.standard_error, objective))
    named = {f"goodput_{rule}": value for rule, value in report.goodput.items()}
    named |= report.objective_values | {"ergodic_rate": report.ergodic_rate}
    return report.replace(objective_value=named[objective])


def objective_of(objective: Any, rates: Rates) -> Array | None:
    """A built-in objective's value among these figures, or None where they lack it."""
    if objective == "er" or rates.sum_rate is not None:
        return rates.objective_value
    named = {f"goodput_{rule}": value for rule, value in rates.goodput.items()}
    return (named | {"ergodic_rate": rates.ergodic_rate}).get(objective)
