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
        confidence = check_number("confidence", confidence, 1e-6, 1 - 1e-12)
        sigmas = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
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


def _wilson(share: Any, count: Any, sigmas: float) -> Any:
    weight = sigmas**2 / count
    spread = (abs(share * (1 - share)) / count + weight / (4 * count)) ** 0.5
    return ((share + weight / 2 + sigmas * spread) / (1 + weight)).clip(0, 1)


def theorem_1_bound(er: Array) -> Array:
    """log₂(1 + P₀E[g₀]/I), which by Jensen's inequality the ergodic rate cannot exceed."""
    return jnp.log1p(er) / math.log(2)


def pick_objective(name: str, report: Report) -> Array:
    """A built-in objective's value among a report's other figures."""
    if name == "ergodic_rate":
        return report.ergodic_rate
    if name.startswith("goodput_"):
        return report.goodput[name.removeprefix("goodput_")]
    return report.objective_values[name]
