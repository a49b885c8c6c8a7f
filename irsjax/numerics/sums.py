"""Sums that compile to one kernel."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from irsjax.numerics.safe import product

_SHORT, _LONGEST = 32, 256


@jax.custom_jvp
def total(x: Array) -> Array:
    """The sum over the last axis.

    On the CPU, XLA makes three kernels of a sum of over 32 terms, and stores the terms. A sum of
    two arrays at once it leaves whole, so it is asked for one. Long sums need the split's accuracy.
    """
    size, is_complex = x.shape[-1], x.dtype.kind == "c"
    if not _SHORT < size <= _LONGEST or (size % 2 and not is_complex):
        return x.sum(axis=-1)
    pair = (x.real, x.imag) if is_complex else (x[..., : size // 2], x[..., size // 2 :])
    zero = np.zeros((), pair[0].dtype)
    sums = lax.reduce(pair, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), [x.ndim - 1])
    return lax.complex(*sums) if is_complex else sums[0] + sums[1]


@total.defjvp
def _total_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return total(*primals), tangents[0].sum(axis=-1)


def over_rows(x: Array) -> Array:
    """The sum over all axes but the last. XLA's own is slow for many rows, so that is a product."""
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    if len(rows) <= _SHORT:
        return rows.sum(axis=0)
    return product("r,ru->u", np.ones(len(rows), x.dtype), rows)
