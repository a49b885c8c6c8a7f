"""Elements that share one parameter u, so that v = E·u. A quadratic form in v is one in u."""

import dataclasses
from collections.abc import Callable
from typing import Self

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
from irsjax.surface.groups import Tiling


@dataclasses.dataclass(frozen=True)
class Groups(Elementwise):
    """One parameter for each group of a tiling."""

    tiling: Tiling = dataclasses.field(kw_only=True)

    def init(self, v: V) -> Parameters:
        """Each group's mean phase, at its mean modulus."""
        return unit(self.tiling.total(v)) * (self.tiling.total(abs(v)) / self.tiling.sizes)

    def build(self, parameters: Parameters) -> V:
        return self.tiling.expand(parameters)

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


def fold(link: Link, tiling: Tiling) -> Link:
    """The same powers as functions of u. Scatter adds over the elements, not over the groups."""
    count, profile = len(tiling.sizes), link.profile
    if link.outgoing is None:
        los = tiling.total(link.los)
    else:
        los = product("...rgs,qgs->...qrg", tiling.split(link.los), tiling.split(link.outgoing))
        los = los.reshape(*link.los.shape[:-2], link.rank, count)
    if profile is None:
        shape = (*link.los.shape[:-2], count, 1)
        kernel = jnp.broadcast_to(tiling.sizes[:, None].astype(los.real.dtype), shape)
    elif profile.white:
        kernel = tiling.total(profile.diagonal())[..., None]
    else:
        factors, kernels = tiling.split(profile.factors), tiling.split(profile.kernels)
        half = product("...tnhs,ths->...tnh", kernels, factors.conj())
        kernel = product("...tgsh,tgs->...gh", tiling.split(half, -2), factors)
    profile = Profile(jnp.ones((1, count), complex_dtype()), kernel[..., None, :, :])
    return link.replace(los=los, outgoing=None, profile=profile)


class Folded(Model):
    """A model in u, for the methods that work element by element: bounds, searches and starts."""

    whole: Model
    links: tuple[Link, Link]  # `signal` and `estimated`, folded once
    tiling: Tiling = static()

    channel = property(lambda self: self.whole.channel)
    num_antennas = property(lambda self: self.whole.num_antennas)
    num_samples = property(lambda self: self.whole.num_samples)
    signal = property(lambda self: self.links[0])
    estimated = property(lambda self: self.links[1])

    def reflected(self, v: Parameters) -> ArrayLike:
        return self.whole.reflected(self.tiling.expand(v))

    def sampler(self, v: Parameters) -> Sampler:
        return self.whole.sampler(self.tiling.expand(v))

    def posterior(self, v: Parameters) -> Posterior | None:
        return self.whole.posterior(self.tiling.expand(v))

    def draw_many(self, draw: Draw) -> tuple[Channel, Channel]:
        estimate, error = (
            part._replace(cascaded=self.tiling.total(part.cascaded, -2))
            for part in self.whole.draw_many(draw)
        )
        return estimate, error


def _folded(model: Model, tiling: Tiling) -> Folded:
    links = fold(model.signal, tiling), fold(model.estimated, tiling)
    others, shape = fold(model.interferers, tiling), (1, len(tiling.sizes))
    return Folded(others, model.csi, model.amplitude_scale, shape, model, links, tiling)
