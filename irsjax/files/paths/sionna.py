"""Sionna RT: what its path solver returns, and running it on a site's nodes."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from irsjax.channels.paths.table import GAIN, Origin
from irsjax.files.paths.nodes import Trace

if TYPE_CHECKING:
    from sionna import rt


def import_sionna() -> Any:
    """The module `sionna.rt`, or an error that says how to get it."""
    try:
        from sionna import rt
    except ImportError as error:
        raise ValueError(
            "tracing needs Sionna RT, which irsjax's extra `sionna` installs: run "
            f'pip install ".[sionna]" in a clone, or pip install sionna-rt ({error})'
        ) from error
    return rt


def join_runs(runs: Sequence[rt.Paths]) -> Trace:
    """The solver's results as one trace. A node is known in each run by its position."""
    if len(runs) == 1 and isinstance(runs[0], list | tuple):
        runs = runs[0]
    if not runs or not all(hasattr(run, "cir") for run in runs):
        got = ", ".join(type(run).__name__ for run in runs) or "nothing"
        raise ValueError(f"give one or more results of sionna.rt.PathSolver, got {got}")
    transmitters: dict[tuple, int] = {}
    receivers: dict[tuple, int] = {}
    blocks: dict[int, list[tuple[np.ndarray, np.ndarray]]] = collections.defaultdict(list)
    for run in runs:
        values = _values(run)
        targets = _number(run.targets.numpy(), receivers)
        for column, source in enumerate(_number(run.sources.numpy(), transmitters)):
            # A link that was traced twice counts once.
            new = ~np.isin(targets, np.concatenate([[], *(done for done, _ in blocks[source])]))
            blocks[source].append((targets[new], values[new, column]))
    # Sionna has no public name for it, and it serves only a check.
    traced = {float(run._frequency[0]) for run in runs if hasattr(run, "_frequency")}
    if len(traced) > 1:
        raise ValueError(f"the runs were traced at different frequencies: {sorted(traced)} Hz")
    points = (np.array([key[:3] for key in nodes]) for nodes in (transmitters, receivers))
    origin = Origin(frequency_hz=min(traced, default=None))
    return Trace(next(points), next(points), lambda source, _: blocks[source], origin)


def _number(points: np.ndarray, known: dict[tuple, int]) -> np.ndarray:
    """Each point's number among all the runs'. Two at one place in one run stay apart."""
    seen: collections.Counter = collections.Counter()
    numbers = []
    for point in map(tuple, points.T.tolist()):
        seen[point] += 1
        numbers.append(known.setdefault((*point, seen[point]), len(known)))
    return np.array(numbers)


def _values(run: rt.Paths) -> np.ndarray:
    """(receivers, transmitters, paths, 7)."""
    if run.tx_array.num_ant != 1 or run.rx_array.num_ant != 1:
        raise ValueError(
            f"the scene's tx_array has {run.tx_array.num_ant} antennas and its rx_array "
            f"{run.rx_array.num_ant}; trace with one of one polarization, since the site gives "
            "the arrays"
        )
    shape = (run.num_rx, run.num_tx, run.tau.shape[-1])
    if not shape[-1]:
        return np.zeros((*shape, 7))
    gain, delay = (x.reshape(shape) for x in run.cir(normalize_delays=False, out_type="numpy"))
    gain = gain.astype(np.complex128)
    azimuth_t, zenith_t, azimuth_r, zenith_r = (
        np.degrees(angle.numpy().reshape(shape).astype(np.float64))
        for angle in (run.phi_t, run.theta_t, run.phi_r, run.theta_r)
    )
    with np.errstate(divide="ignore"):
        polar = [20 * np.log10(abs(gain)), np.angle(gain, deg=True)]
    values = np.stack([*polar, delay, azimuth_t, 90 - zenith_t, azimuth_r, 90 - zenith_r], axis=-1)
    values[~run.valid.numpy().reshape(shape), GAIN] = np.nan
    return values


def run_solver(
    scene: rt.Scene,
    frequency_hz: float,
    runs: Sequence[tuple[np.ndarray, np.ndarray]],
    polarization: str,
    options: dict[str, object],
) -> list[rt.Paths]:
    """Trace from each run's first points to its second, between single isotropic antennas."""
    rt = import_sionna()
    if not isinstance(scene, rt.Scene):
        raise ValueError(f"scene must come from sionna.rt.load_scene, got {type(scene).__name__}")
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization=polarization)
    solver, results = rt.PathSolver(deterministic=True), []
    # Afterwards the scene has its own devices, arrays, frequency and materials again.
    devices = [*scene.transmitters.values(), *scene.receivers.values()]
    arrays, frequency = (scene.tx_array, scene.rx_array), scene.frequency
    retuned = np.float32(frequency[0]) != np.float32(frequency_hz)
    materials = [
        (material, name, getattr(material, name))
        for material in scene.radio_materials.values()
        for name in ("relative_permittivity", "conductivity")
        if retuned and hasattr(material, name)
    ]
    try:
        if retuned:
            # Setting a frequency resets every material that has a law. The values that this
            # changes even at the scene's own frequency are those that were set by hand.
            scene.frequency = frequency
            own = [entry for entry in materials if getattr(*entry[:2])[0] != entry[2][0]]
            scene.frequency = frequency_hz
            for entry in own:
                setattr(*entry)
        scene.tx_array = scene.rx_array = antenna
        for sources, targets in runs:
            _clear(scene)
            for kind, points in ((rt.Transmitter, sources), (rt.Receiver, targets)):
                for number, point in enumerate(points.tolist()):
                    scene.add(kind(f"irsjax-{kind.__name__}-{number}", position=point))
            results.append(solver(scene, **options))
    finally:
        _clear(scene)
        for device in devices:
            scene.add(device)
        # The public setters refuse None, which is what a new scene has.
        scene._tx_array, scene._rx_array = arrays
        if retuned:
            scene.frequency = frequency
        for entry in materials:
            setattr(*entry)
    return results


def _clear(scene: rt.Scene) -> None:
    for name in (*scene.transmitters, *scene.receivers):
        scene.remove(name)
