"""The child process that calls SciPy's MAT reader and the HDF5 library.

It runs as a script and imports nothing of irsjax, so that it starts quickly. It answers each line
of JSON with another, followed by an array's bytes if one was asked for.

A file is listed as a tree. A node has `fields` (a struct or a group), a `grid` of `entries` (a
cell or struct array), a `shape` and a `number` to ask for it by (an array), or else a `class` or
`problem` that says why it cannot be read.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import json
import os
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import h5py

# A message to or from the parent, as JSON.
Node = dict[str, Any]
Index = tuple[int | slice, ...]

_PARTS = [("real", "imag"), ("r", "i"), ("re", "im")]
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_MAT_HEADER_BYTES = 128
_MAX_DEPTH = 8
_TOO_DEEP = {"problem": "nested too deeply"}


class _File:
    """An open file, whose arrays are numbered in the order in which they are listed."""

    def __init__(self, request: Node, closing: contextlib.ExitStack) -> None:
        self.path, self.kind, self.most = request["path"], request["kind"], request["most"]
        self.arrays: list[Callable[[Index], np.ndarray]] = []
        if self.kind in ("v4", "v5"):
            closing.enter_context(_memory_limit(os.path.getsize(self.path)))
            self.tree = {"fields": dict(itertools.islice(self._variables(), self.most))}
            return
        import h5py

        # Without a lock, files on network drives and files open in a notebook can be read too.
        self.hdf5 = closing.enter_context(h5py.File(self.path, "r", locking=False))
        self.seen: set[object] = set()
        self.tree = self._group(self.hdf5, 0)

    def _array(self, shape: tuple[int, ...], get: Callable[[Index], np.ndarray]) -> Node:
        self.arrays.append(get)
        return {"shape": shape, "number": len(self.arrays) - 1}

    def _variables(self) -> Iterator[tuple[str, Node]]:
        import scipy.io

        v4 = self.kind == "v4"
        for name, shape, kind in scipy.io.whosmat(self.path, False) if v4 else _headers(self.path):

            def load(index: Index, name: str = name, kind: str = kind) -> np.ndarray:
                value = scipy.io.loadmat(self.path, appendmat=False, variable_names=[name])[name]
                if kind == "single":  # MATLAB stores whole numbers in the smallest type.
                    value = value.astype("F" if np.iscomplexobj(value) else "f", copy=False)
                return value[index] if index else value

            if name == "__function_workspace__":  # MATLAB's own bookkeeping.
                continue
            if kind.startswith(_MATLAB_NUMBERS):
                yield name, self._array(tuple(map(int, shape)), load)
            elif kind not in ("cell", "struct"):
                yield name, {"class": kind}
            else:
                try:
                    yield name, self._value(load(()), 0)
                except Exception:  # The other variables may be all that is needed.
                    yield name, {"problem": f"a {kind} array that is damaged or too large"}

    def _value(self, value: object, depth: int) -> Node:
        """Describe what `loadmat` gave."""
        if depth > _MAX_DEPTH:
            return _TOO_DEEP
        if type(value) is not np.ndarray:
            return {"class": "sparse" if hasattr(value, "nnz") else "object"}
        if value.dtype.kind in "iufc":
            return self._array(value.shape, value.__getitem__)
        if names := value.dtype.names:
            fields = ({n: self._value(one[n], depth + 1) for n in names} for one in value.flat)
            return _grid(value.shape, ({"fields": one} for one in fields))
        if value.dtype.hasobject:
            return _grid(value.shape, (self._value(one, depth + 1) for one in value.flat))
        return {"class": "logical" if value.dtype.kind == "b" else "char"}

    def _group(self, group: h5py.Group, depth: int) -> Node:
        """Describe what is under `group`, without ever following a link out of the file."""
        import h5py

        if "MATLAB_sparse" in group.attrs:
            return {"class": "sparse"}
        self.seen.add(group.id)
        fields: dict[str, Node] = {}
        for key in itertools.islice(group, self.most):
            if key in ("#refs#", "#subsystem#") or not isinstance(key, str):
                continue
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.SoftLink):
                fields[key] = {"problem": f"a link to {link.path!r}, to be named directly"}
            elif not isinstance(link, h5py.HardLink):
                fields[key] = {"problem": "an external link, which is never followed"}
            elif (node := group[key]).id not in self.seen:
                fields[key] = self._object(node, depth)
        return {"fields": fields}

    def _object(self, node: h5py.HLObject, depth: int) -> Node:
        import h5py

        if depth > _MAX_DEPTH:
            return _TOO_DEEP
        if not isinstance(node, h5py.Dataset):
            return self._group(node, depth) if isinstance(node, h5py.Group) else {"fields": {}}
        try:
            dtype, settings = node.dtype, node.id.get_create_plist()
        except TypeError:
            return {"problem": "an array of a type that NumPy lacks"}
        if settings.get_layout() == h5py.h5d.VIRTUAL or settings.get_external_count():
            return {"problem": "a virtual or external dataset, which is never followed"}
        attributes = node.attrs
        kind = attributes.get("MATLAB_class")
        reverse = self.kind == "v7.3" or kind is not None
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind or "double")
        # A cell array, and each field of a struct array, is an array of references.
        if reverse and h5py.check_ref_dtype(dtype) is h5py.Reference:
            targets = np.asarray(node[()]).T
            entries = (self._object(self.hdf5[one], depth + 1) for one in targets.flat)
            return _grid(targets.shape, entries)
        if not kind.startswith(_MATLAB_NUMBERS):
            return {"class": kind if kind.isidentifier() else "object"}
        if node.shape is None or "MATLAB_empty" in attributes:
            return self._array((0, 0), np.empty((0, 0)).__getitem__)
        if dtype.kind not in "iufc" and _parts(dtype) is None:
            return {"problem": f"an array of {dtype.name}"}
        filters = (settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
        if not all(map(h5py.h5z.filter_avail, filters)):
            return {"problem": "compressed by a plug-in that is not installed, and not by gzip"}
        reference = node.ref
        if reverse:
            return self._array(node.shape[::-1], lambda i: _read(self.hdf5[reference], i[::-1]).T)
        return self._array(node.shape, lambda i: _read(self.hdf5[reference], i))


def _grid(shape: tuple[int, ...], nodes: Iterable[Node]) -> Node:
    entries = []
    for node in nodes:
        if problem := node.get("class") and f"a MATLAB cell array with a {node['class']} entry":
            return {"problem": problem}
        entries.append(node)
    return {"grid": shape, "entries": entries} if entries else {"class": "empty"}


def _headers(path: str) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """As `whosmat`, which misses truncation, and gives up a whole file for one string or table."""
    import scipy.io

    with open(path, "rb") as file:
        header, size = file.read(_MAT_HEADER_BYTES), os.path.getsize(path)
        while (offset := file.tell()) < size:
            tag = file.read(8).ljust(8, b"\xff")
            kind, length = struct.unpack("<II" if header.endswith(b"IM") else ">II", tag)
            if offset + 8 + length > size or kind not in (14, 15):  # An array, or a packed one.
                raise ValueError(f"the variable at byte {offset} is incomplete")
            start = io.BytesIO(header + tag + file.read(min(length, 2**18)))
            with contextlib.suppress(TypeError):  # An object has no shape.
                yield from scipy.io.whosmat(start)[:1]
            file.seek(offset + 8 + length)


@contextlib.contextmanager
def _memory_limit(file_bytes: int) -> Iterator[None]:
    """SciPy allocates what a damaged header asks for. Allow what compression could explain."""
    if sys.platform != "linux":
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_DATA)
    most = min([2**29 + 2**15 * file_bytes, *(n for n in before if n != resource.RLIM_INFINITY)])
    resource.setrlimit(resource.RLIMIT_DATA, (most, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


def _parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields that hold the real and imaginary parts of a compound type."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PARTS:
        if set(fields) == {real, imag} and all(dtype[n].kind in "iuf" for n in fields.values()):
            return fields[real], fields[imag]
    return None


def _read(dataset: h5py.Dataset, index: Index) -> np.ndarray:
    # HDF5 reads only forwards, so a backward slice is flipped afterwards.
    forward, flips = list(index), []
    for axis, item in enumerate(index):
        if isinstance(item, slice):
            picked = range(dataset.shape[axis])[item]
            flips.append(slice(None, None, 1 if picked.step > 0 else -1))
            picked = picked[flips[-1]]
            forward[axis] = slice(picked.start, picked.stop, picked.step)
    raw = np.asarray(np.asarray(dataset[tuple(forward)])[tuple(flips)])
    if (parts := _parts(raw.dtype)) is None:
        return raw
    array = np.empty(raw.shape, "F" if raw.dtype[parts[0]].char in "ef" else "D")
    array.real, array.imag = raw[parts[0]], raw[parts[1]]
    return array


def main() -> None:
    """Answer requests until the parent closes the pipe. The last file stays open."""
    file, closing = None, contextlib.ExitStack()
    for request in map(json.loads, sys.stdin.buffer):
        array = np.empty(0)
        try:
            if file is None or file.path != request["path"] or "number" not in request:
                file = None
                closing.close()
                file = _File(request, closing)
            head: Node = file.tree
            if "number" in request:
                index = tuple(i if isinstance(i, int) else slice(*i) for i in request["index"])
                array = np.asarray(file.arrays[request["number"]](index), order="C")
                head = {"shape": array.shape, "dtype": array.dtype.str}
        except Exception as error:
            head = {"error": str(error), "memory": isinstance(error, MemoryError)}
        sys.stdout.buffer.write(json.dumps(head).encode() + b"\n")
        sys.stdout.buffer.write(array.reshape(-1).view(np.uint8).data)
        sys.stdout.buffer.flush()
        del array


if __name__ == "__main__":
    main()
