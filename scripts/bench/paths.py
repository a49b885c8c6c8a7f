"""Traced paths: how time and memory grow with the table's rows.

Each size runs in a process of its own. Run as a module, this file is that process.
"""

import json
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import irsjax
from bench.timing import duration, measure, print_table, run_python
from irsjax.channels.paths.table import DIRECT, INCOMING, OUTGOING
from irsjax.surface.arrays import SPEED_OF_LIGHT

_FREQUENCY_HZ, _PATHS_PER_LINK = 60e9, 10
# A published trace of a factory has 280 users.
_USERS = (2, 280, 2800)


def table(users: int, paths_per_link: int = _PATHS_PER_LINK) -> irsjax.Paths:
    """Paths of 5 to 60 m, up to 25 dB below free space, all in front of a surface that faces +x."""
    rng = np.random.default_rng(0)
    links = [(INCOMING, 0, 0), *((kind, 0, u) for kind in (OUTGOING, DIRECT) for u in range(users))]
    rows = np.repeat(links, paths_per_link, axis=0)
    lows, highs = [-25, -180, 5, -80, -40, -80, -40], [0, 180, 60, 80, 40, 80, 40]
    values = rng.uniform(lows, highs, (len(rows), 7)).round(3)
    values[:, 2] /= SPEED_OF_LIGHT
    values[:, 0] -= 20 * np.log10(4 * np.pi * _FREQUENCY_HZ * values[:, 2])
    values[rows[:, 0] == DIRECT, 0] -= 50
    return irsjax.Paths(rows, values, users)


def site_of(paths: irsjax.Paths, side: int) -> irsjax.Site:
    """Such a table's site, with a square surface."""
    return irsjax.Site(
        frequency_hz=_FREQUENCY_HZ,
        noise_dbm=-100,
        base_stations=[irsjax.BaseStation(shape=(2, 2), power_dbm=30)],
        surfaces=[irsjax.Surface(facing_deg=(0, 0), shape=(side, side))],
        paths=paths,
    )


def _time_steps(file: str) -> list[float]:
    tracemalloc.start()
    paths = irsjax.read_paths(file)
    reading_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    site = site_of(paths, 16)
    key, model = jax.random.key(0), irsjax.channel_model(site)
    v, solver = irsjax.from_phases(np.zeros(256)), irsjax.SSCA(20, starts=1)
    timings = measure(
        lambda: irsjax.read_paths(file),
        lambda: irsjax.channel_model(site),
        lambda: irsjax.design_phases(key, model, solver=solver, certify=False),
        lambda: irsjax.simulate(key, model, v, 1024),
        rounds=2,
    )
    model_mb = sum(leaf.nbytes for leaf in jax.tree.leaves(model)) / 2**20
    return [*(timing.seconds for timing in timings), reading_mb, model_mb]


def traced_paths() -> None:
    """A synthetic table of a factory's size, and ten times it, for a 16×16 surface."""

    def rows() -> Iterator[list[str]]:
        found = []
        for users in _USERS:
            with tempfile.TemporaryDirectory() as folder:
                paths, file = table(users), str(Path(folder) / "paths.csv")
                paths.save(file)
                search = {"PYTHONPATH": str(Path(__file__).parents[1])}
                process = run_python(["-m", "bench.paths", file], search)
            found.append([len(paths), *json.loads(process.output), process.peak_mb])
        # The smallest table shows what the process needs whatever the rows.
        small, large = (np.array(row) - np.eye(len(row))[-1] * found[0][-1] for row in found[1:])
        for row in (small, large):
            yield [f"{row[0]:,.0f}", *map(duration, row[1:5]), *(f"{x:.1f} MB" for x in row[5:])]
        yield [f"{ratio:.1f}×" for ratio in large / small]

    times = ["Read", "Build", "20 iterations", "1,024 slots"]
    print_table(["Rows", *times, "Reading's peak", "Model", "Peak above 2 users'"], rows())


PARTS = {"paths": traced_paths}

if __name__ == "__main__":
    print(json.dumps(_time_steps(sys.argv[1])))
