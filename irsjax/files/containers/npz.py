"""NumPy's .npz and .npy files."""

import functools
import math
import os
import warnings
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np

from irsjax.files.containers.stored import (
    NAMELESS,
    Contents,
    Index,
    Stored,
    UnreadableError,
    check_count,
    damaged,
)

PYTORCH = (
    "it is a PyTorch file, whose pickled objects are never loaded; convert it with "
    "numpy.savez('channels.npz', cascaded=torch.load(FILE, weights_only=True).numpy(force=True)), "
    "or likewise for each tensor of a dict"
)


def list_npz(path: str) -> Contents:
    """List an archive's arrays from their headers."""
    contents: Contents = {}
    with zipfile.ZipFile(path) as archive:
        if any(os.path.basename(name) == "data.pkl" for name in archive.namelist()):
            raise UnreadableError(PYTORCH)
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raise UnreadableError("it is a spreadsheet or a document; save the table as CSV")
        check_count(len(archive.infolist()))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                load = functools.partial(_load_member, path, member)
                with archive.open(member) as file:
                    contents[member.filename[:-4]] = _describe(file, load)
    return contents


def list_npy(path: str) -> Contents:
    """List the one array of a .npy file, under the name "array"."""

    def load(index: Index) -> np.ndarray:
        with open(path, "rb") as file:
            return _load(file, os.path.getsize(path), index)

    with open(path, "rb") as file:
        return {NAMELESS: _describe(file, load)}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, _, dtype = read(file)
    if min(shape, default=0) < 0:
        raise damaged(f"an array has shape {shape}")
    return shape, dtype


def _describe(file: IO[bytes], load: Callable[[Index], np.ndarray]) -> Stored | str:
    shape, dtype = _header(file)
    if dtype.hasobject:
        return "pickled Python objects, which are never loaded"
    return Stored(shape, load) if dtype.kind in "iufc" else f"an array of {dtype.name}"


def _load_member(path: str, member: zipfile.ZipInfo, index: Index) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        array = _load(file, member.file_size, index)
        if file.read(1):  # Only a read to the end checks the CRC.
            raise damaged("an array is longer than its header says")
    return array


def _load(file: IO[bytes], size: int, index: Index) -> np.ndarray:
    shape, dtype = _header(file)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise damaged(f"too few bytes for an array of shape {shape}")
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return np.lib.format.read_array(file, allow_pickle=False)[index]
