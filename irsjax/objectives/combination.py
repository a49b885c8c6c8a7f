"""One objective from those of many users."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.users import AnyModel
from irsjax.numerics.safe import tiny

_ENTRIES_AT_ONCE = 2**22


def combine(kind: str, values: Array, shares: Array) -> Array:
    """Π fᵤ^wᵤ, Σ wᵤ fᵤ or min fᵤ, over the users whose share w is not zero."""
    counted = shares > 0
    if kind == "mean":
        return (shares * values).sum()
    least = jnp.where(counted.any(), jnp.where(counted, values, jnp.inf).min(), 0)
    if kind == "worst":
        return least
    logs = jnp.log(jnp.where(counted & (values > 0), values, 1))
    return jnp.where(least <= 0, 0, jnp.exp((shares * logs).sum()) + 0 * least)


def soft_level(kind: str, values: Array, shares: Array, sharpness: ArrayLike) -> Array:
    """A smooth ln `combine`. For "worst" it is that of (Σ wᵤ fᵤ^−p)^(−1/p), for sharpness p."""
    counted = shares > 0
    if kind == "mean":
        return _log(combine(kind, jnp.where(counted, values, 0), shares))
    logs = _log(jnp.where(counted, values, 1))
    if kind == "fair":
        return (shares * logs).sum()
    least = lax.stop_gradient(jnp.where(counted, logs, logs.max()).min())
    total = (shares * jnp.exp(sharpness * jnp.where(counted, least - logs, 0))).sum()
    return least - jnp.log(total + tiny()) / sharpness


def soft_combine(kind: str, values: Array, shares: Array, sharpness: ArrayLike) -> Array:
    """The same in the objective's own units."""
    if kind == "mean":
        return combine(kind, values, shares)
    level, zero = soft_level(kind, values, shares, sharpness), math.log(tiny())
    return jnp.where(level < zero, -1, 1) * jnp.exp(zero + jnp.abs(level - zero))


def _log(x: Array) -> Array:
    """ln x, mirrored at zero so that it goes on falling for a user's objective that is negative."""
    log = jnp.log(jnp.abs(x) + tiny())
    return jnp.where(x < 0, 2 * math.log(tiny()) - log, log)


def combined(model: Any, values: Array) -> Array:
    """The model's combination of its users' values, or the one user's own."""
    return combine(model.combine, values, model.shares()) if model.user_shape else values


def users_at_once(model: AnyModel) -> int:
    """How many users' objectives fit in memory together."""
    slots = 128 if model.gaussian else model.num_slots * model.num_antennas
    return max(_ENTRIES_AT_ONCE // max(slots, model.num_elements), 1)
