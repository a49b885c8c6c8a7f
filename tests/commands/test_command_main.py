"""The entry point, and what only a whole process can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from command_helpers import FIXTURES, SMALL, assert_refused, result_of, strict

import irsjax
from irsjax.channels.scenario import FIELD_NAMES
from irsjax.commands import design, runtime
from irsjax.commands.main import COMMANDS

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


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["desing"], "did you mean 'design'"),
        (["--json"], "give a command"),
        (["design", "--noise-dbm=3"], "did you mean --noise_dbm"),
        (["design", "site.toml"], "unexpected argument 'site.toml'"),
        (["design", "--seed"], "--seed"),
        (["design", "--seed=1\n2"], "--seed"),
        (["design", "--precision=16"], "precision"),
        ([*EXPORT, "--precision=32"], "unknown flag --precision"),
    ],
)
def test_bad_command_lines(cli, args, words):
    assert_refused(cli(*args), words)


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


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "irsjax", *EXPORT]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_scripts_launch_the_same_code(cli):
    done = python(SCRIPTS / "export.py", *EXPORT[1:])
    assert (done.returncode, done.stdout, done.stderr) == cli(*EXPORT)
    done = python(SCRIPTS / "design.py", "--noise_dbm=nan")
    assert_refused((done.returncode, done.stdout, done.stderr), "noise_dbm")


def test_help_survives_an_ascii_terminal():
    done = python("-m", "irsjax", "design", "--help", PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, "")


_PLAIN_DESIGN = """
import sys
from irsjax.commands.main import main
code = main(["design", sys.argv[1], "--json"])
heavy = {"matplotlib", "optax", "scipy", "tqdm", "h5py", "pandas", "xarray"} & set(sys.modules)
sys.exit(f"imported {heavy}" if heavy else code)
"""


def test_a_plain_design_is_light_and_survives_any_cache(cli, monkeypatch, tmp_path):
    def run(folder):
        done = python("-c", _PLAIN_DESIGN, SMALL, IRSJAX_CACHE_DIR=str(folder))
        assert (done.returncode, done.stderr) == (0, "")
        return strict(done.stdout)

    cache = tmp_path / "missing" / "cache"
    first = run(cache)
    programs = sorted(cache.glob("*-cache"))
    assert 1 <= len(programs) <= 4, programs
    assert cache.stat().st_mode & 0o077 == 0
    programs[0].unlink()
    for index, program in enumerate(programs[1:]):
        program.write_bytes(program.read_bytes()[:200] if index % 2 else b"damaged")
    cache.chmod(0o500)
    try:
        assert run(cache) == first
    finally:
        cache.chmod(0o700)
    (tmp_path / "file").touch()
    monkeypatch.setenv("IRSJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert runtime.cache_folder() is None
    assert result_of(cli, "design", SMALL) == first
