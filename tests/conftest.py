import os

# The tests' NumPy work is on small arrays, where more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """Share compiled programs among the tests, and keep them out of the user's own cache."""
    folder = os.environ.get("IRSJAX_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IRSJAX_CACHE_DIR", folder)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        yield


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
