"""The serving link's estimation error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.numerics.checks import is_traced
from irsjax.numerics.distributions import gamma_root_quantile
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import epsilon, real_dtype, safe_sqrt, scaled


class CsiError(Record):
    """The serving link's estimation error, and the outage that a slot may have."""

    cascaded: Array  # d₁
    direct: Array  # d₂
    cascaded_share: Array  # relative δ₁²
    direct_share: Array  # relative δ₂²
    cascaded_radius: Array  # ε₁
    direct_radius: Array  # ε₂
    cascaded_deviation: Array  # √d₁, which unlike d₁ has a derivative in δ₁ at 0
    direct_deviation: Array  # √d₂
    outage: Array  # 1 − ρ, kept as such because ρ near 1 loses digits


class Training(Record):
    """The pilots from which each slot's channel is estimated, in place of a stated δ."""

    symbols: Array  # T, in a slot
    noise: Array  # σ₁², through which one pilot shows an entry, in the model's units
    pilots: Array | None  # τ, where it is given
    blind: CsiError  # that of δ = 1
    estimator: str = static()
    rule: str = static(default="er")  # the rate rule that the best number of pilots is best for


class Overhead(NamedTuple):
    """What a scheme's estimates cost. Both are 0 where its pilots do not fit in the slot."""

    pilots: Array  # τ, of each user
    share: Array  # of the slot that is left for data


def with_delta(blind: CsiError, delta: Array) -> CsiError:
    """The error of δ = 1, at another δ on both links."""
    factors = CsiError(*[delta**2] * 4, *[delta] * 4, 1)  # type: ignore[call-arg]
    return jax.tree.map(jnp.multiply, blind, factors)


def outage_of(success_probability: Any) -> Any:
    """1 − ρ, subtracted in float64 where ρ is still concrete."""
    xp = jnp if is_traced(success_probability) else np
    return xp.clip(1 - success_probability, 1e-15, 1 - epsilon()).astype(real_dtype())


def csi_error(
    deltas: Array, scatter: Array, outage: Array, num_elements: ArrayLike, num_antennas: int
) -> CsiError:
    """Error variances δ²·scatter, and GP1's radii ε² = (d/2)·F⁻¹(ρ).

    `deltas` (relative) and `scatter` each hold the cascaded link's value, then the direct one's.
    F is the chi-square law with 2MN and 2M degrees of freedom.
    """
    quantiles = gamma_root_quantile((num_antennas * num_elements, num_antennas), outage)
    shares, deviations = deltas**2, deltas * safe_sqrt(scatter)
    pairs = (shares * scatter, shares, deviations * quantiles, deviations)
    fields = [*(pair[i] for pair in pairs for i in (0, 1)), outage]
    return CsiError(*fields)


def estimator_noise(csi: CsiError) -> tuple[Array, Array]:
    """The variance δ²(1 − δ²)σ² that linear MMSE estimation adds to each entry of G and of h."""
    return csi.cascaded * (1 - csi.cascaded_share), csi.direct * (1 - csi.direct_share)


def mmse_error(true: Array, mean: Array, share: Array, noise: Array) -> Array:
    """G − Ĝ for the linear MMSE estimate Ĝ = Ḡ + (1 − δ²)(G − Ḡ) + noise."""
    return scaled(true - mean, share) - noise
