"""Run the notebooks, and every Python and shell block of the README and the docs.

manual.py says how a command at its true size is made small.
"""

import ast
import io
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from manual import (
    PAGES,
    ROOT,
    arguments,
    blocks,
    has_public_files,
    lines_of,
    run_command,
    write_named_file,
)

import irsjax
from irsjax.commands import parsing, sweep

# The others run in this process, where they share programs with the snippets.
IN_A_KERNEL = ("6_algorithm_1_by_hand",)
QUICK = ("architecture", "commands", "1_first_design")
# A command with one of these needs other machines, so it may stand in a text block.
CLUSTER_FLAGS = ("--slurm", "--coordinator")


def cases(paths):
    return [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK))
        for path in paths
    ]


def shown_by(code, names):
    """Run a cell, and render its last value and its figures as a notebook would."""
    tree = ast.parse(code.replace("%matplotlib inline", ""))
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "cell", "exec"), names)
    value = last and eval(compile(ast.Expression(last), "cell", "eval"), names)
    shown = [] if value is None else [repr(value)]
    shown += [getattr(value, x)() for x in dir(value) if re.fullmatch("_repr_[a-z]+_", x)]
    for figure in {*map(plt.figure, plt.get_fignums()), *[value] * isinstance(value, plt.Figure)}:
        figure.savefig(io.BytesIO())
        plt.close(figure)
        shown.append(figure)
    return shown


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch, little_effort):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(irsjax.enable_cache()))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))


@pytest.mark.parametrize("page", cases(filter(blocks, PAGES)))
def test_snippets_run(page, cli):
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "bash":
            for line in filter(has_public_files, lines_of(code)):
                run_line(line, cli)
        else:
            write_named_file(code)


def run_line(line, cli):
    """A plain call of irsjax is quicker in this process. tests/tracers runs `irsjax survey`."""
    if (args := arguments(line)) is None:
        done = subprocess.run(["bash", "-ec", line], capture_output=True, text=True)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    elif args[0] != "survey":
        run_command(cli, args)


def commands_as_text(page):
    """The calls of irsjax in blocks that no test runs, with or without a launcher before them."""
    code = "".join(code for _, code in blocks(page, "text|sh|shell|console"))
    call = r"^(?:\$ |(?:srun|mpirun) .*?)?irsjax (?!\w+: )(.*)"  # A message has a colon.
    return re.findall(call, code.replace("\\\n", " "), re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_only_cluster_launches_stand_as_text(page):
    for line in commands_as_text(page):
        command, *args = shlex.split(line, comments=True)
        on_cluster = command == "sweep" and any(arg.startswith(CLUSTER_FLAGS) for arg in args)
        assert on_cluster, f"put this in a bash block, so that it runs: irsjax {line}"
        parsing.parse("irsjax sweep", parsing.flags_of(sweep), args)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_each_example_asserts_its_result(page):
    examples = [code for language, code in blocks(page) if language == "python"]
    assert [code for code in examples if "irsjax." in code and "\nassert " not in code] == []


@pytest.mark.parametrize("path", cases(sorted((ROOT / "notebooks").glob("*.ipynb"))))
def test_notebooks_run(path, capfd):
    stored = nbformat.read(path, as_version=4)
    code = [cell for cell in stored.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "run make notebooks"
    assert any(cell.outputs for cell in code) and path.stat().st_size < 300_000
    if path.stem == "4_own_ideas":  # test_own_ideas.py runs it.
        return
    if path.stem not in IN_A_KERNEL:
        names = {}
        with warnings.catch_warnings(record=True, action="always") as caught, plt.rc_context():
            warnings.simplefilter("ignore", DeprecationWarning)
            plt.switch_backend("agg")
            shown = [x for cell in code for x in shown_by(cell.source, names)]
        out, err = capfd.readouterr()
        assert shown or out
        assert (err, [str(warning.message) for warning in caught]) == ("", [])
        return
    notebook = nbclient.execute(stored, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert set(irsjax.__all__) - listed == set()
