"""Random channels: whole matrices, as the paper draws them, and the three-scalar fast path.

Matrices are in true units: linear amplitudes that include path loss. Each function makes one
draw; use `jax.vmap` over keys for more.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from irsjax.channels.gaussian import ChannelModel, CsiError, channel_model
from irsjax.channels.scenario import Scenario, link_gains
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import complex_dtype, from_db, safe_sqrt, scaled
from irsjax.surface.geometry import rician_shares, steering_vector


class Channel(NamedTuple):
    """A channel, its estimate or its error. The effective channel is vᴴ `cascaded` + `direct`."""

    cascaded: Any  # (N, M): G
    direct: Any  # (M,): the row hᴴ


class Links(NamedTuple):
    """The physical links from one BS to the user."""

    bs_irs: Array  # (N, M): H
    irs_user: Array  # (N,): the row hᵣᴴ
    direct: Array  # (M,): the row hᴴ

    def cascade(self) -> Channel:
        """G = diag(hᵣᴴ) H, with the direct link."""
        return Channel(self.irs_user[..., None] * self.bs_irs, self.direct)


def effective(channel: Channel, v: Any) -> Array:
    """The row e = vᴴG + hᴴ. The channel may have leading axes."""
    # A batch of row-times-matrix products reads G in place, where an einsum would transpose it.
    rows = v.__array_namespace__().broadcast_to(v.conj(), (*channel.cascaded.shape[:-2], 1, len(v)))
    return (rows @ channel.cascaded)[..., 0, :] + channel.direct


def check_gaussian(model: ChannelModel) -> None:
    """Refuse anything but a Gaussian model."""
    if not isinstance(model, ChannelModel):
        raise ValueError(
            f"model must come from channel_model or fit_model, got {type(model).__name__}"
        )


def mean_channel(model: ChannelModel) -> Channel:
    """The serving link's mean: its line of sight."""
    link = model.serving
    rows = model.departure * (safe_sqrt(link.los_gain) / model.amplitude_scale)
    direct = jnp.zeros_like(rows[0]) if link.offset is None else link.offset @ rows
    return Channel(link.los.T @ rows, direct)


def check_matrix_size(num_elements: int, num_antennas: int, count: int = 1) -> None:
    """Refuse to draw `count` whole matrices at once if they would not fit in memory."""
    if count * num_elements * num_antennas > limits.MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{count} whole {num_elements}x{num_antennas} matrices (irs_shape by bs_shape) pass "
            f"the limit of {limits.MAX_MATRIX_ENTRIES:,} entries; evaluate needs no matrices"
        )


def _white(key: Array, stream: int, model: ChannelModel, cascaded: Array, direct: Array) -> Channel:
    """Independent Gaussian entries with the given variances, in the model's units."""
    shape = (model.num_elements, model.num_antennas)
    check_matrix_size(*shape)
    scale, white = (
        model.amplitude_scale,
        draws.complex_normal(key, stream, (shape[0] + 1, shape[1])),
    )
    return Channel(
        scaled(white[:-1], safe_sqrt(cascaded) / scale),
        scaled(white[-1], safe_sqrt(direct) / scale),
    )


def draw_estimate(key: Array, model: ChannelModel) -> Channel:
    """The paper's estimate (Ĝ, ĥ): Gaussian around the mean, with the scatter that is not error."""
    check_gaussian(model)
    link, csi, mean = model.serving, model.csi, mean_channel(model)
    scatter = _white(
        draws.key_words(key),
        0,
        model,
        link.cascaded_scatter * (1 - csi.cascaded_share),
        link.direct_scatter * (1 - csi.direct_share),
    )
    return Channel(mean.cascaded + scatter.cascaded, mean.direct + scatter.direct)


def draw_error(key: Array, model: ChannelModel) -> Channel:
    """The paper's error (ΔG, Δh). It is independent of `draw_estimate`, even for the same key."""
    check_gaussian(model)
    return _white(draws.key_words(key), 1, model, model.csi.cascaded, model.csi.direct)


def draw_links(key: Array, scenario: Scenario, bs: int = 0) -> Links:
    """Rician H and hᵣ and Rayleigh h for one BS. One key gives every BS the same hᵣ."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    s, key = scenario, draws.key_words(key)
    bs = check_count("bs", bs, 0, len(s.bs_xy_m) - 1)
    check_matrix_size(math.prod(s.irs_shape), math.prod(s.bs_shape))
    gains = link_gains(s)

    def rician(scatter: Array, los: Array, factor: Array, gain_db: Array) -> Array:
        los_share, scatter_share = rician_shares(jnp.asarray(factor))
        amplitude = from_db(gain_db / 2)
        return scaled(los, amplitude * safe_sqrt(los_share)) + scaled(
            scatter, amplitude * safe_sqrt(scatter_share)
        )

    arrival = steering_vector(s.arrival_rad[bs], s.irs_shape, s.spacing_wavelengths)
    departure = steering_vector(s.departure_rad[bs], s.bs_shape, s.spacing_wavelengths)
    reflection = steering_vector(s.reflection_rad, s.irs_shape, s.spacing_wavelengths)
    los = jnp.outer(arrival.conj(), departure).astype(complex_dtype())
    white = draws.complex_normal(key, 3 + bs, (len(arrival) + 1, len(departure)))
    shared = draws.complex_normal(key, 2, arrival.shape)
    return Links(
        rician(white[:-1], los, s.rician_bs_irs[bs], gains.bs_irs_db[bs]),
        rician(shared, reflection, s.rician_irs_user, gains.irs_user_db[0]),
        scaled(white[-1], from_db(gains.direct_db[bs] / 2)),
    )


def estimator_noise(csi: CsiError) -> tuple[Array, Array]:
    """The variance δ²(1 − δ²)σ² that linear MMSE estimation adds to each entry of G and of h."""
    return csi.cascaded * (1 - csi.cascaded_share), csi.direct * (1 - csi.direct_share)


def mmse_error(true: Array, mean: Array, share: Array, noise: Array) -> Array:
    """G − Ĝ for the linear MMSE estimate Ĝ = Ḡ + (1 − δ²)(G − Ḡ) + noise."""
    return scaled(true - mean, share) - noise


def draw_physical(key: Array, scenario: Scenario) -> tuple[Channel, Channel]:
    """An estimate and its error for a true Rician-product channel, which is their sum.

    The error has the paper's variance, but depends on the estimate.
    """
    return physical_estimate(key, scenario, channel_model(scenario))


def physical_estimate(
    key: Array, scenario: Scenario, model: ChannelModel
) -> tuple[Channel, Channel]:
    """`draw_physical`, where the scenario's model is already built."""
    csi, mean, true = model.csi, mean_channel(model), draw_links(key, scenario).cascade()
    noise = _white(draws.key_words(key), 1, model, *estimator_noise(csi))
    error = Channel(
        mmse_error(true.cascaded, mean.cascaded, csi.cascaded_share, noise.cascaded),
        mmse_error(true.direct, mean.direct, csi.direct_share, noise.direct),
    )
    return Channel(true.cascaded - error.cascaded, true.direct - error.direct), error


def draw_scalars(key: Array, batches: int, size: int, num_antennas: int) -> tuple[Array, Array]:
    """z ~ N(0, ½) and γ ~ Gamma(M − ½), all that the power x needs, for half of each batch.

    Every slot has exactly that law, and batches are independent. Within a batch the slots are
    spread out to cut the noise of their mean: their z are evenly spaced quantiles from a random
    offset, and `mirrored` adds the other half. Each result has the shape (batches, ⌈size/2⌉).
    """
    pairs = -(-size // 2)
    z = draws.spread_normal(key, 0, (batches, pairs), 1 / pairs)
    if num_antennas == 1:
        gamma = draws.spread_normal(key, 1, (batches, pairs), (math.sqrt(5) - 1) / 4) ** 2
    else:
        gamma = draws.gamma(key, 1, (batches, pairs), num_antennas - 0.5)
    return z, gamma


def mirrored(z: Array, gamma: Array, size: int) -> tuple[Array, Array]:
    """Whole batches of `size` slots, in which each (z, γ) is paired with (−z, γ)."""
    return jnp.hstack([z, -z])[..., :size], jnp.hstack([gamma, gamma])[..., :size]


def scalar_power(los: Array, scatter: Array, z: Array, gamma: Array) -> Array:
    """x = (√S + s z)² + s² γ, which has exactly the law of ‖vᴴĜ + ĥᴴ‖²."""
    return (safe_sqrt(los) + safe_sqrt(scatter) * z) ** 2 + scatter * gamma
