"""One objective from those of many users."""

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


def log_mean(kind: str, values: Array, shares: Array, sharpness: ArrayLike) -> Array:
    """A smooth ln `combine`: that of (Σ wᵤ fᵤ^p)^(1/p), with p = 0, 1 or −`sharpness`."""
    counted = shares > 0
    logs = jnp.log(jnp.where(counted, values, 1) + tiny())
    if kind == "fair":
        return (shares * logs).sum()
    power = 1.0 if kind == "mean" else -sharpness
    top = lax.stop_gradient(jnp.where(counted, power * logs, -1 / tiny() ** 0.5).max())
    total = (shares * jnp.exp(jnp.where(counted, power * logs - top, 0))).sum()
    return jnp.where(total > 0, top + jnp.log(total + tiny()), 0) / power


def combined(model: Any, values: Array) -> Array:
    """The model's combination of its users' values, or the one user's own."""
    return combine(model.combine, values, model.shares()) if model.user_shape else values


def users_at_once(model: AnyModel) -> int:
    """How many users' objectives fit in memory together."""
    slots = 128 if model.gaussian else model.num_slots * model.num_antennas
    return max(_ENTRIES_AT_ONCE // max(slots, model.num_elements), 1)
