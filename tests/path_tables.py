"""Small path tables, and their channels by brute force in NumPy."""

import numpy as np
import scipy.io

from irsjax.channels.paths.table import DIRECT, INCOMING, OUTGOING, Paths, node_names
from irsjax.channels.site.source import Site

LIGHT = 299_792_458.0
FIELDS = {
    "frequency_hz": 28e9,
    "noise_dbm": -100,
    "base_stations": [
        {"position_m": [0, 0, 3], "shape": [1, 3], "power_dbm": 20, "gain_dbi": 2},
        {"position_m": [3, -9, 4], "facing_deg": [60, 5], "shape": [2, 2], "power_dbm": -35},
    ],
    "surfaces": [
        {"position_m": [9, 4, 2], "facing_deg": [-110, -5], "shape": [3, 4]},
        {"position_m": [12, -3, 2], "facing_deg": [170, 0], "shape": [2, 2], "spacing_m": 0.004},
    ],
    "users": [
        {"position_m": [8, 1, 1], "gain_dbi": 3},
        {"position_m": [9, -1, 1.5], "weight": 2},
        {"position_m": [7, 2, 1]},
    ],
}


def angles(vector):
    x, y, z = vector
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def table(fields=FIELDS, floor=True, blockage_db=55):
    """Every link's line of sight, and its image in a floor that loses 6 dB."""
    stations, surfaces, users = (
        [np.array(node["position_m"], float) for node in fields[group]]
        for group in ("base_stations", "surfaces", "users")
    )
    ends = {INCOMING: (stations, surfaces), OUTGOING: (surfaces, users), DIRECT: (stations, users)}
    wavelength, flip, links, values = LIGHT / fields["frequency_hz"], np.array([1, 1, -1]), [], []
    for kind, (starts, stops) in ends.items():
        for i, j in np.ndindex(len(starts), len(stops)):
            for mirror, loss in [(1, 0), (flip, 6)][: 1 + floor]:
                out, back = stops[j] * mirror - starts[i], starts[i] * mirror - stops[j]
                length = np.linalg.norm(out)
                loss_db = loss + blockage_db * (kind == DIRECT and i == 0)
                gain_db = 20 * np.log10(wavelength / (4 * np.pi * length)) - loss_db
                phase = -360 * (length / wavelength % 1)
                links.append((kind, i, j))
                values.append([gain_db, phase, length / LIGHT, *angles(out), *angles(back)])
    return Paths(links, values, len(users))


def site_with(paths=None, **changes):
    return Site(**FIELDS | changes, paths=table() if paths is None else paths)


def _unit(azimuth, elevation):
    a, e = np.radians([azimuth, elevation])
    return np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])


def _response(node, wavelength, length, towards, is_surface):
    normal, right = _unit(*node.facing_deg), _unit(node.facing_deg[0] + 90, 0)
    pitch = node.spacing_m or node.spacing_wavelengths * wavelength
    (rows, columns), (r, c) = node.shape, np.indices(node.shape).reshape(2, -1, 1)
    places = right * (c - (columns - 1) / 2) + np.cross(normal, right) * ((rows - 1) / 2 - r)
    lines = length * _unit(*towards) - pitch * places
    d = np.linalg.norm(lines, axis=1)
    wave = length / d * np.exp(-2j * np.pi * (d - length) / wavelength)
    aperture = np.sqrt(4 * np.pi * pitch**2 * np.maximum(lines @ normal / d, 0)) / wavelength
    return wave * (aperture if is_surface else 10 ** (node.gain_dbi / 20))


def whole_channel(site, bs, user, turns=None):
    """G and h in true units. `turns` (..., rows) multiplies each path by a phasor."""
    paths, wavelength, station = site.paths, LIGHT / site.frequency_hz, site.base_stations[bs]
    turns = np.ones(len(paths)) if turns is None else turns
    bounds = np.cumsum([0, *(surface.size for surface in site.surfaces)])
    size = (*turns.shape[:-1], bounds[-1], station.size)
    h, g, direct = (np.zeros(s, complex) for s in (size, size[:-1], (*size[:-2], size[-1])))
    for (kind, i, j), row, turn in zip(paths.links, paths.values, turns.T, strict=True):
        gain = (10 ** (row[0] / 20) * np.exp(1j * np.radians(row[1])) * turn)[..., None]
        node = site.surfaces[i] if kind == OUTGOING else station
        leaving = gain * _response(node, wavelength, LIGHT * row[2], row[3:5], kind == OUTGOING)
        if kind == INCOMING and i == bs:
            arriving = _response(site.surfaces[j], wavelength, LIGHT * row[2], row[5:], True)
            h[..., bounds[j] : bounds[j + 1], :] += arriving[:, None] * leaving[..., None, :]
        elif kind == OUTGOING and j == user:
            g[..., bounds[i] : bounds[i + 1]] += 1j * leaving
        elif kind == DIRECT and (i, j) == (bs, user):
            direct += leaving
    own = 10 ** (site.user_gains_dbi[user] / 20)
    return own * g[..., None] * h, own * direct


def write_folder(folder, suffix="npz"):
    """`table()` in DeepMIMO's layout. Its transmitters are surface1, bs1, surface0 and bs0."""
    paths, groups = table(), {"bs": "base_stations", "surface": "surfaces", "user": "users"}
    sets = [[("surface", 0), ("surface", 1)], [("user", u) for u in range(3)]]
    names = [node_names(link) for link in paths.links]
    for t, start in enumerate([("surface", 1), ("bs", 1), ("surface", 0), ("bs", 0)]):
        for r, ends in enumerate(sets):
            block = np.full((len(ends), 3, 7), np.nan)
            for i, end in enumerate(ends):
                link = tuple(f"{kind}{number}" for kind, number in (start, end))
                rows = paths.values[[name == link for name in names]]
                block[i, : len(rows)] = rows
            block[..., [4, 6]] = 90 - block[..., [4, 6]]
            keys = ["power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el"]
            arrays = dict(zip(keys, np.moveaxis(block, -1, 0), strict=True))
            for key, nodes in (("tx_pos", [start]), ("rx_pos", ends)):
                arrays[key] = np.array([FIELDS[groups[k]][n]["position_m"] for k, n in nodes])
            for key, array in arrays.items():
                file = folder / f"{key}_t000_tx{t:03}_r{r:03}.{suffix}"
                if suffix == "mat":
                    scipy.io.savemat(file, {key: array})
                else:
                    np.savez(file, **{key: array})
