"""How time and memory grow. Each point runs in a process of its own, so that its peak is its own.

Run as a module, this file is that process.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import irsjax
from bench.timing import Process, duration, measure, print_table, run_python


def _child(task: str, *arguments: Any) -> tuple[Any, Process]:
    path = {"PYTHONPATH": str(Path(__file__).parents[1])}
    process = run_python(["-m", "bench.scaling", task, json.dumps(arguments)], path)
    return json.loads(process.output), process


def _time_size(irs_side: int, bs_side: int, interferers: int) -> list[float]:
    rng = np.random.default_rng(0)
    around = np.exp(2j * np.pi * rng.random(interferers)) * rng.uniform(300, 600, interferers) + 300
    scenario = irsjax.preset(
        irs_shape=(irs_side, irs_side),
        bs_shape=(bs_side, bs_side),
        bs_xy_m=np.vstack([[0, 0], np.column_stack([around.real, around.imag])]),
        arrival_rad=rng.uniform(0.3, 0.9, (interferers + 1, 2)),
        departure_rad=(1, 1),
    )
    key, model = jax.random.key(0), irsjax.channel_model(scenario)
    v = irsjax.aligned_phases(model)
    timings = measure(
        lambda: irsjax.design_phases(key, model, certify=False),
        lambda: irsjax.design_phases(key, model, solver="certified"),
        lambda: irsjax.evaluate(model, v),
        rounds=3,
    )
    return [*(timing.seconds for timing in timings), float(timings[1].result.optimality_gap)]


def sizes() -> None:
    """Against the numbers of elements, antennas and interferers."""
    points = [(side, 4, 2) for side in (8, 32, 128, 256)]
    points += [(8, side, 2) for side in (1, 32)] + [(8, 4, count) for count in (0, 8, 32, 64)]

    def rows() -> Iterator[list[str]]:
        for irs_side, bs_side, count in points:
            (*times, gap), process = _child("size", irs_side, bs_side, count)
            shape = [f"{irs_side**2:,}", f"{bs_side**2:,}", str(count)]
            yield [*shape, *map(duration, times), f"{gap:.0e}", f"{process.peak_mb:.0f} MB"]

    print_table(["N", "M", "K", "SSCA", "Certified", "`evaluate`", "Gap", "Peak memory"], rows())


def _time_samples(path: str) -> list[float]:
    start = time.perf_counter()
    data = irsjax.read_channels(path)
    reading = time.perf_counter() - start
    settings: dict[str, Any] = {"power_dbm": 30, "noise_dbm": -80, "delta_cascaded": 0.1}
    (design,) = measure(
        lambda: irsjax.design_from_samples(jax.random.key(0), data, **settings).report, rounds=1
    )
    return [reading, design.seconds]


def samples() -> None:
    """Against the number of channel samples, for 64 elements and 4 antennas."""
    import scipy.io

    def rows(folder: str) -> Iterator[list[str]]:
        for count in (10_000, 100_000):
            parts = np.random.default_rng(0).standard_normal((count, 65, 4, 2), np.float32)
            gains = 1e-7 * (1 + parts.view(np.complex64)[..., 0])
            arrays: Any = {"cascaded": gains[:, :-1], "direct": gains[:, -1]}
            np.savez(f"{folder}/site.npz", **arrays)
            scipy.io.savemat(f"{folder}/site.mat", arrays)
            for suffix in (".npz", ".mat"):
                times, process = _child("samples", f"{folder}/site{suffix}")
                size = f"{gains.nbytes / 2**20:.0f} MB {suffix}"
                yield [f"{count:,}", size, *map(duration, times), f"{process.peak_mb:.0f} MB"]

    with tempfile.TemporaryDirectory() as folder:
        print_table(["Samples", "File", "Read", "Design and report", "Peak memory"], rows(folder))


def _sweep(folder: str, points: int, *flags: str, one_core: bool = False) -> Process:
    axes = [f"--vary=noise_dbm=-110:-90:{points // 100}", "--vary=delta_direct=0:0.9:100"]
    command = ["-m", "irsjax", "sweep", *axes, f"--out={folder}/sweep.npz", *flags]
    return run_python(command, {"IRSJAX_CACHE_DIR": f"{folder}/cache"}, one_core)


def sweeps() -> None:
    """`irsjax sweep` against the number of points, with its programs already in the cache."""

    def rows(folder: str) -> Iterator[list[str]]:
        # Each device compiles its own programs, and a longer sweep uses more devices.
        _sweep(folder, 10**4, f"--devices={len(os.sched_getaffinity(0))}")
        for points in (10**3, 10**4, 10**5, 10**6):
            process = _sweep(folder, points)
            yield [f"{points:,}", duration(process.seconds), f"{process.peak_mb:.0f} MB"]

    with tempfile.TemporaryDirectory() as folder:
        print_table(["Points", "Whole process", "Peak memory"], rows(folder))


def cores() -> None:
    """What more cores give a sweep of 20,000 points."""
    count = len(os.sched_getaffinity(0))

    def rows(folder: str) -> Iterator[list[str]]:
        setups = ((1, 1), (count, 1), (count, count))
        runs = (
            partial(_sweep, folder, 20_000, f"--devices={devices}", one_core=used == 1)
            for used, devices in setups
        )
        times = [timing.seconds for timing in measure(*runs, rounds=3)]
        for (used, devices), seconds in zip(setups, times, strict=True):
            yield [str(used), str(devices), duration(seconds), f"{times[0] / seconds:.2f}×"]

    with tempfile.TemporaryDirectory() as folder:
        print_table(["Cores", "Devices", "Whole process", "Speed-up"], rows(folder))


PARTS = {part.__name__: part for part in (sizes, samples, sweeps, cores)}

if __name__ == "__main__":
    tasks: dict[str, Any] = {"size": _time_size, "samples": _time_samples}
    print(json.dumps(tasks[sys.argv[1]](*json.loads(sys.argv[2]))))
