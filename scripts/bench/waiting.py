"""The wait for a first answer."""

import json
import statistics
import tempfile
from collections.abc import Callable

from bench.timing import duration, print_table, run_python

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
START_JAX = ["-c", "import jax; jax.numpy.ones(3).block_until_ready()"]
# An installed package has its byte code ready.
INSTALLED = {"PYTHONDONTWRITEBYTECODE": ""}


def _medians(turn: Callable[[], list[float]], turns: int) -> list[float]:
    """The first turn makes the byte code, and does not count."""
    found = [turn() for _ in range(turns + 1)][1:]
    return [statistics.median(column) for column in zip(*found, strict=True)]


def process() -> None:
    """Whole commands, against Python importing JAX and running one operation."""
    design = ["-m", "irsjax", "design"]
    works = {
        "Starting JAX": START_JAX,
        "`irsjax design`, with an empty cache": design,
        "The same, repeated": design,
    }

    def turn() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            variables = INSTALLED | {"IRSJAX_CACHE_DIR": cache}
            return [run_python(call, variables).seconds for call in works.values()]

    times = _medians(turn, 3)
    rows = [[w, duration(t), f"{t / times[0]:.2f}×"] for w, t in zip(works, times, strict=True)]
    print_table(["Work", "Time", "Against starting JAX"], rows)


def first_calls() -> None:
    """A new process's first design and report, after its imports."""
    times = _medians(lambda: json.loads(run_python(["-c", _FIRST_CALLS], INSTALLED).output), 9)
    print_table(["First design and report", "In XLA"], [list(map(duration, times))])


def many_sizes() -> None:
    """A first sweep over six sizes, against one of the largest alone."""
    sweep = ["-m", "irsjax", "sweep", "--schemes=proposed,1_bit,per_slot"]

    def seconds(counts: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            call = [*sweep, f"--vary=num_elements={counts}", f"--out={folder}/sweep.csv"]
            return run_python(call, INSTALLED | {"IRSJAX_CACHE_DIR": folder}).seconds

    alone, six = _medians(lambda: [seconds("256"), seconds("16,36,64,100,144,256")], 3)
    row = [duration(alone), duration(six), f"{six / alone:.2f}×"]
    print_table(["256 elements", "Six sizes up to 256", "Ratio"], [row])


PARTS = {part.__name__: part for part in (process, first_calls, many_sizes)}
