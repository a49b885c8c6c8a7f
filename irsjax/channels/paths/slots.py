"""The kind of model that is a sum of paths, each with a new uniform phase in every slot."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.csi import estimator_noise, mmse_error
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel, mmse_estimate
from irsjax.channels.model import Draw, Model, Sampler, posterior_of_moments
from irsjax.channels.posterior import gram
from irsjax.numerics import draws
from irsjax.numerics.records import static
from irsjax.numerics.safe import abs2, delayed, product, safe_sqrt, scaled
from irsjax.surface.groups import Tiles


class PathModel(Model):
    """e = Σ over P incoming and Q outgoing paths of ψₚ φ_q vᴴ(g_q ⊙ hₚ) bₚ, plus the direct paths.

    A link with fewer paths than another has rows of zeros. The channel has no mean, so its
    estimate is that of samples whose mean is zero.
    """

    incoming: Array  # (P, N): hₚ, in the model's units
    antennas: Array  # (P, M): bₚ, each of mean power 1
    direct: Array  # (D, M), in the model's units
    slot_count: int = static(default=2048)

    @property
    def outgoing(self) -> Array:
        """g_q, (Q, N). Every BS's paths leave by these, so the interferers' link holds them."""
        assert self.interferers.outgoing is not None
        return self.interferers.outgoing

    @property
    def num_antennas(self) -> int:
        return self.antennas.shape[-1]

    @property
    def num_slots(self) -> int:
        return self.slot_count

    @property
    def slot_entries(self) -> int:
        paths = (self.incoming, self.outgoing, self.direct)
        return sum(part.shape[-2] for part in paths) + 2 * self.num_antennas

    @property
    def signal(self) -> Link:
        zero = jnp.zeros_like(self.amplitude_scale)
        direct = abs2(self.direct).sum() / self.num_antennas
        link = Link(self.incoming, None, zero + self.num_antennas, zero, direct, self.outgoing)
        return link.replace(fixed_norm=self.interferers.fixed_norm, gram=self.interferers.gram)

    @property
    def estimated(self) -> Link:
        """Ĝ = (1 − δ²) G + noise, and the same for the direct link."""
        csi = self.csi
        link = self.signal.times((1 - csi.cascaded_share) ** 2, 0.0, (1 - csi.direct_share) ** 2)
        cascaded, direct = estimator_noise(csi)
        return link.replace(cascaded_scatter=cascaded, direct_scatter=link.direct_scatter + direct)

    def thinned(self, most: int) -> Self:
        return self.replace(slot_count=min(most, self.slot_count))

    def steady(self) -> Self:
        """The direct paths stand for the direct link's scatter."""
        return self.replace(direct=jnp.zeros_like(self.direct))

    def sampler(self, v: Array) -> Sampler:
        return lambda draw: self._rows(draw, v)

    def _rows(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        """The surface acts through one Q × P matrix, whatever the number of slots."""
        csi, zero = self.csi, jnp.zeros(())
        key, incoming, outgoing, direct = self._turns(draw)
        pairs = product("qn,pn->qp", self.outgoing * v.conj()[None], self.incoming)
        arriving = product("sq,qp->sp", outgoing, pairs) * incoming
        reflected = product("sp,pm->sm", arriving, self.antennas)
        cascaded_noise, direct_noise = estimator_noise(csi)
        deviation = safe_sqrt(self.reflected(v) * cascaded_noise + direct_noise)
        noise = scaled(draws.complex_normal(key, 0, direct.shape), deviation)
        error = mmse_error(reflected, zero, csi.cascaded_share, noise)
        error += mmse_error(direct, zero, csi.direct_share, zero)
        return reflected + direct - error, error

    def moments(self, v: Array, tiles: Tiles) -> tuple[Array, Array]:
        """The paths' phases are independent, so their covariances add."""
        ends = map(tiles.split, (self.outgoing * v.conj()[None], self.incoming))
        powers = abs2(product("qks,pks->kqp", *ends)).sum(axis=1)
        cascaded = jax.vmap(lambda x: gram(scaled(self.antennas.T, x[None]), self.antennas.T))
        covariances = jnp.vstack([cascaded(powers), gram(self.direct.T)[None]])
        return jnp.zeros_like(covariances[:, 0]), covariances

    posterior = posterior_of_moments

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        """The same true channels as the `sampler` has."""
        key, incoming, outgoing, direct = self._turns(draw)
        bs_irs = product("pn,spm->snm", self.incoming, incoming[..., None] * self.antennas[None])
        cascaded = product("sq,qn->sn", outgoing, self.outgoing)[..., None] * bs_irs
        true = Channel(*(scaled(part, 1 / self.amplitude_scale) for part in (cascaded, direct)))
        mean = Channel(jnp.zeros(()), jnp.zeros(()))
        return mmse_estimate(key, true, mean, self.csi, self.amplitude_scale)

    def draw(self, key: Array) -> tuple[Channel, Channel]:
        return jax.tree.map(lambda part: part[0], self.draw_many(Draw(key, 1)))

    def _turns(self, draw: Draw) -> tuple[Array, Array, Array, Array]:
        """The key of the estimator's noise, and each slot's ψ, φ and direct channel.

        The users of one slot share ψ. Streams 0 and 1 are left for the noise.
        """
        size = draw.size or self.num_slots
        common = draws.subkey(draw.key, draw.first)
        own = common if draw.user is None else draws.subkey(draw.own_key(), draw.first)

        def turns(key: Array, stream: int, count: int) -> Array:
            return delayed(-draws.uniform(key, stream, (size, count)))

        count = len(self.outgoing)
        leaving = turns(own, 3, count + len(self.direct))
        direct = product("sd,dm->sm", leaving[:, count:], self.direct)
        return own, turns(common, 2, len(self.incoming)), leaving[:, :count], direct
