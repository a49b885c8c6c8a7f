"""The Gaussian kind of model, whose figures all come from quadrature."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel, white_noise
from irsjax.channels.model import Draw, Model, Sampler
from irsjax.channels.posterior import factors
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, precise, product, safe_sqrt, scaled
from irsjax.surface.groups import Tiles


class ChannelModel(
    Model, also_ordered="serving interferers csi departure amplitude_scale irs_shape"
):
    """A Gaussian model of all links. Build one with `channel_model` or `fit_model`."""

    serving: Link
    # (R, M), orthonormal rows: the mean cascade's factor on the BS side. None is the identity.
    departure: Array | None
    # A scenario's `rician_shares` of H, g and h, (2, 3), from which its true products follow.
    rician: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def channel(self) -> str:
        return "gaussian"

    @property
    def num_antennas(self) -> int:
        return self.serving.los.shape[-2] if self.departure is None else self.departure.shape[-1]

    @property
    def signal(self) -> Link:
        return self.serving

    @property
    def estimated(self) -> Link:
        """The mean, and the scatter s² = n σ₀² + α₀₀ − d that is not error."""
        return self.serving.times(1.0, 1 - self.csi.cascaded_share, 1 - self.csi.direct_share)

    def reflected(self, v: Array) -> ArrayLike:
        return self.serving.reflected(v)

    def steady(self) -> Model:
        return self.on("gaussian").replace(serving=self.serving.times(1.0, 0.0, 0.0))

    @precise
    def mean_channel(self) -> Channel:
        """The serving link's mean: its line of sight."""
        columns = self.serving.rows().T / self.amplitude_scale
        columns = columns if self.departure is None else columns @ self.departure
        return Channel(columns[:-1], columns[-1])

    def moments(self, v: Array, tiles: Tiles) -> tuple[Array, Array]:
        link, rows = self.serving, self.serving.rows()
        means = jnp.vstack([tiles.total(rows[:, :-1] * v.conj()[None]).T, rows[:, -1]])
        means = means if self.departure is None else product("kr,rm->km", means, self.departure)
        if link.white:
            scatter = link.covariance() * abs2(v)
        else:
            scatter = (v.conj() * product("nm,m->n", tiles.within(link.covariance()), v)).real
        scatter = jnp.append(tiles.total(scatter), link.direct_scatter)
        return means, scaled(
            jnp.eye(means.shape[1], dtype=means.dtype)[None], scatter[:, None, None]
        )

    def draw(self, key: Array) -> tuple[Channel, Channel]:
        """The paper's independent estimate and error."""
        link, mean = self.estimated, self.mean_channel()
        scatter = self._scatter(key, 0, link.cascaded_scatter, link.direct_scatter)
        estimate = Channel(mean.cascaded + scatter.cascaded, mean.direct + scatter.direct)
        return estimate, self._scatter(key, 1, self.csi.cascaded, self.csi.direct)

    def _scatter(self, key: Array, stream: int, cascaded: Array, direct: Array) -> Channel:
        """Columns of covariance `cascaded` times the profile, and a direct row, in true units."""
        shape = (self.num_elements, self.num_antennas)
        columns, row = white_noise(key, stream, shape, (cascaded, direct), self.amplitude_scale)
        profile = self.serving.replace(cascaded_scatter=jnp.ones_like(cascaded)).covariance()
        if self.serving.white:
            return Channel(scaled(columns, safe_sqrt(profile)[:, None]), row)
        return Channel(product("nk,km->nm", factors(profile)[0], columns), row)

    def sampler(self, v: Array) -> Sampler:
        """One user's slots are whole matrices, as in the paper. Many users take the short cut."""
        whole = super().sampler(v)
        return lambda draw: whole(draw) if draw.user is None else self._rows(draw, v)

    def _rows(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        """Slots from 2M variates each, where whole matrices would take 2M(N + 1)."""
        link, white = self.estimated, self.white_rows(draw, 2)
        mean = scaled(link.amplitudes(v), safe_sqrt(link.los_gain))
        mean = mean if self.departure is None else product("r,rm->m", mean, self.departure)
        estimate = mean[None] + scaled(white[0], safe_sqrt(link.scatter_power(v)))
        error = self.reflected(v) * self.csi.cascaded + self.csi.direct
        return estimate, scaled(white[1], safe_sqrt(error))

    def white_rows(self, draw: Draw, count: int) -> Array:
        """CN(0, 1) variates of shape (count, slots, M)."""
        shape = (count, draw.size or self.num_slots, self.num_antennas)
        return draws.complex_normal(draws.subkey(draw.own_key(), draw.first), 0, shape)


class SiteModel(ChannelModel):
    """The Gaussian model of a site, which is too large for its slots to be whole matrices."""

    def sampler(self, v: Array) -> Sampler:
        return lambda draw: self._rows(draw, v)

    @property
    def slot_entries(self) -> int:
        return 2 * self.num_antennas


def draw_scalars(key: Array, batches: int, size: int, num_antennas: int) -> tuple[Array, Array]:
    """z ~ N(0, ½) and γ ~ Gamma(M − ½), all that the power x needs, for half of each batch.

    Every slot has exactly that law, and batches are independent. Within a batch the slots are
    spread out to cut the noise of their mean: their z are evenly spaced quantiles from a random
    offset, and `mirrored` adds the other half. Each result has the shape (batches, ⌈size/2⌉).
    """
    pairs = -(-size // 2)
    z = draws.spread_normal(key, 0, (batches, pairs), 1 / pairs)
    if num_antennas == 1:
        gamma = draws.spread_normal(key, 1, (batches, pairs), (math.sqrt(5) - 1) / 4) ** 2
    else:
        gamma = draws.gamma(key, 1, (batches, pairs), num_antennas - 0.5)
    return z, gamma


def mirrored(z: Array, gamma: Array, size: int) -> tuple[Array, Array]:
    """Whole batches of `size` slots, in which each (z, γ) is paired with (−z, γ)."""
    return jnp.hstack([z, -z])[..., :size], jnp.hstack([gamma, gamma])[..., :size]


def scalar_power(los: Array, scatter: Array, z: Array, gamma: Array) -> Array:
    """x = (√S + s z)² + s² γ, which has exactly the law of ‖vᴴĜ + ĥᴴ‖²."""
    return (safe_sqrt(los) + safe_sqrt(scatter) * z) ** 2 + scatter * gamma
