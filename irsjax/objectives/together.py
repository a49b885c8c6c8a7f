"""Several users served at once: the mean of Σ weight·rate, with beamformers from WMMSE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY, Draw, Model
from irsjax.channels.users import AnyModel, Users, as_weights, served
from irsjax.numerics.checks import show
from irsjax.numerics.safe import product, scaled
from irsjax.objectives.wmmse import user_rates, wmmse

# A slot's work grows as the square of this.
MAX_USERS = 256
_ENTRIES_AT_ONCE = 2**22


class Rows(NamedTuple):
    """Effective channels, (..., U, M), each over the root of the noise that goes with it."""

    estimated: Array  # êᵤ/√(dᵤ + Iᵤ), from which the beamformers are made
    true: Array  # eᵤ/√Iᵤ


def check_together(model: AnyModel, objective: Any = "er") -> None:
    """Refuse what does not carry over to users who are served at once."""
    if objective not in ("er", "ergodic_rate"):
        name = "an objective of your own" if callable(objective) else show(objective)
        raise ValueError(
            f"serve='together' maximises the sum rate, and cannot take {name}: "
            "rate rules and their objectives are for users served in turn"
        )
    if (count := (*model.user_shape, 1)[0]) > MAX_USERS:
        raise ValueError(
            f"serve='together' takes at most {MAX_USERS} users, got {count:,}; serve them in turn"
        )


def serving(
    model: AnyModel, combine: str | None = None, serve: str | None = None, weights: Any = None
) -> Any:
    """`served`, where even one user who is served "together" becomes a `Users`."""
    model = served(model, combine, serve, weights)
    if model.user_shape or serve != "together":
        return model
    each = jax.tree.map(
        lambda leaf: (leaf if hasattr(leaf, "shape") else np.asarray(leaf))[None], model
    )
    return Users(each, as_weights(weights, 1), serve="together")


def over_noise(model: Model, v: Array, estimate: Array, error: Any, ideal: bool = False) -> Rows:
    """One user's estimated effective channel and its error, as `Rows`."""
    noise = terms.interference(model.interferers, v, ideal)
    unknown = terms.uncertainty(model.csi, model.reflected(v, ideal)).error
    return Rows(
        scaled(estimate, jax.lax.rsqrt(noise + unknown)),
        scaled(estimate + error, jax.lax.rsqrt(noise)),
    )


def drawn_rows(draw: Draw, users: Users, v: Array, ideal: bool = False) -> Rows:
    """Every user's channel in the same slots."""

    def one(model: Model, user: Array) -> Rows:
        return over_noise(model, v, *model.slots(draw._replace(user=user), v, ideal), ideal)

    at_once = max(_ENTRIES_AT_ONCE // (users.slot_entries * (draw.size or users.num_slots)), 1)
    # Samples are in memory already.
    at_once = users.num_users if users.num_samples else at_once
    rows = users.map(one, np.arange(users.num_users, dtype=np.uint32), batch_size=at_once)
    return Rows(*(part.swapaxes(0, 1) for part in rows))


def batch_value(draw: Draw, users: Users, v: Array, ideal: bool = False) -> Array:
    """Σ weight·rate over one mini-batch, for a solver. Its gradient holds W fixed.

    rateᵤ = log₂(1 + |êᵤwᵤ|² / (Σ over j ≠ u of |êᵤwⱼ|² + dᵤ‖W‖² + Iᵤ))
    """
    rows = drawn_rows(draw, users, v, ideal).estimated
    return sum_rate(user_rates(rows, wmmse(rows, users.weights)).mean(axis=0), users.weights)


def true_rates(draw: Draw, users: Users, v: Array, ideal: bool = False) -> Array:
    """The rates, (slots, U), that the true channels give beamformers made from the estimates."""
    rows = drawn_rows(draw, users, v, ideal)
    return user_rates(rows.true, wmmse(rows.estimated, users.weights))


def chunk_slots(users: Users) -> int:
    """The slots behind a mean: all the samples, or fewer slots the more each one costs."""
    affordable = max(2**24 // (users.num_users**2 * users.num_antennas), 256)
    return users.num_samples or min(users.num_slots, affordable)


def fixed_draw(users: Users) -> Draw:
    """That many slots, which are always the same."""
    return Draw.chunk(jnp.asarray(FIXED_KEY), users, chunk_slots(users), 0)


def mean_sum_rate(users: Any, v: Array, ideal: bool = False) -> Array:
    """The mean of Σ weight·rate on the true channels, over slots that are always the same."""
    rates = true_rates(fixed_draw(users), users, v, ideal)
    return sum_rate(rates.mean(axis=0), users.weights)


def sum_rate(rates: Array, weights: Array) -> Array:
    """Σ weight·rate over the last axis, with the weights as given."""
    return product("...u,u->...", rates, weights)
