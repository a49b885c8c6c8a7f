import gc
import importlib.metadata
import math
import os
import time
from pathlib import Path

# The tests' NumPy work is on small arrays, where more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests' processes share one GPU, of which JAX would give the first three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The source lines of each operation only serve those who read a compiled program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Compiling is most of the tests' time, and these settings halve it. XLA aborts on a flag that it
# does not know, hence the version checks. Set XLA_FLAGS, even to nothing, to test without them.
if "XLA_FLAGS" not in os.environ:
    jaxlib = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    last_tested = {
        "--xla_backend_optimization_level=1": (0, 12),
        "--xla_cpu_parallel_codegen_split_count=1": (0, 12),
        "--xla_llvm_disable_expensive_passes=true": (0, 12),
        "--xla_gpu_autotune_level=0": (0, 12),
        "--xla_cpu_use_fusion_emitters=false": (0, 10),
    }
    os.environ["XLA_FLAGS"] = " ".join(flag for flag, last in last_tested.items() if jaxlib <= last)

import jax
import pytest

import irsjax
from irsjax import effort
from irsjax.files import cache


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left to `make test-all`; takes over about 3 s")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(pytestconfig):
    """Share compiled programs among tests and runs, and keep them out of the user's own cache."""
    folder = Path(os.environ.get("IRSJAX_CACHE_DIR") or pytestconfig.cache.mkdir("jax") / "cache")
    gc.freeze()
    gc.set_threshold(100_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IRSJAX_CACHE_DIR", str(irsjax.enable_cache(folder).parent))
        # Going through thousands of kept programs once is enough. test_cache.py tests the rest.
        cache._tend(str(irsjax.enable_cache()), math.inf)
        patch.setattr(cache, "_tend", lambda *_: None)
        yield
    # pytest's last collections would take so long over JAX's objects that xdist interrupts them.
    gc.freeze()


@pytest.fixture(autouse=True)
def _release_programs():
    """Each compiled kernel holds memory maps, and Linux allows a process only 65,530."""
    start = time.monotonic()
    yield
    if time.monotonic() - start < 0.2:  # It has compiled next to nothing.
        return
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised(monkeypatch):
    """Optimise what this test and its processes compile, where running takes longer than that."""
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS", raising=False)
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def little_effort(monkeypatch):
    """Fewer conditions, steps and slots, for a test of how the parts fit together.

    A trace keeps the counts that it was made with. So a sweep of an `EachSlot` or of a codebook
    must not have the same shapes under this fixture and without it.
    """
    monkeypatch.setattr("irsjax.evaluation.score.SECTIONS", 4)
    monkeypatch.setattr("irsjax.evaluation.per_slot._MOST_SLOTS", 32)
    monkeypatch.setattr("irsjax.evaluation.per_slot._MOST_UNPAIRED_SLOTS", 128)
    monkeypatch.setattr("irsjax.studies.paper.studies._SIZES", 2)
    monkeypatch.setattr("irsjax.studies.place.search._ROUNDS", 1)
    monkeypatch.setattr("irsjax.studies.place.search._STRETCHES", 3)
    for search in ("sampled", "sampled tail"):
        monkeypatch.setitem(effort._SEARCHES, search, (1, 40))


@pytest.fixture(params=[32, 64], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys):
    """Run the irsjax command in this process, and return its exit code, output and errors."""
    from irsjax.commands.main import main

    def run(*args):
        try:
            code = main([str(arg) for arg in args])
        except SystemExit as stop:
            code = stop.code
        return (code or 0, *capsys.readouterr())

    return run
