"""The channel statistics that the maths needs.

Every power is scaled by its BS's transmit power over the noise power, once, here. Raw powers
near 1e-13 W would overflow float32 gradients.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.scenario import Scenario, link_gains
from irsjax.numerics.checks import is_traced
from irsjax.numerics.distributions import gamma_root_quantile
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import abs2, epsilon, from_db, ratio, real_dtype, safe_sqrt
from irsjax.surface.geometry import steering_vector


class Link(Record):
    """One BS's channel to the user: a mean of rank R, and white scatter around it.

    For phases v, the mean effective channel has power `los_gain`·‖`los` conj(v) + `offset`‖².
    The interferers share one Link, with a leading axis K, and their powers are per antenna.
    """

    los: Array  # (R, N): the mean cascade's factor on the IRS side; u in the rank-one model
    offset: Array | None  # (R,): the direct link's mean in the same basis, if it has one
    los_gain: Array
    cascaded_scatter: Array  # variance of each entry of G
    direct_scatter: Array  # variance of each entry of h

    def amplitudes(self, v: Array) -> Array:
        """`los` conj(v) + `offset`, of shape (..., R)."""
        # Conjugating the constant and the sums, not v, saves a pass in each solver iteration.
        reflected = (self.los.conj() * v).sum(axis=-1).conj()
        return reflected if self.offset is None else reflected + self.offset

    def los_power(self, v: Array) -> Array:
        """The power of the mean effective channel."""
        return self.los_gain * abs2(self.amplitudes(v)).sum(axis=-1)

    def scatter_power(self, reflected: ArrayLike) -> Array:
        """The variance of each entry of the effective channel, where `reflected` is ‖v‖²."""
        return reflected * self.cascaded_scatter + self.direct_scatter


class CsiError(Record):
    """The serving link's estimation error, and the outage that a slot may have."""

    cascaded: Array  # d₁
    direct: Array  # d₂
    cascaded_share: Array  # relative δ₁²
    direct_share: Array  # relative δ₂²
    cascaded_radius: Array  # ε₁
    direct_radius: Array  # ε₂
    outage: Array  # 1 − ρ, kept as such because ρ near 1 loses digits


class ChannelModel(Record):
    """A Gaussian model of all links. Build one with `channel_model` or `fit_model`."""

    serving: Link
    interferers: Link
    csi: CsiError
    departure: Array  # (R, M), orthonormal rows: the mean cascade's factor on the BS side
    amplitude_scale: Array  # √(P₀/σ²), which turns a true channel into the model's units
    irs_shape: tuple[int, int] = static()

    @property
    def num_antennas(self) -> int:
        return self.departure.shape[-1]

    @property
    def num_elements(self) -> int:
        return math.prod(self.irs_shape)


def outage_of(success_probability: Any) -> Any:
    """1 − ρ, subtracted in float64 where ρ is still concrete."""
    xp = jnp if is_traced(success_probability) else np
    return xp.clip(1 - success_probability, 1e-15, 1 - epsilon()).astype(real_dtype())


def csi_error(
    deltas: Array, scatter: Array, outage: Array, num_elements: int, num_antennas: int
) -> CsiError:
    """Error variances δ²·scatter, and GP1's radii ε² = (d/2)·F⁻¹(ρ).

    `deltas` (relative) and `scatter` each hold the cascaded link's value, then the direct one's.
    F is the chi-square law with 2MN and 2M degrees of freedom.
    """
    quantiles = gamma_root_quantile((num_antennas * num_elements, num_antennas), outage)
    shares, radii = deltas**2, deltas * safe_sqrt(scatter) * quantiles
    variances = shares * scatter
    return CsiError(variances[0], variances[1], shares[0], shares[1], radii[0], radii[1], outage)


def channel_model(scenario: Scenario) -> ChannelModel:
    """The statistics of a scenario's links (the paper's section II).

    Ḡₖ = √βₖ uₖ bₖ, with βₖ = αₖᵣ αᵣ₀ τₖ, uₖ = a(reflection) ⊙ conj(a(arrivalₖ)) and
    bₖ = a(departureₖ). Each entry of Gₖ scatters with variance αₖᵣ αᵣ₀ (1 − τₖ).
    """
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    # Pytree operations bypass the constructor, so its checks run again.
    scenario = scenario.replace()
    return build_model(scenario, outage_of(scenario.success_probability))


@jax.jit
def build_model(s: Scenario, outage: Array) -> ChannelModel:
    """`channel_model` without its checks, for an outage 1 − ρ from `outage_of`."""
    num_elements, num_antennas = math.prod(s.irs_shape), math.prod(s.bs_shape)
    gains, snr_db = link_gains(s), s.power_dbm - s.noise_dbm
    cascade = from_db(snr_db + gains.bs_irs_db + gains.irs_user_db)
    angles = jnp.concatenate([s.reflection_rad[None], s.arrival_rad])
    steering = steering_vector(angles, s.irs_shape, s.spacing_wavelengths)
    links = Link(
        los=(steering[:1] * steering[1:].conj())[:, None, :],
        offset=None,
        los_gain=cascade * gains.los_share,
        cascaded_scatter=cascade * gains.scatter_share,
        direct_scatter=from_db(snr_db + gains.direct_db),
    )
    serving = jax.tree.map(lambda leaf: leaf[0], links)
    scale = from_db(snr_db[0] / 2)
    scatter = jnp.stack([serving.cascaded_scatter, serving.direct_scatter])
    deltas = jnp.stack([s.delta_cascaded, s.delta_direct])
    if s.delta_units == "absolute":
        deltas = jnp.minimum(ratio(deltas * scale, safe_sqrt(scatter)), 1)
    departure = steering_vector(s.departure_rad[:1], s.bs_shape, s.spacing_wavelengths)
    return ChannelModel(
        serving=serving.replace(los_gain=num_antennas * serving.los_gain),
        interferers=jax.tree.map(lambda leaf: leaf[1:], links),
        csi=csi_error(deltas, scatter, outage, num_elements, num_antennas),
        departure=departure / math.sqrt(num_antennas),
        amplitude_scale=scale,
        irs_shape=s.irs_shape,
    )
