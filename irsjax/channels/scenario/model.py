"""From a scenario's fields to its links and its model (the paper's section II)."""

from __future__ import annotations

import math
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import csi_error
from irsjax.channels.fading import Fading, Wave, steady_wave, with_products
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link, Profile
from irsjax.channels.matrices import check_matrix_size
from irsjax.numerics.programs import program
from irsjax.numerics.safe import complex_dtype, from_db, ratio, safe_sqrt
from irsjax.numerics.types import AnyArray
from irsjax.surface.arrays import namespace
from irsjax.surface.geometry import distance_m, path_gain_db, rician_shares, steering_vector

if TYPE_CHECKING:
    from irsjax.channels.scenario.source import Scenario


class LinkGains(NamedTuple):
    """Large-scale figures of each BS's links, along the last axis."""

    direct_db: AnyArray  # αₖ₀, with the blockage for BS 0
    bs_irs_db: AnyArray  # αₖᵣ
    irs_user_db: AnyArray  # αᵣ₀, with a last axis of one
    los_share: AnyArray  # τₖ
    scatter_share: AnyArray  # 1 − τₖ


def link_gains(s: Scenario) -> LinkGains:
    """Path gains and Rician shares. Works on NumPy or JAX fields, with leading batch axes."""
    user, irs = s.user_xy_m[..., None, :], s.irs_xy_m[..., None, :]

    def gain_db(first: AnyArray, second: AnyArray, exponent: AnyArray) -> AnyArray:
        length = distance_m(first, second)
        return path_gain_db(length, exponent[..., None], s.reference_loss_db[..., None])

    direct = gain_db(s.bs_xy_m, user, s.exponent_direct)
    serving = np.arange(direct.shape[-1]) == 0
    blockage = namespace(direct).where(serving, s.blockage_db[..., None], 0)
    los_in, scatter_in = rician_shares(s.rician_bs_irs)
    los_out, scatter_out = rician_shares(s.rician_irs_user[..., None])
    return LinkGains(
        direct_db=direct - blockage,
        bs_irs_db=gain_db(s.bs_xy_m, irs, s.exponent_bs_irs),
        irs_user_db=gain_db(irs, user, s.exponent_irs_user),
        los_share=los_in * los_out,
        scatter_share=scatter_in + los_in * scatter_out,
    )


@program("physical")
def build_model(s: Scenario, outage: Array, physical: bool) -> ChannelModel:
    """Ḡₖ = √βₖ uₖ bₖ, with βₖ = αₖᵣ αᵣ₀ τₖ, uₖ = a(reflection) ⊙ conj(a(arrivalₖ)).

    bₖ is a(departureₖ), and each entry of Gₖ scatters with variance αₖᵣ αᵣ₀ (1 − τₖ).
    """
    present, num_antennas = s.present, math.prod(s.bs_shape)
    num_elements = math.prod(s.irs_shape) if present is None else present.sum()
    gains, snr_db = link_gains(s), s.power_dbm - s.noise_dbm
    cascade = from_db(snr_db + gains.bs_irs_db + gains.irs_user_db)
    angles = jnp.concatenate([s.reflection_rad[None], s.arrival_rad])
    steering = s.irs_response(angles)
    links = Link(
        los=(steering[:1] * steering[1:].conj())[:, None, :],
        offset=None,
        los_gain=cascade * gains.los_share,
        cascaded_scatter=cascade * gains.scatter_share,
        direct_scatter=from_db(snr_db + gains.direct_db),
    )
    serving, interferers = (jax.tree.map(itemgetter(x), links) for x in (0, slice(1, None)))
    if present is not None:
        serving, interferers = _masked(serving, present), _masked(interferers, present)
    scale = from_db(snr_db[0] / 2)
    scatter = jnp.stack([serving.cascaded_scatter, serving.direct_scatter])
    deltas = jnp.stack([s.delta_cascaded, s.delta_direct])
    if s.delta_units == "absolute":
        deltas = ratio(deltas * scale, safe_sqrt(scatter))
        # The cap is for rounding alone, so it must not halve the gradient.
        deltas -= jax.lax.stop_gradient(jnp.maximum(deltas - 1, 0))
    departure = steering_vector(s.departure_rad[:1], s.bs_shape, s.spacing_wavelengths)
    model = ChannelModel(
        serving=serving.replace(los_gain=num_antennas * serving.los_gain),
        interferers=interferers,
        csi=csi_error(deltas, scatter, outage, num_elements, num_antennas),
        departure=departure / math.sqrt(num_antennas),
        amplitude_scale=scale,
        irs_shape=s.irs_shape,
        rician=_shares(s, 0),
    )
    return with_products(model) if physical else model


def _masked(link: Link, present: AnyArray) -> Link:
    """The link in which the padding neither reflects nor scatters."""
    *stations, _, size = link.los.shape
    profile = Profile(jnp.asarray(present)[None], jnp.ones((*stations, 1, size, 1), present.dtype))
    return link.replace(los=link.los * jnp.broadcast_to(present, link.los.shape), profile=profile)


def _shares(s: Scenario, bs: int) -> Array:
    return jnp.array(rician_shares(jnp.array([s.rician_bs_irs[bs], s.rician_irs_user, 0.0])))


def fading_of(s: Scenario, bs: int) -> Fading:
    """Rician H and hᵣ and Rayleigh h for one BS, in true units."""
    check_matrix_size(math.prod(s.irs_shape), math.prod(s.bs_shape))
    gains = link_gains(s)

    def wave(phasors: Array, amplitude: Array) -> Wave:
        return steady_wave(phasors.astype(complex_dtype()), amplitude)

    arrival = steering_vector(s.arrival_rad[bs], s.irs_shape, s.spacing_wavelengths)
    departure = steering_vector(s.departure_rad[bs], s.bs_shape, s.spacing_wavelengths)
    reflection = steering_vector(s.reflection_rad, s.irs_shape, s.spacing_wavelengths)
    waves = (
        wave(jnp.outer(departure, arrival.conj()), from_db(gains.bs_irs_db[bs] / 2)),
        wave(reflection, from_db(gains.irs_user_db[0] / 2)),
        wave(departure, from_db(gains.direct_db[bs] / 2)),
    )
    return Fading.of(waves, _shares(s, bs))
