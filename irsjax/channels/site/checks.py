"""Rules between a site's entries. Each message names the entry at fault."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from irsjax.channels.fields import MIN_DISTANCE_M
from irsjax.channels.paths.table import Paths
from irsjax.channels.scenario.source import LEAST_ONWARD_DB, too_strong
from irsjax.channels.site.direct import check_reach
from irsjax.channels.site.layout import Hop, centre_links, placed_users
from irsjax.channels.site.materials import check_span
from irsjax.numerics import limits
from irsjax.numerics.checks import is_traced, show
from irsjax.numerics.types import AnyArray, Usual
from irsjax.surface.arrays import dot, frame
from irsjax.surface.cell import Cell
from irsjax.surface.regions import encloses

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

_MOST = {
    "base_stations": limits.MAX_INTERFERERS + 1,
    "surfaces": limits.MAX_SURFACES,
    "users": limits.MAX_USERS,
    "walls": limits.MAX_WALLS,
    "mounts": limits.MAX_SURFACES,
}


def check_frequency(value: object) -> None:
    """Refuse a frequency that is surely not in hertz, and guess its unit."""
    number = (
        value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value
    )
    if isinstance(number, int | float) and not isinstance(number, bool) and 0 < number < 1e6:
        # No carrier in use is above 400 GHz, so a larger number is in MHz.
        unit, power = ("GHz", 9) if number < 400 else ("MHz", 6)
        raise ValueError(
            f"frequency_hz = {number:g} is surely not in hertz; "
            f'write "{number:g} {unit}" in a file, or {number:g}e{power}'
        )


def listed(name: str, nodes: object) -> Sequence[Any]:
    """A list of nodes, of a length that is allowed."""
    nodes = () if nodes is None else nodes
    if not isinstance(nodes, list | tuple):
        raise ValueError(f"{name} must be a list (in TOML, write [[{name}]]), got {show(nodes)}")
    if len(nodes) > _MOST[name]:
        raise ValueError(f"{name} lists {len(nodes):,}; the limit is {_MOST[name]:,}")
    if not nodes and name in ("base_stations", "surfaces"):
        raise ValueError(f"{name} must list at least one")
    return nodes


def check_radio(site: Site) -> None:
    """Refuse a noise that is stated twice or not at all, and a band that cannot be."""
    if (site.noise_dbm is None) == (site.noise_figure_db is None):
        raise ValueError(
            "noise_dbm is missing; give it, or noise_figure_db and bandwidth_hz"
            if site.noise_dbm is None
            else "noise_dbm and noise_figure_db are both given; keep one"
        )
    if site.bandwidth_hz is None:
        for name in ("noise_figure_db", "max_bits_per_hz", "overhead", "subbands"):
            if getattr(site, name) is not None:
                raise ValueError(f"{name} needs bandwidth_hz")
    elif not is_traced(ends := (site.bandwidth_hz, site.frequency_hz)) and ends[0] >= 2 * ends[1]:
        raise ValueError(
            f"bandwidth_hz = {ends[0]:g} about a carrier of {ends[1]:g} Hz reaches 0 Hz; "
            "it must be under twice frequency_hz"
        )


def checked_cell(site: Site) -> Cell:
    """The site's cell, from one or from its table, once it is known to span the band."""
    cell: Any = site.cell
    names = {field.name for field in dataclasses.fields(Cell)}
    if isinstance(cell, Mapping) and cell.keys() | {"carrier_hz"} == names:
        cell = Cell(**cell)
    if not isinstance(cell, Cell):
        raise ValueError(f"cell must be a Cell, as read_cell gives, got {show(cell)}")
    if not is_traced((site.frequency_hz, site.bandwidth_hz)):
        half = 0 if site.bandwidth_hz is None else site.bandwidth_hz / 2
        low, high = float(site.frequency_hz - half), float(site.frequency_hz + half)
        cell.check_span(low, high)
        carrier = cell.carrier_hz or low
        cell = cell.cropped(min(low, carrier), max(high, carrier))
    if cell.carrier_hz is None:
        cell = dataclasses.replace(cell, carrier_hz=float(site.frequency_hz))
    return cell


def check_site(site: Site) -> None:
    """Refuse a site whose entries are each sound, but do not fit together.

    One with no users at all may still be given `paths`, so only its model is refused.
    """
    if site.users and site.area:
        raise ValueError("users and area are both given; keep one")
    power_dbm = site.base_stations[0].power_dbm
    if not is_traced(power_dbm) and np.isneginf(power_dbm):
        raise ValueError("base_stations[0].power_dbm must be finite, since that BS serves")
    for label, surface in _placed(site, ("surfaces",)):
        if surface.facing_deg is None and not site.unplaced:
            raise ValueError(f"{label}.facing_deg is missing; only mounts make it optional")
    if site.paths is not None:
        _check_paths(site)
    _check_materials(site)
    _check_size(site)
    if site.users and not is_traced(site.users) and not site.user_weights.any():
        raise ValueError("users[0].weight: the weights must not all be 0")
    if site.paths is None and site.num_users:
        for label, node in _placed(site, ("base_stations", "surfaces", "users")):
            if node.position_m is None and not (site.mounts and label.startswith("surfaces")):
                raise ValueError(f"{label}.position_m is missing; only paths make it optional")
        if site.survey is not None and not is_traced(site):
            check_reach(site)
        if not (is_traced(site) or site.unplaced):
            _check_area(site)
            _check_gaps(site)
            _check_snr(site)


def traced_rules(site: Site) -> Iterator[AnyArray]:
    """Whether a traced site keeps the rules on its band, its cell, its power and its weights."""
    half = 0 if site.bandwidth_hz is None else site.bandwidth_hz / 2
    yield site.frequency_hz > half
    if site.cell is not None:
        first, last = np.asarray(site.cell.frequency_hz)[[0, -1]]
        # This leaves room for float32's rounding.
        yield site.frequency_hz - half >= first * (1 - 1e-6)
        yield site.frequency_hz + half <= last * (1 + 1e-6)
    yield site.base_stations[0].power_dbm > -np.inf
    if site.users:
        yield site.user_weights.max() > 0


def affords_products(site: Site) -> bool:
    """Whether the physical channel is small enough to be the default. If not, it says so."""
    size = site.base_stations[0].size * math.prod(site.irs_shape)
    if size > limits.MAX_PHYSICAL_ENTRIES:
        warnings.warn(
            f"the serving BS's antennas × elements come to {size:,}, so the figures are of the "
            "Gaussian model, which has the same mean powers; the channel 'physical' would take "
            f"about {size * 250e-9:.0f} GB",
            stacklevel=2,
        )
    return size <= limits.MAX_PHYSICAL_ENTRIES


def _placed(site: Site, groups: Sequence[str]) -> Iterator[tuple[str, Any]]:
    for group in groups:
        for index, node in enumerate(getattr(site, group)):
            yield f"{group}[{index}]", node


def _check_materials(site: Site) -> None:
    sheets = (*_placed(site, ("walls",)), ("floor", site.floor), ("ceiling", site.ceiling))
    for label, sheet in () if is_traced(site.frequency_hz) else sheets:
        if sheet is not None and sheet.material is not None:
            check_span(label, sheet.material, float(site.frequency_hz))


def _check_paths(site: Site) -> None:
    if not isinstance(site.paths, Paths):
        raise ValueError(
            f"paths must be a table from read_paths (load_site reads it), got {show(site.paths)}"
        )
    if site.gridless:
        raise ValueError("area.points is missing: traced paths exist only at the traced points")
    placed = site.area.count if site.area else len(site.users)
    if 0 < placed < site.paths.num_users:
        raise ValueError(
            f"{'area.points gives' if site.area else 'users lists'} {placed:,} users, "
            f"but paths has {site.num_users:,}"
        )


def _antennas(site: Site) -> int:
    """Those of all BSs. Interferers are padded to the largest of them."""
    serving, *others = (station.size for station in site.base_stations)
    return serving + len(others) * max(others, default=0)


def mounting_entries(site: Site) -> int:
    """Roughly the numbers on the BSs' side of the links, which each mounting has anew."""
    elements = math.prod(site.irs_shape)
    correlated = len(site.base_stations) * elements * (site.scattering == "isotropic")
    return elements * max(_antennas(site), correlated) * (site.subbands or 1)


def check_sampled_size(site: Site) -> None:
    """Refuse a site whose conditions could not be drawn in 4 GB."""
    if site.paths is None and (size := mounting_entries(site)) > limits.MAX_SAMPLED_ENTRIES:
        what = "elements × antennas of all BSs"
        what += " (or × elements and BSs, with isotropic scatter)" * (site.scattering != "white")
        raise ValueError(
            f"{what}{' × subbands' * bool(site.subbands)} come to {size:,}; with an area or a "
            f"tolerance the limit is {limits.MAX_SAMPLED_ENTRIES:,}. Use smaller arrays, or list "
            "the users and give no tolerance"
        )


def _check_size(site: Site) -> None:
    elements, stations = math.prod(site.irs_shape), site.base_stations
    antennas, users = _antennas(site), "area.points" if site.area else "users"
    sizes = [("surfaces: their elements", elements, limits.MAX_ELEMENTS)]
    if site.paths is None:
        links = site.num_users * (len(stations) + len(site.surfaces))
        sizes += [
            (f"{users}: users × elements", site.num_users * elements, limits.MAX_USER_ENTRIES),
            (f"{users}: users × antennas", site.num_users * antennas, limits.MAX_USER_ENTRIES),
            ("base_stations: antennas × elements", antennas * elements, limits.MAX_MATRIX_ENTRIES),
            ("walls: walls × links", len(site.walls) * links, limits.MAX_USER_ENTRIES),
        ]
    if site.paths is None and site.scattering == "isotropic":
        most = limits.MAX_ISOTROPIC_ELEMENTS
        sizes += [
            ("scattering: with isotropic scatter, the elements", elements, most),
            (
                "scattering: with isotropic scatter, BSs × elements²",
                len(stations) * elements**2,
                2 * most**2,
            ),
        ]
    if (parts := site.subbands or 1) > 1 and not isinstance(parts, Usual):
        sizes += [
            (f"{what}, times subbands,", size * parts, most)
            for what, size, most in sizes
            if "×" in what and "walls" not in what
        ]
    for what, size, most in sizes:
        if size > most:
            raise ValueError(f"{what} come to {size:,}; the limit is {most:,}")


def _check_area(site: Site) -> None:
    """A user could stand on top of an array that is inside an area without a grid."""
    if site.area is None or site.area.points is not None:
        return
    for label, array in _placed(site, ("base_stations", "surfaces")):
        *floor, height = array.position_m
        level = site.area.z_m.min() - MIN_DISTANCE_M < height < site.area.z_m.max() + MIN_DISTANCE_M
        if level and encloses(site.area.outline_m(), np.array(floor)):
            raise ValueError(
                f"area: {label} is inside it; keep the area above or below that, or outline it "
                "with polygon_m"
            )


def _check_gaps(site: Site) -> None:
    """No node's centre may be on another's centre, or on one of its elements."""
    labels, arrays = zip(*_placed(site, ("base_stations", "surfaces")), strict=True)
    points = np.vstack([*(array.position_m for array in arrays), placed_users(site)[0]])
    for index, array in enumerate(arrays):
        towards, pitch = points - array.position_m, array.pitch_m(site.wavelength_m)
        squared = dot(towards, towards)
        squared[index] = np.inf
        if squared.min() > (np.hypot(*(pitch * array.shape)) + MIN_DISTANCE_M) ** 2:
            continue
        normal, right, up = frame(array.facing_deg)
        nearest = dot(towards, normal) ** 2
        for axis, step, count in zip((up, right), pitch, array.shape, strict=True):
            place = dot(towards, axis) / step + (count - 1) / 2
            nearest += ((place - np.clip(place.round(), 0, count - 1)) * step) ** 2
        nearest[index] = np.inf
        other = int(np.minimum(squared, nearest).argmin())
        if min(squared[other], nearest[other]) < MIN_DISTANCE_M**2 * (1 - 1e-9):
            pair = sorted((index, other))
            user = pair[1] - len(arrays)
            if user < 0:
                who = f"{labels[pair[1]]}.position_m"
            else:
                point = show(points[other].round(3))
                who = f"area: its point {point}" if site.area else f"users[{user}].position_m"
            raise ValueError(
                f"{who} is on top of {labels[pair[0]]}; keep them {MIN_DISTANCE_M} m apart"
            )


def _check_snr(site: Site) -> None:
    """An estimate from the centres, with every surface focused and seen head on."""
    wavelength, stations = site.wavelength_m, site.base_stations

    def gain_db(link: Hop, exponent: AnyArray) -> AnyArray:
        return link.gain_db - 5 * exponent * np.log10(dot(link.vector, link.vector))

    incoming, outgoing, direct = centre_links(site, *placed_users(site))
    cell_db = 10 * np.log10([s.aperture_m2(wavelength) / (4 * np.pi) for s in site.surfaces])
    onward_db = gain_db(outgoing, site.exponent_irs_user).max(axis=0) + cell_db
    onward_db += 20 * np.log10([surface.size for surface in site.surfaces])
    cascade_db = (
        gain_db(incoming, site.exponent_bs_irs) + cell_db + np.maximum(onward_db, LEAST_ONWARD_DB)
    )
    direct_db = gain_db(direct, site.exponent_direct) + 20 * np.log10(wavelength / (4 * np.pi))
    peak_db = np.maximum(cascade_db.max(axis=1), direct_db.max(axis=0))
    peak_db += [b.power_dbm + 10 * math.log10(b.size) - site.radio.noise_dbm for b in stations]
    if peak_db.max() > limits.MAX_SNR_DB:
        raise ValueError(f"base_stations[{peak_db.argmax()}].{too_strong(peak_db.max())}")
