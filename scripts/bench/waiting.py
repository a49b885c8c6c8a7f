"""The wait for a first answer, and where a compiled design's time goes."""

import contextlib
import json
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import irsjax
from bench.rivals import BATCH, near_irs, variants
from bench.timing import duration, measure, print_table, run_python

_FIRST_RELEASE = "8950b42"
_FIRST_CALLS = """
import json, time, jax, irsjax
key, scenario, spent = jax.random.key(0), irsjax.preset(), [0]
def count(event, seconds, **_):
    spent[0] += seconds * event.endswith("backend_compile_duration")
jax.monitoring.register_event_duration_secs_listener(count)
start = time.perf_counter()
model = irsjax.channel_model(scenario)
jax.block_until_ready(irsjax.evaluate(model, irsjax.design_phases(key, model).v))
print(json.dumps([time.perf_counter() - start, spent[0]]))
"""


@contextlib.contextmanager
def _releases() -> Iterator[list[dict[str, str]]]:
    """The variables that run this checkout, and the first release from its commit.

    An installed package has its byte code ready, so each gets its own.
    """
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _FIRST_RELEASE, "irsjax"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        common = {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        yield [common | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"} for path in (str(root), folder)]


def _medians(turn: Callable[[], list[float]], turns: int) -> list[float]:
    """The first turn makes the byte code, and does not count."""
    found = [turn() for _ in range(turns + 1)][1:]
    return [statistics.median(column) for column in zip(*found, strict=True)]


def process() -> None:
    """Whole commands, against Python importing JAX and running one operation."""
    design, bare = ["-m", "irsjax", "design"], "import jax; jax.numpy.ones(3).block_until_ready()"

    def turn() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            empty = {"IRSJAX_CACHE_DIR": cache}
            return [run_python(call, which | empty).seconds for _, call, which, _ in works]

    with _releases() as (now, then):
        works = [
            ("Starting JAX", ["-c", bare], now, ""),
            ("`irsjax design`, with an empty cache", design, now, "2.5×"),
            ("The same, repeated", design, now, "1.5×"),
            ("The office, with an empty cache", [*design, "--preset=office"], now, "6×"),
            ("Release 0.1's `irsjax design`, with an empty cache", design, then, ""),
            ("The same, repeated", design, then, ""),
        ]
        times = _medians(turn, 5)
    rows = [
        [work, duration(seconds), f"{seconds / times[0]:.2f}×", target]
        for (work, *_, target), seconds in zip(works, times, strict=True)
    ]
    print_table(["Work", "Time", "Against starting JAX", "Target"], rows)


def first_calls() -> None:
    """A new process's first design and report, after its imports, against the first release's."""

    def run(which: dict[str, str]) -> list[float]:
        return json.loads(run_python(["-c", _FIRST_CALLS], which).output)

    with _releases() as both:
        times = _medians(lambda: [seconds for which in both for seconds in run(which)], 9)
    rows = [
        [part, duration(now), duration(then), f"{now / then:.2f}"]
        for part, now, then in zip(("In all", "In XLA"), times[:2], times[2:], strict=True)
    ]
    print_table(["First design and report", "Now", "Release 0.1", "Ratio"], rows)


def breakdown() -> None:
    """The first table's design of 3 steps, with one part after another added."""
    key, model, models = jax.random.key(0), near_irs(), variants()
    keys = jax.random.split(key, BATCH)

    def design(steps: int) -> Callable[..., Any]:
        solver = irsjax.SSCA(steps)
        return lambda key, model: irsjax.design_phases(key, model, "er", solver, certify=False)

    stages: dict[str, Callable[..., Any]] = {
        "A jitted call that takes the model and does nothing": jax.jit(lambda key, model: key),
        "The start, 1 step and the result, with the checks": design(1),
        "The same with 3 steps": design(3),
    }
    alone = [partial(stage, key, model) for stage in stages.values()]
    batched = [partial(jax.jit(jax.vmap(f)), keys, models) for f in stages.values()]
    times = [timing.seconds for timing in measure(*alone, *batched, rounds=15)]
    rows = [
        [name, duration(one), duration(many / BATCH)]
        for name, one, many in zip(stages, times, times[len(stages) :], strict=False)
    ]
    print_table(["Work", "One design", "Each of 1,024"], rows)


PARTS = {part.__name__: part for part in (process, first_calls, breakdown)}
