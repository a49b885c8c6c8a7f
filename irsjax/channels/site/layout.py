"""A site as a few stacked arrays, and the lines of sight between its antennas and elements.

A concrete site is laid out in float64 on the host. So the phase between two centres is right at
any range and in any coordinates, whatever the precision of the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.fading import Wave
from irsjax.channels.site.antennas import Antennas, cosine_power
from irsjax.channels.site.materials import slab_loss_db
from irsjax.channels.site.nodes import BaseStation, Node
from irsjax.numerics.checks import is_traced
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import delayed, from_db, safe_sqrt, scaled
from irsjax.numerics.types import AnyArray, Grid
from irsjax.surface.arrays import (
    SPEED_OF_LIGHT,
    Ray,
    direction,
    dot,
    height_at_wall,
    namespace,
    ray,
    wall_loss_db,
)

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site


class Hop(NamedTuple):
    """Links between centres."""

    vector: Array  # (..., 3), from the array (the surface, if there is one) to the other end
    turns: Array  # the length in wavelengths, less a whole number
    gain_db: Array  # antennas' gains, less walls' losses
    # The patterns at the array and at the other end, where there are any.
    near: Antennas | None = None
    far: Antennas | None = None


class Stations(NamedTuple):
    """Some BSs, padded to one number of antennas."""

    antennas: Array  # (B, M, 3), relative to the centre
    present: Array  # (B, M): 1 for an antenna, and 0 for padding
    snr_db: Array  # (B,): the transmit power over the noise


class Layout(Record):
    """All that a site's model depends on."""

    wavelength: Array
    elements: Array  # (N, 3), relative to their surface's centre
    owner: Array  # (N,): each element's surface
    normals: Array  # (S, 3)
    cell_areas: Array  # (S,)
    serving: Stations
    interferers: Stations
    incoming: Hop  # (B, S)
    outgoing: Hop  # (U, S)
    direct: Hop  # (U, B)
    weights: Array  # (U,)
    exponents: Array  # of H, g and the direct link
    rician: Array  # likewise
    deltas: Array  # (δ₁, δ₂)
    irs_shape: Grid = static()
    white: bool = static()
    faults: Array | None = None  # (N,): what multiplies each element's reflection
    present: Array | None = None  # (N,): 0 for the padding, if there is any
    transmittances: Array | None = None  # (S,), unless no surface lets waves through
    element_exponents: Array | None = None  # (S,), unless all are 1
    fixed_gains: Array | None = None  # (S,): whether an element keeps its gain, and not its area

    def at(self, offset_hz: Array) -> Layout:
        """The same things in the same places, at this far from the carrier."""

        def retuned(hop: Hop) -> Hop:
            more = jnp.sqrt(dot(hop.vector, hop.vector)) * (offset_hz / SPEED_OF_LIGHT)
            return hop._replace(turns=hop.turns + (more - jnp.round(more)))

        stretch, areas = 1 / (1 + self.wavelength * offset_hz / SPEED_OF_LIGHT), self.cell_areas
        if self.fixed_gains is not None:
            areas = jnp.where(self.fixed_gains, areas * stretch**2, areas)
        hops = {name: retuned(getattr(self, name)) for name in ("incoming", "outgoing", "direct")}
        return self.replace(wavelength=self.wavelength * stretch, cell_areas=areas, **hops)


def wall_ends(site: Site) -> tuple[AnyArray, AnyArray]:
    """Each wall's `from_m` and `to_m`, (W, 2), for a site that has any."""
    xp = namespace(site.walls)
    return xp.stack([x.from_m for x in site.walls]), xp.stack([x.to_m for x in site.walls])


def wall_losses_db(site: Site) -> AnyArray:
    """Each wall's loss, (W,), as it is stated or as its material gives it at the carrier."""
    xp, walls = namespace(site.walls, site.frequency_hz), site.walls
    stated = xp.stack([wall.thickness_m if wall.material else wall.loss_db for wall in walls])
    if not (built := np.array([bool(wall.material) for wall in walls])).any():
        return stated
    names, thickness = [wall.material or "wood" for wall in walls], xp.where(built, stated, 0)
    return xp.where(built, slab_loss_db(names, thickness, site.frequency_hz), stated)


def surveyed(site: Site, users: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The survey's path gain from each BS to each place, (U, B), and whether it has one."""
    raster = None if site.survey is None else site.survey.raster
    assert raster is not None
    gains, known = raster.at(users, wall_ends(site) if site.walls else None)
    own = np.arange(len(site.base_stations))[:, None] == np.array(raster.stations)[None]
    return gains[:, own.argmax(axis=1)], known[:, own.argmax(axis=1)] & own.any(axis=1)[None]


def _with_survey(site: Site, direct: Hop, users: AnyArray, user_gains_dbi: AnyArray) -> Hop:
    """The direct links with the survey's power, which has the BS's pattern in it already."""
    xp, (gain_db, known) = namespace(site.frequency_hz), surveyed(site, users)
    spread_db = 5 * site.exponent_direct * xp.log10(dot(direct.vector, direct.vector) + 1e-12)
    gain_db += spread_db + 20 * xp.log10(4 * np.pi / site.wavelength_m) + user_gains_dbi[:, None]
    near = direct.near and direct.near.replace(kind=xp.where(known, -1, direct.near.kind))
    return direct._replace(gain_db=xp.where(known, gain_db, direct.gain_db), near=near)


def centre_links(site: Site, users: AnyArray, user_gains_dbi: AnyArray) -> tuple[Hop, Hop, Hop]:
    """The hops between BSs and surfaces (B, S), users and surfaces (U, S), users and BSs (U, B)."""
    xp = namespace(site.frequency_hz)

    def stacked(nodes: Sequence[Node], name: str) -> AnyArray:
        return xp.stack([getattr(node, name) for node in nodes])

    def hop(ends: AnyArray, arrays: AnyArray, gain_db: AnyArray) -> Hop:
        vector = ends[:, None] - arrays[None]
        turns = xp.sqrt(dot(vector, vector)) / site.wavelength_m
        gain_db = xp.broadcast_to(gain_db, turns.shape)
        if site.walls:
            start, end, loss = (x[None, None] for x in (*wall_ends(site), wall_losses_db(site)))
            line = ends[:, None, None], arrays[None, :, None]
            if any(wall.height_m is not None for wall in site.walls):
                tops = [np.inf if wall.height_m is None else wall.height_m for wall in site.walls]
                below = height_at_wall(*line, start, end) <= xp.stack(tops)[None, None]
                loss = xp.where(below, loss, 0)
            gain_db = gain_db - wall_loss_db(*line, start, end, loss)
        return Hop(xp.asarray(vector), turns - xp.round(turns), gain_db)

    stations, surfaces = (stacked(x, "position_m") for x in (site.base_stations, site.surfaces))
    gains, user_gains = stacked(site.base_stations, "gain_dbi"), user_gains_dbi[:, None]
    return (
        hop(stations, surfaces, gains[:, None]),
        hop(users, surfaces, user_gains),
        hop(users, stations, user_gains + gains[None]),
    )


def stations_of(nodes: Sequence[BaseStation], wavelength: AnyArray, snr_db: Array) -> Stations:
    """These BSs, each with its entry of `snr_db`."""
    xp, sizes = namespace(wavelength), np.array([node.size for node in nodes], int)
    most = sizes.max(initial=1)
    padded = [xp.pad(b.offsets_m(wavelength), ((0, most - b.size), (0, 0))) for b in nodes]
    present = xp.asarray(np.arange(most)[None] < sizes[:, None], snr_db.dtype)
    return Stations(xp.stack(padded) if nodes else xp.zeros((0, 1, 3)), present, snr_db)


def placed_users(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The users' positions (U, 3) and gains (U,), of a site that places them."""
    if (positions := site.user_positions) is None:
        raise ValueError("the site has no users: give users, an area, or paths")
    return positions, site.user_gains_dbi


def user_antennas(site: Site) -> Antennas | None:
    """The patterns of a site's users, or of those that a mounting keeps."""
    found, drift = Antennas.of(site.users), site.drift
    return found if drift is None else jax.tree.map(lambda x: x[drift.picked], found)


def element_exponents(site: Site) -> Array | None:
    """Each surface's q, or None where none is stated."""
    stated = [surface.element_exponent for surface in site.surfaces]
    if all(q is None for q in stated):
        return None
    return namespace(stated).stack([1.0 if q is None else q for q in stated])


def layout_of(site: Site, *others: AnyArray) -> Layout:
    """The layout of a site without paths. `others` are positions and gains in its users' place."""
    if is_traced(site) or site.drift:
        return _traced_layout(site, *others)
    return _layout(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), site), *others)


def _layout(site: Site, *others: AnyArray) -> Layout:
    xp, wavelength, surfaces = namespace(site.frequency_hz), site.wavelength_m, site.surfaces
    users = others or placed_users(site)
    incoming, outgoing, direct = centre_links(site, *users)
    sending, hearing = Antennas.of(site.base_stations), None if others else user_antennas(site)
    fixed = [surface.element_gain_dbi is not None for surface in surfaces]

    def along(antennas: Antennas | None, hop: Hop, axis: int) -> Antennas | None:
        shape = hop.turns.shape
        return jax.tree.map(lambda x: xp.broadcast_to(xp.expand_dims(x, 1 - axis), shape), antennas)

    snr_db = xp.stack([station.power_dbm for station in site.base_stations]) - site.radio.noise_dbm

    def stations(which: slice) -> Stations:
        return stations_of(site.base_stations[which], wavelength, snr_db[which])

    direct = direct._replace(near=along(sending, direct, 1), far=along(hearing, direct, 0))
    through = [surface.transmittance for surface in surfaces]
    opaque = all(share is None for share in through)
    return Layout(
        wavelength=xp.asarray(wavelength),
        elements=xp.concatenate([surface.offsets_m(wavelength) for surface in surfaces]),
        owner=xp.concatenate([xp.full(s.size, i, np.int32) for i, s in enumerate(surfaces)]),
        normals=direction(xp.stack([surface.facing_deg for surface in surfaces])),
        cell_areas=xp.stack([surface.aperture_m2(wavelength) for surface in surfaces]),
        serving=stations(slice(1)),
        interferers=stations(slice(1, None)),
        incoming=incoming._replace(far=along(sending, incoming, 0)),
        outgoing=outgoing._replace(far=along(hearing, outgoing, 0)),
        direct=direct if site.survey is None else _with_survey(site, direct, *users),
        weights=xp.ones(len(users[0])) if others else xp.asarray(site.user_weights),
        exponents=xp.stack([site.exponent_bs_irs, site.exponent_irs_user, site.exponent_direct]),
        rician=xp.stack([site.rician_bs_irs, site.rician_irs_user, site.rician_direct]),
        deltas=xp.stack([site.delta_cascaded, site.delta_direct]),
        irs_shape=site.irs_shape,
        white=site.scattering == "white",
        faults=None if site.drift is None else site.drift.faults,
        present=None if surfaces[0].present is None else xp.hstack([x.present for x in surfaces]),
        element_exponents=element_exponents(site),
        fixed_gains=xp.asarray(fixed) if any(fixed) else None,
        transmittances=None if opaque else xp.stack([0.0 if t is None else t for t in through]),
    )


_traced_layout = jax.jit(_layout)


@jax.custom_jvp
def _falling(distance: Array, exponent: Array) -> Array:
    """d^(−α/2). Free space needs no power, which would be most of a wave's cost."""
    return lax.cond(exponent == 2, lambda: 1 / distance, lambda: distance ** (-exponent / 2))


@_falling.defjvp
def _falling_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (distance, exponent), value = primals, _falling(*primals)
    return value, -value / 2 * (exponent / distance * tangents[0] + jnp.log(distance) * tangents[1])


def _wave(layout: Layout, hop: Hop, line: Ray, aperture: Array, exponent: Array) -> Wave:
    """aperture · gain · d^(−α/2) · exp(−j2πd/λ)."""
    modulus = aperture * from_db(hop.gain_db / 2) * _falling(line.length, exponent)
    for antennas, sign in ((hop.near, 1), (hop.far, -1)):
        modulus = modulus if antennas is None else modulus * antennas.amplitude(sign * line.vector)
    turns = hop.turns + line.extra / layout.wavelength
    return Wave(delayed(turns, modulus), modulus)


def element_amplitude(cosine: Array, exponent: Array | None) -> Array:
    """√(cos^q θ) in front of a surface, where None is q = 1."""
    return safe_sqrt(cosine) if exponent is None else cosine_power(cosine, exponent / 2)


def _at_elements(layout: Layout, hop: Hop, antennas: Array, exponent: Array) -> Wave:
    """t = √(A cos^q θ/(4π d^α))·exp(−j2πd/λ), of shape (M, N), for a hop of shape (S,)."""
    parts = (
        hop,
        layout.normals,
        layout.cell_areas,
        layout.transmittances,
        layout.element_exponents,
    )
    one = len(layout.normals) == 1
    hop, normals, areas, through, q = jax.tree.map(
        lambda x: (x if one else x[layout.owner])[None], parts
    )
    line = ray(hop.vector, antennas[:, None] - layout.elements[None])
    cosine = dot(line.vector, normals) / line.length
    aperture = element_amplitude(cosine, q)
    if through is not None:
        aperture += safe_sqrt(through) * element_amplitude(-cosine, q)
    aperture *= jnp.sqrt(areas / (4 * jnp.pi))
    aperture *= 1 if layout.present is None else layout.present[None]
    return _wave(layout, hop, line, aperture, exponent)


def incoming_wave(layout: Layout, station: Stations, hop: Hop) -> Wave:
    """Hᵀ (M, N) for one BS, times √(P/σ²)."""
    hop = hop._replace(gain_db=hop.gain_db + station.snr_db)
    wave = _at_elements(layout, hop, station.antennas, layout.exponents[0])
    present = station.present[:, None]
    return Wave(scaled(wave.value, present), wave.modulus * present)


def outgoing_wave(layout: Layout, hop: Hop) -> Wave:
    """The row g = j·t (N,) for one user."""
    quarter = hop._replace(turns=hop.turns - 0.25)
    wave = _at_elements(layout, quarter, jnp.zeros((1, 3)), layout.exponents[1])
    if layout.faults is None:
        return Wave(wave.value[0], wave.modulus[0])
    return Wave(wave.value[0] * layout.faults, wave.modulus[0] * layout.faults)


def direct_wave(layout: Layout, station: Stations, hop: Hop) -> Wave:
    """The row λ/(4π d^(α/2))·exp(−j2πd/λ) (M,) from one BS to one user, times √(P/σ²)."""
    line = ray(hop.vector[None], -station.antennas)
    aperture = station.present * layout.wavelength / (4 * jnp.pi)
    hop = hop._replace(gain_db=hop.gain_db + station.snr_db)
    return _wave(layout, hop, line, aperture, layout.exponents[2])
