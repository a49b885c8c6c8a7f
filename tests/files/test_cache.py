"""The compilation cache heals, and stays within its size."""

import os
import subprocess
import sys

import pytest

from irsjax.files import cache

_PROGRAM = """
import os, pathlib, sys
import jax, numpy as np
from irsjax.files import cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def loads():
    jax.clear_caches()
    events.clear()
    assert float(jax.jit(lambda x: 2 * x)(np.float32(3))) == 6
    return "/jax/compilation_cache/cache_hits" in events

assert not loads()
folder = cache.enable_cache(sys.argv[1])
stale, other = folder / "jit_old-0-cache", folder / "notes.txt"
for path in (stale, other):
    path.touch()
    os.truncate(path, cache.MAX_BYTES + 1)
assert not loads() and loads()
assert other.exists() and not stale.exists()
(entry,) = folder.glob("*-cache")
for damaged in (entry.read_bytes()[:-9], b"", bytes(999)):
    entry.write_bytes(damaged)
    assert not loads() and loads()
"""


def test_a_damaged_entry_is_written_again_and_the_size_is_bounded(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM, tmp_path / "new"],
        capture_output=True,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_the_least_recently_used_programs_go_first(tmp_path):
    for name, (read, written) in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (0, 8)}.items():
        path = tmp_path / f"jit_{name}-0-cache"
        path.write_bytes(bytes(5000))
        os.utime(path, (read, written))
    cache.trim(tmp_path, 12_000)
    assert sorted(path.name[4] for path in tmp_path.iterdir()) == ["a", "d"]


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="nobody else can write"):
        cache.enable_cache(tmp_path)
