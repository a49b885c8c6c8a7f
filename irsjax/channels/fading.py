"""The physical channel of a scenario or a site: true products of Rician links."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.csi import estimator_noise
from irsjax.channels.gaussian import ChannelModel, SiteModel
from irsjax.channels.matrices import Channel, Links, check_matrix_size, estimate_under
from irsjax.channels.model import FIXED_KEY, Draw, Model, Sampler, posterior_of_moments
from irsjax.channels.posterior import factors, gram
from irsjax.numerics import draws
from irsjax.numerics.chunks import at_once
from irsjax.numerics.safe import abs2, phasor, product, ratio, safe_sqrt, scaled
from irsjax.surface.groups import WHOLE_SURFACE, Tiles

# Hutchinson's (1990) probes of a correlated surface's tr P². They find it to 1/√(32 n), for n
# independent elements, and it only sets a correction of the order of 1/n.
_PROBES = 32


class Wave(NamedTuple):
    """A line of sight. Its modulus is kept, since that of a complex zero has no gradient."""

    value: Array
    modulus: Array  # in g, times the elements' complex faults, which turn its scatter too


class Fading(NamedTuple):
    """One BS's Rician links to one user. Each is its mean, and its scatter's deviation."""

    incoming: Wave  # Hᵀ (M, N), times √(P/σ²)
    outgoing: Wave  # g (N,)
    direct: Wave  # (M,), times √(P/σ²)
    correlation: Array | None  # R, between the elements; None is the identity
    root: Array | None  # L, with LLᵀ = R

    @classmethod
    def of(cls, waves: Sequence[Wave], shares: Array, correlation: Array | None = None) -> Self:
        """The three links, from their lines of sight at full power and `rician_shares`."""
        los, scatter = safe_sqrt(shares)
        h, g, row = (
            Wave(scaled(w.value, los[i]), w.modulus * scatter[i]) for i, w in enumerate(waves)
        )
        return cls(h, g, row, correlation, None if correlation is None else factors(correlation)[0])

    def drawn(
        self, link: Wave, key: Array, stream: Array | int, slots: tuple[int, ...] = ()
    ) -> Array:
        """Draws of H or of g."""
        white = draws.complex_normal(key, stream, (*slots, *link.value.shape))
        mean, deviation = (jnp.broadcast_to(part, white.shape) for part in link)
        return mean + _times(self.root, white) * deviation

    def links(self, common: Array, own: Array, bs: int = 0) -> Links:
        """One slot. H comes from the key that the users have in common."""
        white = draws.complex_normal(own, 4 + 2 * bs, self.direct.value.shape)
        return Links(
            self.drawn(self.incoming, common, 3 + 2 * bs).T,
            self.drawn(self.outgoing, own, 2),
            self.direct.value + scaled(white, self.direct.modulus),
        )

    def cascade_scatter(self, v: Array, tiles: Tiles) -> tuple[Array, Array]:
        """What g's scatter meets on H's line of sight, (M, N), and H's own mean variance, (M, K).

        The first is common to the antennas, and the second is independent between them.
        """
        h, (g, deviation), r = self.incoming, self.outgoing, self.correlation
        steady, fading = (scaled(x[None], h.modulus) for x in (v.conj() * g, v.conj() * deviation))
        own = _form(r, steady, tiles) + _form(None if r is None else r * r, fading, tiles)
        return h.value * (v.conj() * deviation)[None], own

    def cascade_sampler(self, v: Array) -> Callable[[Array, Array], Array]:
        """Draws of vᴴ(G − Ḡ), from a key and CN(0, 1) variates (slots, M), with no N in their cost.

        Given g it is Gaussian, with a mean that is linear in g, and a variance in proportion to
        Q = zᴴPz + 2 Re(cᴴz) + constant, for g's white scatter z. So M + 1 combinations y of z are
        drawn as they are. The rest of Q is a gamma variate of the right mean and variance.
        """
        (g, deviation), r = self.outgoing, self.correlation
        common, own = self.cascade_scatter(v, WHOLE_SURFACE)
        t = scaled(v.conj(), safe_sqrt((self.incoming.modulus**2).mean(axis=0)))
        steady, fading = t * g, t * deviation
        (total,) = _form(r, steady) + _form(None if r is None else r * r, fading)
        steady, fading = (scaled(x, ratio(1.0, safe_sqrt(total))) for x in (steady, fading))
        rows = jnp.vstack([common, fading * _times(r, steady).conj()])
        spread = _times(r, rows)
        root, whiten = factors(gram(rows, spread))
        basis = jnp.vstack([steady, fading[None] * product("km,mn->kn", whiten, spread).conj()])
        form = gram(basis, _times(r, basis))
        rest = jnp.maximum(1 - jnp.trace(form).real, 0)
        variance = self._square_trace(fading) - abs2(form[1:, 1:]).sum()
        skew = jnp.clip(ratio(variance, rest**2), 0, 1) / 9

        def sample(key: Array, white: Array) -> Array:
            y = draws.complex_normal(key, 1, (len(white), len(rows)))
            # Wilson and Hilferty's (1931) cube of a normal variate.
            gamma = 1 - skew + safe_sqrt(2 * skew) * draws.real_normal(key, 2, (len(white),))
            lifted = jnp.hstack([jnp.ones_like(y[:, :1]), y])
            q = (product("si,ij->sj", lifted, form) * lifted.conj()).real.sum(axis=1)
            q += rest * jnp.maximum(gamma, 0) ** 3
            return product("sk,mk->sm", y, root[:-1]) + scaled(white, safe_sqrt(jnp.outer(q, own)))

        return sample

    def _square_trace(self, diagonal: Array) -> Array:
        """tr P², for P = Lᵀ D R Dᴴ L."""
        if self.root is None:
            return (abs2(diagonal) ** 2).sum()
        size = len(diagonal)
        probes = jnp.eye(size, dtype=diagonal.dtype)
        if size > _PROBES:
            turns = draws.uniform(jnp.asarray(FIXED_KEY), 0, (_PROBES, size))
            probes = phasor(2 * jnp.pi * turns) / _PROBES**0.5
        inner = _times(self.correlation, _times(self.root, probes) * diagonal[None])
        return _form(self.correlation, inner * diagonal.conj()[None]).sum()


def _times(matrix: Array | None, rows: Array) -> Array:
    """A real matrix times each complex row. None is the identity."""
    if matrix is None:
        return rows
    parts = product("nk,...k->...n", matrix, jnp.stack([rows.real, rows.imag]))
    return jax.lax.complex(parts[0], parts[1])


def _form(matrix: Array | None, rows: Array, tiles: Tiles = WHOLE_SURFACE) -> Array:
    """Each row's quadratic form in that matrix, for each tile along a last axis."""
    spread = _times(None if matrix is None else tiles.within(matrix), rows)
    return jnp.maximum(tiles.total((spread * rows.conj()).real), 0)


class PhysicalModel(ChannelModel):
    """The Gaussian model's statistics, with true Rician products and linear MMSE estimates."""

    fading: Fading = dataclasses.field(kw_only=True)

    @property
    def channel(self) -> str:
        return "physical"

    @property
    def num_slots(self) -> int:
        """Fewer where so many draws of g would not fit in memory."""
        return at_once(self.num_elements, super().num_slots)

    @property
    def slot_entries(self) -> int:
        return self.num_elements + 4 * self.num_antennas

    def on(self, channel: str) -> Model:
        if channel != "gaussian":
            return (ReducedModel if channel == "reduced" else PhysicalModel)(**vars(self))
        fields = {name: x for name, x in vars(self).items() if name != "fading"}
        return (SiteModel if self.rician is None else ChannelModel)(**fields)

    def moments(self, v: Array, tiles: Tiles) -> tuple[Array, Array]:
        (h, g, direct, r, _), (common, own) = self.fading, self.fading.cascade_scatter(v, tiles)
        means = product("ks,mks->km", *map(tiles.split, (g.value * v.conj(), h.value)))
        spread = _times(None if r is None else tiles.within(r), common)
        shared = product("iks,jks->kij", tiles.split(common), tiles.split(spread).conj())
        own = jax.vmap(jnp.diag)(jnp.vstack([own.T, direct.modulus**2]))
        return jnp.vstack([means, direct.value]), jnp.pad(shared, ((0, 1), (0, 0), (0, 0))) + own

    posterior = posterior_of_moments

    def draw(self, key: Array, common: Array | None = None) -> tuple[Channel, Channel]:
        noise = self._scatter(key, 1, *estimator_noise(self.csi))
        true = self._true(key, key if common is None else common)
        return estimate_under(noise, true, self.mean_channel(), self.csi)

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        return jax.vmap(self.draw)(*self._keys(draw))

    def draw_true(self, draw: Draw) -> Channel:
        return jax.vmap(self._true)(*self._keys(draw))

    def _true(self, key: Array, common: Array) -> Channel:
        links = self.fading.links(common, key)
        return Channel(*(scaled(part, 1 / self.amplitude_scale) for part in links.cascade()))

    def _keys(self, draw: Draw) -> list[Array]:
        """Each slot's own key, and the one that its users have in common."""
        index = draw.first + jnp.arange(draw.size or self.num_slots)
        return [draws.subkey(key, index) for key in (draw.own_key(), draw.key)]

    def sampler(self, v: Array) -> Sampler:
        return lambda draw: self._rows(draw, v)

    def _rows(self, draw: Draw, v: Array) -> tuple[Array, Array]:
        """Given g, white scatter in H reaches each antenna as one Gaussian, so H is not drawn.

        It is drawn, an antenna at a time, where its elements are correlated or where users are in
        the same slots.
        """
        fading, white = self.fading, self.white_rows(draw, 3)
        h, slots = fading.incoming, (white.shape[1],)
        own, common = (draws.subkey(key, draw.first) for key in (draw.own_key(), draw.key))
        weights = fading.drawn(fading.outgoing, own, 2, slots) * v.conj()[None]

        def at_antenna(each: tuple[Wave, Array]) -> Array:
            return (weights * fading.drawn(each[0], common, each[1], slots)).sum(axis=1)

        if fading.root is None and draw.user is None:
            variance = product("sn,mn->sm", abs2(weights), h.modulus**2)
            cascade = product("sn,mn->sm", weights, h.value) + scaled(white[0], safe_sqrt(variance))
        else:
            cascade = jax.lax.map(at_antenna, (h, 3 + jnp.arange(self.num_antennas))).T
        return self._estimated(v, cascade - self._mean_cascade(v)[None], white[1:])

    def _mean_cascade(self, v: Array) -> Array:
        fading = self.fading
        return product("n,mn->m", fading.outgoing.value * v.conj(), fading.incoming.value)

    def _estimated(self, v: Array, cascade: Array, white: Array) -> tuple[Array, Array]:
        """ê and its error, from the cascade's scatter, and variates for h and for the estimator."""
        csi, row = self.csi, self.fading.direct
        scatter, (cascaded, direct) = scaled(white[0], row.modulus[None]), estimator_noise(csi)
        noise = scaled(white[1], safe_sqrt(self.reflected(v) * cascaded + direct))
        error = scaled(cascade, csi.cascaded_share) + scaled(scatter, csi.direct_share) - noise
        return (self._mean_cascade(v) + row.value)[None] + cascade + scatter - error, error


class ReducedModel(PhysicalModel):
    """The same law but for one gamma variate, for a user who is alone in its slots."""

    def sampler(self, v: Array) -> Sampler:
        cascade = self.fading.cascade_sampler(v)

        def rows(draw: Draw) -> tuple[Array, Array]:
            white, key = self.white_rows(draw, 3), draws.subkey(draw.own_key(), draw.first)
            return self._estimated(v, cascade(key, white[0]), white[1:])

        return rows


def with_products(model: ChannelModel) -> PhysicalModel:
    """The physical model of a scenario's Gaussian one, which knows its links' Rician shares."""
    assert model.rician is not None and model.departure is not None
    check_matrix_size(model.num_elements, model.num_antennas)
    link, antennas = model.serving, model.num_antennas
    beam = model.departure[0] * antennas**0.5
    cascade = safe_sqrt(link.los_gain / antennas + link.cascaded_scatter)
    present = jnp.ones_like(link.los[0].real) if link.profile is None else link.profile.factors[0]
    waves = (
        steady_wave(jnp.broadcast_to(beam[:, None], (antennas, model.num_elements)), cascade),
        Wave(link.los[0], present),
        steady_wave(beam, safe_sqrt(link.direct_scatter)),
    )
    return PhysicalModel(**vars(model), fading=Fading.of(waves, model.rician))


def on_channel(model: Model, channel: str) -> Model:
    """`Model.on`, where a scenario's Gaussian model can become its physical one too."""
    scenario = isinstance(model, ChannelModel) and model.rician is not None
    if scenario and (model.channel, channel) == ("gaussian", "physical"):
        return with_products(cast(ChannelModel, model))
    return model.on(channel)


def steady_wave(phasors: Array, amplitude: Array) -> Wave:
    """A line of sight with one amplitude everywhere."""
    return Wave(scaled(phasors, amplitude), jnp.broadcast_to(amplitude, phasors.shape))
