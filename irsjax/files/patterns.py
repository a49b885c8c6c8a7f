"""A surface's pattern as the bytes that a spreadsheet, MATLAB or a board loads."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_BOARD_SHAPE = (16, 16)


def to_csv(values: ArrayLike) -> bytes:
    """One line for each row of the surface, with no header. Floats read back exactly."""
    grid = np.atleast_2d(values)
    if grid.ndim != 2 or not grid.size or grid.dtype.kind not in "iuf":
        raise ValueError(
            f"a CSV pattern needs rows and columns of real numbers, not {grid.dtype} {grid.shape}"
        )
    if not np.isfinite(grid).all():
        raise ValueError("a CSV pattern must be finite, but this one has NaN or infinite values")
    return "".join(",".join(map(str, row)) + "\n" for row in grid.tolist()).encode("ascii")


def to_mat(variables: Mapping[str, Any]) -> bytes:
    """A MATLAB v5 file of arrays and strings. The same variables give the same bytes."""
    from scipy.io import savemat

    arrays = {name: np.asarray(value) for name, value in variables.items()}
    for name, array in arrays.items():
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
            raise ValueError(f"{name!r} is not a MATLAB name: a letter, then letters, digits or _")
        if array.dtype.kind not in "biufcU":
            raise ValueError(f"{name} must be numbers or text to go in a .mat file")
    buffer = io.BytesIO()
    savemat(buffer, arrays)
    buffer.seek(0)
    buffer.write(b"MATLAB 5.0 MAT-file, written by irsjax".ljust(116))  # In place of the date.
    return buffer.getvalue()


def to_hex(state_indices: ArrayLike, num_states: int | None) -> bytes:
    """The command that sets the 16×16, 1-bit OpenSourceRIS board.

    Bits are in row-major order, and the top-left element is the most significant. `num_states`
    is None for continuous phases, which are refused.
    """
    if num_states != 2:
        found = "continuous phases" if num_states is None else f"{num_states} states"
        raise ValueError(f"the hex format needs 2 states (--phase_bits=1), not {found}")
    bits = np.asarray(state_indices)
    if bits.shape != _BOARD_SHAPE:
        found = "x".join(map(str, np.atleast_2d(bits).shape))
        raise ValueError(f"the hex format needs a 16x16 surface (--irs_shape=16x16), not {found}")
    if not np.isin(bits, (0, 1)).all():
        raise ValueError("the hex format needs every state index to be 0 or 1")
    return f"!0x{np.packbits(bits == 1).tobytes().hex().upper()}\n".encode("ascii")
