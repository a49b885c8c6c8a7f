"""A few slow patterns, of which each place takes one."""

from typing import TYPE_CHECKING, Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.band import flat_sinr
from irsjax.channels.model import Model
from irsjax.numerics.records import Record
from irsjax.numerics.types import Grid, Scalar, V

if TYPE_CHECKING:
    from irsjax.channels.ensemble import Ensemble


class Codebook(Record):
    """K patterns, in place of one v. Each user or place takes the one with its best mean SINR.

    Attributes:
        v: (K, N).
    """

    v: Annotated[Array, "complex (K, N)"]

    def entry(self, user: "Ensemble") -> Scalar:
        """The number of the pattern that gives one user the highest `er`."""
        user, patterns = lax.stop_gradient((user, self.v))
        return jax.vmap(lambda v: flat_sinr(user.map(_mean_sinr, v)))(patterns).argmax()

    def seen_by(self, user: "Ensemble") -> V:
        """That pattern."""
        return jnp.asarray(self.v)[self.entry(user)]


def _mean_sinr(model: Model, v: V) -> Scalar:
    error = model.reflected(v) * model.csi.cascaded + model.csi.direct
    signal = model.estimated.power(v, model.num_antennas) + error
    return signal / (1 + model.interferers.power(v, 1).sum())


# What a surface is set to: one v, or a codebook.
Phases = V | Codebook


def flat_v(amplitudes: np.ndarray, phases_rad: np.ndarray) -> Any:
    """The v of a surface's grids, or the `Codebook` of grids with a first axis more."""
    v: Any = amplitudes * np.exp(-1j * phases_rad)
    return Codebook(v.reshape(len(v), -1)) if v.ndim == 3 else v.ravel()


def as_grids(v: Phases, irs_shape: Grid) -> Array:
    """The reverse: each pattern shaped as the surface. Any other array stays as it is."""
    if isinstance(v, Codebook):
        return v.v.reshape(len(v.v), *irs_shape)
    return v.reshape(irs_shape) if v.shape == (np.prod(irs_shape),) else v
