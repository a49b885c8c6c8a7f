"""Coordinate ascent over an element's states, in many slots at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.safe import abs2, product, ratio

_NEIGHBOURS = 4


def sweep(slots: Any, states: Array, v: Array, beamformers: Array | None) -> Array:
    """One pass in which each element takes the best of the states nearest to its own.

    The beamformers of users served together stay as they are. The scatter and the estimation
    error are taken to follow ‖v‖², so the caller must score the result.
    """
    users, cascaded = slots.users, slots.channel.cascaded
    starts = len(v) // len(cascaded)
    leaks = users.map(lambda model: model.interferers.rows())
    leaked = product("urn,bn->urb", leaks[..., :-1], v.conj()) + leaks[..., -1:]
    # From here on the problems lie along the last axis.
    w = None if beamformers is None else jnp.moveaxis(beamformers, 0, -1)
    (interference, error), n = (part.T for part in slots.noise(v)), abs2(v).sum(axis=1)
    off = [part.T for part in slots.noise(jnp.zeros_like(v[:1]))]
    floor = off[0] - abs2(leaks[..., -1:]).sum(axis=1)
    scatter = ratio(jnp.maximum(interference - abs2(leaked).sum(axis=1) - floor, 0), n[None])
    error = ratio(error - off[1], n[None])

    def heard(rows: Array) -> Array:
        return rows if w is None else (rows[:, None] * w[None]).sum(axis=2)

    def score(amplitudes: Array, leaked: Array, n: Array) -> Array:
        """Of arrays with a first axis of options."""
        power, n = abs2(amplitudes), n[:, None]
        noise = abs2(leaked).sum(axis=2) + jnp.maximum(floor, 1)[None] + n * scatter[None]
        unknown = off[1][None] + n * error[None]
        if w is None:
            return ((power.sum(axis=2) + unknown) / noise)[:, 0]
        own = np.eye(len(w), dtype=bool)[None, :, :, None]
        signal, others = jnp.where(own, power, 0).sum(axis=2), jnp.where(own, 0, power).sum(axis=2)
        rates = jnp.log1p(signal / (others + unknown + noise))
        return (users.weights[None, :, None] * rates).sum(axis=1)

    def visit(totals: tuple, element: tuple) -> tuple[tuple, Array]:
        (amplitudes, leaked, n), (column, leak, index) = totals, element
        column, leak = heard(jnp.repeat(column, starts, axis=-1)), leak[..., None]

        def changed(new: Array) -> tuple[Array, Array, Array]:
            change = (new - states[index][None]).conj()[:, None, None]
            return (
                amplitudes[None] + change * column[None],
                leaked[None] + change * leak[None],
                (n - abs2(states[index]))[None] + abs2(new),
            )

        options = near[index].T
        new = states[
            jnp.take_along_axis(options, score(*changed(states[options])).argmax(0)[None], 0)
        ]
        return tuple(part[0] for part in changed(new)), new[0]

    near = jnp.argsort(abs2(states[:, None] - states[None]), axis=1)
    near = near[:, : _NEIGHBOURS + 1]
    indices = abs2(v.T[..., None] - states[None, None]).argmin(axis=-1)
    totals = (heard(jnp.moveaxis(slots.rows(v), 0, -1)), leaked, n)
    elements = (jnp.moveaxis(cascaded, 0, -1), jnp.moveaxis(leaks[..., :-1], -1, 0), indices)
    return lax.scan(visit, totals, elements)[1].T
