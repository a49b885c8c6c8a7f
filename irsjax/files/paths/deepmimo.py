"""A DeepMIMO v4 scenario's folder, read without the package."""

import os
import re
from collections.abc import Iterator

import numpy as np

from irsjax.channels.paths.table import ARRIVAL, DEPARTURE, GAIN, PHASE, Origin
from irsjax.files.containers.opening import list_contents, refusing
from irsjax.files.containers.stored import NAMELESS
from irsjax.files.paths.nodes import SAME_POINT_M, Trace, show_point
from irsjax.files.text import Table, naming, read_table, show_path
from irsjax.numerics.checks import check_number

# In the order of a path's values. Powers are in dBW, for 1 W sent unless params.json says more.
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
            "give a path table, a folder of InSite's .paths files, or the folder of one DeepMIMO "
            "v4 scenario or of one of its scenes"
        )
    tracer = _tracer(folder)
    name, frequency = str(tracer.get("raytracer_name")).lower(), tracer.get("frequency")
    frequency = frequency if isinstance(frequency, int | float) and frequency > 0 else None
    # The converter keeps Sionna's passband coefficients.
    origin, from_matlab = Origin(folder, frequency, "sionna" not in name), "matlab" in name
    with naming(folder):
        sent_dbw = check_number("tx_power_dbw", tracer.get("tx_power_dbw", 0), -300, 300)
    transmitters = [endings[key] for key in sorted(endings)]
    sets = sorted({number: end for own in transmitters for number, end in own.items()}.items())
    points = [_positions(folder, "rx_pos", ending) for _, ending in sets]
    points_of = dict(zip(dict(sets), points, strict=True))
    bounds = np.cumsum([0, *map(len, points)])
    receivers = {number: np.arange(*bounds[i : i + 2]) for i, (number, _) in enumerate(sets)}

    def paths_from(transmitter: int, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, ending in transmitters[transmitter].items():
            there = _positions(folder, "rx_pos", ending)
            if there.shape != points_of[number].shape or _apart(there, points_of[number]):
                raise ValueError(
                    f"{show_path(folder)}: rx_pos{ending} and rx_pos{dict(sets)[number]} put one "
                    "set's receivers in different places"
                )
            parts = [_matrix(folder, name, ending) for name in _MATRICES]
            for name, part in zip(_MATRICES, parts, strict=True):
                if part.shape != (len(receivers[number]), *parts[0].shape[-1:]):
                    raise ValueError(
                        f"{show_path(os.path.join(folder, name + ending))} has shape {part.shape}; "
                        f"it must have {len(receivers[number])} receivers by the paths of power"
                    )
            rows = np.flatnonzero(wanted[receivers[number]])
            block = np.stack([part[rows] for part in parts], axis=-1, dtype=np.float64)
            block[..., GAIN] -= sent_dbw
            if from_matlab:  # whose PhaseShift is a lag
                block[..., PHASE] *= -1
            for angles in (DEPARTURE, ARRIVAL):  # its "el" is from the zenith
                block[..., angles.stop - 1] = 90 - block[..., angles.stop - 1]
            yield receivers[number][rows], block

    own = [_transmitter(folder, list(one.values())) for one in transmitters]
    return Trace(np.array(own), np.concatenate(points), paths_from, origin)


def _apart(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((abs(first - second) > SAME_POINT_M).any())


def _transmitter(folder: str, endings: list[str]) -> np.ndarray:
    """Its position, on which the files of all its sets of receivers must agree."""
    first, *others = (_positions(folder, "tx_pos", ending)[0] for ending in endings)
    for ending, point in zip(endings[1:], others, strict=True):
        if _apart(first, point):
            raise ValueError(
                f"{show_path(folder)}: one transmitter is at {show_point(first)} in "
                f"tx_pos{endings[0]}, but at {show_point(point)} in tx_pos{ending}. DeepMIMO's "
                "converter for Sionna writes every BS's BS-to-BS paths over the first one's; "
                "delete the files of that set, *_r000.*, or convert a trace without them"
            )
    return first


def _tracer(folder: str) -> Table:
    """The tracer's settings in params.json, which is one folder up if there are several scenes."""
    places = [os.path.join(folder, *up, "params.json") for up in ((), (os.pardir,))]
    found = next(filter(os.path.isfile, places), None)
    params = {} if found is None else read_table(found, _MAX_PARAMS_BYTES)

    def section(table: Table, key: str) -> Table:
        return table[key] if isinstance(table.get(key), dict) else {}

    sets, tracer = section(params, "txrx_sets"), section(params, "rt_params")
    if "aerial" in str(tracer.get("raytracer_name")).lower():
        raise ValueError(
            f"{show_path(folder)} comes from NVIDIA's Aerial Omniverse Digital Twin, which is not "
            "supported: DeepMIMO's converter gives its angles other meanings, and its receivers "
            "no fixed order; write its paths as a path table"
        )
    for key in sets:
        # A synthetic array counts as one antenna there, and the files hold only its first.
        nodes = section(sets, key)
        raw = section(tracer, "raw_params").get(f"{nodes.get('name')}_num_ant", 1)
        listed = np.size(np.array(nodes.get("ant_rel_positions"), object)) // 3
        counts = (nodes.get("num_ant", 1), raw, listed or 1, 2 if nodes.get("dual_pol") else 1)
        for count in (count for count in counts if count != 1):
            raise ValueError(
                f"{show_path(folder)} was traced with {count!r:.20} antennas in {key!r:.40}; trace "
                "one antenna of one polarization at each node, since the site gives the arrays"
            )
    return tracer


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
