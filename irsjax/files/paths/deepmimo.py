"""A DeepMIMO v4 scenario's folder, read without the package."""

import os
import re
from collections.abc import Iterator

import numpy as np

from irsjax.channels.paths.table import ARRIVAL, DEPARTURE, Origin
from irsjax.files.containers.opening import list_contents, refusing
from irsjax.files.containers.stored import NAMELESS
from irsjax.files.paths.nodes import Trace
from irsjax.files.text import Table, read_table, show_path

# In the order of a path's values. Powers are in dBW for 1 W sent, which makes them gains.
_MATRICES = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
_POWER_FILE = re.compile(r"power(_t(\d+)_tx(\d+)_r(\d+)\.(?:npz|mat|npy))")
_MAX_PARAMS_BYTES = 2**26


def read_trace(folder: str) -> Trace:
    """Transmitters and receivers in the package's own order: set after set."""
    with refusing(folder):
        matches = filter(None, map(_POWER_FILE.fullmatch, sorted(os.listdir(folder))))
    # For each transmitter and each set of receivers, how the names of their files end.
    endings: dict[tuple[int, int], dict[int, str]] = {}
    for match in matches:
        endings.setdefault((int(match[2]), int(match[3])), {})[int(match[4])] = match[1]
    if not endings:
        raise ValueError(
            f"{show_path(folder)} is a folder, but has no file such as power_t000_tx000_r001.npz; "
            "give a path table, or the folder of one DeepMIMO v4 scenario or of one of its scenes"
        )
    origin = _origin(folder)
    transmitters = [endings[key] for key in sorted(endings)]
    sets = sorted({number: end for own in transmitters for number, end in own.items()}.items())
    points = [_positions(folder, "rx_pos", ending) for _, ending in sets]
    bounds = np.cumsum([0, *map(len, points)])
    receivers = {number: np.arange(*bounds[i : i + 2]) for i, (number, _) in enumerate(sets)}

    def paths_from(transmitter: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, ending in transmitters[transmitter].items():
            parts = [_matrix(folder, name, ending) for name in _MATRICES]
            for name, part in zip(_MATRICES, parts, strict=True):
                if part.shape != (len(receivers[number]), *parts[0].shape[-1:]):
                    raise ValueError(
                        f"{show_path(os.path.join(folder, name + ending))} has shape {part.shape}; "
                        f"it must have {len(receivers[number])} receivers by the paths of power"
                    )
            block = np.stack(parts, axis=-1, dtype=np.float64)
            for angles in (DEPARTURE, ARRIVAL):  # its "el" is from the zenith
                block[..., angles.stop - 1] = 90 - block[..., angles.stop - 1]
            yield receivers[number], block

    own = [_positions(folder, "tx_pos", next(iter(one.values())))[0] for one in transmitters]
    return Trace(np.array(own), np.concatenate(points), paths_from, origin)


def _origin(folder: str) -> Origin:
    """What params.json says. A scenario of several scenes may keep it one folder up."""
    places = [os.path.join(folder, *up, "params.json") for up in ((), (os.pardir,))]
    found = next(filter(os.path.isfile, places), None)
    params = {} if found is None else read_table(found, _MAX_PARAMS_BYTES)

    def section(table: Table, key: str) -> Table:
        return table[key] if isinstance(table.get(key), dict) else {}

    sets, tracer = section(params, "txrx_sets"), section(params, "rt_params")
    for key in sets:
        if (count := section(sets, key).get("num_ant", 1)) != 1:
            raise ValueError(
                f"{show_path(folder)} was traced with {count!r:.20} antennas in {key!r:.40}; trace "
                "one antenna at each node, since the site gives the arrays"
            )
    frequency = tracer.get("frequency")
    return Origin(
        folder,
        frequency if isinstance(frequency, int | float) and frequency > 0 else None,
        # The converter keeps Sionna's passband coefficients.
        carrier_phase="sionna" not in str(tracer.get("raytracer_name")).lower(),
    )


def _matrix(folder: str, name: str, ending: str) -> np.ndarray:
    path = os.path.join(folder, name + ending)
    contents = list_contents(path)
    stored = contents.get(name, contents.get(NAMELESS))
    if stored is not None and not isinstance(stored, str):
        with refusing(path):
            matrix = stored.load(())
        if matrix.dtype.kind != "c":
            return matrix
    raise ValueError(f"{show_path(path)} has no array of real numbers named {name}")


def _positions(folder: str, name: str, ending: str) -> np.ndarray:
    points = _matrix(folder, name, ending)
    if points.shape[-1:] != (3,) or not points.size or not np.isfinite(points).all():
        path = os.path.join(folder, name + ending)
        raise ValueError(f"{show_path(path)} must hold finite positions (x, y, z)")
    return points.reshape(-1, 3).astype(np.float64)
