"""The law of an effective channel's error given its estimate, where the antennas fade together.

The scatter u₁ of the cascade and u₂ of the direct link are taken as Gaussian. The estimator keeps
1 − δᵢ² of each and adds white noise, so the estimate and the error are jointly Gaussian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from irsjax.channels.csi import CsiError, estimator_noise
from irsjax.numerics.safe import epsilon, product, ratio, safe_sqrt, scaled


class Posterior(NamedTuple):
    """Given ê, the error is CN((ê − `mean`) `gain`, `residual`), in the model's units."""

    mean: Array  # (M,)
    gain: Array  # (M, M)
    residual: Array  # (M, M)

    @classmethod
    def of(cls, csi: CsiError, n: ArrayLike, mean: Array, covariances: Array) -> "Posterior":
        """From E[uᵢ uⱼᴴ], (2, 2, M, M). It is built on the error, so a tiny δ loses no digits."""
        lost = jnp.stack([csi.cascaded_share, csi.direct_share])
        cascaded, direct = estimator_noise(csi)
        noise = (n * cascaded + direct) * jnp.eye(len(mean), dtype=mean.dtype)

        def between(first: Array, second: Array) -> Array:
            return scaled(covariances, jnp.outer(first, second)[..., None, None]).sum(axis=(0, 1))

        whiten = factors(between(1 - lost, 1 - lost) + noise)[1]
        known = product("km,mj->kj", whiten, between(1 - lost, lost) - noise)
        residual = between(lost, lost) + noise - product("ki,kj->ij", known.conj(), known)
        return cls(mean, product("km,kj->mj", whiten, known.conj()), residual)

    def along(self, rows: Array, beams: Array) -> tuple[Array, Array]:
        """The mean and the variance of the error through each beamformer. Both are (..., M)."""
        expected = product(
            "...m,mj->...j", rows - jnp.broadcast_to(self.mean, rows.shape), self.gain
        )
        variance = (product("...i,ij->...j", beams, self.residual) * beams.conj()).real
        return (expected * beams).sum(axis=-1), jnp.maximum(variance.sum(axis=-1), 0)


def independent(cascaded: Array, direct: Array) -> Array:
    """The `covariances` of two links that fade independently, from each one's (M, M)."""
    zero = jnp.zeros_like(cascaded)
    return jnp.array([[cascaded, zero], [zero, direct.astype(zero.dtype)]])


def gram(rows: Array, others: Array | None = None) -> Array:
    """Σₙ rows[i, n]·conj(others[j, n]), where `others` are by default the rows themselves."""
    return product("in,jn->ij", rows, (rows if others is None else others).conj())


def factors(covariance: Array) -> tuple[Array, Array]:
    """An L with LLᴴ = `covariance`, to rounding, even where that is singular; and L⁻¹."""
    deviation = safe_sqrt(jnp.diagonal(covariance).real)
    inverse, size = ratio(1.0, deviation), len(deviation)
    unit = covariance * inverse[:, None] * inverse[None]
    lift = 16 * epsilon() * jax.lax.stop_gradient(abs(unit).sum(axis=1).max() + size**0.5)
    lower = jnp.linalg.cholesky(unit + lift * jnp.eye(size))
    whiten = solve_triangular(lower, jnp.eye(size, dtype=lower.dtype), lower=True)
    return lower * (deviation / jnp.sqrt(1 + lift))[:, None], whiten * inverse[None]
