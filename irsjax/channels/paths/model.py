"""From a site with traced paths to its model.

At an array, a path is a spherical wave from the point at its length r along its direction. For an
element at the distance d from that point, and θ off the surface's normal,

    amplitude = gain · √(4πA max(cos θ, 0))/λ · (r/d) · exp(−j2π(d − r)/λ)

At a BS it is the same without the square root. The cascade has the factor j. Antennas' patterns
weight a path by its direction at their node's centre.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import csi_error
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.gaussian import SiteModel
from irsjax.channels.link import Link
from irsjax.channels.model import Model
from irsjax.channels.paths import table
from irsjax.channels.paths.slots import PathModel
from irsjax.channels.site.antennas import Antennas
from irsjax.channels.site.layout import (
    Stations,
    element_amplitude,
    element_exponents,
    stations_of,
    user_antennas,
)
from irsjax.channels.site.model import entry
from irsjax.channels.site.mounting import Drift
from irsjax.channels.site.subbands import Subbands
from irsjax.channels.users import Users
from irsjax.numerics.programs import program
from irsjax.numerics.safe import abs2, delayed, from_db, product, ratio, scaled
from irsjax.numerics.types import AnyArray
from irsjax.surface.arrays import SPEED_OF_LIGHT, Ray, direction, dot, ray

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

# The BS's side of each link, which every user has in common.
_SHARED = (".incoming", ".antennas", ".serving.los", ".interferers.los")
# Rows of the table, the link that each belongs to, and the links' shape.
Rows = tuple[np.ndarray, np.ndarray, tuple[int, ...]]
# Padding comes from this far away, clear of every array.
_FAR_M = 1e3


class Bundle(NamedTuple):
    """The paths of several links, each padded with paths of no gain: (..., paths)."""

    gain: Array  # complex
    departure: Array  # (..., 3): the wave's source, as seen from the centre that the path leaves
    arrival: Array  # the same, from the centre that it reaches
    surface: Array  # the one that it meets


def bundle_rows(site: Site, paths: table.Paths) -> list[Rows]:
    """The rows of each bundle.

    They are the outgoing paths, and then the incoming and direct ones of the serving BS and of the
    interferers. The paths of a node that the site lacks are in none.
    """
    users, count = site.num_users, len(site.base_stations)
    bs, surface, user = map(paths.numbers, ("bs", "surface", "user"))

    def bundle(wanted: np.ndarray, kind: int, link: np.ndarray, *shape: int) -> Rows:
        (rows,) = np.nonzero(wanted & (paths.links[:, 0] == kind) & (surface < len(site.surfaces)))
        return rows, link[rows], shape

    found = [bundle(user >= 0, table.OUTGOING, user, users)]
    for first, size in ((0, 1), (1, count - 1)):
        wanted = (bs >= first) & (bs < first + size)
        found.append(bundle(wanted, table.INCOMING, bs - first, size))
        found.append(bundle(wanted, table.DIRECT, user * size + bs - first, users, size))
    return found


def _bundle(paths: table.Paths, rows: np.ndarray, link: np.ndarray, shape: tuple) -> Bundle:
    order = np.argsort(link, kind="stable")
    rows, link = rows[order], link[order]
    place = np.arange(len(link)) - np.searchsorted(link, link)
    width, values = place.max(initial=0) + 1, paths.values[rows]
    length = SPEED_OF_LIGHT * values[:, table.DELAY, None]

    def padded(part: np.ndarray, filler: float) -> Array:
        whole = np.full((np.prod(shape), width, *part.shape[1:]), filler, part.dtype)
        whole[link, place] = part
        return cast(Array, whole.reshape(*shape, *whole.shape[1:]))

    gain = 10 ** (values[:, table.GAIN] / 20) * np.exp(1j * np.radians(values[:, table.PHASE]))
    ends = (length * direction(values[:, end]) for end in (table.DEPARTURE, table.ARRIVAL))
    surface = paths.numbers("surface")[rows].astype(np.int32)
    return Bundle(
        padded(gain, 0), padded(next(ends), _FAR_M), padded(next(ends), _FAR_M), padded(surface, 0)
    )


def build_model(site: Site, paths: table.Paths, outage: Array) -> AnyModel:
    """One user's model, or several users'. It is pure, and checks nothing."""
    bundles = [_bundle(paths, *rows) for rows in bundle_rows(site, paths)]
    # The table goes in as arrays, so that one program serves every table of its size.
    bare = site.unchecked(vars(site) | {"paths": None, "users": (), "area": None, "walls": ()})
    users = (user_antennas(site), site.user_gains_dbi, site.user_weights)
    return _over_band(bare, bundles, *users, outage, Subbands.of(site))


@program()
def _over_band(
    site: Site,
    bundles: list[Bundle],
    hearing: Antennas | None,
    gains_dbi: Array,
    weights: Array,
    outage: Array,
    cut: Subbands | None,
) -> AnyModel:
    def build(site: Site, bundles: list[Bundle]) -> Model | Users:
        bundles = _drifted(bundles, site.drift, site.wavelength_m) if site.drift else bundles
        weighted = _weighted(bundles, Antennas.of(site.base_stations), hearing)
        return _build(site, weighted, gains_dbi, weights, outage)

    return cut.model(lambda x: build(*_retuned(site, bundles, x))) if cut else build(site, bundles)


def _retuned(site: Site, bundles: list[Bundle], offset_hz: Array) -> tuple[Site, list[Bundle]]:
    """Off the carrier a path turns by −2π·Δf·delay, and its amplitude goes as λ, like Friis's."""
    frequency_hz = site.frequency_hz + offset_hz

    def turned(bundle: Bundle) -> Bundle:
        turns = jnp.sqrt(dot(bundle.departure, bundle.departure)) * (offset_hz / SPEED_OF_LIGHT)
        change = delayed(turns, site.frequency_hz / frequency_hz)
        return bundle._replace(gain=bundle.gain * change)

    arrays = {
        group: tuple(
            x.unchecked(vars(x) | {"spacing_m": x.pitch_m(site.wavelength_m)})
            for x in getattr(site, group)
        )
        for group in ("base_stations", "surfaces")
    }
    moved = site.unchecked(vars(site) | arrays | {"frequency_hz": frequency_hz})
    return moved, list(map(turned, bundles))


def _weighted(
    bundles: list[Bundle], sending: Antennas | None, hearing: Antennas | None
) -> list[Bundle]:
    """The paths through the BSs' and the users' patterns."""

    def through(bundle: Bundle, antennas: Antennas | None, towards: Array, axis: int) -> Bundle:
        if antennas is None:
            return bundle
        shape = np.ones(bundle.gain.ndim, int)
        shape[axis] = len(antennas.kind)
        weights = jax.tree.map(lambda x: x.reshape(shape), antennas).amplitude(towards)
        return bundle._replace(gain=scaled(bundle.gain, weights))

    found = [through(bundles[0], hearing, bundles[0].arrival, 0)]
    for first, which in ((1, slice(1)), (3, slice(1, None))):
        incoming, direct = (
            through(x, entry(sending, which), x.departure, -2) for x in bundles[first : first + 2]
        )
        found += [incoming, through(direct, hearing, direct.arrival, 0)]
    return found


def _drifted(bundles: list[Bundle], drift: Drift, wavelength: AnyArray) -> list[Bundle]:
    """The kept users' paths, as seen from where the nodes really are. The rays do not move."""

    def moved(bundle: Bundle, start: Array, end: Array) -> Bundle:
        leaving, arriving = (
            ray(jnp.asarray(source), -jnp.broadcast_to(shift, source.shape))
            for source, shift in ((bundle.departure, start), (bundle.arrival, end))
        )
        gain = bundle.gain * _spread(leaving, wavelength) * _spread(arriving, wavelength)
        return Bundle(gain, leaving.vector, arriving.vector, bundle.surface)

    def kept(bundle: Bundle) -> Bundle:
        return jax.tree.map(lambda x: jnp.asarray(x)[drift.picked], bundle)

    outgoing = kept(bundles[0])
    found = [moved(outgoing, drift.surfaces[outgoing.surface], drift.users[:, None])]
    for first, stations in ((1, drift.stations[:1, None]), (3, drift.stations[1:, None])):
        incoming = bundles[first]
        found.append(moved(incoming, stations, drift.surfaces[incoming.surface]))
        found.append(moved(kept(bundles[first + 1]), stations, drift.users[:, None, None]))
    return found


def _spread(line: Ray, wavelength: AnyArray) -> Array:
    """(r/d)·exp(−j2π(d − r)/λ)."""
    return delayed(line.extra / wavelength, 1 - line.extra / line.length)


def _spherical(sources: Array, offsets: Array, wavelength: AnyArray) -> tuple[Ray, Array]:
    """The lines from elements (n, 3) to sources (paths, 3), and the wave along each."""
    line = ray(sources[:, None], -offsets[None])
    return line, _spread(line, wavelength)


def _at_elements(site: Site, gain: Array, sources: Array, surface: Array) -> Array:
    """Each path's amplitude on every surface's elements, (paths, N). It meets only its own."""
    wavelength, surfaces = site.wavelength_m, site.surfaces
    owner = np.repeat(np.arange(len(surfaces)), [one.size for one in surfaces])
    offsets = jnp.concatenate([one.offsets_m(wavelength) for one in surfaces])
    normals = direction(jnp.stack([one.facing_deg for one in surfaces]))[surface]
    cells = jnp.stack([one.aperture_m2(wavelength) for one in surfaces]) / wavelength**2
    line, wave = _spherical(sources, offsets, wavelength)
    cosine = dot(line.vector, normals[:, None]) / line.length
    q = jax.tree.map(lambda q: jnp.asarray(q)[surface][:, None], element_exponents(site))
    aperture = jnp.sqrt(4 * jnp.pi * cells[surface][:, None]) * element_amplitude(cosine, q)
    return gain[:, None] * scaled(wave, jnp.where(surface[:, None] == owner[None], aperture, 0))


def _stations(site: Site, which: slice) -> Stations:
    nodes = site.base_stations[which]
    snr_db = jnp.array([node.power_dbm + node.gain_dbi for node in nodes]) - site.radio.noise_dbm
    return stations_of(nodes, site.wavelength_m, snr_db)


def _waves(site: Site, station: Stations, incoming: Bundle, direct: Bundle) -> tuple[Array, ...]:
    """One BS's paths: at the elements (P, N), at its antennas (P, M), and direct (D, M)."""

    def at_antennas(bundle: Bundle) -> Array:
        wave = _spherical(bundle.departure, station.antennas, site.wavelength_m)[1]
        return scaled(wave, station.present[None])

    scale = from_db(station.snr_db / 2)
    gain = scaled(incoming.gain, scale)
    return (
        _at_elements(site, gain, incoming.arrival, incoming.surface),
        at_antennas(incoming),
        scaled(direct.gain, scale)[:, None] * at_antennas(direct),
    )


def _random_link(count: Array, elements: Array, antennas: Array, direct: Array) -> Link:
    """The paths' powers add, here averaged over the BS's `count` antennas."""
    los = scaled(elements, jnp.sqrt(abs2(antennas).sum(axis=1, keepdims=True) / count))
    return Link(los, None, jnp.ones_like(count), jnp.zeros_like(count), abs2(direct).sum() / count)


def _traced_link(count: Array, elements: Array, antennas: Array, direct: Array) -> Link:
    """The paths' amplitudes add, to Hᵀ and the direct row."""
    los, zero = product("pm,pn->mn", antennas, elements), jnp.zeros_like(count)
    return Link(los, direct.sum(axis=0), 1 / count, zero, zero)


def _build(
    site: Site, bundles: list[Bundle], gains_dbi: Array, weights: Array, outage: Array
) -> Model | Users:
    outgoing, incoming, direct, other_incoming, other_direct = bundles
    serving, others = _stations(site, slice(1)), _stations(site, slice(1, None))
    random = site.path_phases == "random"
    link_of = _random_link if random else _traced_link
    size = (sum(one.size for one in site.surfaces), site.base_stations[0].size)
    common: dict[str, Any] = {
        "amplitude_scale": from_db((site.base_stations[0].power_dbm - site.radio.noise_dbm) / 2),
        "irs_shape": site.irs_shape,
    }

    def model_of(own: tuple[Bundle, Bundle, Bundle, Array]) -> Model:
        outgoing, direct, other_direct = (
            bundle._replace(gain=scaled(bundle.gain, from_db(own[3] / 2))) for bundle in own[:3]
        )
        g = _at_elements(site, 1j * outgoing.gain, outgoing.departure, outgoing.surface)
        if site.drift and site.drift.faults is not None:
            g *= site.drift.faults[None]
        g = g if random else g.sum(axis=0, keepdims=True)
        leaked = jax.vmap(functools.partial(_waves, site))(others, other_incoming, other_direct)
        interferers = jax.vmap(link_of)(others.present.sum(axis=1), *leaked).replace(outgoing=g)
        waves = _waves(site, *entry((serving, incoming, direct), 0))
        count = serving.present.sum()
        link = link_of(count, *waves)
        # The variance of an entry of G and of h, which one fixed channel does not have.
        cascaded = (abs2(link.los).sum(axis=0) * abs2(g).sum(axis=0)).mean() if random else 0.0
        scatter = jnp.stack([cascaded, link.direct_scatter])
        deltas = jnp.stack([site.delta_cascaded, site.delta_direct])
        csi = csi_error(deltas, scatter, outage, *size)
        if not random:
            link = link.replace(los_gain=jnp.ones_like(count), outgoing=g)
            return SiteModel(interferers, csi, serving=link, departure=None, **common)
        antennas = waves[1]
        antennas = scaled(antennas, ratio(1.0, jnp.sqrt(abs2(antennas).mean(1, keepdims=True))))
        return PathModel(
            interferers, csi, incoming=link.los, antennas=antennas, direct=waves[2], **common
        )

    each = (outgoing, direct, other_direct, gains_dbi)
    if len(weights) == 1:
        return model_of(entry(each, 0))
    return Users.build(model_of, each, weights, _SHARED)
