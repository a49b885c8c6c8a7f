"""Imports run one way, and importing the package is light and changes nothing."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import irsjax

PACKAGE = Path(irsjax.__file__).parent
LAYERS = [
    *("_version", "numerics", "surface", "channels", "terms", "objectives", "proofs", "solvers"),
    *("evaluation", "studies", "files", "plots", "commands", "_api", "__init__", "__main__"),
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_backwards_and_at_public_jax():
    for path in PACKAGE.rglob("*.py"):
        relative = path.relative_to(PACKAGE)
        own = LAYERS.index(relative.parts[0].removesuffix(".py"))
        for name in imported(path):
            assert not name.startswith("jax._src"), relative
            if name.startswith("irsjax."):
                assert LAYERS.index(name.split(".")[1]) <= own, (relative, name)
            if own < LAYERS.index("files"):
                assert name.split(".")[0] not in ("matplotlib", "absl", "h5py"), (relative, name)


def test_no_import_cycle():
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {part for name in imported(path) for part in (name, name.rpartition(".")[0])}
        & set(modules)
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_importing_is_light_and_leaves_jax_alone():
    program = """
import sys, jax
before = dict(jax.config.values)
from irsjax import *
assert all(jax.config.values[name] == value for name, value in before.items())
heavy = {"matplotlib", "optax", "scipy", "tqdm", "h5py", "pandas", "xarray"} & set(sys.modules)
assert not heavy, heavy
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
