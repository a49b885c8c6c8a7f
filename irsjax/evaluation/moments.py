"""Means and their errors over many slots, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import is_traced
from irsjax.numerics.safe import ratio, real_dtype, safe_sqrt


def count_passes(model: AnyModel, slots: int) -> int | None:
    """The passes over a model's samples that make so many slots, or None if it has none."""
    if model.num_samples is None:
        return None
    errors = (model.csi.cascaded, model.csi.direct)
    repeats = not is_traced(errors) and not np.any(errors)
    return 1 if repeats else -(-slots // model.num_samples)


def mean_and_error(
    table: Callable[[Array], Array], shape: tuple[int, int], slots: Any, passes: int | None
) -> tuple[Array, Array]:
    """Each row's mean and standard error, where `table(chunk)` has the shape (figures, slots).

    It takes as many chunks as make `slots`, or else `passes` over the same samples. Gradients
    pass through the loop only where its count is not traced.
    """
    empty, size = jnp.zeros(shape, real_dtype()), shape[1]
    start = (empty[0, 0], empty[:, 0], empty[:, 0])

    def add(chunk: Array, moments: tuple) -> tuple:
        return _merged(moments, table(chunk), chunk * size + jnp.arange(size) < slots)

    if passes is None:
        count, mean, variance = lax.fori_loop(0, (slots + size - 1) // size, add, start)
    else:
        # Slots that share a channel are not independent, so each sample's are averaged first.
        total = lax.fori_loop(0, passes, lambda i, total: total + table(i), empty)
        count, mean, variance = _merged(start, total / passes, jnp.ones(size, bool))
    return mean, standard_error(variance, count)


def _merged(moments: tuple, values: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Add the wanted columns to a running (count, mean, variance), without cancellation."""
    count, mean, variance = moments
    added = wanted.sum(dtype=real_dtype())
    new_mean = jnp.where(wanted[None], values, 0).sum(axis=1) / added
    new_variance = (jnp.where(wanted[None], values - new_mean[:, None], 0) ** 2).sum(axis=1) / added
    share, shift = added / (count + added), new_mean - mean
    variance = variance + share * (new_variance - variance + (1 - share) * shift**2)
    return count + added, mean + share * shift, variance


def standard_error(variance: Array, count: Any) -> Array:
    """That of a mean of `count` values. One value says nothing of the spread."""
    return jnp.where(count > 1, safe_sqrt(ratio(variance, count - 1.0)), jnp.nan)
