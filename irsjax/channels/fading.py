"""The physical channel of a scenario or a site: true products of Rician links."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.csi import estimator_noise, mmse_error
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import Channel, Links, estimate_under
from irsjax.channels.protocol import Draw
from irsjax.numerics import draws
from irsjax.numerics.chunks import at_once
from irsjax.numerics.safe import abs2, product, safe_sqrt, scaled
from irsjax.surface.geometry import rician_shares


class Wave(NamedTuple):
    """A line of sight. Its modulus is kept, since that of a complex zero has no gradient."""

    value: Array
    modulus: Array


class Fading(NamedTuple):
    """One BS's Rician links to one user. Each is its mean, and its scatter's deviation."""

    incoming: Wave  # Hᵀ (M, N), times √(P/σ²)
    outgoing: Wave  # g (N,)
    direct: Wave  # (M,), times √(P/σ²)
    root: Array | None  # of the correlation R between elements; None is the identity

    @classmethod
    def of(cls, waves: Sequence[Wave], factors: Array, root: Array | None = None) -> Self:
        """The three links, from their lines of sight at full power and their Rician factors."""
        los, scatter = (safe_sqrt(shares) for shares in rician_shares(factors))
        h, g, row = (
            Wave(scaled(w.value, los[i]), w.modulus * scatter[i]) for i, w in enumerate(waves)
        )
        return cls(h, g, row, root)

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


class PhysicalModel(ChannelModel):
    """The Gaussian model's statistics, with true Rician products and linear MMSE estimates."""

    fading: Fading

    @property
    def num_slots(self) -> int:
        """Fewer where so many whole matrices would not fit in memory."""
        return at_once(self.num_elements * self.num_antennas, super().num_slots)

    @property
    def slot_entries(self) -> int:
        rows = 1 if self.fading.root is None else self.num_antennas + 1
        return rows * self.num_elements + 4 * self.num_antennas

    def draw(self, key: Array, common: Array | None = None) -> tuple[Channel, Channel]:
        links = self.fading.links(key if common is None else common, key)
        true = Channel(*(scaled(part, 1 / self.amplitude_scale) for part in links.cascade()))
        noise = self._scatter(key, 1, *estimator_noise(self.csi))
        return estimate_under(noise, true, self.mean_channel(), self.csi)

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
