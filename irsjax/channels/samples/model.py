"""The kind of model that is channel samples, with no Gaussian or rank-one assumption."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import estimator_noise, mmse_error
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel, effective, mmse_estimate
from irsjax.channels.model import FIXED_KEY, Draw, Model, Sampler
from irsjax.channels.posterior import Posterior
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, product, ratio, safe_sqrt, scaled

# So many give a covariance to under 2%. More would only slow `transmit` and `per_slot`.
_COVARIANCE_SAMPLES = 4096


class SampleModel(Model, also_ordered="samples mean interferers csi amplitude_scale irs_shape"):
    """True channels of the serving link, one for each slot. Build one with `sample_model`."""

    samples: Channel  # in true units, with a leading axis of samples
    mean: Channel  # what the channel estimator takes as its prior mean
    # The samples whose covariance the `exact` rule knows, where these are held out from them.
    seen: Channel | None = dataclasses.field(default=None, kw_only=True)

    @property
    def channel(self) -> str:
        return "samples"

    @property
    def num_samples(self) -> int:
        return self.samples.direct.shape[-2]

    @property
    def num_antennas(self) -> int:
        return self.samples.direct.shape[-1]

    @property
    def signal(self) -> Link:
        cascaded, direct = (scaled(part, self.amplitude_scale) for part in self.samples)
        rows, zero = cascaded.swapaxes(1, 2).reshape(-1, self.num_elements), jnp.zeros(())
        return Link(rows, direct.ravel(), zero + 1 / self.num_samples, zero, zero)

    @property
    def estimated(self) -> Link:
        """The estimates that the `sampler` makes from the fixed key, for ideal elements."""
        true, prior = self.samples.cascaded, self.mean.cascaded[None]
        cascaded = true - scaled(true - prior, self.csi.cascaded_share)
        offset = self.with_fixed_norm()._rows(Draw(FIXED_KEY), jnp.zeros_like(prior[0, :, 0]))[0]
        link = self.replace(samples=self.samples._replace(cascaded=cascaded)).signal
        return link.replace(offset=offset.ravel())

    def mean_channel(self) -> Channel:
        return jax.tree.map(lambda part: part.mean(axis=0), self.samples)

    def take(self, index: Array | slice) -> Self:
        """The same model with some of its samples."""
        return self.replace(samples=jax.tree.map(lambda leaf: leaf[index], self.samples))

    def posterior(self, v: Array) -> Posterior:
        """From the samples' own covariance, shrunk towards white scatter of each link's power.

        The white prior counts as M samples, times the square of the sphericity tr²Σ/(M tr Σ²). So
        a few samples of a white channel do not seem of low rank, and a low rank is left as it is.
        """
        antennas, known = self.num_antennas, self.seen or self.samples
        known = jax.tree.map(lambda x: x[:: -(-len(x) // _COVARIANCE_SAMPLES)], known)
        seen, mean = (
            jnp.stack([effective(part._replace(direct=0), v), part.direct], axis=-2)
            for part in (known, self.mean)
        )
        scatter = scaled(seen - mean[None], self.amplitude_scale)
        sums = product("sim,sjk->ijmk", scatter, scatter.conj())
        total, eye = abs2(scatter).sum(axis=(0, 2)), jnp.eye(antennas)
        own = scaled(product("iimk->imk", sums), ratio(1.0, total)[:, None, None])
        prior = antennas * ratio(1.0, antennas * abs2(own).sum(axis=(1, 2))) ** 2
        white = jnp.diag(prior * total / (len(seen) * antennas))[..., None, None] * eye[None, None]
        weights = (len(seen) + prior) ** -0.5
        covariances = scaled(sums + white, jnp.outer(weights, weights)[..., None, None])
        mean = scaled(mean.sum(axis=0), self.amplitude_scale)
        return Posterior.of(self.csi, self.reflected(v), mean, covariances)

    def thinned(self, most: int) -> Self:
        return self.take(slice(None, None, -(-self.num_samples // most)))

    def resampled(self, key: Array, size: int | None) -> Self:
        """`size` samples picked at random, or all where there are no more."""
        if size is None or size >= self.num_samples:
            return self
        return self.take(draws.integers(key, 1, (size,), self.num_samples))

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        """Samples in their order, from `first` on and round again past the last."""
        index = (draw.first + np.arange(draw.size or self.num_samples)) % self.num_samples
        true = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.samples)
        key = draws.subkey(draw.own_key(), draw.first)
        return mmse_estimate(key, true, self.mean, self.csi, self.amplitude_scale)

    def sampler(self, v: Array) -> Sampler:
        return lambda draw: self._rows(draw, v)

    def _rows(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        """The samples that `resampled` picks, with every entry estimated by linear MMSE.

        The surface sums N entries' independent noises into one Gaussian, so M variates for each
        sample give exactly the same law.
        """
        csi, scale = self.csi, self.amplitude_scale
        samples = self.resampled(draw.key, draw.size).samples
        reflected, mean_reflected = (
            scaled(effective(Channel(channel.cascaded, jnp.zeros(())), v), scale)
            for channel in (samples, self.mean)
        )
        direct, mean_direct = scaled(samples.direct, scale), scaled(self.mean.direct, scale)
        cascaded_noise, direct_noise = estimator_noise(csi)
        noise = draws.complex_normal(draw.own_key(), 0, direct.shape)
        noise = scaled(noise, safe_sqrt(self.reflected(v) * cascaded_noise + direct_noise))
        error = mmse_error(reflected, mean_reflected[None], csi.cascaded_share, noise)
        error += mmse_error(direct, mean_direct[None], csi.direct_share, jnp.zeros(()))
        return reflected + direct - error, error


class EstimatedModel(SampleModel):
    """Samples that come with the BS's own estimates. `csi` holds the power of their errors."""

    errors: Channel

    @property
    def estimated(self) -> Link:
        return self.replace(samples=jax.tree.map(jnp.subtract, self.samples, self.errors)).signal

    def take(self, index: Array | slice) -> Self:
        samples, errors = jax.tree.map(lambda leaf: leaf[index], (self.samples, self.errors))
        return self.replace(samples=samples, errors=errors)

    def posterior(self, v: Array) -> None:  # type: ignore[override]
        """Nothing is known of the estimator, so the rules take the paper's law."""
        return None

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        index = (draw.first + np.arange(draw.size or self.num_samples)) % self.num_samples
        picked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], (self.samples, self.errors))
        return jax.tree.map(jnp.subtract, *picked), picked[1]

    def _rows(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        picked = self.resampled(draw.key, draw.size)
        true, error = (
            scaled(effective(part, v), self.amplitude_scale)
            for part in (picked.samples, picked.errors)
        )
        return true - error, error
