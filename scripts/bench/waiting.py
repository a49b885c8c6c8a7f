"""The wait for a first answer, and where a compiled design's time goes."""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax

import irsjax
from bench.rivals import BATCH, near_irs, variants
from bench.timing import duration, measure, print_table, run_python

_FIRST_RELEASE, _TURNS = "8950b42", 5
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


def _byte_code_in(folder: str) -> dict[str, str]:
    """An installed package has its byte code ready, so give each side its own."""
    return {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}


def _medians(turns: list[list[float]]) -> list[float]:
    return [statistics.median(column) for column in zip(*turns, strict=True)]


def process() -> None:
    """Whole commands, against Python importing JAX and running one operation."""
    design = ["-m", "irsjax", "design"]
    works = [
        ("Starting JAX", ["-c", "import jax; jax.numpy.ones(3).block_until_ready()"], ""),
        ("`irsjax design`, with an empty cache", design, "2.5×"),
        ("The same, repeated", design, "1.5×"),
        (
            "`irsjax design --preset=office`, with an empty cache",
            [*design, "--preset=office"],
            "6×",
        ),
    ]
    with tempfile.TemporaryDirectory() as folder:
        run_python(design, _byte_code_in(folder))
        caches = [{"IRSJAX_CACHE_DIR": os.path.join(folder, str(turn))} for turn in range(_TURNS)]
        times = _medians(
            [
                [run_python(call, _byte_code_in(folder) | cache).seconds for _, call, _ in works]
                for cache in caches
            ]
        )
    rows = [
        [work, duration(seconds), f"{seconds / times[0]:.2f}×", target]
        for (work, _, target), seconds in zip(works, times, strict=True)
    ]
    print_table(["Work", "Time", "Against starting JAX", "Target"], rows)


def first_calls() -> None:
    """A new process's first design and report, against the first release's. Needs its commit."""
    root = Path(__file__).parents[2]

    def run(package: str, folder: str) -> list[float]:
        variables = _byte_code_in(folder) | {"PYTHONPATH": package}
        return json.loads(run_python(["-P", "-c", _FIRST_CALLS], variables).output)

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _FIRST_RELEASE, "irsjax"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        turns = [run(str(root), folder) + run(folder, folder) for _ in range(2 * _TURNS)]
    times = _medians(turns[1:])
    rows = [
        [part, duration(now), duration(then), f"{now / then:.2f}"]
        for part, now, then in zip(("In all", "XLA's share"), times[:2], times[2:], strict=True)
    ]
    print_table(["First design and report", "Now", "Release 0.1", "Ratio"], rows)


def breakdown() -> None:
    """The first table's design of 3 steps, with one part after another added."""
    key, model, models = jax.random.key(0), near_irs(), variants()
    keys, v = jax.random.split(key, BATCH), irsjax.aligned_phases(model)

    def design(steps: int, start: Any) -> Callable[..., Any]:
        solver = irsjax.SSCA(steps)
        return lambda key, model: irsjax.design_phases(
            key, model, "er", solver, initial_v=start, certify=False
        )

    stages: dict[str, Callable[..., Any]] = {
        "A jitted call that takes the model and does nothing": jax.jit(lambda key, model: key),
        "The checks, 1 step from given phases, and the result": design(1, v),
        "The same with 3 steps": design(3, v),
        "The same from the nulling start": design(3, None),
    }
    alone = [partial(stage, key, model) for stage in stages.values()]
    batched = [partial(jax.jit(jax.vmap(f)), keys, models) for f in stages.values()]
    times = [timing.seconds for timing in measure(*alone, *batched, rounds=9)]
    rows = [
        [name, duration(one), duration(many / BATCH)]
        for name, one, many in zip(stages, times, times[len(stages) :], strict=False)
    ]
    print_table(["Work", "One design", "Each of 1,024"], rows)


PARTS = {part.__name__: part for part in (process, first_calls, breakdown)}
