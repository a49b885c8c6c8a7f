"""The compilation cache heals, stays within its size, and leaves others' files alone."""

import os
import subprocess
import sys
import zlib

import pytest

from irsjax.files import cache

_PROGRAM = """
import logging, os, sys
from unittest import mock
import jax, numpy as np
from irsjax.files import cache

logging.disable(logging.INFO)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def loads():
    jax.clear_caches()
    events.clear()
    assert float(jax.jit(lambda x: 2 * x)(np.float32(3))) == 6
    return "/jax/compilation_cache/cache_hits" in events

assert not loads()
folder = cache.enable_cache(sys.argv[1])
# Two of these fit. The one that was written first was read last, and one file is no program.
read, older, newer, other = (folder / n for n in ("a-cache", "b-cache", "c-cache", "notes.txt"))
for path, times in ((other, (1, 1)), (read, (5, 2)), (older, (3, 3)), (newer, (4, 4))):
    path.touch()
    os.truncate(path, cache.MAX_BYTES // 2)
    os.utime(path, times)
with mock.patch.object(cache, "_whole"):
    assert not loads() and loads()
assert [path.exists() for path in (other, read, older, newer)] == [True, True, False, True]
(entry,) = folder.glob("*lambda*-cache")
for damaged in (entry.read_bytes()[:-9], b"", bytes(999)):
    entry.write_bytes(damaged)
    assert not loads() and loads()
# Where reads leave no mark, the last writes are still checked.
entry.write_bytes(b"")
cache._tend(str(folder), float("inf"))
assert not entry.exists()
"""


@pytest.mark.slow
def test_a_damaged_entry_is_written_again_and_the_size_is_bounded(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM, tmp_path / "new"],
        capture_output=True,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr


_IN_A_SHARED_FOLDER = """
import sys
import jax, numpy as np
from irsjax.files import cache, traces
from irsjax.numerics.programs import program

cache.MAX_BYTES = traces.MAX_BYTES = 10**5
folder = cache.enable_cache(*sys.argv[1:])
if folder == cache.cache_folder():
    traces.keep_traces(folder / "traced", "source")
assert program()(lambda x: 2 * x)(np.float32(3)).item() == 6
print(folder)
"""


@pytest.mark.parametrize("named_by", ["JAX_COMPILATION_CACHE_DIR", "IRSJAX_CACHE_DIR", "argument"])
def test_another_projects_files_are_left_alone(tmp_path, named_by):
    """They are too large for our limits, and all but the last would count as damaged."""
    (tmp_path / "traced").mkdir()
    theirs = {
        tmp_path / "jit_zstd-0a1b-cache": b"\x28\xb5\x2f\xfd" + bytes(10**5),
        tmp_path / "jit_being_written-2c3d-cache": b"",
        tmp_path / "traced" / "scene.xml": bytes(10**5),
        tmp_path / "jit_zlib-4e5f-cache": zlib.compress(bytes(10**5), 0),
    }
    for path, content in theirs.items():
        path.write_bytes(content)
        os.utime(path, (1, 1))
    variables = {
        "JAX_COMPILATION_CACHE_DIR": "",
        "IRSJAX_CACHE_DIR": "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    arguments = [tmp_path] if named_by == "argument" else []
    done = subprocess.run(
        [sys.executable, "-c", _IN_A_SHARED_FOLDER, *arguments],
        capture_output=True,
        text=True,
        env=os.environ | variables | ({} if arguments else {named_by: str(tmp_path)}),
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    used = tmp_path if named_by.startswith("JAX") else tmp_path / "irsjax-programs"
    assert done.stdout == f"{used}\n"
    assert len(set(used.glob("*-cache")) - set(theirs)) == 1
    for path, content in theirs.items():
        assert (path.stat().st_mtime, path.read_bytes()) == (1, content)


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="nobody else can write"):
        cache.enable_cache(tmp_path)
