"""Array files, recognised by their content, with every failure turned into one line."""

import contextlib
import os
import stat
from collections.abc import Iterator

from irsjax.files import hdf5, mat5, npz
from irsjax.files.stored import Contents, UnreadableError, damaged
from irsjax.files.text import show_path


def list_contents(path: str) -> Contents:
    """The variables of a .npz, .npy, .mat or HDF5 file, from its headers alone."""
    with refusing(path):
        if "\0" in path or not stat.S_ISREG(os.stat(path).st_mode):
            raise UnreadableError("it is a folder, pipe or device; give a file")
        with open(path, "rb") as file:
            start = file.read(128)
        if start.startswith(b"PK"):
            return npz.list_npz(path)
        if start.startswith(b"\x93NUMPY"):
            return npz.list_npy(path)
        if start[124:] in (b"\0\1IM", b"\1\0MI"):
            return mat5.list_mat5(path)
        if _is_hdf5(path):
            return hdf5.list_hdf5(path, matlab=start.startswith(b"MATLAB"))
        raise _unknown(start)


@contextlib.contextmanager
def refusing(path: str) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into a ValueError that names it."""
    try:
        yield
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen types on damaged input.
        if isinstance(error, UnreadableError):
            cause = str(error)
        elif isinstance(error, MemoryError):
            cause = "there is not enough memory; use fewer samples or single precision"
        elif isinstance(error, OSError) and error.filename is not None:
            cause = str(error.strerror)
        else:
            cause = str(damaged(error))
        raise ValueError(f"cannot read {show_path(path)}: {cause}") from error


def _is_hdf5(path: str) -> bool:
    """Look for the signature, which may follow a user block of 512 · 2ⁿ bytes."""
    offset = 0
    with open(path, "rb") as file:
        while offset < os.path.getsize(path):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
            offset = max(512, 2 * offset)
    return False


def _unknown(start: bytes) -> UnreadableError:
    if not start:
        return UnreadableError("it is empty")
    if start.startswith(b"MATLAB"):
        return damaged("no data follows MATLAB's header")
    if start.startswith(b"\x80"):
        return UnreadableError("it holds pickled objects, which are never loaded; use numpy.savez")
    return UnreadableError(
        "it is not a .npz, .npy, .mat (v5 to v7.3) or HDF5 file; "
        "use numpy.savez, or save -v7 in MATLAB or Octave"
    )
