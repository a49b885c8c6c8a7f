"""The phases that bring the most signal, whatever the interference."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.ensemble import Ensemble, packed, thinned
from irsjax.channels.link import Link
from irsjax.channels.model import Model
from irsjax.numerics.safe import abs2, complex_dtype, ratio, safe_sqrt, scaled, tiny, unit
from irsjax.numerics.types import V

# A start need only be rough, so it reads few samples.
MOST_SAMPLES = 1024


def aligned(users: Ensemble, rounds: int = 40) -> V:
    """The phases that maximise the mean signal power.

    For a rank-one line of sight that is v = u₀. Otherwise it is a local maximum, reached by
    projected power iteration. For several users, it is that of the weighted mean of their powers.
    """
    users = packed(thinned(users, MOST_SAMPLES))
    if model := users.sole:
        users, link = Ensemble(model), model.signal
        if is_beam(link):
            return unit(link.los[0])
        rows = link.rows()
        x = rows[abs2(rows[:, :-1]).sum(axis=1).argmax()]
        x = unit(scaled(x, ratio(1.0, jnp.abs(x).max())))
    else:
        # A chirp favours no direction, and no order of the users.
        index = np.arange(users.num_elements + 1.0)
        x = jnp.asarray(np.exp(1j * np.pi * (5**0.5 - 1) / 2 * index**2), complex_dtype())
    return phases_of(lax.fori_loop(0, rounds, lambda _, x: unit(pull(users, x), x), x))


def is_beam(link: Link) -> bool:
    """Whether the phases reach a link's power through one amplitude, with no direct mean."""
    return len(link.los) == 1 and link.offset is None and link.outgoing is None and link.white


def pull(users: Ensemble, x: Array) -> Array:
    """The direction of ∂/∂x* of the mean signal power, for x = [v; 1] times any one phase.

    With the direct link's phase free as well, all the elements turn towards it in one round.
    """

    def power(one: Model, x: Array) -> Array:
        link = one.signal
        link = link if link.offset is None else link.replace(offset=link.offset * x[-1].conj())
        spread = 0 if link.white else link.reflected(x[:-1]) * link.cascaded_scatter
        return link.los_power(x[:-1]) + one.num_antennas * spread

    def log_power(x: Array) -> Array:
        powers = users.map(lambda one, _: power(one, x)).mean(axis=-1)
        return jnp.log(jnp.average(powers, weights=users.probabilities()) + tiny())

    gradient = jax.grad(log_power)(x).conj()
    return scaled(gradient, ratio(1.0, safe_sqrt(abs2(gradient)).mean()))


def phases_of(x: Array) -> V:
    """The v of x = [v; 1] times any one phase."""
    return x[:-1] * x[-1].conj()
