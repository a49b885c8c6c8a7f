"""Traced programs that are kept between runs. A stale one must be impossible."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_helpers import SMALL
from hypothesis import given, settings
from hypothesis import strategies as st

import irsjax
from irsjax.files import traces
from irsjax.numerics import programs
from irsjax.objectives.making import make_problem
from irsjax.problem import with_fixed_norm
from irsjax.report import Report

PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([0.0, 1.0, 1j, "list", "1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from(["a", "dict"]), inner)
    ),
)


def through_json(value):
    return traces.rebuilt(json.loads(json.dumps(traces.described(value))))


@given(PLAIN)
@settings(derandomize=True, deadline=None)
def test_a_description_loses_nothing(value):
    assert repr(through_json(value)) == repr(value)


def test_the_librarys_static_parts_come_back_equal():
    site = irsjax.preset("corridor", irs_shape=(2, 4))
    hardware = irsjax.Hardware(states=[1, 0.5j])
    problem = jax.eval_shape(
        lambda s: make_problem(s.build(np.float32(0.05)), "gp2", hardware), site
    )
    outline = jax.tree.map(lambda _: 0, with_fixed_norm(problem))
    assert jax.tree.structure(through_json(outline)) == jax.tree.structure(outline)
    assert through_json(irsjax.SSCA()) == irsjax.SSCA() != through_json(irsjax.SSCA(60))


@pytest.mark.parametrize("name", ["os:system", "irsjax.numerics.safe:no_such_name"])
def test_a_file_can_name_only_the_librarys_own_code(name):
    with pytest.raises(LookupError):
        traces.rebuilt(["function", name])


@pytest.fixture
def new_run(monkeypatch, tmp_path):
    """Call a program as a new process would, and return its result and whether it was traced."""
    monkeypatch.setattr(programs, "keeper", None)

    def run(x, how=2, digest="source"):
        calls = []

        @programs.program("how")
        def scale(x, how):
            calls.append(how)
            return Report(how(x) if callable(how) else how * x, goodput={"gp1": jnp.sum(x)})

        monkeypatch.setattr(traces, "_loaded", {})
        traces.keep_traces(tmp_path / "traced", digest)
        return scale(x, how), bool(calls)

    return run


def test_a_repeat_is_not_traced_and_takes_its_own_numbers(new_run):
    assert new_run(np.ones(3))[1]
    report, traced = new_run(np.arange(3.0))
    assert (report.objective_value.tolist(), report.goodput, traced) == ([0, 2, 4], {"gp1": 3}, 0)


def test_whatever_a_trace_depends_on_makes_a_new_one(new_run):
    x = np.ones(3)
    new_run(x)
    assert new_run(x, digest="edited")[1]
    assert new_run(np.ones(4))[1]
    assert new_run(x + 0j)[1]
    assert new_run(x, 3)[0].objective_value[0] == 3
    with jax.enable_x64(True):
        assert new_run(x)[0].objective_value.dtype == np.float64
    with jax.numpy_rank_promotion("warn"):
        assert new_run(x)[1]


def test_a_program_may_take_any_number_of_arguments(new_run):
    new_run(np.ones(3))

    @programs.program("factor")
    def total(factor, first=0.0, *more):
        return factor * (first + sum(x for x in more if x is not None))

    assert [total(2), total(2, 1.0), total(2, 1.0, 3.0, None, 5.0), total(3, 1.0)] == [0, 2, 18, 3]
    assert len(traces._loaded) == 5 and all(traces._loaded.values())


@pytest.mark.parametrize(
    "x",
    [np.zeros((0, 3), np.complex64), np.array([True]), {"a": None, "b": ()}, "key"],
    ids=["empty", "bool", "no arrays", "key"],
)
def test_a_kept_program_returns_what_a_plain_one_does(new_run, x):
    x = jax.random.key(1) if isinstance(x, str) else x
    same = programs.program()(lambda x: [x, None])
    plain = same(x)
    for _ in ("written", "read"):
        new_run(np.ones(3))
        assert repr(same(x)) == repr(plain)


def test_a_trace_that_jax_cannot_lower_is_done_without(new_run):
    x, before = new_run(np.ones(3))[0].objective_value, jax.config.jax_use_shardy_partitioner
    jax.config.update("jax_use_shardy_partitioner", False)
    try:
        assert new_run(x)[0].objective_value.tolist() == [4, 4, 4]
    finally:
        jax.config.update("jax_use_shardy_partitioner", before)


def test_a_users_own_code_is_never_kept(new_run, tmp_path):
    for factor in (5, 7):
        assert new_run(np.ones(3), lambda x, k=factor: k * x)[0].objective_value[0] == factor
    assert not list(tmp_path.rglob("*"))


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:50] + x[51:]])
def test_a_damaged_trace_is_made_again(new_run, tmp_path, damage):
    new_run(np.ones(3))
    (path,) = (tmp_path / "traced").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    report, traced = new_run(np.ones(3))
    assert (report.objective_value[0], traced, new_run(np.ones(3))[1]) == (2, True, False)


def test_the_least_recently_used_go_first(new_run, tmp_path, monkeypatch):
    for factor in (2, 3):
        new_run(np.ones(3), factor)
    paths = list((tmp_path / "traced").iterdir())
    for path in paths:
        os.utime(path, (1, 1))
    monkeypatch.setattr(traces, "MAX_BYTES", 2.5 * paths[0].stat().st_size)
    assert [new_run(np.ones(3), k)[1] for k in (2, 4, 2, 3)] == [False, True, False, True]


@pytest.mark.slow
def test_a_command_follows_an_edit_on_disk_or_in_memory(tmp_path):
    package = shutil.copytree(Path(irsjax.__file__).parent, tmp_path / "irsjax")
    variables = os.environ | {"PYTHONPATH": str(tmp_path), "IRSJAX_CACHE_DIR": str(tmp_path / "c")}

    def rate(before=""):
        code = f"{before}\nfrom irsjax.commands.main import main\nmain()"
        command = [sys.executable, "-c", code, "design", SMALL, "--json", "--channel=gaussian"]
        done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, check=True)
        return json.loads(done.stdout)["ergodic_rate_bound"]

    def kept():
        return {path.name: path.stat().st_ino for path in tmp_path.glob("c/*/traced/*")}

    first, files = rate(), kept()
    assert len(files) == 5
    assert (rate(), kept()) == (first, files)
    assert rate("import irsjax.objectives.figures as f; f.theorem_1_bound = lambda x: 0 * x") == 0
    source = package / "objectives" / "figures.py"
    source.write_text(source.read_text().replace("log1p(er) /", "log1p(er) * 2 /"))
    assert rate() == pytest.approx(2 * first)
