"""Means and their errors over many slots, a chunk at a time."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.safe import ratio, real_dtype, safe_sqrt

T = TypeVar("T")


def mean_and_error(
    outcomes: Callable[[Array], T], slots: Array | int, passes: int | None
) -> tuple[T, T]:
    """The means and standard errors of `outcomes(chunk)`, a pytree with slots on its last axes.

    It takes as many chunks as make `slots`, or else `passes` over the same samples. Gradients
    pass through the loop only where its count is not traced.
    """
    traced_once = jax.jit(outcomes)
    parts, tree = jax.tree.flatten(traced_once.eval_shape(0))
    size, ends = parts[0].shape[-1], np.cumsum([math.prod(part.shape[:-1]) for part in parts])
    empty = jnp.zeros((ends[-1], size), real_dtype())
    start = (empty[0, 0], empty[:, 0], empty[:, 0])

    def table(chunk: Array) -> Array:
        return jnp.vstack([part.reshape(-1, size) for part in jax.tree.leaves(traced_once(chunk))])

    def as_tree(column: Array) -> T:
        pieces = zip(jnp.split(column, ends[:-1]), parts, strict=True)
        return jax.tree.unflatten(tree, [x.reshape(part.shape[:-1]) for x, part in pieces])

    def add(chunk: Array, moments: tuple) -> tuple:
        return _merged(moments, table(chunk), chunk * size + jnp.arange(size) < slots)

    if passes is None:
        count, mean, variance = lax.fori_loop(0, (slots + size - 1) // size, add, start)
    else:
        # Slots that share a channel are not independent, so each sample's are averaged first.
        total = lax.fori_loop(0, passes, lambda i, total: total + table(i), empty)
        count, mean, variance = _merged(start, total / passes, jnp.ones(size, bool))
    return as_tree(mean), as_tree(standard_error(variance, count))


def _merged(moments: tuple, values: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Add the wanted columns to a running (count, mean, variance), without cancellation."""
    count, mean, variance = moments
    added = wanted.sum(dtype=real_dtype())
    new_mean = jnp.where(wanted[None], values, 0).sum(axis=1) / added
    new_variance = (jnp.where(wanted[None], values - new_mean[:, None], 0) ** 2).sum(axis=1) / added
    share, shift = added / (count + added), new_mean - mean
    variance = variance + share * (new_variance - variance + (1 - share) * shift**2)
    return count + added, mean + share * shift, variance


def standard_error(variance: Array, count: Array | int) -> Array:
    """That of a mean of `count` values. One value says nothing of the spread."""
    return jnp.where(count > 1, safe_sqrt(ratio(variance, count - 1.0)), jnp.nan)
