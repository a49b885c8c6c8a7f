"""The compilation cache heals, and stays within its size."""

import os
import subprocess
import sys

import pytest

from irsjax.files import cache

_PROGRAM = """
import logging, os, sys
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
assert jax.config.jax_compilation_cache_max_size > 0, "the size limit needs filelock; install it"
# Programs kept with no size limit have no record of their last use. Only the older has to go.
older, newer, other = folder / "jit_a-0-cache", folder / "jit_b-0-cache", folder / "notes.txt"
for written, path in enumerate((other, older, newer), 1):
    path.touch()
    os.truncate(path, cache.MAX_BYTES // 2)
    os.utime(path, (written, written))
assert not loads() and loads()
assert other.exists() and newer.exists() and not older.exists()
(entry,) = folder.glob("*lambda*-cache")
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
    assert (done.returncode, done.stderr) == (0, ""), done.stderr


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="nobody else can write"):
        cache.enable_cache(tmp_path)
