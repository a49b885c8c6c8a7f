"""From a site's layout to its model.

a, b and c are the line-of-sight shares of H, of g and of the direct link. The mean cascade is
√(ab) diag(g) H. Averaged over the antennas, its scatter has the covariance

    C = a (HHᴴ/M) ∘ Σ_g + Σ_H ∘ (b ggᴴ + Σ_g)
    Σ_H = (1−a) (|H||H|ᵀ/M) ∘ R,   Σ_g = (1−b) |g||g|ᵀ ∘ R
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import csi_error
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.fading import Fading, PhysicalModel, Wave
from irsjax.channels.gaussian import ChannelModel, SiteModel
from irsjax.channels.link import Link, Profile
from irsjax.channels.matrices import Links
from irsjax.channels.site.layout import (
    Hop,
    Layout,
    Stations,
    direct_wave,
    incoming_wave,
    outgoing_wave,
)
from irsjax.channels.site.subbands import Subbands
from irsjax.channels.users import Users
from irsjax.numerics import draws
from irsjax.numerics.programs import program
from irsjax.numerics.safe import from_db, product, safe_sqrt, scaled
from irsjax.surface.arrays import sinc_correlation
from irsjax.surface.geometry import rician_shares

# The BS's side of each link, which every user has in common.
_SHARED = (
    *(f".{link}.{x}" for link in ("serving", "interferers") for x in ("los", "profile.kernels")),
    *(f".fading.{x}" for x in ("incoming", "correlation", "root")),
)
Tree = TypeVar("Tree")


def entry(tree: Tree, index: int | slice) -> Tree:
    """Every array of a pytree, indexed along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _correlation(layout: Layout) -> Array | None:
    """R, or None for the identity. Different surfaces scatter independently."""
    if layout.white:
        return None
    within = sinc_correlation(layout.elements / layout.wavelength)
    return jnp.where(layout.owner[:, None] == layout.owner[None], within, 0)


def _kernels(layout: Layout, h: Wave, antennas: Array, correlation: Array | None) -> Array:
    """The BS's side of C, to go with |g| if the scatter is white, and else with |g| and g."""
    (a, b, _), (not_a, not_b, _) = rician_shares(layout.rician)
    if correlation is None:
        return ((not_a + a * not_b) / antennas * (h.modulus**2).sum(axis=0))[None, :, None]
    mean = scaled(product("an,am->nm", h.value, h.value.conj()), a)
    spread = not_a * product("an,am->nm", h.modulus, h.modulus) * correlation
    return scaled(jnp.stack([scaled(mean + spread, not_b * correlation), b * spread]), 1 / antennas)


def _waves(layout: Layout, station: Stations, incoming: Hop, direct: Hop) -> tuple[Wave, Wave]:
    """One BS's lines of sight to the elements, and to one user."""
    return incoming_wave(layout, station, incoming), direct_wave(layout, station, direct)


def _link(layout: Layout, station: Stations, h: Wave, row: Wave, correlation: Array | None) -> Link:
    """One BS's link to one user, averaged over its antennas, without the user's side g."""
    (a, b, c), (_, _, not_c) = rician_shares(layout.rician)
    antennas = station.present.sum()
    return Link(
        los=scaled(h.value, safe_sqrt(a * b)),
        offset=scaled(row.value, safe_sqrt(c)),
        los_gain=1 / antennas,
        cascaded_scatter=jnp.ones_like(antennas),
        direct_scatter=not_c * (row.modulus**2).sum() / antennas,
        profile=Profile(None, _kernels(layout, h, antennas, correlation)),  # type: ignore[arg-type]
    )


def _fading(layout: Layout, h: Wave, g: Wave, row: Wave) -> Fading:
    return Fading.of((h, g, row), jnp.array(rician_shares(layout.rician)), _correlation(layout))


@program("physical")
def build_model(
    layout: Layout, outage: Array, physical: bool, cut: Subbands | None = None
) -> AnyModel:
    """One user's model, or several users'. C itself is the profile, so σ² is 1 and n is vᴴCv."""
    if cut is not None:
        return cut.model(lambda offset_hz: _at_carrier(layout.at(offset_hz), outage, physical))
    return _at_carrier(layout, outage, physical)


def _at_carrier(layout: Layout, outage: Array, physical: bool) -> ChannelModel | Users:
    correlation, station = _correlation(layout), entry(layout.serving, 0)
    elements = len(layout.owner) if layout.present is None else layout.present.sum()

    def model_of(own: tuple[Hop, Hop]) -> ChannelModel:
        g, direct = outgoing_wave(layout, own[0]), own[1]
        hops = layout.incoming, direct
        factors = g.modulus[None] if layout.white else jnp.stack([g.modulus, g.value])

        def to_user(link: Any) -> Link:
            profile = link.profile.replace(factors=factors)
            return link.replace(outgoing=g.value[None], profile=profile)

        def interferer(station: Stations, *hops: Hop) -> Link:
            return _link(layout, station, *_waves(layout, station, *hops), correlation)

        h, row = _waves(layout, station, *entry(hops, 0))
        serving = to_user(_link(layout, station, h, row, correlation))
        interferers = jax.vmap(interferer)(layout.interferers, *entry(hops, slice(1, None)))
        scatter = jnp.stack([serving.cascaded_scatter, serving.direct_scatter])
        model = SiteModel(
            serving=serving.replace(los_gain=jnp.ones_like(serving.los_gain)),
            interferers=to_user(interferers),
            csi=csi_error(layout.deltas, scatter, outage, elements, len(serving.los)),
            departure=None,
            amplitude_scale=from_db(station.snr_db / 2),
            irs_shape=layout.irs_shape,
        )
        if not physical:
            return model
        return PhysicalModel(**vars(model), fading=_fading(layout, h, g, row))

    hops = (layout.outgoing, layout.direct)
    if len(layout.weights) == 1:
        return model_of(entry(hops, 0))
    return Users.build(model_of, hops, layout.weights, _SHARED)


@functools.partial(jax.jit, static_argnames=("bs", "antennas"))
def site_links(key: Array, layout: Layout, bs: int, antennas: int) -> Links:
    """One draw of a BS's Rician links, in true units. Every BS has the same g."""
    station = entry(layout.interferers, bs - 1) if bs else entry(layout.serving, 0)
    station = Stations(station.antennas[:antennas], station.present[:antennas], jnp.zeros(()))

    def links(outgoing: Hop, direct: Hop, own: Array) -> Links:
        h, row = _waves(layout, station, *entry((layout.incoming, direct), bs))
        return _fading(layout, h, outgoing_wave(layout, outgoing), row).links(key, own, bs)

    keys = draws.subkey(key, np.arange(len(layout.weights)))
    drawn = jax.vmap(links, out_axes=Links(None, 0, 0))(layout.outgoing, layout.direct, keys)  # type: ignore[arg-type]
    return drawn if len(keys) > 1 else Links(drawn.bs_irs, drawn.irs_user[0], drawn.direct[0])
