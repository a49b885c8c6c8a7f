"""Imports run one way, and importing the package is light and changes nothing."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import irsjax

PACKAGE = Path(irsjax.__file__).parent
LAYERS = [
    *(
        "_version",
        "idle",
        "numerics",
        "surface",
        "channels",
        "controls",
        "terms",
        "effort",
        "report",
        "problem",
        "objectives",
        "proofs",
        "solvers",
    ),
    *(
        "scores",
        "evaluation",
        "studies",
        "files",
        "plots",
        "commands",
        "_api",
        "__init__",
        "__main__",
    ),
]


# Where a result saves or draws itself, or a study is given a file's name. None runs on import.
UPWARD = {
    "channels.site.survey": {"files.surveys.table"},
    "channels.paths.table": {"files.paths.table", "files.paths.nodes", "files.paths.sionna"},
    "studies.sweep.table": {"files.sweeps.tables", "plots.sweep"},
    "studies.sweep.entry": {"files.sweeps.checkpoints"},
    "studies.paper.figures": {"files.paper", "plots.paper"},
    "studies.run.evaluation": {"files.designs.loading", "files.patterns.values"},
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def own_modules(nodes):
    names = (name.removeprefix("irsjax.") for name in imported(nodes) if name.startswith("irsjax."))
    return {part for name in names for part in (name, name.rpartition(".")[0]) if part in MODULES}


def layer(module):
    return LAYERS.index(module.split(".")[0])


def test_imports_point_backwards_but_for_the_listed_few():
    for module, tree in MODULES.items():
        upward = {name for name in own_modules(ast.walk(tree)) if layer(name) > layer(module)}
        assert upward == UPWARD.get(module, set()), module
        assert not upward & own_modules(tree.body), module


def test_jax_is_used_in_public_and_the_core_needs_no_other_front_end():
    for module, tree in MODULES.items():
        for name in imported(ast.walk(tree)):
            assert not name.startswith("jax._src"), module
            if layer(module) < layer("files") and name != "matplotlib.figure.Figure":
                assert name.split(".")[0] not in ("matplotlib", "absl", "h5py"), (module, name)


def running(node):
    """The nodes of a tree, but for those that only a type checker reads."""
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from running(child)


def test_no_import_cycle():
    graph = {
        module: own_modules(running(tree)) - UPWARD.get(module, set())
        for module, tree in MODULES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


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
