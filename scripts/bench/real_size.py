"""Whole commands at real sizes, against a user's own script; and at ten times the size."""

import json
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import irsjax
from bench import paths
from bench.timing import Process, duration, print_table, run_python
from bench.waiting import INSTALLED, START_JAX

WITHIN_DB = 0.1
ROWS, ELEMENTS = 10_000, 1024
MOUNTS = (
    {"from_m": (6, 0, 2.5), "to_m": (22, 0, 2.5), "facing_deg": (90, 0), "swivel_deg": (40, 15)},
    {"from_m": (15.8, 2.5, 2.5), "to_m": (15.8, 2.5, 2.5), "facing_deg": (150, 0)},
)
_SCRIPT = str(Path(__file__).with_name("by_hand.py"))
_REPEATS = 3


class Work(NamedTuple):
    """A command, and the script's function that does the same."""

    name: str
    command: list[str]
    # In dB, from the phases and any (position, facing) that was chosen. Neither side has seen it.
    score: Callable[[np.ndarray, Sequence | None], float]
    script: str
    settings: dict[str, object] | None = None
    efforts: Sequence[int] = (5, 10, 25, 50, 100, 200, 400, 800, 1600)


def _v(phases: np.ndarray, size: int = ELEMENTS) -> Any:
    v = np.exp(-1j * phases.reshape(-1, size))
    return v[0] if len(v) == 1 else irsjax.Codebook(v)


def _db(value: Any) -> float:
    return float(10 * np.log10(value))


def _site_flag(folder: Path, site: irsjax.Site) -> str:
    fields = {name: x for name, x in site.to_dict().items() if name != "paths"}
    (folder / "site.json").write_text(json.dumps(fields))
    return f"--site={folder}/site.json"


def _on_area(site: irsjax.Site) -> Callable[[np.ndarray, Sequence | None], float]:
    def score(phases: np.ndarray, spot: Sequence | None) -> float:
        names = ("surfaces[0].position_m", "surfaces[0].facing_deg")
        hung = site.replace(**dict(zip(names, spot, strict=True))) if spot else site
        return float(irsjax.coverage(jax.random.key(1), hung, _v(phases)).fair_db)

    return score


def _area(folder: Path, name: str, tolerance_deg: float, patterns: int) -> Work:
    site = irsjax.preset("corridor", **{"surfaces[0].facing_tolerance_deg": tolerance_deg or None})
    command = ["design", _site_flag(folder, site), *[f"--codebook={patterns}"] * (patterns > 1)]
    settings: dict[str, object] = {"tolerance_deg": tolerance_deg, "patterns": patterns}
    return Work(name, command, _on_area(site), "area", settings)


def _place(folder: Path) -> Work:
    site = irsjax.preset("corridor", mounts=MOUNTS)
    command = ["place", _site_flag(folder, site)]
    return Work("`place`, on two mounts", command, _on_area(site), "place", None, (5, 9, 17, 33))


def _office(serve: str) -> Work:
    model = irsjax.channel_model(irsjax.preset("office"))

    def score(phases: np.ndarray, _: object) -> float:
        value = irsjax.objective_value(model, _v(phases), serve=serve)
        return _db(value if serve == "in_turn" else 2**value - 1)

    command = ["design", "--preset=office", f"--serve={serve}"]
    if serve == "in_turn":
        return Work("The office's 70 points", command, score, "office")
    return Work("The same, served together", command, score, "together", None, (0,))


def _traced(folder: Path, users: int) -> Work:
    table, file = paths.table(users, 20), str(folder / "paths.csv")
    table.save(file)
    site = paths.site_of(table, 8)

    def score(phases: np.ndarray, _: object) -> float:
        return _db(irsjax.objective_value(irsjax.channel_model(site), _v(phases, 64)))

    name, command = f"{users:,} traced users", ["design", _site_flag(folder, site)]
    settings = {"table": file, "paths": 20, "side": 8}
    return Work(name, [*command, f"--paths={file}"], score, "traced", settings)


def _fit(folder: Path) -> Work:
    """A board of one bit, with a direct path and 0.3 dB of noise."""
    rng, log = np.random.default_rng(0), folder / "log.csv"
    gains, bits = rng.normal(size=(ELEMENTS, 2)) @ [1, 1j], rng.integers(2, size=(ROWS, ELEMENTS))

    def score(phases: np.ndarray, _: object = None) -> float:
        return _db(abs(np.cos(phases).ravel() @ gains + 90) ** 2) - 100

    lines = (
        f"0x{np.packbits(row).tobytes().hex()},{score(np.pi * row) + rng.normal(0, 0.3):.2f}\n"
        for row in bits
    )
    log.write_text("pattern,power_dbm\n" + "".join(lines))
    command = ["design", f"--measurements={log}"]
    return Work("A fit to 10,000 rows", command, score, "fit", {"log": str(log)})


def _command(cache: str, command: Sequence[str]) -> Process:
    return run_python(["-m", "irsjax", *command], INSTALLED | {"IRSJAX_CACHE_DIR": cache})


def _row(folder: Path, work: Work) -> list[str]:
    """The script gets the least effort that comes near the command's quality."""
    cache, command = tempfile.mkdtemp(dir=folder), [*work.command, f"--out={folder}/design.json"]
    first, saved = _command(cache, command), irsjax.load_design(folder / "design.json")
    surface = saved.result["site"]["surfaces"][0] if "placement" in saved.result else None
    own = work.score(
        np.asarray(saved.phases_rad), surface and (surface["position_m"], surface["facing_deg"])
    )

    def script(effort: int) -> Process:
        settings = json.dumps(work.settings or {})
        call = [_SCRIPT, f"{folder}/phases.npy", work.script, str(effort), settings]
        return run_python(call, INSTALLED | {"OPENBLAS_NUM_THREADS": "1"})

    for effort in work.efforts:
        spot = json.loads(script(effort).output or "null")
        if (theirs := work.score(np.load(folder / "phases.npy"), spot)) >= own - WITHIN_DB:
            break
    turns = [
        (run_python(START_JAX, INSTALLED), _command(cache, command), script(effort))
        for _ in range(_REPEATS)
    ]
    start, again, peer = (statistics.median(x.seconds for x in c) for c in zip(*turns, strict=True))
    times = (duration(first.seconds), duration(again), f"{again / start:.1f}×", duration(peer))
    return [work.name, *times, f"{first.peak_mb:,.0f} MB", f"{own:.2f} dB, {theirs:.2f} dB"]


def real_size() -> None:
    """Each command with an empty cache, and then in turns with its script and with JAX's start."""

    def works(folder: Path) -> Iterator[Work]:
        yield _office("in_turn")
        yield _office("together")
        yield _area(folder, "The corridor, within ±2°", 2, 1)
        yield _area(folder, "A codebook of 16 for the corridor", 0, 16)
        yield _place(folder)
        yield _traced(folder, 2500)
        yield _fit(folder)

    header = ["Work", "First", "Repeated", "Against JAX's start", "The script", "Peak memory"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (_row(Path(folder), work) for work in works(Path(folder)))
        print_table([*header, "Quality: irsjax, the script"], rows)


def tenfold() -> None:
    """Repeated commands, with ten times the users or the elements."""

    def pairs(folder: Path) -> Iterator[tuple[str, Callable[[int], list[str]]]]:
        def office(times: int) -> list[str]:
            site = irsjax.preset("office", **{"area.points": (7, 10 * times)})
            return ["design", _site_flag(folder, site)]

        def wider(name: str) -> Callable[[int], list[str]]:
            return lambda times: ["design", f"--preset={name}", f"--irs_shape=32x{32 * times}"]

        yield "The office's users", office
        yield "The office's elements", wider("office")
        yield "The corridor's elements", wider("corridor")
        yield "Traced users, from 250", lambda times: _traced(folder, 250 * times).command

    def rows(folder: str) -> Iterator[list[str]]:
        for name, command in pairs(Path(folder)):
            small, large = ([_command(folder, command(x)) for _ in range(2)][1] for x in (1, 10))
            times, peaks = f"{duration(small.seconds)}, {duration(large.seconds)}", (small, large)
            yield [name, times, ", ".join(f"{x.peak_mb:,.0f} MB" for x in peaks)]

    with tempfile.TemporaryDirectory() as folder:
        print_table(["Ten times", "Time", "Peak memory"], rows(folder))


PARTS = {part.__name__: part for part in (real_size, tenfold)}
