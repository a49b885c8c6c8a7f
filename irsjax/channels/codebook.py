"""A few slow patterns, of which each place takes one, and the model of a place that has its own."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.grouped import Wrapper
from irsjax.channels.link import Link, Profile
from irsjax.channels.protocol import Model
from irsjax.numerics.records import Record


class Codebook(Record):
    """K patterns, in place of one v. Each user or place takes the one with its best mean SINR.

    Attributes:
        v: (K, N).
    """

    v: Array


def flat_v(amplitudes: np.ndarray, phases_rad: np.ndarray) -> Any:
    """The v of a surface's grids, or the `Codebook` of grids with a first axis more."""
    v: Any = amplitudes * np.exp(-1j * phases_rad)
    return Codebook(v.reshape(len(v), -1)) if v.ndim == 3 else v.ravel()


def _steered(link: Link, v: Array) -> Link:
    """The link with v folded into the user's side, so that the BS's side stays shared."""
    turns, profile = v.conj()[None], link.profile
    if profile is None:
        ones = jnp.ones((*link.los.shape[:-2], 1, len(v), 1), v.real.dtype)
        profile = Profile(jnp.ones_like(turns), ones)
    outgoing = turns if link.outgoing is None else link.outgoing * turns
    return link.replace(outgoing=outgoing, profile=profile.replace(factors=profile.factors * turns))


class Steered(Wrapper):
    """`inner` with a pattern already set, so that ones stand for that pattern."""

    pattern: Array

    @classmethod
    def of(cls, inner: Model, pattern: Array) -> Self:
        links = _steered(inner.signal, pattern), _steered(inner.estimated, pattern)
        others = _steered(inner.interferers, pattern)
        return cls(others, inner.csi, inner.amplitude_scale, inner.irs_shape, inner, links, pattern)

    def expand(self, v: Array) -> Array:
        return v * self.pattern

    def folded(self, cascaded: Array) -> Array:
        return cascaded * jnp.broadcast_to(self.pattern.conj()[:, None], cascaded.shape)

    def around(self, inner: Model) -> Self:
        return self.of(inner, self.pattern)
