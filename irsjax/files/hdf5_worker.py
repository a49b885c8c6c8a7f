"""The child process that calls the HDF5 library, which can crash or spin on a damaged file.

It runs as a script and imports nothing of irsjax, so that it starts quickly. Its argument is a
JSON request, and it answers with a line of JSON, followed by an array's bytes if one was asked for.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

_PARTS = [("real", "imag"), ("r", "i"), ("re", "im")]
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def _walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[dict[str, Any]]:
    """Describe what is under `group`, without ever following a link out of the file."""
    seen.add(group.id)
    for key in group:
        if key in ("#refs#", "#subsystem#") or not isinstance(key, str):
            continue
        name, link = prefix + key, group.get(key, getlink=True)
        if isinstance(link, h5py.SoftLink):
            yield {"name": name, "problem": f"a link to {link.path!r}, to be named directly"}
        elif not isinstance(link, h5py.HardLink):
            yield {"name": name, "problem": "an external link, which is never followed"}
        elif isinstance(node := group[key], h5py.Dataset):
            try:
                yield {"name": name} | _describe(node)
            except TypeError:
                yield {"name": name, "problem": "an array of a type that NumPy lacks"}
        elif "MATLAB_sparse" in node.attrs:
            yield {"name": name, "class": "sparse"}
        elif isinstance(node, h5py.Group) and node.id not in seen:
            yield from _walk(node, name + "/", seen)


def _describe(dataset: Any) -> dict[str, Any]:
    if dataset.is_virtual or dataset.external:
        return {"problem": "a virtual or external dataset, which is never followed"}
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if not kind.startswith(_MATLAB_NUMBERS):
        return {"class": kind if kind.isidentifier() else "object"}
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return {"shape": (0, 0)}
    if dataset.dtype.kind not in "iufc" and _parts(dataset.dtype) is None:
        return {"problem": f"an array of {dataset.dtype.name}"}
    settings = dataset.id.get_create_plist()
    filters = (settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
    if not all(map(h5py.h5z.filter_avail, filters)):
        return {"problem": "compressed by a plug-in that is not installed, and not by gzip"}
    return {"shape": dataset.shape, "matlab": "MATLAB_class" in dataset.attrs}


def _parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields that hold the real and imaginary parts of a compound type."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PARTS:
        if set(fields) == {real, imag} and all(dtype[n].kind in "iuf" for n in fields.values()):
            return fields[real], fields[imag]
    return None


def _read(dataset: Any, index: list[Any]) -> np.ndarray:
    raw = np.asarray(dataset[tuple(i if isinstance(i, int) else slice(*i) for i in index)])
    parts = _parts(raw.dtype)
    if parts is None:
        return raw
    array = np.empty(raw.shape, "F" if raw.dtype[parts[0]].char in "ef" else "D")
    array.real, array.imag = raw[parts[0]], raw[parts[1]]
    return array


def _answer(request: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray]:
    # Without a lock, files on network drives and files open in a notebook can be read too.
    with h5py.File(request["path"], "r", locking=False) as file:
        if "name" in request:
            array = _read(file[request["name"]], request["index"])
            return {"shape": array.shape, "dtype": array.dtype.str}, array
        found = zip(range(request["most"]), _walk(file, "", set()), strict=False)
        return {"variables": [entry for _, entry in found]}, np.empty(0)


def main() -> None:
    """Answer the request on the command line."""
    try:
        head, array = _answer(json.loads(sys.argv[1]))
    except Exception as error:
        head = {"error": str(error), "memory": isinstance(error, MemoryError)}
        array = np.empty(0)
    sys.stdout.buffer.write(json.dumps(head).encode() + b"\n")
    sys.stdout.buffer.write(array.reshape(-1).view(np.uint8).data)


if __name__ == "__main__":
    main()
