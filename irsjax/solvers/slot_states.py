"""One slot's objective as a ratio of powers, for coordinate ascent over the elements' states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.safe import abs2, product, ratio, tiny
from irsjax.solvers.coordinates import Power, sweep

# Rounding a continuous optimum leaves an element within a state or two of its best.
_NEIGHBOURS = 4


def improve_states(slots: Any, states: Array, v: Array, beamformers: Array | None) -> Array:
    """One pass in which each element takes the best of the states nearest to its own.

    The beamformers of users served together stay as they are. The scatter and the estimation
    error are taken to follow ‖v‖², so the caller must score the result.
    """
    users, states = slots.users, states.conj()
    leaks = jnp.moveaxis(users.map(lambda model: model.interferers.rows()), 0, -1).swapaxes(0, 1)
    off_interference, off_error = (part[0] for part in slots.noise(jnp.zeros_like(v[:1])))
    floor = jnp.maximum(off_interference - abs2(leaks[-1]).sum(axis=0), 1)
    near = jnp.argsort(abs2(states[:, None] - states[None]), axis=1)[:, : _NEIGHBOURS + 1]

    def power(rows: Array, scatter: Array, floor: Array) -> Power:
        scatter = jnp.broadcast_to(scatter, (len(rows) - 1, len(scatter)))
        return Power(rows[:-1], None, jnp.ones(rows.shape[1:]), rows[-1:], scatter, floor + tiny())

    def judge(levels: Array, n: Array, old: Array, new: Array, up: Array, down: Array) -> tuple:
        return ((up - down) * users.weights[None]).sum(axis=1), jnp.zeros((len(new), 0))

    def one(rows: Array, v: Array, w: Array | None, interference: Array, error: Array) -> Array:
        c, n = v.conj(), abs2(v).sum()
        leaked = abs2(product("n,nru->ru", jnp.append(c, 1), leaks)).sum(axis=0)
        scatter = ratio(jnp.maximum(interference - leaked - floor, 0), n)
        error = ratio(error - off_error, n)
        if w is None:
            powers = power(rows.swapaxes(1, 2), error, off_error), power(leaks, scatter, floor)
        else:
            # A rate is the log of all that a user hears, over all but its own stream.
            heard = jnp.concatenate([product("num,sm->nsu", rows, w), leaks], axis=1)
            others = jnp.where(np.eye(heard.shape[1], heard.shape[2], dtype=bool)[None], 0, heard)
            rest = scatter + error, floor + off_error
            powers = power(heard, *rest), power(others, *rest)
        indices = abs2(c[:, None] - states[None]).argmin(axis=1)
        return states[sweep(powers, states, indices, judge, jnp.zeros(0), near)].conj()

    cascaded, direct = slots.channel
    rows = jnp.concatenate([cascaded, direct[:, None]], axis=1)
    each = jax.tree.map(
        lambda x: x.reshape(len(rows), -1, *x.shape[1:]), (v, beamformers, *slots.noise(v))
    )
    return jax.vmap(jax.vmap(one, (None, 0, 0, 0, 0)))(rows, *each).reshape(v.shape)
