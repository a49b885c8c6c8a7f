"""Estimates from pilots, and the share of a slot that those take.

τ pilots show a row e ~ (m, Σ) as y = e + n, through white noise of variance σ² = σ₁²/τ. Least
squares takes ê = y, and linear MMSE takes ê = m + Σ(Σ + σ²I)⁻¹(y − m). Slow phases need one row.
Phases that turn in each slot need one for each of their K parameters, and one for the direct link.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from irsjax.channels.csi import Overhead, Training, csi_error, with_delta
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel
from irsjax.channels.model import Draw, Model, Sampler
from irsjax.channels.posterior import Posterior
from irsjax.numerics import draws
from irsjax.numerics.quadrature import mean_capacity
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import abs2, product, ratio, safe_sqrt, scaled
from irsjax.numerics.types import Scalar, V
from irsjax.surface.groups import WHOLE_SURFACE

# Each pass of the search keeps a quarter of its range, and the last has steps of a few percent.
_PASSES, _POINTS = 3, 9
_NOISE_STREAM = 2**20  # which no model's own draws have


class Prior(NamedTuple):
    """The means (R, M) and covariances (R, M, M) of some rows, with the latter's eigenvectors."""

    mean: Array
    covariance: Array
    variances: Array
    directions: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Prior":
        variances, directions = jnp.linalg.eigh(lax.stop_gradient(covariance))
        return cls(mean, covariance, jnp.maximum(variances, 0), directions)

    @property
    def present(self) -> Array:
        """Which rows can be anything but zero. No other needs a pilot."""
        return (abs2(self.mean) + self.variances).sum(axis=-1) > 0


class RowEstimator(Record):
    """What the BS makes of the pilots of some rows."""

    prior: Prior
    kept: Array  # Σ(Σ + σ²I)⁻¹, (R, M, M)
    lost: Array  # I less that, formed without subtracting the two
    noise: Array  # σ², (R,)
    least_squares: bool = static()

    @classmethod
    def of(cls, prior: Prior, training: Training, pilots: Scalar) -> Self:
        noise = training.noise / jnp.maximum(pilots, 1)
        fixed, basis = lax.stop_gradient(noise), prior.directions
        kept, lost = (
            product("rim,rjm->rij", scaled(basis, share[:, None]), basis.conj())
            for share in (
                prior.variances / (prior.variances + fixed),
                fixed / (prior.variances + fixed),
            )
        )
        # Equal eigenvalues have no gradient, so the filter's own is added as a term of value zero.
        change = prior.covariance - lax.stop_gradient(prior.covariance)
        change = product("rij,rjk->rik", lost, change) - scaled(kept, noise - fixed)
        change = scaled(product("rij,rjk->rik", change, lost), 1 / fixed)
        noises = noise * prior.present
        return cls(prior, kept + change, lost - change, noises, training.estimator == "ls")

    @property
    def residual(self) -> Array:
        """The covariance of each row given its pilots, whichever the estimator."""
        return scaled(self.kept, self.noise[:, None, None])

    @property
    def variance(self) -> Array:
        """That of an entry of each row's error, on average."""
        return self.noise if self.least_squares else _mean_diagonal(self.residual)

    def error(self, draw: Draw, true: Array) -> Array:
        """e − ê for true rows (slots, R, M)."""
        key = draws.subkey(draw.own_key(), draw.first)
        white = draws.complex_normal(key, _NOISE_STREAM, true.shape)
        noise = scaled(white, safe_sqrt(self.noise)[None, :, None])
        if self.least_squares:
            return -noise
        return _applied(self.lost, true - self.prior.mean[None]) - _applied(self.kept, noise)

    @property
    def bias(self) -> Array:
        """The matrices that give the error's mean from ê − m. Linear MMSE has none."""
        return -self.lost if self.least_squares else jnp.zeros_like(self.lost)


def _applied(matrices: Array, rows: Array) -> Array:
    return product("rij,srj->sri", matrices, rows)


def _mean_diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1).real.mean(axis=-1)


class Estimated(Model):
    """A model with perfect CSI, as pilots show it. Every rate rule knows the error's true law."""

    true: Model
    estimator: RowEstimator
    spent: Overhead

    posterior_rules = ("er", "gp1", "gp2", "exact")
    channel = property(lambda self: self.true.channel)
    num_antennas = property(lambda self: self.true.num_antennas)
    signal = property(lambda self: self.true.signal)
    overhead = property(lambda self: self.spent)

    @classmethod
    def of(cls, model: Model, training: Training, prior: Prior, spent: Overhead) -> Self:
        """From a model that has this `training`, or from one in the parameters of its phases."""
        estimator = RowEstimator.of(prior, training, spent.pilots)
        fields = (model.interferers, model.csi, model.amplitude_scale, model.irs_shape)
        return cls(*fields, model, estimator, spent)


class OneRow(Estimated):
    """The effective row of one v is estimated. It is a model for that v alone."""

    @property
    def estimated(self) -> Link:
        """E‖ê‖², as a link that no phases change."""
        own, one = self.estimator, jnp.ones(1, self.estimator.kept.dtype)
        scatter = _mean_diagonal(own.prior.covariance)[0]
        scatter += own.variance[0] if own.least_squares else -own.variance[0]
        blank = jnp.zeros((1, self.num_elements), one.dtype)
        return Link(blank, one, abs2(own.prior.mean).sum(), 0 * scatter, jnp.maximum(scatter, 0))

    def reflected(self, v: V) -> Array:
        return jnp.asarray(self.true.reflected(v))

    def on(self, channel: str) -> Self:
        return self.replace(true=self.true.on(channel))

    def sampler(self, v: V) -> Sampler:
        true_rows = self.true.sampler(v)

        def rows(draw: Draw) -> tuple[Array, Array]:
            true = jnp.add(*true_rows(draw))
            error = self.estimator.error(draw, true[:, None])[:, 0]
            return true - error, error

        return rows

    def posterior(self, v: V) -> Posterior:
        own = self.estimator
        return Posterior(own.prior.mean[0], own.bias[0].T, own.residual[0])


class EachRow(Estimated):
    """The row of each of the phases' K parameters is estimated, and then the direct link's."""

    def with_csi(self) -> Self:
        """With the paper's figures of its error, for the rules and the beamformers."""
        variance, count = self.estimator.variance, self.estimator.prior.present[:-1].sum()
        each = jnp.stack([variance[:-1].mean(), variance[-1]])
        sizes = jnp.maximum(count, 1).astype(each.dtype), self.num_antennas
        return self.replace(csi=csi_error(jnp.ones_like(each), each, self.csi.outage, *sizes))

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        true = self._rows(self.true.draw_true(draw))
        error = self.estimator.error(draw, true)
        return self._channel(true - error), self._channel(error)

    def expected(self, estimate: Channel) -> Channel:
        rows, own = self._rows(estimate), self.estimator
        return self._channel(rows + _applied(own.bias, rows - own.prior.mean[None]))

    def posterior(self, v: V) -> Posterior:
        """About the `expected` channel. It holds whatever estimates v was chosen by."""
        residual = product("r,rij->ij", jnp.append(abs2(v), 1), self.estimator.residual)
        return Posterior(jnp.zeros_like(residual[0]), jnp.zeros_like(residual), residual)

    def _rows(self, channel: Channel) -> Array:
        rows = jnp.concatenate([channel.cascaded, channel.direct[:, None]], axis=1)
        return scaled(rows, self.amplitude_scale)

    def _channel(self, rows: Array) -> Channel:
        rows = scaled(rows, 1 / self.amplitude_scale)
        return Channel(rows[:, :-1], rows[:, -1])


def under(model: Model, v: V, spent: Overhead | None = None) -> Model:
    """The model with the estimates that its pilots give under v. With no pilots it is itself.

    Unless they are `spent` already, they are as many as give this user its best net rate, or
    goodput under the training's `rule`.
    """
    if (training := model.training) is None:
        return model
    prior = Prior.of(*(x.sum(axis=0, keepdims=True) for x in model.moments(v, WHOLE_SURFACE)))
    if spent is None:
        known = lax.stop_gradient(
            (prior, training, 1 + model.interferers.power(v, 1).sum(), model.reflected(v))
        )
        spent = best_pilots(lambda pilots: _rate(*known, pilots), training)
    found = OneRow.of(model, training, prior, spent)
    csi = with_delta(training.blind, relative_error(found))
    csi = csi.replace(cascaded=0 * csi.cascaded, direct=found.estimator.variance[0])
    return found.replace(csi=csi)


def relative_error(model: OneRow) -> Scalar:
    """δ: the root of the share of the scatter that stays unknown."""
    own = model.estimator
    return safe_sqrt(ratio(*map(_mean_diagonal, (own.residual[0], own.prior.covariance[0]))))


def _rate(prior: Prior, training: Training, interference: Scalar, n: Any, pilots: Scalar) -> Scalar:
    """Nearly one row's mean rate under the training's rule. It only serves to choose the pilots."""
    noise, variances = training.noise / pilots / interference, prior.variances[0] / interference
    steady = abs2(product("im,i->m", prior.directions[0].conj(), prior.mean[0])) / interference
    kept = variances / (variances + noise)
    unknown, known = noise * kept, kept * variances
    error = (unknown * ratio(steady + known, (steady + known).sum())).sum()  # along the beam
    blind, unsteered = training.blind, error
    if training.estimator == "ls":
        # Its beam is the pilots' own, and gathers this share of a typical slot's power.
        power = jnp.expm1(jnp.log(2.0) * mean_capacity(steady, variances, 0 * error, 1))
        gathered = (power + noise) / (power + len(steady) * noise)
        steady, known, unsteered = gathered * steady, gathered * variances, 0 * error
    if training.rule == "er":
        return mean_capacity(steady, known, unsteered, 1)
    # What each rule takes off a strong estimate's amplitude.
    radius = blind.cascaded_radius * safe_sqrt(n) + blind.direct_radius
    back_off = {
        "gp1": radius * safe_sqrt(ratio(unknown.sum(), variances.sum()) / interference),
        "gp2": safe_sqrt(-jnp.log(blind.outage) * error),
        "exact": -ndtri(blind.outage) * safe_sqrt(error / 2),
    }[training.rule]
    lost = ratio(back_off, safe_sqrt((steady + known).sum()))
    # A trace stays where the rule counts on nothing, and shows the way to where it does.
    counted = jnp.maximum(1 - lost, 1e-3 / (1 + jnp.abs(lost))) ** 2
    return mean_capacity(counted * steady, counted * known, 0 * error, 1)


def best_pilots(
    rate: Callable[[Scalar], Scalar], training: Training, rows: Scalar | int = 1, users: int = 1
) -> Overhead:
    """The pilots that are given, or else the whole number with the highest (1 − Uτ/T)·`rate(τ)`.

    Each of the U `users` who share a slot sends that many, and at least one for each of its `rows`.
    The choice has no gradient, and at the best number it needs none.
    """
    symbols, pilots = training.symbols / users, training.pilots
    if pilots is None:
        length, least = lax.stop_gradient(symbols), jnp.asarray(rows, symbols.dtype)
        ends = jnp.log(jnp.stack([least, jnp.maximum(jnp.ceil(length) - 1, least)]))

        def narrow(ends: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            logs = jnp.linspace(ends[0], ends[1], _POINTS)
            counts = jnp.round(jnp.exp(logs))
            nets = (1 - counts / length) * lax.map(rate, counts)
            around = jnp.clip(nets.argmax() + jnp.array([-1, 1]), 0, _POINTS - 1)
            return logs[around], (counts, nets)

        counts, nets = jax.tree.map(jnp.ravel, lax.scan(narrow, ends, length=_PASSES)[1])
        pilots = lax.stop_gradient(counts[nets.argmax()])
    fits = (pilots >= rows) & (pilots < symbols)
    return Overhead(jnp.where(fits, pilots, 0), jnp.where(fits, 1 - pilots / symbols, 0))
