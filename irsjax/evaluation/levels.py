"""Each user's mean powers and rate, more cheaply than a whole report gives them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.band import count_subbands
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.protocol import Draw, Model
from irsjax.evaluation.merit import mean_powers
from irsjax.numerics import draws
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.safe import abs2, in_precision
from irsjax.objectives import figures, means
from irsjax.objectives.report import Report

# With the mean powers as control variates, so many slots give a rate to about 0.02 bit/s/Hz.
# A few users share a larger number.
_SLOTS, _ALL_SLOTS = 128, 2**14
_USERS_AT_ONCE = 64  # whose slots fit in a cache


def mean_snr(users: Ensemble, v: Array) -> Array:
    """P₀E‖e‖²/σ² over the whole band, for each user."""
    return mean_powers(users, v)[1]


@program()
def subband_sinrs(users: Ensemble, v: Array) -> Array:
    """P₀E‖e‖²/I, (*user_shape, K)."""

    def sinr(model: Model, v: Array) -> Array:
        signal = model.signal.power(v, model.num_antennas)
        return (signal / terms.interference(model.interferers, v))[None]

    return in_precision(users).map(lambda one: one.across(sinr, v, jnp.ravel))


def subband_rates(key: Array, users: Ensemble, v: Array) -> Array:
    """Ergodic rates, (*user_shape, K): by quadrature where that is exact, else from a few slots."""

    slots_each = max(_ALL_SLOTS // math.prod(users.model_shape), _SLOTS)

    def of_user(one: Ensemble, number: Array) -> Array:
        def rate(model: Model, v: Array) -> Array:
            if model.gaussian and not model.physical:
                return means.user_value("ergodic_rate", model, v)[None]
            estimate, error = model.quick_slots(v)(Draw(draws.subkey(key, number), slots_each))
            x, excess = means.beamformed(estimate, error)
            rates = terms.rate(jnp.maximum(x + excess, 0), terms.interference(model.interferers, v))
            power = abs2(estimate + error).sum(axis=-1)
            mean = model.signal.power(v, model.num_antennas)
            slots = figures.controlled(Report(rates), power[None], mean[None])
            return jnp.maximum(slots.objective_value.mean(keepdims=True), 0)

        return one.across(rate, v, jnp.ravel)

    numbers = np.arange(np.prod(users.user_shape), dtype=np.uint32).reshape(users.user_shape)
    at_a_time = at_once(
        users.num_elements * users.num_antennas * count_subbands(users), _USERS_AT_ONCE
    )
    return users.map(of_user, numbers, batch_size=at_a_time)
