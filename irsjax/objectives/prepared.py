"""The statistics of ideal elements, for a solver's loop: what v cannot change is found once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from irsjax import terms
from irsjax.channels.link import Link
from irsjax.channels.protocol import Model
from irsjax.channels.users import AnyModel
from irsjax.numerics.safe import abs2, complex_dtype
from irsjax.numerics.sums import total
from irsjax.terms import Statistics


def statistics_of_phases(model: AnyModel) -> Callable[[Array], Statistics]:
    """`terms.statistics` of unit-modulus phases. Several users have a leading axis."""

    def prepare(one: Model) -> tuple[Statistics, Any, Any]:
        zero = jnp.zeros(model.num_elements, complex_dtype())
        own, others = map(_real_outgoing, (one.estimated, one.interferers))
        silent = terms.statistics(one, zero, ideal=True)
        scatter = one.interferers.scatter_power(zero, ideal=True).sum()
        return silent._replace(interference=1 + scatter), own, others

    def of_user(one: Model, fixed: tuple[Statistics, Any, Any], v: Array) -> Statistics:
        stats, own, others = fixed
        if not (one.estimated.white and one.interferers.white):
            return terms.statistics(one, v, ideal=True)
        return stats._replace(
            los=_los_power(one.estimated, own, v),
            interference=stats.interference + _los_power(one.interferers, others, v).sum(),
        )

    fixed = model.map(prepare)
    return lambda v: model.map(lambda one, own: of_user(one, own, v), fixed)


def _real_outgoing(link: Link) -> Array | None:
    return None if link.outgoing is None else jnp.stack([link.outgoing.real, link.outgoing.imag])


def _los_power(link: Link, outgoing: Array | None, v: Array) -> Array:
    """`link.los_power(v)`, by a real product in which v multiplies the rows that users share."""
    if not link.los.size:
        return jnp.zeros_like(link.los_gain)
    rows = link.los.reshape(-1, len(v)) * v.conj()[None]
    if outgoing is None:
        amplitudes = total(rows)
    else:
        # In this order, the users' side is never transposed.
        over_elements = (((2,), (1,)), ((), ()))
        parts = jnp.concatenate([rows.real, rows.imag])
        pairs = lax.dot_general(outgoing, parts, over_elements, lax.Precision.HIGHEST)
        real, imag = jnp.split(pairs, 2, axis=-1)
        amplitudes = lax.complex(real[0] - imag[1], imag[0] + real[1]).T
    # Only with one outgoing row is there an offset, so the amplitudes' order does not matter.
    amplitudes = amplitudes.reshape(*link.los.shape[:-2], link.rank)
    amplitudes = amplitudes if link.offset is None else amplitudes + link.offset
    return link.los_gain * abs2(amplitudes).sum(axis=-1)
