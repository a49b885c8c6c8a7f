"""One pattern's figures for every member, and the one way to pool them.

A member is a user, or a place under one mounting. Pooling is NumPy code unless the values are
traced. It works on the last axis, so any axes before that, such as a sweep's points, stay.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from irsjax.channels.band import flat_sinr
from irsjax.channels.radio import Radio
from irsjax.channels.reductions import Reduction, ascending, normalised
from irsjax.numerics.records import Record, static
from irsjax.report import Report
from irsjax.surface.arrays import namespace

# Up to one member fewer than this, the replicates' signs are orthogonal.
_REPLICATES = 64
# A value this many standard errors from a level is surely on its side of it.
_SURE_ERRORS = 4


class Estimate(NamedTuple):
    """A pooled figure and its standard error, which is 0 only where the figure is exact."""

    value: Array
    error: Array


def in_db(power: Array) -> Array:
    return 10 * namespace(power).log10(power)


def _same(value: Array) -> Array:
    return value


class Distribution(Record):
    """One figure of every member. Each array is (..., members).

    Attributes:
        weights: at least 0, in any scale.
        errors: each value's own standard error, where it is a mean over slots.
        sections: the equal, independent parts that drawn members fall into. Listed ones make one.
        independent: whether each member had slots of its own.
    """

    values: Any
    weights: Any
    reached: Array | None = None  # whether any phases bring it power; None says that they do
    errors: Array | None = None
    sections: int = static(default=1)
    independent: bool = static(default=False)

    def mean(self) -> Estimate:
        """The weighted mean."""
        return self._weighted_mean(self.values, self.errors)

    def combined(self, reduction: Reduction, unit: Callable[[Array], Array] = _same) -> Estimate:
        """The reduction of the members that are reached, which is what a design maximises.

        `unit` converts it, such as to dB, before its spread is taken.
        """
        counted = self.weights if self.reached is None else self.weights * self.reached
        return self.replace(weights=counted)._pooled(
            lambda values, weights: unit(reduction(values, normalised(weights)))
        )

    def percentile(self, share: float, unit: Callable[[Array], Array] = _same) -> Estimate:
        """The least value that at least this share of the weight does not exceed."""

        def level(values: Array, weights: Array) -> Array:
            xp, (values, shares) = namespace(values), ascending(values, normalised(weights))
            below = xp.cumsum(shares, axis=-1)
            index = ((below < share * (1 - 1e-6)) | (below <= 0))[..., :-1].sum(-1, keepdims=True)
            return unit(xp.take_along_axis(values, index, -1)[..., 0])

        return self._pooled(level)

    def share_above(self, level: float) -> Estimate:
        """The share of the weight whose value is at least this."""
        xp, errors = namespace(self), self.errors
        if errors is not None:
            # A member is above with a chance p = Φ(z), and 4p(1 − p) is about exp(−2z²/π) (Pólya).
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                z = (self.values - level) / errors
                errors = xp.where(abs(z) < _SURE_ERRORS, xp.exp(-(z**2) / math.pi) / 2, 0)
        return self._weighted_mean(self.values >= level, errors)

    def cumulative(self) -> tuple[Array, Array]:
        """The values in rising order, and the share of the weight at or below each."""
        values, shares = ascending(self.values, normalised(self.weights))
        return values, shares.cumsum(axis=-1)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """The figure in another unit, for a function that rises."""
        xp = namespace(self)
        with np.errstate(divide="ignore", invalid="ignore"):
            values, errors = function(self.values), self.errors
            if errors is not None:
                errors = xp.where(errors == 0, 0, function(self.values + errors) - values)
        return self.replace(values=values, errors=errors)

    def _weighted_mean(self, values: Array, errors: Array | None) -> Estimate:
        """A mean is linear, so the error of one over listed members needs no replicates."""
        xp = namespace(self)

        def mean(values: Array, weights: Array) -> Array:
            # The division comes last, so that the share of all the members is exactly 1.
            total = weights.sum(axis=-1)
            return (values * weights).sum(axis=-1) / xp.where(total > 0, total, 1)

        found = self.replace(values=values, errors=None)._pooled(mean)
        if errors is None or self.sections > 1:
            return found
        with np.errstate(invalid="ignore", over="ignore"):
            parts = errors * normalised(self.weights)
            error = xp.sqrt((parts**2).sum(axis=-1)) if self.independent else parts.sum(axis=-1)
        return Estimate(found.value, xp.where(xp.isinf(found.value), 0, error))

    def _pooled(self, statistic: Callable[[Array, Array], Array]) -> Estimate:
        """A statistic of the values and weights, and its spread over replicates of them.

        The sections of drawn members are replicates, with the luck of both the draw and the slots.
        Listed members are each moved by their own error, up or down.
        """
        xp, values, weights = namespace(self), self.values, self.weights
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            value = statistic(values, weights)
            if self.sections > 1:
                shape = (*values.shape[:-1], self.sections, -1)
                parts = statistic(values.reshape(shape), weights.reshape(shape))
                error = parts.std(axis=-1, ddof=1) / math.sqrt(self.sections)
                return Estimate(value, xp.where(xp.isnan(error), np.inf, error))
            if self.errors is None:
                return Estimate(value, xp.zeros_like(value))
            # Half an error keeps a mean of positive numbers positive.
            signs = _signs(values.shape[-1], self.independent)
            signs = signs.reshape(len(signs), *[1] * (values.ndim - 1), -1)
            moved = values[None] + signs * self.errors[None] / 2
            parts = statistic(moved, xp.broadcast_to(weights, moved.shape))
            return Estimate(
                value, xp.where(xp.isinf(value), 0, 2 * (parts - parts[:1]).std(axis=0))
            )


@functools.lru_cache(maxsize=4)
def _signs(members: int, independent: bool) -> np.ndarray:
    """Which way each member is moved in each replicate: (replicates, members).

    Members that share their slots move together, which cannot understate the error. Others follow
    the columns of a Hadamard matrix, as in balanced repeated replication (McCarthy, 1969).
    """
    if not independent:
        return np.repeat([[1], [-1]], members, axis=1).astype(np.int8)
    columns = 1 + np.arange(members) % (_REPLICATES - 1)
    parity = np.bitwise_count(np.arange(_REPLICATES)[:, None] & columns) % 2
    flipped = np.random.default_rng(0).integers(2, size=members)
    return (1 - 2 * (parity ^ flipped)).astype(np.int8)


class Members(NamedTuple):
    """Whom some figures are of."""

    weights: Array  # (members,)
    reached: Array  # (members,)


class Scores(Record):
    """All that one pattern gives. `scores[name]` is one of `FIGURES`, for every member.

    Attributes:
        powers: the closed forms of `mean_powers`, each (members, sub-bands).
        report: the figures that need slots or quadrature, each (members,), if any was asked for.
            One that is of all the users together has a value for each mounting.
        members: those of `powers`.
        measured: those of `report`, who are a part of them where they are drawn.
        entries: (members,), each one's pattern of a codebook.
        radio: a site's, for the figures in dBm and Mbit/s. It has no leading axes.
        objective: the name of a built-in one.
        reduction: what combines the members' objectives, or None for their mean.
    """

    powers: dict[str, Array]
    report: Report | None
    members: Members
    measured: Members
    entries: Array | None = None
    radio: Radio | None = None
    objective: str | None = static(default=None)
    reduction: Reduction | None = static(default=None)
    sections: int = static(default=1)
    independent: bool = static(default=False)

    def __getitem__(self, name: str) -> Distribution:
        return FIGURES[name].of(self)

    def power(self, name: str, pool: Callable[..., Array] | None = None) -> Distribution:
        """One of the `powers`. Its sub-bands are pooled by `pool`, or else by their mean."""
        parts = self.powers[name]
        values = pool(parts) if pool else parts.mean(axis=-1)
        return Distribution(values, *self.members, sections=self.sections)

    def reported(self, pick: Callable[[Report], Any]) -> Distribution:
        """One of the report's figures, as `pick` takes it from the report and from its errors."""
        assert self.report is not None
        errors = self.report.standard_error
        return self._measured(pick(self.report), None if errors is None else pick(errors))

    def _measured(self, values: Array, errors: Array | None) -> Distribution:
        if values.shape == self.measured.weights.shape:
            return Distribution(values, *self.measured, errors, self.sections, self.independent)
        return Distribution(
            values, namespace(values).ones_like(values), None, errors, self.sections
        )

    def objective_value(self) -> Estimate:
        """The members' objectives as the one number that a design maximises."""
        each = self["objective"]
        return each.mean() if self.reduction is None else each.combined(self.reduction)

    def pooled(self) -> Report:
        """The report of all the members as one: the objective's reduction, and weighted means.

        Its `samples` is the number of independent slots that a success is as sure as.
        """
        assert self.report is not None
        report, errors = self.report.figures(), self.report.standard_error
        if errors is None:
            found = jax.tree.map(lambda values: self._measured(values, None).mean(), report)
        else:
            found = jax.tree.map(lambda *x: self._measured(*x).mean(), report, errors.figures())
        if "er" in self.powers and "er" in found.objective_values:
            found.objective_values["er"] = self.power("er", flat_sinr).mean()
        if report.objective_value is not None:
            found = found.replace(objective_value=self.objective_value())
        if report.sum_rate is not None:
            # The users' rates fall as each other's rise, so their mean's error is the sum's.
            total = self.measured.weights.sum(axis=-1) / report.sum_rate.shape[-1]
            found = found.replace(ergodic_rate=Estimate(*(x / total for x in found.sum_rate)))

        def part(index: int) -> Report:
            return jax.tree.map(lambda x: x[index], found, is_leaf=lambda x: type(x) is Estimate)

        return part(0).replace(standard_error=part(1), samples=self._effective_slots())

    @property
    def slots(self) -> Array:
        """The slots behind each listed member's figures, or behind all the drawn ones'."""
        assert self.report is not None
        counts: Any = self.report.samples
        counts = np.ones(self.measured.weights.shape, int) if counts is None else counts
        return counts.sum(axis=-1) if self.sections > 1 else counts.max(axis=-1)

    def _effective_slots(self) -> Array:
        if self.sections > 1 or not self.independent:
            return self.slots
        # Kish's effective number of users.
        return self.slots / (normalised(self.measured.weights) ** 2).sum(axis=-1)


def _objective(scores: Scores) -> Distribution:
    if scores.objective in scores.powers:
        return scores.power("er", flat_sinr)
    return scores.reported(lambda report: report.objective_value)


def _sinr_db(scores: Scores) -> Distribution:
    if "sinr" in scores.powers:
        sinr = scores.power("sinr", flat_sinr)
    else:
        sinr = _rate(scores).mapped(lambda x: namespace(x).expm1(x.clip(0) * math.log(2)))
    return sinr.mapped(in_db)


def snr(scores: Scores) -> Distribution:
    """The mean power of each user's own signal, over the noise."""
    if "snr" in scores.powers:
        return scores.power("snr")
    return scores.reported(lambda report: report.stream_power)


def _received_dbm(scores: Scores) -> Distribution:
    assert scores.radio is not None
    return snr(scores).mapped(scores.radio.received_dbm)


def _rate(scores: Scores) -> Distribution:
    return scores.reported(lambda report: report.ergodic_rate)


def _net_rate(scores: Scores) -> Distribution:
    return scores.reported(lambda x: x.ergodic_rate if x.net_rate is None else x.net_rate)


def _throughput(scores: Scores) -> Distribution:
    assert scores.report is not None and scores.radio is not None
    rate, parts, radio = _rate(scores), scores.report.rates_by_subband(), scores.radio
    for_data = _net_rate(scores).values / namespace(parts).where(rate.values != 0, rate.values, 1)

    def throughput(rates: Array) -> Array:
        """With every sub-band moved as their mean is. Any cap is on the symbols that carry data."""
        return for_data * radio.throughput_mbps(parts + (rates - rate.values)[..., None])

    return rate.mapped(throughput)


class Kind(NamedTuple):
    """How one of the `FIGURES` is found."""

    of: Callable[[Scores], Distribution]
    power: str | None = None  # the closed form that gives it without slots, where there is one


FIGURES = {
    "objective": Kind(_objective, "er"),
    # The mean signal over the mean interference and noise. Over a band, or for a user who shares
    # its slots, it is the SINR of a flat, steady channel that has the same mean of log(1 + SINR).
    "sinr_db": Kind(_sinr_db, "sinr"),
    "received_dbm": Kind(_received_dbm, "snr"),
    "ergodic_rate": Kind(_rate),
    "net_rate": Kind(_net_rate),  # the same, where estimates cost nothing
    "throughput_mbps": Kind(_throughput),
}
