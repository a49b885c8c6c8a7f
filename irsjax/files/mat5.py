"""Numeric arrays in MATLAB's v5 to v7 files, also as fields of scalar structs.

SciPy's reader is not used because it trusts the type codes in a file, so that one damaged byte
can crash the interpreter.
"""

import functools
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from irsjax.files.stored import Contents, Index, Stored, check_count, damaged, matlab_class

_HEADER_BYTES = 128
_BLOCK = 2**20
_MAX_DEPTH = 8
_MATRIX, _COMPRESSED = 14, 15
_TYPES = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_STRUCT, _SINGLE, _OPAQUE = 2, 7, 17
_NUMERIC = range(6, 16)
_CLASSES = {1: "cell", _STRUCT: "struct", 4: "char", 5: "sparse"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Stream:
    """The bytes of the top-level variable at `offset`, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, offset: int) -> None:
        file.seek(_HEADER_BYTES - 2)
        self.order = "<" if file.read(2) == b"IM" else ">"
        file.seek(offset)
        kind, size = struct.unpack(self.order + "II", file.read(8).ljust(8, b"\xff"))
        self.end = offset + 8 + size
        if self.end > os.fstat(file.fileno()).st_size or kind not in (_MATRIX, _COMPRESSED):
            raise damaged(f"the variable at byte {offset} is incomplete")
        self.position = 0
        self._file = file
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if kind == _MATRIX:
            file.seek(offset)

    def read(self, count: int) -> bytes:
        parts, missing = [], count
        while missing:
            parts.append(self._some(missing))
            if not parts[-1]:
                raise damaged("a variable ends early")
            missing -= len(parts[-1])
        self.position += count
        return b"".join(parts)

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise damaged("a variable overruns its length")
        while self.position < position:
            self.read(min(_BLOCK, position - self.position))

    def verify(self) -> None:
        """Read a compressed variable to its end, where zlib compares the checksum."""
        if self._inflater is not None:
            while self._some(_BLOCK):
                pass
            if not self._inflater.eof:
                raise damaged("a variable lacks its checksum")

    def tag(self) -> tuple[int, int, int]:
        """The type, the length and the padded end of the next element."""
        (word,) = struct.unpack(self.order + "I", self.read(4))
        if word >> 16:  # Up to four bytes of data share the tag's eight.
            return word & 0xFFFF, word >> 16, self.position + 4
        (size,) = struct.unpack(self.order + "I", self.read(4))
        return word, size, self.position + size + -size % 8

    def element(self) -> bytes:
        _, size, end = self.tag()
        if size > _BLOCK:
            raise damaged("a variable's header is too long")
        data = self.read(size)
        self.skip_to(end)
        return data

    def integers(self) -> tuple[int, ...]:
        data = self.element()
        if not 4 <= len(data) <= 128 or len(data) % 4:
            raise damaged("a variable's header is malformed")
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def _some(self, most: int) -> bytes:
        left = self.end - self._file.tell()
        if self._inflater is None:
            return self._file.read(min(most, left))
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(min(2**16, left))
            data = self._inflater.decompress(packed, most)
            if data or not packed:
                return data
            left = self.end - self._file.tell()
        return b""


def list_mat5(path: str) -> Contents:
    """List a file's variables from their headers. A struct's field is named `struct.field`."""
    contents: Contents = {}
    offset, count = _HEADER_BYTES, 0
    with open(path, "rb") as file:
        while offset < os.path.getsize(path):
            stream = _Stream(file, offset)
            stream.tag()
            for name, entry in _walk(stream, path, offset, ()):
                check_count(count := count + 1)
                if name:  # MATLAB keeps its own bookkeeping in a nameless variable.
                    contents[name] = entry
            offset = stream.end
    return contents


def _walk(
    stream: _Stream, path: str, offset: int, parents: tuple[str, ...]
) -> Iterator[tuple[str, Stored | str]]:
    flags = stream.integers()[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else stream.integers()
    own_name = _text(stream.element())
    names = parents or (own_name,)
    if kind in _NUMERIC and not flags & _LOGICAL_FLAG:
        load = functools.partial(_load, path, offset, stream.position, flags, shape)
        yield ".".join(names), Stored(shape, load)
    elif kind == _STRUCT and math.prod(shape) == 1 and len(names) < _MAX_DEPTH:
        width, fields = max(stream.integers()[0], 1), stream.element()
        for start in range(0, len(fields), width):
            _, size, end = stream.tag()
            if size:
                field = _text(fields[start : start + width])
                yield from _walk(stream, path, offset, (*names, field))
            stream.skip_to(end)
    else:
        name = "logical" if flags & _LOGICAL_FLAG else _CLASSES.get(kind, "object")
        yield ".".join(names), matlab_class(name)


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode(errors="replace")


def _load(
    path: str, offset: int, position: int, flags: int, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    code = "f" if flags & 0xFF == _SINGLE else "d"
    is_complex = flags & _COMPLEX_FLAG
    flat = np.empty(math.prod(shape), code.upper() if is_complex else code)
    with open(path, "rb") as file:
        stream = _Stream(file, offset)
        stream.skip_to(position)
        end = _fill(stream, flat.real)
        if is_complex:
            stream.skip_to(end)
            _fill(stream, flat.imag)
        stream.verify()
    return flat.reshape(shape, order="F")[index]


def _fill(stream: _Stream, part: np.ndarray) -> int:
    """Read a real or imaginary part, which MATLAB stores in the smallest type that holds it."""
    kind, size, end = stream.tag()
    if kind not in _TYPES:
        raise damaged(f"unknown number type {kind}")
    dtype = np.dtype(stream.order + _TYPES[kind])
    if size != part.size * dtype.itemsize:
        raise damaged("a variable's length does not match its shape")
    for start in range(0, part.size, _BLOCK):
        block = part[start : start + _BLOCK]
        with np.errstate(over="ignore", invalid="ignore"):
            block[:] = np.frombuffer(stream.read(block.size * dtype.itemsize), dtype)
    return end
