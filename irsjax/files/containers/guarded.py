"""MATLAB and HDF5 files, read through a child process so that damage cannot crash us.

SciPy trusts the type codes in a .mat file, and the HDF5 library can crash or spin on a bad one.
"""

import contextlib
import contextvars
import functools
import importlib.util
import io
import json
import math
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import cast

import numpy as np

from irsjax.files.containers import stored
from irsjax.files.containers.stored import Contents, Index, Stored, UnreadableError, damaged
from irsjax.files.text import Table

_WORKER = os.path.join(os.path.dirname(__file__), "guarded_worker.py")
# A read counts as stuck after this long, plus the time that a very slow drive would need.
_PATIENCE_S = 30.0
_SLOWEST_BYTES_PER_S = 2e5

_children: contextvars.ContextVar[list[subprocess.Popen[bytes]]] = contextvars.ContextVar("child")


@contextlib.contextmanager
def one_child() -> Iterator[list[subprocess.Popen[bytes]]]:
    """Let the reads in this block share a child, which is started when it is first needed."""
    if (children := _children.get(None)) is not None:
        yield children
        return
    token = _children.set(children := [])
    try:
        yield children
    finally:
        _children.reset(token)
        _stop(children)


def list_guarded(path: str, kind: str) -> Contents:
    """List a file of the kind "v4", "v5", "v7.3" or "hdf5", in the shapes that its writer shows."""
    if kind in ("v7.3", "hdf5") and importlib.util.find_spec("h5py") is None:
        raise UnreadableError(
            "HDF5 and MATLAB v7.3 files need the extra irsjax[hdf5]; pip install h5py"
        )
    file = {"path": os.path.abspath(path), "kind": kind, "most": stored.MAX_VARIABLES + 1}
    found = _contents(_ask(file, os.path.getsize(path))[0], file)
    stored.check_count(len(found))
    return {name[1:]: entry for name, entry in found.items()}


def _contents(node: Table, file: Table) -> Contents:
    """The arrays in a node of the child's tree, each by what it adds to the node's name."""
    if "fields" in node:
        mark = "/" if file["kind"] == "hdf5" else "."
        return {
            mark + field + rest: entry
            for field, child in node["fields"].items()
            for rest, entry in _contents(child, file).items()
        }
    if "entries" in node:
        entries = [_contents(child, file) for child in node["entries"]]
        return stored.stack(tuple(node["grid"]), entries)
    if "shape" in node:
        shape = tuple(node["shape"])
        load = functools.partial(_load, file, node["number"], shape)
        return {"": Stored(shape, load, reads_part=file["kind"] in ("v7.3", "hdf5"))}
    advice = ", to be converted with full" * (node.get("class") == "sparse")
    return {"": node.get("problem") or f"a MATLAB {node['class']} array{advice}"}


def _load(file: Table, number: int, shape: tuple[int, ...], index: Index) -> np.ndarray:
    index += (slice(None),) * (len(shape) - len(index))
    items = [i if isinstance(i, int) else (i.start, i.stop, i.step) for i in index]
    count = math.prod(
        len(range(n)[i]) for n, i in zip(shape, index, strict=True) if isinstance(i, slice)
    )
    work = max(os.path.getsize(file["path"]), 16 * count)
    return _ask(file | {"number": number, "index": items}, work)[1]


def _ask(request: Table, work_bytes: int) -> tuple[Table, np.ndarray]:
    stopped = damaged("the library that reads it crashed or stalled")
    with one_child() as children:
        if not children:
            children.append(_start())
        child = children[0]
        asking, pipe = cast(io.BufferedWriter, child.stdin), cast(io.BufferedReader, child.stdout)
        watchdog = threading.Timer(_PATIENCE_S + work_bytes / _SLOWEST_BYTES_PER_S, child.kill)
        watchdog.start()
        try:
            with contextlib.suppress(OSError):  # A dead child shows in its missing answer.
                asking.write(json.dumps(request).encode() + b"\n")
                asking.flush()
            if not (line := pipe.readline()).endswith(b"\n"):
                raise stopped
            head = json.loads(line)
            array = np.empty(head.get("shape", 0), head.get("dtype", "d"))
            if pipe.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
                raise stopped
        except BaseException:
            _stop(children)
            raise
        finally:
            watchdog.cancel()
    if "error" in head:
        raise MemoryError if head["memory"] else damaged(head["error"])
    return head, array


def _start() -> subprocess.Popen[bytes]:
    # The child must find the same libraries, but no module that happens to lie beside the data.
    specs = map(importlib.util.find_spec, ("h5py", "numpy", "scipy"))
    folders = (os.path.dirname(os.path.dirname(s.origin)) for s in specs if s and s.origin)
    return subprocess.Popen(
        [sys.executable, "-P", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(folders), "OPENBLAS_NUM_THREADS": "1"},
    )


def _stop(children: list[subprocess.Popen[bytes]]) -> None:
    while children:
        with contextlib.suppress(OSError), children.pop() as child:
            child.kill()
