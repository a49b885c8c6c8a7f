"""A site described by channel samples, with no Gaussian or rank-one assumption."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.gaussian import ChannelModel, CsiError, Link
from irsjax.channels.matrices import Channel, effective, estimator_noise, mmse_error
from irsjax.numerics import draws
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import safe_sqrt, scaled


class SampleModel(Record):
    """True channels of the serving link, one for each slot. Build one with `sample_model`."""

    samples: Channel  # in true units, with a leading axis of samples
    mean: Channel  # what the channel estimator takes as its prior mean
    interferers: Link  # the exact mean interference power over the samples
    csi: CsiError
    amplitude_scale: Array
    irs_shape: tuple[int, int] = static()

    @property
    def num_samples(self) -> int:
        return self.samples.direct.shape[-2]

    @property
    def num_antennas(self) -> int:
        return self.samples.direct.shape[-1]

    @property
    def num_elements(self) -> int:
        return math.prod(self.irs_shape)

    def take(self, index: Array | slice) -> "SampleModel":
        """The same site with some of its samples."""
        return self.replace(samples=jax.tree.map(lambda leaf: leaf[index], self.samples))

    def thinned(self, most: int) -> "SampleModel":
        """At most `most` samples, evenly spread."""
        return self.take(slice(None, None, -(-self.num_samples // most)))


Model = ChannelModel | SampleModel


def check_model(model: Model) -> None:
    """Refuse anything but one unbatched model."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must come from channel_model, fit_model or sample_model, "
            f"got {type(model).__name__}"
        )
    if jnp.ndim(model.amplitude_scale):
        raise ValueError("model holds a batch of models; use jax.vmap")


def estimate_samples(key: Array, model: SampleModel, v: Array, n: ArrayLike) -> tuple[Array, Array]:
    """Each sample's estimated effective channel and its error, (samples, M), in model units.

    Every entry of G and h is estimated by linear MMSE. The surface sums N entries' independent
    noises into one Gaussian, so M variates for each sample give exactly the same law.
    """
    csi, scale = model.csi, model.amplitude_scale
    reflected, mean_reflected = (
        scaled(effective(Channel(channel.cascaded, jnp.zeros(())), v), scale)
        for channel in (model.samples, model.mean)
    )
    direct, mean_direct = scaled(model.samples.direct, scale), scaled(model.mean.direct, scale)
    cascaded_noise, direct_noise = estimator_noise(csi)
    noise = draws.complex_normal(key, 0, direct.shape)
    noise = scaled(noise, safe_sqrt(n * cascaded_noise + direct_noise))
    error = mmse_error(reflected, mean_reflected[None], csi.cascaded_share, noise) + mmse_error(
        direct, mean_direct[None], csi.direct_share, jnp.zeros(())
    )
    return reflected + direct - error, error
