"""First answers, against those of an earlier release from this repository's history."""

import io
import itertools
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import flags

import irsjax
from bench.timing import Process, duration, print_table, run_python
from bench.waiting import INSTALLED

RELEASE = "c853a5d"  # 0.3.0
_SIDES = ("ours", "release")
_SCHEMES = "proposed,nonrobust_no_interference,nonrobust_interference,robust_interference,no_irs"

_OUTLINE = [(0, 0), (24, 0), (24, 14), (0, 14), (0, 0)]
_CORE = [(0, 6), (16, 6), (16, 14)]
_SWIVEL = {"swivel_deg": (30, 10)}
# A lounge at 26 GHz, which a building's core hides from the BS.
LOUNGE = {
    "frequency_hz": 26e9,
    "bandwidth_hz": 400e6,
    "noise_figure_db": 7,
    "max_bits_per_hz": 7.4,
    "overhead": 0.14,
    "base_stations": [
        {"position_m": (1, 3, 2.7), "facing_deg": (0, -5), "shape": (4, 4), "power_dbm": 24}
        | {"pattern": "tr38901"}
    ],
    "surfaces": [{"shape": (16, 16), "facing_tolerance_deg": 1}],
    "area": {"x_m": (17, 23), "y_m": (9, 13.5), "z_m": (0.9, 1.5)},
    "walls": [
        {"from_m": start, "to_m": end, "loss_db": loss_db}
        for corners, loss_db in ((_OUTLINE, 30), (_CORE, 30), ([(6, 6), (6, 14)], 8))
        for start, end in itertools.pairwise(corners)
    ],
    "mounts": [
        {"from_m": (12, 0.1, 2.4), "to_m": (23.5, 0.1, 2.4), "facing_deg": (90, 0)} | _SWIVEL,
        {"from_m": (23.9, 0.5, 2.4), "to_m": (23.9, 8, 2.4), "facing_deg": (180, 0)} | _SWIVEL,
    ],
}


def _unpacked(commit: str, folder: Path) -> str:
    root = Path(__file__).parents[2]
    packed = subprocess.check_output(["git", "-C", str(root), "archive", commit, "irsjax"])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return str(folder)


def _quality(output: str) -> str:
    result = json.loads(output)
    if result.get("placement"):
        return "{}×{}".format(*result["site"]["surfaces"][0]["shape"])
    return f"{result['coverage']['fair_db']:.2f} dB"


def _row(name: str, ours: Process, theirs: Process, quality: str = "") -> list[str]:
    times, ratio = map(duration, (ours.seconds, theirs.seconds)), ours.seconds / theirs.seconds
    return [name, *times, f"{ratio:.2f}×", f"{ours.peak_mb:,.0f} MB", quality]


def _rows(folder: Path) -> Iterator[list[str]]:
    def run(side: str, command: Sequence[str], cached: bool = True) -> Process:
        variables = INSTALLED | {"IRSJAX_CACHE_DIR": f"{folder}/{side}_{command[0]}" * cached}
        variables |= {"PYTHONPATH": earlier} if side == "release" else {}
        return run_python(["-P", "-m", "irsjax", *command], variables)

    def both(name: str, command: Sequence[str]) -> tuple[Process, list[str]]:
        ours, theirs = (run(side, [*command, "--json"]) for side in _SIDES)
        return ours, _row(name, ours, theirs, f"{_quality(ours.output)}, {_quality(theirs.output)}")

    def site_flag(fields: dict) -> str:
        (folder / "site.json").write_text(json.dumps(fields))
        return f"--site={folder}/site.json"

    earlier = _unpacked(RELEASE, folder / "release")
    run("release", ["design", "--help"])  # This makes its byte code.
    loose = irsjax.preset("corridor", **{"surfaces[0].facing_tolerance_deg": 2}).to_dict()
    for name in ("The corridor within ±2°, with an empty cache", "The same, repeated"):
        ours, row = both(name, ["design", site_flag(loose)])
        yield row
        if script := flags.FLAGS.yardstick:
            yield _row("Against the yardstick", ours, run_python([script, f"{folder}/plain"]))
    sweep = ["sweep", "--preset=near_irs", "--vary=irs_x_m=150:450:11", f"--schemes={_SCHEMES}"]
    for name in ("A sweep of 5 schemes at 11 points, with an empty cache", "The same, repeated"):
        ours, theirs = (run(side, [*sweep, f"--out={folder}/sweep.csv"]) for side in _SIDES)
        yield _row(name, ours, theirs)
    target = ["--target=400Mbit/s", "--phase_bits=2"]
    yield both("`place` and size, for a lounge", ["place", site_flag(LOUNGE), *target])[1]
    # The release's `figures` can fail with its cache on.
    figures = ["figures", f"--out_dir={folder}/figures"]
    theirs = run("release", figures, cached=False)
    yield _row("`figures`, with no cache", run("ours", figures, cached=False), theirs)
    ours = run("ours", [*figures, "--nonet_rates"], cached=False)
    yield _row("The same with `--nonet_rates`, which draws what the release did", ours, theirs)


def release() -> None:
    """Whole commands with default settings, one run each, and the same by the release."""
    header = ["Work", "Time", "The release's", "Ratio", "Peak memory", "Quality: now, the release"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, _rows(Path(folder)))


PARTS = {"release": release}
