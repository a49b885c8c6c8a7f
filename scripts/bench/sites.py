"""How a site's time and memory grow with its elements. Each point has a process of its own.

Run as a module, this file is that process.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

import irsjax
from bench.timing import duration, measure, print_table, run_python


def _time_site(side: int, scattering: str) -> list[float]:
    site = irsjax.preset(
        "office",
        users=[irsjax.User((14, 9, 1.2))],
        irs_shape=(side, side),
        bs_shape=(4, 4),
        scattering=scattering,
    )
    key, model = jax.random.key(0), irsjax.channel_model(site)
    timings = measure(
        lambda: irsjax.channel_model(site),
        lambda: irsjax.design_phases(key, model, certify=False),
        rounds=1,
    )
    return [timing.seconds for timing in timings]


def sites() -> None:
    """One user, and two BSs of 16 antennas, against the number of elements."""
    points = [(side, "white") for side in (32, 64, 128, 256)]
    points += [(side, "isotropic") for side in (16, 32)]

    def rows() -> Iterator[list[str]]:
        path = {"PYTHONPATH": str(Path(__file__).parents[1])}
        for side, scattering in points:
            process = run_python(["-m", "bench.sites", json.dumps([side, scattering])], path)
            build, design = json.loads(process.output)
            times = map(duration, (build, design, design / side**2))
            yield [f"{side**2:,}", scattering, *times, f"{process.peak_mb:.0f} MB"]

    print_table(["N", "Scatter", "Model", "SSCA", "SSCA per element", "Peak memory"], rows())


PARTS = {"sites": sites}

if __name__ == "__main__":
    print(json.dumps(_time_site(*json.loads(sys.argv[1]))))
