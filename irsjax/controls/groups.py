"""Elements that share one parameter u, so that v = E·u. A quadratic form in v is one in u."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.link import Link, Profile
from irsjax.channels.matrices import Channel
from irsjax.channels.model import Draw, Model, Sampler
from irsjax.channels.posterior import Posterior
from irsjax.controls.control import Elementwise
from irsjax.numerics.records import static
from irsjax.numerics.safe import complex_dtype, product, unit
from irsjax.numerics.types import Grid, Parameters, V
from irsjax.surface.groups import Tiles, Tiling


@dataclasses.dataclass(frozen=True)
class Groups(Elementwise):
    """One parameter for each group of a tiling."""

    tiling: Tiling = dataclasses.field(kw_only=True)

    def init(self, v: V) -> Parameters:
        """Each group's mean phase, at its mean modulus."""
        total = self.tiling.tiles.total
        return unit(total(v)) * (total(abs(v)) / self.tiling.sizes)

    def build(self, parameters: Parameters) -> V:
        return jnp.asarray(parameters)[self.tiling.labels]

    @property
    def group(self) -> str:
        return self.tiling.name

    def on(self, surfaces: tuple[Grid, ...]) -> Self:
        tiling = Tiling(self.tiling.name, surfaces)
        _ = tiling.labels  # Refuses a tile that does not fit.
        return dataclasses.replace(self, tiling=tiling)

    def starts(self, users: Ensemble, candidates: Callable[[Ensemble], Array]) -> Array:
        return candidates(self.fold(users))

    def fold(self, users: Ensemble) -> Ensemble:
        return users.changed(_folded, self.tiling)

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        return self.elements.excludes(v) | self.tiling.splits(v)


def fold(link: Link, tiles: Tiles) -> Link:
    """The same powers as functions of u. Scatter adds over the elements, not over the groups."""
    profile = link.profile
    if link.outgoing is None:
        los = tiles.total(link.los)
    else:
        los = product("...rgs,qgs->...qrg", tiles.split(link.los), tiles.split(link.outgoing))
        los = los.reshape(*link.los.shape[:-2], link.rank, los.shape[-1])
    if profile is None:
        kernel = tiles.total(jnp.ones((*los.shape[:-2], link.los.shape[-1]), los.real.dtype))
        kernel = kernel[..., None]
    elif profile.white:
        kernel = tiles.total(profile.diagonal())[..., None]
    else:
        factors, kernels = tiles.split(profile.factors), tiles.split(profile.kernels)
        half = product("...tnhs,ths->...tnh", kernels, factors.conj())
        kernel = product("...tgsh,tgs->...gh", tiles.split(half, -2), factors)
    profile = Profile(jnp.ones((1, los.shape[-1]), complex_dtype()), kernel[..., None, :, :])
    return link.replace(los=los, outgoing=None, profile=profile)


class Grouped(Model):
    """A model in u, where v = slow ⊙ E·u, for the methods that work element by element."""

    whole: Model
    links: tuple[Link, Link]  # `signal` and `estimated`, folded once

    channel = property(lambda self: self.whole.channel)
    num_antennas = property(lambda self: self.whole.num_antennas)
    num_samples = property(lambda self: self.whole.num_samples)
    signal = property(lambda self: self.links[0])
    estimated = property(lambda self: self.links[1])

    @classmethod
    def of(cls, model: Model, in_u: Callable[[Link], Link], *own: Any) -> Self:
        """The model whose links `in_u` folds, with a subclass's `own` fields."""
        signal, estimated, others = map(in_u, (model.signal, model.estimated, model.interferers))
        fields = (others, model.csi, model.amplitude_scale, (1, others.los.shape[-1]))
        return cls(*fields, model, (signal, estimated), *own, training=model.training)

    @property
    def parts(self) -> tuple[V, Tiles]:
        """The slow pattern, and the elements of each parameter."""
        raise NotImplementedError

    def _pattern(self, u: Parameters) -> V:
        slow, tiles = self.parts
        return slow * tiles.expand(u, len(slow))

    def reflected(self, v: Parameters) -> ArrayLike:
        return self.whole.reflected(self._pattern(v))

    def sampler(self, v: Parameters) -> Sampler:
        return self.whole.sampler(self._pattern(v))

    def posterior(self, v: Parameters) -> Posterior | None:
        return self.whole.posterior(self._pattern(v))

    def row_moments(self) -> tuple[Array, Array]:
        return self.whole.moments(*self.parts)

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        estimate, error = map(self._summed, self.whole.draw_many(draw))
        return estimate, error

    def draw_true(self, draw: Draw) -> Channel:
        return self._summed(self.whole.draw_true(draw))

    def _summed(self, channel: Channel) -> Channel:
        slow, tiles = self.parts
        turned = channel.cascaded * slow.conj()[None, :, None]
        return channel._replace(cascaded=tiles.total(turned, -2))


class Folded(Grouped):
    """That of a board's groups, for bounds, searches and starts."""

    tiling: Tiling = static()

    @property
    def parts(self) -> tuple[V, Tiles]:
        return jnp.ones(self.whole.num_elements, complex_dtype()), self.tiling.tiles


def _folded(model: Model, tiling: Tiling) -> Folded:
    return Folded.of(model, lambda link: fold(link, tiling.tiles), tiling)
