"""NumPy's .npz and .npy files."""

import contextlib
import functools
import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from irsjax.files.containers import stored
from irsjax.files.containers.stored import Contents, Index, Stored, UnreadableError, damaged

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
        stored.check_count(len(archive.infolist()))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    reopen = functools.partial(_open_member, path, member)
                    contents[member.filename[:-4]] = _describe(file, member.file_size, reopen)
    return contents


def list_npy(path: str) -> Contents:
    """List the one array of a .npy file, under the name "array"."""
    with open(path, "rb") as file:
        return {stored.NAMELESS: _describe(file, os.path.getsize(path), lambda: open(path, "rb"))}


def _describe(
    file: IO[bytes], size: int, reopen: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
) -> Stored | str:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, _, dtype = read(file)
    room = size - file.tell()

    def load(index: Index) -> np.ndarray:
        if math.prod(shape) * dtype.itemsize > room:
            raise damaged(f"too few bytes for an array of shape {shape}")
        with reopen() as file, warnings.catch_warnings(action="ignore"):
            return npy.read_array(file, allow_pickle=False)[index]

    if min(shape, default=0) < 0:
        raise damaged(f"an array has shape {shape}")
    if dtype.hasobject:
        return "pickled Python objects, which are never loaded"
    return Stored(shape, load) if dtype.kind in "iufc" else f"an array of {dtype.name}"


@contextlib.contextmanager
def _open_member(path: str, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file
        if file.read(1):  # Only a read to the end checks the CRC.
            raise damaged("an array is longer than its header says")
