"""Whole commands at real sizes, against a user's own script."""

import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import irsjax
from bench.timing import duration, print_table, run_python

HEADER = ("Work", "First", "Repeated", "Peak memory", "The script", "Quality: irsjax, the script")
STEPS = (25, 50, 100, 200, 400, 800, 1600)
WITHIN_DB = 0.1
ROWS, ELEMENTS = 10_000, 1024
_SCRIPT = str(Path(__file__).with_name("by_hand.py"))

Score = Callable[[np.ndarray], float]


def _row(folder: Path, name: str, flags: Sequence[str], score: Score, *peer: object) -> list[str]:
    """The script gets the fewest steps that come near the command's quality."""
    variables = {"IRSJAX_CACHE_DIR": str(folder / name), "PYTHONDONTWRITEBYTECODE": ""}
    call = ["-m", "irsjax", "design", *flags, f"--out={folder}/design.json"]
    first, again = run_python(call, variables), run_python(call, variables)
    own = score(np.asarray(irsjax.load_design(folder / "design.json").phases_rad))
    for steps in STEPS:
        call = [_SCRIPT, f"{folder}/phases.npy", str(peer[0]), str(steps), json.dumps(peer[1])]
        script = run_python(call, {"OPENBLAS_NUM_THREADS": "1"})
        if (theirs := score(np.load(folder / "phases.npy"))) >= own - WITHIN_DB:
            break
    times = (duration(first.seconds), duration(again.seconds), f"{first.peak_mb:.0f} MB")
    return [name, *times, duration(script.seconds), f"{own:.2f} dB, {theirs:.2f} dB"]


def _v(phases: np.ndarray) -> Any:
    v = np.exp(-1j * phases.reshape(-1, ELEMENTS))
    return v[0] if len(v) == 1 else irsjax.Codebook(v)


def _area(folder: Path, name: str, tolerance_deg: float, patterns: int) -> list[str]:
    site = irsjax.preset("corridor")
    site = site.replace(surfaces=[site.surfaces[0].replace(facing_tolerance_deg=tolerance_deg)])
    (folder / "site.json").write_text(json.dumps(site.to_dict()))
    flags = [f"--site={folder}/site.json", *[f"--codebook={patterns}"] * (patterns > 1)]

    def score(phases: np.ndarray) -> float:
        return float(irsjax.coverage(jax.random.key(1), site, _v(phases)).fair_db)

    settings = {"tolerance_deg": tolerance_deg, "patterns": patterns}
    return _row(folder, name, flags, score, "area", settings)


def _office(folder: Path) -> list[str]:
    model = irsjax.channel_model(irsjax.preset("office"))

    def score(phases: np.ndarray) -> float:
        return float(10 * np.log10(irsjax.objective_value(model, _v(phases))))

    return _row(folder, "The office's 70 points", ["--preset=office"], score, "office", {})


def _fit(folder: Path) -> list[str]:
    """A board of one bit, with a direct path and 0.3 dB of noise."""
    rng, log = np.random.default_rng(0), folder / "log.csv"
    gains, bits = rng.normal(size=(ELEMENTS, 2)) @ [1, 1j], rng.integers(2, size=(ROWS, ELEMENTS))

    def score(phases: np.ndarray) -> float:
        return float(20 * np.log10(abs(np.cos(phases).ravel() @ gains + 90)) - 100)

    lines = (
        f"0x{np.packbits(row).tobytes().hex()},{score(np.pi * row) + rng.normal(0, 0.3):.2f}\n"
        for row in bits
    )
    log.write_text("pattern,power_dbm\n" + "".join(lines))
    name = "A fit to 10,000 rows of 1,024 elements"
    return _row(folder, name, [f"--measurements={log}"], score, "fit", {"log": str(log)})


def real_size() -> None:
    """Quality is scored apart from both: on fresh conditions, or on the true board."""

    def rows(folder: Path) -> Iterator[list[str]]:
        yield _office(folder)
        yield _area(folder, "The corridor, within ±2°", 2, 1)
        yield _area(folder, "A codebook of 16 for the corridor", 0, 16)
        yield _fit(folder)

    with tempfile.TemporaryDirectory() as folder:
        print_table(HEADER, rows(Path(folder)))


PARTS = {"real_size": real_size}
