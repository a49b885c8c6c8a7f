"""A site's floor plan as a Sionna RT scene, and the survey that its radio maps give."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from irsjax.channels.site.antennas import Antennas
from irsjax.channels.site.direct import user_places
from irsjax.channels.site.layout import wall_ends
from irsjax.channels.site.nodes import BaseStation, Floor, Wall
from irsjax.channels.site.slips import SiteWarning
from irsjax.channels.site.source import Site
from irsjax.channels.site.survey import UNHEARD_DB, Survey
from irsjax.files.paths.sionna import import_sionna
from irsjax.numerics import limits
from irsjax.numerics.checks import check_count, check_number
from irsjax.numerics.progress import progress_bar
from irsjax.surface.arrays import crossings, direction

if TYPE_CHECKING:
    from sionna import rt

CELL_M = 0.5
# The bounces and rays of each try. A corridor round two corners needs the second.
EFFORTS = ((8, 10**6), (16, 4 * 10**6), (32, 16 * 10**6))
# The most that the users' median and 5% level may change between tries. The later try has four
# times the rays, and so about half that error.
SETTLED_DB = 1.0
_FEW_UNHEARD = 0.01
_FAINT_DB = 10  # a level this far below the noise need not settle
_MOST_CELLS = 2**15  # by default
# A wall with no top, ceiling or floor reaches this far beyond the nodes.
_ENDLESS_M = 100.0
# No ray from a BS crosses a level plane through that BS, so a map keeps this far from its height.
_LEAST_DROP_M = 0.25
_MOST_LEVELS = 4
_PATTERN_STEP_DEG = 0.25


def site_scene(site: Site) -> rt.Scene:
    """A Sionna RT scene with one sheet for each of a site's walls, its floor and its ceiling.

    Give it to `trace_paths`, to check a plan with every reflection.
    """
    _check(site)
    return _scene(site, np.zeros(3))


def trace_survey(
    site: Site,
    *,
    cell_m: float | None = None,
    bounces: int | None = None,
    rays: int | None = None,
    progress: bool | None = None,
) -> Survey:
    """Trace every BS's survey over a site's floor plan, with Sionna RT.

    It has each BS's pattern, with vertical polarisation, and no diffraction. By default the bounces
    and the rays grow until the users' levels settle, and a warning says if they do not.

    Args:
        site: its walls need materials. Its surfaces and any survey play no part.
        cell_m: the side of the square that each point is the mean of. By default 0.5 m, or more on
            a plan of over 8,000 m².
        bounces: trace once, with this many reflections and transmissions.
        rays: trace once, with this many from each BS.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    _check(site)
    efforts: Any = EFFORTS
    if bounces is not None or rays is not None:
        bounces = EFFORTS[1][0] if bounces is None else check_count("bounces", bounces, 0, 1000)
        efforts = [
            (bounces, EFFORTS[1][1] if rays is None else check_count("rays", rays, 1, 2**30))
        ]
    users, stations = user_places(site), site.base_stations
    heights = _heights(site, users)
    x, y, cell_m = _grid(site, cell_m, len(heights) * len(stations))
    # Single precision holds a map's coordinates only about a near origin.
    origin = np.array([(x[0] + x[-1]) / 2, (y[0] + y[-1]) / 2, 0])
    scene, size = _scene(site, origin), [cell_m * len(x), cell_m * len(y)]
    centres = np.stack(np.meshgrid(x, y), axis=-1)
    clear = _clear_cells(site, centres, cell_m)
    cells = tuple(np.rint((users[:, i] - a[0]) / cell_m).astype(int) for i, a in ((1, y), (0, x)))
    cells = tuple(x[clear[cells]] for x in cells) if clear[cells].any() else cells

    def maps(station: BaseStation) -> np.ndarray:
        _transmit(scene, station, origin)
        found, change = None, 0.0
        sent_dbm = station.power_dbm + 10 * math.log10(station.size)
        faint = min(site.radio.noise_dbm - _FAINT_DB - sent_dbm, 0)
        for effort in efforts:
            before, found = found, _maps(scene, heights, size, cell_m, *effort)
            advance(1)
            if before is not None:
                old, new = (
                    np.percentile(m[:, cells[0], cells[1]], [5, 50]) for m in (before, found)
                )
                if (change := abs(new.clip(faint) - old.clip(faint)).max()) <= SETTLED_DB:
                    break
        if change > SETTLED_DB:
            warnings.warn(
                f"the survey of base_stations[{stations.index(station)}] has not settled: its "
                f"last try moved the users' levels by {change:.1f} dB; give more rays, or larger "
                "cells",
                SiteWarning,
                stacklevel=3,
            )
        assert found is not None
        unheard = np.mean(found[:, cells[0], cells[1]] <= UNHEARD_DB)
        if unheard > _FEW_UNHEARD and station is stations[0]:
            warnings.warn(
                f"no ray from the serving BS reaches {unheard:.0%} of the users' places. Corners "
                "diffract and rough walls scatter, which is not traced, so measure there",
                SiteWarning,
                stacklevel=3,
            )
        return found[:, clear]

    with progress_bar(progress, None, "radio maps", doing="tracing") as advance:
        gains = np.array(list(map(maps, stations)))
    bs, level, point = np.indices(gains.shape).reshape(3, -1)
    places = centres[clear][point].round(6)
    return Survey(
        x_m=places[:, 0],
        y_m=places[:, 1],
        z_m=heights[level],
        path_gain_db=gains.ravel().round(2),
        bs=bs if len(stations) > 1 else None,
    )


def _check(site: Site) -> None:
    if not isinstance(site, Site):
        raise ValueError(f"tracing needs a Site, got {type(site).__name__}; give a site with walls")
    for index, wall in enumerate(site.walls):
        if wall.material is None:
            raise ValueError(
                f"walls[{index}] has a loss_db, which does not say how it reflects; give it a "
                "material and a thickness_m in place of that"
            )
    if not (site.walls or site.floor or site.ceiling):
        raise ValueError("the site has no walls, floor or ceiling, so there is nothing to trace")
    if site.user_positions is None or any(x.position_m is None for x in site.base_stations):
        raise ValueError("tracing needs the position of every BS, and users or an area")
    low, high = _points(site)[:, 2].min(), _points(site)[:, 2].max()
    if site.floor and low <= 0:
        raise ValueError(f"a BS or a user is at z = {low:g} m, which is not above the floor at 0")
    if site.ceiling and high >= site.ceiling.height_m:
        raise ValueError(f"a BS or a user is at z = {high:g} m, which is not below the ceiling")


def _points(site: Site) -> np.ndarray:
    return np.vstack([user_places(site), *(x.position_m for x in site.base_stations)])


def _bounds(site: Site) -> np.ndarray:
    """The lower left and upper right corners of the whole plan."""
    points = np.vstack([_points(site)[:, :2], *(wall_ends(site) if site.walls else ())])
    return np.stack([points.min(axis=0), points.max(axis=0)])


def _heights(site: Site, users: np.ndarray) -> np.ndarray:
    """The users' mean height, or one for each metre that they span."""
    low, high = users[:, 2].min(), users[:, 2].max()
    count = min(round(high - low) + 1, _MOST_LEVELS) if high - low > 1 else 1
    heights = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
    for own in sorted((x.position_m[2] for x in site.base_stations), reverse=True):
        moved = own + _LEAST_DROP_M * (-1 if own > 2 * _LEAST_DROP_M else 1)
        heights = np.where(abs(heights - own) < _LEAST_DROP_M, moved, heights)
    return np.unique(heights.round(2))


def _grid(site: Site, cell_m: float | None, maps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The cells' centres along x and y, which are whole multiples of their side, and that side."""
    low, high = _bounds(site)
    if cell_m is None:
        most = min(_MOST_CELLS, limits.MAX_SURVEY_POINTS // maps // 2)
        cell_m = CELL_M * math.ceil(math.sqrt((high - low + 1).prod() / most) / CELL_M)
    cell_m = check_number("cell_m", cell_m, 0.01, 1e4)
    first, last = np.floor(low / cell_m), np.ceil(high / cell_m)
    if (count := int((last - first + 1).prod()) * maps) > limits.MAX_SURVEY_POINTS:
        raise ValueError(
            f"cells of {cell_m:g} m make {count:,} points, and the limit is "
            f"{limits.MAX_SURVEY_POINTS:,}; give a larger cell_m"
        )
    x, y = (cell_m * np.arange(a, b + 1) for a, b in zip(first, last, strict=True))
    return x, y, cell_m


def _clear_cells(site: Site, centres: np.ndarray, cell_m: float) -> np.ndarray:
    """Which cells no wall passes through. The others would mix the power on its two sides."""
    clear = np.ones(centres.shape[:2], bool)
    for wall in site.walls:
        for half in 0.499 * cell_m * np.array([[1, 1], [1, -1]]):
            sides = crossings(centres - half, centres + half, wall.from_m, wall.to_m)
            clear &= ~(sides[0] | sides[1])
    if not clear.any():
        raise ValueError(f"a wall crosses every cell of {cell_m:g} m; give a smaller cell_m")
    return clear


def _sheets(site: Site) -> Iterator[tuple[str, Wall | Floor, list]]:
    """Each sheet's name, what it is, and its four corners in order."""
    (left, front), (right, back) = _bounds(site) + np.array([[-1], [1]])
    heights = _points(site)[:, 2]
    bottom = 0.0 if site.floor else heights.min() - _ENDLESS_M
    top = site.ceiling.height_m if site.ceiling else heights.max() + _ENDLESS_M
    for index, wall in enumerate(site.walls):
        own = top if wall.height_m is None else min(wall.height_m, top)
        ends = ((wall.from_m, bottom), (wall.to_m, bottom), (wall.to_m, own), (wall.from_m, own))
        if own > bottom:
            yield f"wall-{index}", wall, [(*end, z) for end, z in ends]
    outline = ((left, front), (right, front), (right, back), (left, back))
    for name, sheet, z in (("floor", site.floor, bottom), ("ceiling", site.ceiling, top)):
        if sheet is not None:
            yield name, sheet, [(*corner, z) for corner in outline]


def _scene(site: Site, origin: np.ndarray) -> rt.Scene:
    rt = import_sionna()
    import mitsuba as mi

    scene, objects = rt.load_scene(), []
    materials: dict[tuple, Any] = {}
    scene.frequency = float(site.frequency_hz)
    for name, sheet, corners in _sheets(site):
        kind = sheet.material, float(sheet.thickness_m)
        if kind not in materials:
            materials[kind] = rt.ITURadioMaterial(f"{kind[0]}-{len(materials)}", *kind)
        mesh = mi.Mesh(name, 4, 2, has_vertex_normals=False, has_vertex_texcoords=False)
        parts = mi.traverse(mesh)
        parts["vertex_positions"] = mi.Float((np.array(corners, float) - origin).ravel())
        parts["faces"] = mi.UInt32([0, 1, 2, 0, 2, 3])
        parts.update()
        objects.append(rt.SceneObject(mesh, name, radio_material=materials[kind]))
    scene.edit(add=objects)
    return scene


def _transmit(scene: rt.Scene, station: BaseStation, origin: np.ndarray) -> None:
    """Make one of a BS's antennas the scene's only transmitter, with irsjax's own pattern."""
    rt = import_sionna()
    import drjit as dr
    import mitsuba as mi

    zenith, azimuth = (np.arange(0, end + 1e-6, _PATTERN_STEP_DEG) for end in (180, 360))
    amplitudes = np.full((len(zenith), len(azimuth)), 10 ** (station.gain_dbi / 20))
    if (antennas := Antennas.of([station])) is not None:
        towards = direction(np.stack(np.meshgrid(azimuth - 180, 90 - zenith), axis=-1))
        own = jax.tree.map(lambda x: x.reshape(1, 1), antennas)
        amplitudes *= np.asarray(jax.jit(Antennas.amplitude)(own, towards))
    table = mi.Float(amplitudes.ravel())

    def vertical(theta: Any, phi: Any) -> Any:
        row, column = (
            mi.UInt(dr.round(dr.rad2deg(x) / _PATTERN_STEP_DEG)) for x in (theta, phi + dr.pi)
        )
        index = dr.minimum(row * len(azimuth) + column, amplitudes.size - 1)
        return mi.Complex2f(dr.gather(mi.Float, table, index), 0)

    pattern = rt.PolarizedAntennaPattern(v_pattern=vertical, polarization="V")
    scene.tx_array = rt.AntennaArray(pattern, mi.Point3f(0))
    for name in list(scene.transmitters):
        scene.remove(name)
    scene.add(rt.Transmitter("bs", position=(station.position_m - origin).tolist()))


def _maps(
    scene: rt.Scene, heights: np.ndarray, size: list[float], cell_m: float, bounces: int, rays: int
) -> np.ndarray:
    """The path gains in dB, (heights, y, x), of cells about the origin."""
    solver = import_sionna().RadioMapSolver()
    options = {"orientation": [0, 0, 0], "samples_per_tx": rays, "max_depth": bounces}
    # Sionna rounds the size up to whole cells.
    options |= {"size": [side - cell_m / 2 for side in size], "cell_size": [cell_m, cell_m]}
    gains = [solver(scene, [0, 0, z], **options).path_gain.numpy()[0] for z in heights.tolist()]
    return 10 * np.log10(np.array(gains, float).clip(10 ** (UNHEARD_DB / 10), 1 - 1e-2))
