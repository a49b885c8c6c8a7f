"""A site's random slots: Gaussian ones, and true products of Rician links."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.csi import estimator_noise, mmse_error
from irsjax.channels.gaussian import ChannelModel, Physical
from irsjax.channels.matrices import Channel, Links
from irsjax.channels.protocol import Draw
from irsjax.channels.site.layout import Wave
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, epsilon, product, ratio, safe_sqrt, scaled


def covariance_root(covariance: Array) -> Array:
    """An L with LLᴴ = `covariance`, to rounding, even where that is singular."""
    deviation = safe_sqrt(jnp.diagonal(covariance).real)
    inverse, size = ratio(1.0, deviation), len(deviation)
    unit = covariance * inverse[:, None] * inverse[None]
    lift = 16 * epsilon() * jax.lax.stop_gradient(abs(unit).sum(axis=1).max() + size**0.5)
    lower = jnp.linalg.cholesky(unit + lift * jnp.eye(size))
    return lower * (deviation / jnp.sqrt(1 + lift))[:, None]


class SiteModel(ChannelModel):
    """The Gaussian model of a site, whose scatter differs between elements."""

    @property
    def slot_entries(self) -> int:
        return 2 * self.num_antennas

    def draw(self, key: Array) -> tuple[Channel, Channel]:
        link, mean = self.estimated, self.mean_channel()
        scatter = self._scatter(key, 0, link.cascaded_scatter, link.direct_scatter)
        estimate = Channel(mean.cascaded + scatter.cascaded, mean.direct + scatter.direct)
        return estimate, self._scatter(key, 1, self.csi.cascaded, self.csi.direct)

    slots = ChannelModel.gaussian_slots

    def _scatter(self, key: Array, stream: int, cascaded: Array, direct: Array) -> Channel:
        """Columns of covariance `cascaded` times the profile, and a direct row, in true units."""
        white = draws.complex_normal(key, stream, (self.num_elements + 1, self.num_antennas))
        profile = self.serving.replace(cascaded_scatter=jnp.ones_like(cascaded)).covariance()
        if self.serving.white:
            columns = scaled(white[:-1], safe_sqrt(profile)[:, None])
        else:
            columns = product("nk,km->nm", covariance_root(profile), white[:-1])
        return Channel(
            scaled(columns, safe_sqrt(cascaded) / self.amplitude_scale),
            scaled(white[-1], safe_sqrt(direct) / self.amplitude_scale),
        )


class Fading(NamedTuple):
    """One BS's Rician links to one user. Each is its mean, and its scatter's deviation."""

    incoming: Wave  # Hᵀ (M, N), times √(P/σ²)
    outgoing: Wave  # g (N,)
    direct: Wave  # (M,), times √(P/σ²)
    root: Array | None  # of the correlation R between elements; None is the identity

    def drawn(self, link: Wave, key: Array, stream: int, slots: tuple[int, ...] = ()) -> Array:
        """Draws of H or of g."""
        white = draws.complex_normal(key, stream, (*slots, *link.value.shape))
        if self.root is not None:
            parts = product("nk,...k->...n", self.root, jnp.stack([white.real, white.imag]))
            white = jax.lax.complex(parts[0], parts[1])
        mean, deviation = (jnp.broadcast_to(part, white.shape) for part in link)
        return mean + scaled(white, deviation)

    def links(self, common: Array, own: Array, bs: int = 0) -> Links:
        """One slot. H comes from the key that the users have in common."""
        white = draws.complex_normal(own, 4 + 2 * bs, self.direct.value.shape)
        return Links(
            self.drawn(self.incoming, common, 3 + 2 * bs).T,
            self.drawn(self.outgoing, own, 2),
            self.direct.value + scaled(white, self.direct.modulus),
        )


class PhysicalSiteModel(Physical, SiteModel):
    """A site whose slots are true Rician products, with linear MMSE estimates."""

    fading: Fading

    @property
    def slot_entries(self) -> int:
        rows = 1 if self.fading.root is None else self.num_antennas + 1
        return rows * self.num_elements + 4 * self.num_antennas

    def draw(self, key: Array, common: Array | None = None) -> tuple[Channel, Channel]:
        links = self.fading.links(key if common is None else common, key)
        true = Channel(*(scaled(part, 1 / self.amplitude_scale) for part in links.cascade()))
        noise = self._scatter(key, 1, *estimator_noise(self.csi))
        shares = (self.csi.cascaded_share, self.csi.direct_share)
        error = Channel(*map(mmse_error, true, self.mean_channel(), shares, noise))
        return Channel(true.cascaded - error.cascaded, true.direct - error.direct), error

    def channels(self, draw: Draw) -> tuple[Channel, Channel]:
        index = draw.first + jnp.arange(draw.size or self.num_slots)
        keys = (draws.subkey(key, index) for key in (draw.own_key(), draw.key))
        return jax.vmap(self.draw)(*keys)

    def slots(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        """Given g, white scatter in H reaches each antenna as one Gaussian, so H is not drawn.

        It is drawn where its elements are correlated, or where users are in the same slots.
        """
        fading, csi, white = self.fading, self.csi, self.white_rows(draw, 3)
        h, slots = fading.incoming, (white.shape[1],)
        own, common = (draws.subkey(key, draw.first) for key in (draw.own_key(), draw.key))
        weights = fading.drawn(fading.outgoing, own, 2, slots) * v.conj()[None]
        if fading.root is None and draw.user is None:
            variance = product("sn,mn->sm", abs2(weights), h.modulus**2)
            cascade = product("sn,mn->sm", weights, h.value) + scaled(white[0], safe_sqrt(variance))
        else:
            cascade = product("sn,smn->sm", weights, fading.drawn(h, common, 3, slots))
        mean = product("n,mn->m", fading.outgoing.value * v.conj(), h.value)
        scatter = scaled(white[1], fading.direct.modulus[None])
        cascaded, direct = estimator_noise(csi)
        noise = scaled(white[2], safe_sqrt(self.reflected(v) * cascaded + direct))
        error = mmse_error(cascade, mean[None], csi.cascaded_share, noise)
        error = error + scaled(scatter, csi.direct_share)
        return cascade + fading.direct.value[None] + scatter - error, error
