"""Several users served at once: the mean of Σ weight·rate, with beamformers from WMMSE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.codebook import Phases
from irsjax.channels.csi import Overhead
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import FIXED_KEY, Draw, Model
from irsjax.channels.pilots import best_pilots, under
from irsjax.channels.site.conditions import MOST_MOUNTINGS
from irsjax.numerics import draws
from irsjax.numerics.checks import show
from irsjax.numerics.chunks import at_once, even_chunks
from irsjax.numerics.moments import mean_and_error
from irsjax.numerics.safe import abs2, product, scaled
from irsjax.numerics.types import Key, Scalar, V
from irsjax.objectives import figures
from irsjax.objectives.in_turn import InTurn
from irsjax.objectives.wmmse import user_rates, wmmse
from irsjax.problem import Estimator, Measuring, Problem, Sampling, Traits
from irsjax.report import OF_A_USER, MeasuredRates, Report

# A slot's work grows as the square of this.
MAX_USERS = 256
# The slots on which each number of pilots is tried. All numbers meet the same ones.
_TRIAL_SLOTS = 32


class Rows(NamedTuple):
    """Effective channels, (..., U, M), each over the root of its user's Iᵤ."""

    estimated: Array  # êᵤ/√Iᵤ, from which the beamformers are made
    true: Array  # eᵤ/√Iᵤ
    errors: Array  # dᵤ/Iᵤ, (..., U)
    noise: Array  # Iᵤ, (..., U)

    def beamformers(self, weights: Array) -> Array:
        return wmmse(self.estimated, weights, errors=self.errors)


def over_noise(model: Model, v: Array, estimate: Array, error: Array) -> Rows:
    """One user's estimated effective channel and its error, as `Rows`."""
    noise = terms.interference(model.interferers, v)
    each = (terms.uncertainty_of(model, v).error / noise, noise)
    rows = (scaled(part, lax.rsqrt(noise)) for part in (estimate, estimate + error))
    return Rows(*rows, *(jnp.broadcast_to(part, estimate.shape[:-1]) for part in each))


def sum_rate(rates: Array, weights: Array) -> Array:
    """Σ weight·rate over the last axis, with the weights as given."""
    return product("...u,u->...", rates, weights)


def _rows(users: Ensemble, draw: Draw, v: Phases, spent: Overhead | None = None) -> Rows:
    """Every user's channel in the same slots: (slots, sub-bands, U, M).

    Several mountings share the slots out. Where those are drawn, each slot has one of its own.
    The estimates are from the pilots that are `spent`, if any.
    """
    (mountings, count, _), size = users.axes, draw.size or users.models.num_slots
    assert count is not None
    if not (users.sampled or mountings):
        return _rows_of_one_mounting(users, draw, v, spent)
    if mountings:
        keys, each = _keys(draw, mountings), -(-size // mountings)
        found = users.map_mountings(lambda one, key: _rows(one, Draw(key, each), v, spent), keys)
    else:
        entries = users.num_elements * (count + users.num_antennas)
        chunks, each = even_chunks(size, at_once(entries, MOST_MOUNTINGS))
        found = lax.map(
            lambda key: _rows(users.sample(key, each * count), Draw(key, each), v, spent),
            _keys(draw, chunks),
        )
    return Rows(*(lax.collapse(part, 0, 2)[:size] for part in found))


def _keys(draw: Draw, count: int) -> Array:
    return draws.subkey(draws.subkey(draw.key, draw.first), jnp.arange(count))


def _rows_of_one_mounting(users: Ensemble, draw: Draw, v: Phases, spent: Overhead | None) -> Rows:
    def one(model: Model, v: V, user: Array) -> Rows:
        model = model if spent is None else under(model, v, spent)
        return over_noise(model, v, *model.sampler(v)(draw._replace(user=user)))

    # Samples are in memory already.
    model, numbers = users.models, np.arange(users.user_shape[0], dtype=np.uint32)
    entries = 1 if model.num_samples else model.slot_entries * (draw.size or model.num_slots)
    return Rows(*(part.swapaxes(0, 2) for part in users.map(one, v, numbers, entries=entries)))


class Together(Problem):
    """The objective is the weighted sum of the rates that the true channels give."""

    def __post_init__(self) -> None:
        if self.objective not in ("er", "ergodic_rate"):
            name = "an objective of your own" if callable(self.objective) else show(self.objective)
            raise ValueError(
                f"serve='together' maximises the sum rate, and cannot take {name}: "
                "rate rules and their objectives are for users served in turn"
            )
        if (count := self.ensemble.axes.users or 1) > MAX_USERS:
            raise ValueError(
                f"serve='together' takes at most {MAX_USERS} users, got {count:,}; "
                "serve them in turn"
            )

    @property
    def traits(self) -> Traits:
        """What a user hears of its own stream depends on the others, and so needs slots."""
        return Traits(
            search="together",
            unprovable="no bound is known on the sum rate of users served together",
            powers=figures.LINK_POWERS,
            ruleless="serve='together'",
            serve="together",
        )

    def values(self, v: Phases, most_slots: int | None = None) -> Scalar:
        rows = self._quick_rows(None, most_slots, v)
        return self._mean(user_rates(rows.true, rows.beamformers(self._weights)))

    def estimator(self, key: Key, sampling: Sampling) -> Estimator:
        """The true rates with each power at its mean over the error, which `wmmse` maximises too.

        So its gradient may hold W fixed.
        """

        def value(v: Phases, key: Key | None) -> Scalar:
            rows = self._quick_rows(key, sampling.batch_size, v)
            beamformers = rows.beamformers(self._weights)
            return self._mean(user_rates(rows.estimated, beamformers, rows.errors))

        return Estimator(sampling.keys(key), value)

    def outcomes(self, key: Key, v: Phases, how: Measuring) -> Report:
        """Each of several mountings has a report of its own, along a first axis."""
        users = self.ensemble
        if count := users.axes.mountings:
            return users.map_mountings(
                lambda one, key: self.replace(ensemble=one).outcomes(key, v, how),
                draws.subkey(key, jnp.arange(count)),
                batch_size=1,
            )

        spent = self.overhead(v)

        def chunk(index: Array) -> Report:
            rows = _rows(users, Draw.chunk(key, users.models, how.chunk, index), v, spent)
            beamformers = rows.beamformers(self._weights)
            parts = user_rates(rows.true, beamformers)
            heard = abs2((rows.true * beamformers).sum(axis=-1)) * rows.noise
            total = sum_rate(rates := parts.mean(axis=1), self._weights)
            return Report(
                total,
                ergodic_rate=rates.T,
                sum_rate=total,
                subband_rates=parts.T if users.axes.subbands else None,
                stream_power=heard.mean(axis=1).T,
            )

        assert how.slots is not None
        mean, error = mean_and_error(chunk, how.fixed_slots or how.slots, how.passes)
        samples = jnp.asarray(users.num_samples or how.slots)
        report = MeasuredRates(**vars(mean) | {"standard_error": error, "samples": samples})
        return report.net(spent)

    def overhead(self, v: Phases) -> Overhead | None:
        """The pilots, if there are any, that give the best net sum rate. Each user sends them."""
        if (training := self.ensemble.first().training) is None:
            return None
        users, v = lax.stop_gradient((self.ensemble, v))

        def rate(pilots: Scalar) -> Scalar:
            draw = Draw(jnp.asarray(FIXED_KEY), _TRIAL_SLOTS)
            rows = _rows(users, draw, v, Overhead(pilots, pilots))
            weights = users.probabilities()
            return sum_rate(user_rates(rows.true, rows.beamformers(weights)).mean((0, 1)), weights)

        return best_pilots(rate, training, users=users.user_shape[0])

    @property
    def _weights(self) -> Array:
        assert self.ensemble.weights is not None
        return self.ensemble.weights

    def _mean(self, rates: Array) -> Scalar:
        """The sum rate's, over the slots and the sub-bands."""
        return sum_rate(rates.mean(axis=(0, 1)), self._weights)

    def _quick_rows(self, key: Key | None, slots: int | None, v: Phases) -> Rows:
        """A solver's slots, which without a key are always the same.

        They are Gaussian, since true products would take many times as long.
        """
        quick, words = self.replace(ensemble=self.ensemble.on("gaussian")), jnp.asarray(FIXED_KEY)
        if slots is None:
            draw = Draw.chunk(words, quick.ensemble.models, quick.effort.chunk_slots, 0)
        else:
            draw = Draw(words if key is None else key, slots)
        return _rows(quick.ensemble, draw, v)


class Alone(Together):
    """One user has nobody to share with, so its sum rate is its weight times its ergodic rate."""

    @property
    def traits(self) -> Traits:
        powers, exact = (*figures.LINK_POWERS, "snr", "sinr"), self.ensemble.models.has_quadrature
        return super().traits._replace(search="one model", powers=powers, exact=exact)

    def values(self, v: Phases, most_slots: int | None = None) -> Scalar:
        return self._weights[0] * self._in_turn.value(v)

    def outcomes(self, key: Key, v: Phases, how: Measuring) -> Report:
        own = self._in_turn.outcomes(key, v, how.replace(with_rules=False))

        def weighted(report: Report) -> Report:
            total = self._weights[0] * report.ergodic_rate
            each = jax.tree.map(lambda x: x[None], {name: vars(report)[name] for name in OF_A_USER})
            return Report(total, sum_rate=total, **each)

        error = weighted(own.standard_error or jax.tree.map(jnp.zeros_like, own))
        samples = jnp.asarray(0) if own.samples is None else own.samples
        return MeasuredRates(**vars(weighted(own)) | {"standard_error": error, "samples": samples})

    @property
    def _in_turn(self) -> InTurn:
        return InTurn(Ensemble(self.ensemble.first()), "ergodic_rate")


def send(users: Ensemble, v: V, rows: Array) -> tuple[Array, Array]:
    """Beamformers and rates for estimated rows (..., U, M). The rates count the error as noise."""

    spent = Together(users).overhead(v)

    def one(model: Model, rows: Array) -> Array:
        found = over_noise(under(model, v, spent), v, *[scaled(rows, model.amplitude_scale)] * 2)
        return jnp.concatenate([found.estimated, found.errors[..., None]], axis=-1)

    both = terms.over_rows(users, one, rows)
    rows, errors = both[..., :-1], both[..., -1].real
    beamformers = wmmse(rows, users.probabilities(), errors=errors)
    rows = scaled(rows, lax.rsqrt(1 + errors)[..., None])
    sound = jnp.isfinite(abs2(rows).sum(axis=-1))
    return beamformers, jnp.where(sound, user_rates(rows, beamformers), jnp.nan)
