"""HDF5 and MATLAB v7.3 files, read through a child process so that damage cannot crash us."""

import functools
import importlib
import io
import json
import math
import os
import subprocess
import sys
import threading
from typing import Any, cast

import numpy as np

from irsjax.files import stored
from irsjax.files.stored import Contents, Index, Stored, UnreadableError, damaged

_WORKER = os.path.join(os.path.dirname(__file__), "hdf5_worker.py")
# A read counts as stuck after this long, plus the time that a very slow drive would need.
_PATIENCE_S = 30.0
_SLOWEST_BYTES_PER_S = 1e6


def list_hdf5(path: str, *, matlab: bool) -> Contents:
    """List a file's datasets. MATLAB stores its axes in reverse; they are turned back."""
    try:
        importlib.import_module("h5py")
    except ImportError:
        raise UnreadableError(
            "HDF5 and MATLAB v7.3 files need h5py; install the hdf5 extra with "
            "pip install 'irsjax[hdf5]'"
        ) from None
    entries = _ask({"path": path, "most": stored.MAX_VARIABLES + 1}, 0)[0]["variables"]
    stored.check_count(len(entries))
    contents: Contents = {}
    for entry in entries:
        name = entry["name"].replace("/", ".") if matlab else entry["name"]
        if "shape" in entry:
            order = -1 if matlab or entry.get("matlab") else 1
            shape = tuple(entry["shape"][::order])
            load = functools.partial(_load, path, entry["name"], shape, order)
            contents[name] = Stored(shape, load, reads_part=True)
        else:
            contents[name] = entry.get("problem") or stored.matlab_class(entry["class"])
    return contents


def _load(path: str, name: str, shape: tuple[int, ...], order: int, index: Index) -> np.ndarray:
    picked = [range(length)[item] for length, item in zip(shape, index, strict=True)]
    ranges = [item for item in picked if isinstance(item, range)]
    # HDF5 reads only forwards, so a backward slice is flipped afterwards.
    forward = [item if isinstance(item, int) else _forward(item) for item in picked]
    work = max(os.path.getsize(path), 16 * math.prod(map(len, ranges)))
    array = _ask({"path": path, "name": name, "index": forward[::order]}, work)[1]
    flips = tuple(slice(None, None, 1 if item.step > 0 else -1) for item in ranges)
    return (array.T if order < 0 else array)[flips]


def _forward(picked: range) -> list[int]:
    first, last = sorted((picked[0], picked[-1]))
    return [first, last + 1, abs(picked.step) if last > first else 1]


def _ask(request: dict[str, Any], work_bytes: int) -> tuple[dict[str, Any], np.ndarray]:
    with subprocess.Popen(
        [sys.executable, "-P", _WORKER, json.dumps(request)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        # The child must find the same h5py, but no module that happens to lie beside the data.
        env=os.environ | {"PYTHONPATH": _library_path(), "OPENBLAS_NUM_THREADS": "1"},
    ) as child:
        watchdog = threading.Timer(_PATIENCE_S + work_bytes / _SLOWEST_BYTES_PER_S, child.kill)
        watchdog.start()
        try:
            return _receive(cast(io.BufferedReader, child.stdout))
        finally:
            watchdog.cancel()
            child.kill()


def _library_path() -> str:
    files = [sys.modules[name].__file__ or "" for name in ("h5py", "numpy")]
    return os.pathsep.join(os.path.dirname(os.path.dirname(file)) for file in files)


def _receive(pipe: io.BufferedReader) -> tuple[dict[str, Any], np.ndarray]:
    stopped = damaged("the HDF5 library crashed or stalled on it")
    line = pipe.readline()
    if not line.endswith(b"\n"):
        raise stopped
    head = json.loads(line)
    if "error" in head:
        raise MemoryError if head["memory"] else damaged(head["error"])
    array = np.empty(head.get("shape", 0), head.get("dtype", "d"))
    if pipe.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
        raise stopped
    return head, array
