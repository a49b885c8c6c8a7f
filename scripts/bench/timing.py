"""Clocks, child processes and tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """One function's measurement."""

    seconds: float  # the median of the later calls
    setup_seconds: float  # what the first call took beyond that: tracing and compilation
    result: Any


def _clock(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def measure(*functions: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Time the functions in turns, so that a drift in the machine's speed hits them alike."""
    firsts = [_clock(function) for function in functions]
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, found in zip(functions, times, strict=True):
            deadline = time.perf_counter() + 0.1
            found.append(_clock(function)[0])
            while time.perf_counter() < deadline:
                found.append(_clock(function)[0])
    medians = map(statistics.median, times)
    return [
        Timing(median, max(first - median, 0), result)
        for median, (first, result) in zip(medians, firsts, strict=True)
    ]


class Process(NamedTuple):
    """One child process's measurement."""

    seconds: float
    peak_mb: float
    output: str


def run_python(
    arguments: Sequence[str], variables: Mapping[str, str] | None = None, one_core: bool = False
) -> Process:
    """Run Python to its end. Needs Linux, for the peak memory and the choice of cores."""
    environment = dict(os.environ, IRSJAX_CACHE_DIR="") | dict(variables or {})
    # A child inherits the peak of the process that starts it, so a small go-between starts it.
    between = (
        "import os, resource, subprocess, sys, time\n"
        f"if {one_core}: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "start = time.perf_counter()\n"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True)\n"
        "peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss\n"
        "print(time.perf_counter() - start, peak / 1024)"
    )
    command = [sys.executable, "-c", between, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    *lines, last = done.stdout.splitlines()
    seconds, peak = map(float, last.split())
    return Process(seconds, peak, "\n".join(lines))


def duration(seconds: float) -> str:
    """A time to three figures, in a unit that suits it."""
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it has been measured."""
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()
