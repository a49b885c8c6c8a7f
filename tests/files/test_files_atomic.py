"""Atomic writes and the check that precedes them."""

import io
import os
import stat
import subprocess
import sys

import pytest

from irsjax.files.atomic import atomic_write, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def test_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    check_writable(path)
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["out"]


def test_writer_may_close_the_file(tmp_path):
    path = tmp_path / ("x" * 250)
    with atomic_write(path) as file, io.TextIOWrapper(file) as text:
        text.write("new")
    assert path.read_text() == "new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "file name"), (".", "folder"), ("new/", "folder"), ("no/out", "does not exist")],
)
def test_refusals(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        check_writable(name)
    with pytest.raises(ValueError, match=cause), atomic_write(name):
        pass
    assert not os.listdir()


@posix
def test_folder_without_permission(tmp_path):
    if os.geteuid() == 0:
        pytest.skip("root may write anywhere")
    (tmp_path / "locked").mkdir(0o500)
    with pytest.raises(ValueError, match="Permission denied"):
        check_writable(tmp_path / "locked" / "out")


@posix
def test_modes_and_links(tmp_path):
    plain, target, link = tmp_path / "plain", tmp_path / "target", tmp_path / "link"
    plain.touch()
    link.symlink_to(target)
    with atomic_write(link) as file:
        file.write(b"1")
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    with atomic_write(link) as file:
        file.write(b"2")
    assert link.is_symlink() and target.read_bytes() == b"2"
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


@posix
def test_pipe_is_written_through(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    check_writable(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(pipe) as file:
            file.write(b"through")
        assert reader.read() == b"through"
    assert pipe.is_fifo()


@posix
@pytest.mark.slow
def test_redirected_standard_output_keeps_its_order(tmp_path):
    code = (
        "from irsjax.files.atomic import atomic_write\nprint(1)\n"
        "with atomic_write('/dev/stdout') as file: file.write(b'2\\n')\nprint(3)"
    )
    with open(tmp_path / "log", "wb") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "1\n2\n3\n"
