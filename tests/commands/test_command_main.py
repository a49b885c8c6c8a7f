"""The entry point, and what only a whole process can show."""

import importlib
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import pytest
from absl import flags
from command_helpers import FIXTURES, SMALL, assert_refused, result_of, strict

import irsjax
from irsjax.channels.scenario.source import FIELD_NAMES
from irsjax.commands import design, parsing
from irsjax.commands.main import COMMANDS
from irsjax.commands.run_flags import run_options
from irsjax.commands.runtime import UnmetError
from irsjax.commands.scenario_flags import scenario_changes, scenario_with
from irsjax.commands.solver_flags import hardware_from_flags
from irsjax.files.cache import cache_folder

SCRIPTS = Path(__file__).parents[2] / "scripts"
EXPORT = ("export", f"--design={FIXTURES / 'design_v1_ideal.json'}")


def python(*args, **environment):
    return subprocess.run(
        [sys.executable, *map(str, args)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )


@pytest.mark.parametrize("args", [(), ("--help",), ("-h",), ("help",)])
def test_overview_lists_the_commands(cli, args):
    code, out, err = cli(*args)
    assert (code, err) == (0, "")
    assert all(f"  {name} " in out for name in COMMANDS)


def test_version(cli):
    assert cli("--version") == (0, f"irsjax {irsjax.__version__}\n", "")


@pytest.mark.parametrize("command", ["design", "evaluate"])
def test_help_gives_every_field_with_its_unit_and_default(cli, command):
    entries = cli(command, "--help")[1].split("\n  --")[1:]
    helps = {entry.split()[0]: " ".join(entry.split()) for entry in entries}
    assert all("Default:" in helps[name] for name in FIELD_NAMES)
    assert "[dBm]" in helps["noise_dbm"]
    assert ("-104" if command == "design" else "as saved") in helps["noise_dbm"]
    assert ("as saved" in helps["combine"]) == (command == "evaluate")


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["desing"], "did you mean 'design'"),
        (["--json"], "give a command"),
        (["design", "--noise-dbm=3"], "did you mean --noise_dbm"),
        (["design", "--N=64"], "did you mean --irs_shape"),
        (["design", "--rho=0.9"], "did you mean --success_probability"),
        (["sweep", "--vary=N=16,64"], "did you mean 'num_elements'"),
        (["sweep", "--vary=tau=1,2"], "did you mean 'pilots'"),
        (["design", "site.toml"], "unexpected argument 'site.toml'"),
        (["design", "--seed"], "--seed"),
        (["design", "--seed=1\n2"], "--seed"),
        (["design", "--seed=x"], "--seed must be a whole number, got 'x'"),
        (["design", "--tau=x"], "--tau must be a number, got 'x'"),
        (["design", "--precision=16"], "precision"),
        (["figures", "--site=a.toml"], "unknown flag --site for this command"),
        (["figures", "--preset=office"], "office is a site; give a scenario"),
        ([*EXPORT, "--precision=32"], "unknown flag --precision"),
        (["design", "--out=a.json", "--out=b.json"], "--out is given twice"),
        (["design", "--out", "\u2014json"], "--out needs a value"),
        ([*EXPORT, "--out=-"], "/dev/stdout"),
    ],
)
def test_bad_command_lines(cli, args, words):
    assert_refused(cli(*args), words)


def parsed(*args, command="design"):
    values = parsing.flags_of(importlib.import_module(f"irsjax.commands.{command}"))
    parsing.parse(command, values, list(args))
    return values


def test_help_lists_only_what_applies(cli):
    place, figures = (cli(command, "--help")[1] for command in ("place", "figures"))
    assert "--site\n" in place and "--noise_dbm\n" in place and "near_irs or paper" in figures
    for word in ("--preset", "--scenario", "--irs_xy_m", "--paths", "near_irs", "office"):
        assert word not in place
    assert "site" not in figures and "office" not in figures


@pytest.mark.parametrize("command", ["design", "place", "evaluate", "sweep", "figures"])
def test_the_flags_of_pilots_are_one_group(cli, command):
    group = cli(command, "--help=pilots")[1].split("\n\n")[-1]
    names = [line.strip() for line in group.splitlines() if line.startswith("  --")]
    count = ["--pilots"] * (command != "figures")  # There each scheme takes its best number.
    assert names == ["--coherence_symbols", "--pilot_power_dbm", *count, "--estimator"]


def test_only_an_export_that_compiles_takes_the_cache(cli, monkeypatch):
    calls = []
    monkeypatch.setattr("irsjax.files.cache.enable_cache", lambda: calls.append(True))
    assert cli(*EXPORT)[0] == 0 and not calls
    assert_refused(cli("export", "--next=2"), "--measurements")
    assert calls


def test_every_share_may_be_in_per_cent():
    options = run_options(parsed("--tail_share=10%", "--holdout=25 %"))
    assert (options["tail_share"], options["holdout"]) == pytest.approx((0.1, 0.25))


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_swallows_the_next_or_loses_a_value(command):
    defined = parsed(command=command)
    for name in (name for name in defined if not defined[name].boolean):
        for follower in (f"--{name}=1", f"-{name}", "--misspelt"):
            with pytest.raises(ValueError, match=f"--{name} needs a value"):
                parsed(f"--{name}", follower, command=command)
        if isinstance(defined[name], flags.MultiFlag):
            assert parsed(f"--{name}=32", f"-{name}", "64", command=command)[name].value == [
                "32",
                "64",
            ]
        else:
            with (
                warnings.catch_warnings(action="error"),
                pytest.raises((ValueError, UserWarning), match=f"--{name} is given twice"),
            ):
                parsed(f"--{name}=32", f"-{name}", "64", command=command)


def test_values_may_follow_a_space_or_be_repeated(monkeypatch):
    monkeypatch.setenv("HOME", "/somewhere")
    values = parsed("--power_dbm", "-inf", "--seed=1", "--seed", "1", "--nojson", "--out=~/d.json")
    assert (values.power_dbm, values.seed, values.json) == ("-inf", 1, False)
    assert values.out == "/somewhere/d.json"
    with pytest.warns(UserWarning, match="--json is given twice.*the last one counts"):
        assert parsed("--nojson", "--json").json
    assert parsed("--out=a.csv", "--out", "b.npz", command="sweep").out == ["a.csv", "b.npz"]


@pytest.mark.filterwarnings("error")
def test_flags_and_files_take_units(tmp_path):
    (tmp_path / "s.toml").write_text('power_dbm = ["1 W", "100mW", 30]\nuser_xy_m = "2 km, 0"')
    values = parsed(
        f"--scenario={tmp_path / 's.toml'}",
        "--rician_irs_user=20dB",
        "--reflection_rad=30deg,45°",
        "--success_probability=90%",
        "--amplitude_offset_rad=90 deg",
        "--amplitude_minimum=-20dB",
    )
    assert scenario_with(scenario_changes(values)) == irsjax.preset(
        power_dbm=[30, 20, 30],
        user_xy_m=(2000, 0),
        rician_irs_user=100,
        reflection_rad=(math.pi / 6, math.pi / 4),
        success_probability=0.9,
    )
    curve = hardware_from_flags(values).amplitude
    assert (curve.minimum, curve.offset_rad) == pytest.approx((0.1, math.pi / 2))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("arrival_rad", "30,30;22.5,22.5;45,36", "write 45deg"),
        ("reflection_rad", "-7,0", "beyond 2π"),
        ("reference_loss_db", "-30", "is 30 here"),
        ("noise_dbm", "1e-12", "write 1e-12W"),
    ],
)
def test_a_likely_slip_is_warned_of_once(tmp_path, name, value, words):
    path = tmp_path / "s.toml"
    path.write_text(f'{name} = "{value}"')
    for read in (
        lambda: scenario_with(scenario_changes(parsed(f"--{name}={value}"))),
        lambda: scenario_with(scenario_changes(parsed(f"--scenario={path}"))),
        lambda: irsjax.load_scenario(path),
    ):
        with pytest.warns(UserWarning, match=f"{name} .*{words}") as caught:
            read()
        assert len(caught) == 1


_CTRL_C_IN_AN_IMPORT = """
import os, runpy, signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name in ("absl", "jax", "numpy"):
            try:
                os.kill(os.getpid(), signal.SIGINT)
            except KeyboardInterrupt:
                pass
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
"""


@pytest.mark.parametrize(
    "start",
    [
        "sys.argv[1:] = ['design']; runpy.run_module('irsjax', run_name='__main__')",
        f"runpy.run_path({str(SCRIPTS / 'design.py')!r}, run_name='__main__')",
    ],
    ids=["module", "script"],
)
def test_ctrl_c_during_start_up_takes_one_line(start):
    done = python("-c", _CTRL_C_IN_AN_IMPORT + start)
    assert (done.returncode, done.stderr) == (130, "irsjax design: interrupted\n")


_SAY_WHEN_COMPILING = """
import runpy, signal, traceback, jax.monitoring

def heard(event, seconds, **_):
    if "mlir" in event and any(frame.name == "solve" for frame in traceback.extract_stack()):
        print()

signal.alarm(200)
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.monitoring.register_event_duration_secs_listener(heard)
runpy.run_module("irsjax", run_name="__main__")
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_design_that_is_inside_xla():
    """Left alone, this design would take many minutes, in one call that Python cannot stop."""
    flags = ("--preset=corridor", "--iterations=100000", "--noprogress")
    command = [sys.executable, "-uc", _SAY_WHEN_COMPILING, "design", *flags]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "\n"
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=20)
        finally:
            process.kill()
    assert (process.returncode, err) == (130, "irsjax design: interrupted\n")


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 2, "memory")],
)
def test_interruptions_take_one_line(cli, monkeypatch, error, status, words):
    def stop(_):
        raise error

    monkeypatch.setattr(design, "run", stop)
    code, out, err = cli("design")
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert words in err


@pytest.mark.parametrize(
    ("error", "status"),
    [(UnmetError("not met"), 1), (ValueError("bad input"), 2), (OSError("disk full"), 2)],
)
def test_a_foreseen_failure_takes_one_line(cli, monkeypatch, error, status):
    monkeypatch.setattr(design, "run", mock.Mock(side_effect=error))
    code, out, err = cli("design")
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert str(error) in err


@pytest.mark.parametrize("kind", [ZeroDivisionError, IndexError, RuntimeError, ImportError])
def test_an_unforeseen_error_has_its_own_status_and_a_traceback(cli, monkeypatch, kind):
    monkeypatch.setattr(design, "run", mock.Mock(side_effect=kind("the cause")))
    code, out, err = cli("design")
    assert (code, out) == (70, "")
    assert err.startswith("Traceback") and f"{kind.__name__}: the cause" in err
    assert err.splitlines()[-1].startswith("irsjax design: internal error: ")


@pytest.mark.parametrize(
    "start",
    [
        "run_module('irsjax', run_name='__main__')",
        f"run_path({str(SCRIPTS / 'design.py')!r}, run_name='__main__')",
    ],
    ids=["module", "script"],
)
def test_a_broken_installation_ends_the_process_with_that_status(start):
    done = python("-c", f"import runpy, sys; sys.modules['jax'] = None; runpy.{start}", "design")
    assert done.returncode == 70 and "ModuleNotFoundError" in done.stderr


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "irsjax", *EXPORT]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
def test_scripts_launch_the_same_code(cli):
    done = python(SCRIPTS / "export.py", *EXPORT[1:])
    assert (done.returncode, done.stdout, done.stderr) == cli(*EXPORT)
    done = python(SCRIPTS / "design.py", "--noise_dbm=nan")
    assert_refused((done.returncode, done.stdout, done.stderr), "noise_dbm")


@pytest.mark.parametrize("given", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_a_command_shares_a_gpu_unless_told_otherwise(monkeypatch, given):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name)
    code = f"import os; from irsjax.commands.main import main; main(); print(os.getenv({name!r}))"
    assert python("-c", code, "--version", **given).stdout.split()[-1] == given.get(name, "false")


def test_help_survives_an_ascii_terminal():
    done = python("-m", "irsjax", "design", "--help", PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, "")


_PLAIN_DESIGN = """
import sys
from irsjax.commands.main import main
code = main(["design", sys.argv[1], "--json"])
# JAX itself loads scipy.linalg, for its LAPACK.
scipy = {f"scipy.{part}" for part in ("io", "optimize", "signal", "special", "stats")}
heavy = {"matplotlib", "optax", "tqdm", "h5py", "pandas", "xarray", *scipy} & set(sys.modules)
sys.exit(f"imported {heavy}" if heavy else code)
"""


@pytest.mark.slow
def test_a_plain_design_is_light_and_survives_any_cache(cli, monkeypatch, tmp_path):
    def run(folder):
        folders = {"IRSJAX_CACHE_DIR": str(folder), "JAX_COMPILATION_CACHE_DIR": ""}
        done = python("-c", _PLAIN_DESIGN, SMALL, **folders)
        assert (done.returncode, done.stderr) == (0, "")
        return strict(done.stdout)

    cache = tmp_path / "missing" / "cache" / "irsjax-programs"
    first = run(cache.parent)
    programs = sorted(cache.glob("*-cache"))
    # The model, the design, the baseline, the report, the link budget and the true channel's check.
    assert 1 <= len(programs) <= 6, programs
    assert cache.stat().st_mode & 0o077 == 0
    programs[0].unlink()
    for index, program in enumerate(programs[1:]):
        program.write_bytes(program.read_bytes()[:200] if index % 2 else b"damaged")
    cache.chmod(0o500)
    try:
        assert run(cache.parent) == first
    finally:
        cache.chmod(0o700)
    (tmp_path / "file").touch()
    monkeypatch.setenv("IRSJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert cache_folder() is None
    assert result_of(cli, "design", SMALL) == first
