"""Coordinate ascent over the elements' states, on a ratio of two powers for each user.

One element's change updates a power without a pass over the rest. The users lie along every array's
last axis. The functions take reflection coefficients c = conj(v).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics.safe import abs2, product, scaled, tiny


class Power(NamedTuple):
    """‖amplitudes‖² + Σₙ scatterₙ|cₙ|² + floor: a link's power, if its scatter is white."""

    los: Array  # (N, R, U), or (N, R, 1) where the users share it
    outgoing: Array | None  # (N, Q, U)
    gain: Array  # (R, U), of the amplitude
    offset: Array  # (1, R, U)
    scatter: Array  # (N, U)
    floor: Array  # (U,)

    @classmethod
    def of(cls, rows: Array, scatter: Array, floor: Array) -> Self:
        """The power of `rows`, (N + 1, R, U), of which the last is the offset."""
        scatter = jnp.broadcast_to(scatter, (len(rows) - 1, rows.shape[-1]))
        return cls(rows[:-1], None, jnp.ones(rows.shape[1:]), rows[-1:], scatter, floor)

    def amplitudes(self, c: Array) -> Array:
        """Of shape (Q, R, U), for c of shape (N,), or (N, U) where the users see their own."""
        if c.ndim == 2:
            own = c[:, None] if self.outgoing is None else self.outgoing * c[:, None]
            sums = (own[:, :, None] * self.los[:, None]).sum(axis=0)
        elif self.outgoing is None:
            sums = product("n,nru->ru", c, self.los)[None]
        else:
            sums = product("nqu,nr->qru", self.outgoing, self.los[..., 0] * c[:, None])
        return scaled(sums, self.gain[None]) + self.offset

    def unsteered(self, c: Array) -> Array:
        return weighted_power(c, self.scatter) + self.floor

    def column(self, element: Array) -> Array:
        """What one element adds to the amplitudes."""
        column = scaled(self.los[element], self.gain)[None]
        return column if self.outgoing is None else column * self.outgoing[element][:, None]

    @property
    def alone(self) -> Array:
        """The steered power of each element alone, (N, U)."""
        alone = (abs2(self.los) * self.gain[None] ** 2).sum(axis=1)
        return alone * (1 if self.outgoing is None else abs2(self.outgoing).sum(axis=1))

    @property
    def rank(self) -> int:
        return len(self.gain) * (1 if self.outgoing is None else self.outgoing.shape[1])


def weighted_power(c: Array, weights: Array) -> Array:
    """Σₙ weightsₙ|cₙ|² for each user, with c as for `Power.amplitudes`."""
    return product("nu,nu->u" if c.ndim == 2 else "n,nu->u", abs2(c), weights)


# Of the carried levels, the element, its present c, the (L,) that it might take, and the (L, U)
# logs of each power's growth: the options' scores (L,), and the levels after each.
Judge = Callable[[Array, Array, Array, Array, Array, Array], tuple[Array, Array]]


def sweep(
    powers: tuple[Power, Power],
    states: Array,
    indices: Array,
    judge: Judge,
    levels: Array,
    options: Array | None = None,
    seen: Array | None = None,
) -> Array:
    """One pass of coordinate ascent: each element in turn takes the state that `judge` likes best.

    Row k of `options` holds the states to try from state k. The default is all of them. `seen`,
    (L, U), is each state as each user sees it, where that differs.
    """
    own = states[:, None] if seen is None else seen

    def visit(carried: tuple, element: tuple[Array, Array]) -> tuple[tuple, Array]:
        (sums, rests, levels), (n, index) = carried, element
        old, new = states[index], states if options is None else states[options[index]]
        before, after = own[index][None], own if options is None else own[options[index]]
        change, gained = after - before, abs2(after) - abs2(before)
        columns = [power.column(n) for power in powers]
        grown = [gained * power.scatter[n][None] for power in powers]
        up, down = (
            _log_growth(change, *parts) for parts in zip(sums, columns, rests, grown, strict=True)
        )
        scores, levels = judge(levels, n, old, new, up, down)
        best = scores.argmax()
        sums = [
            total + change[best][None, None] * column
            for total, column in zip(sums, columns, strict=True)
        ]
        rests = [rest + more[best] for rest, more in zip(rests, grown, strict=True)]
        chosen = best if options is None else options[index, best]
        return (sums, rests, levels[best]), chosen.astype(index.dtype)

    c = (states if seen is None else seen)[indices]
    sums, rests = [p.amplitudes(c) for p in powers], [p.unsteered(c) + tiny() for p in powers]
    return lax.scan(visit, (sums, rests, levels), (jnp.arange(len(c)), indices))[1]


def _log_growth(change: Array, sums: Array, column: Array, rest: Array, grown: Array) -> Array:
    """The log of a power after each change, over the power now: (states, U)."""
    power, norm, cross = (
        x.sum(axis=(0, 1)) for x in (abs2(sums), abs2(column), sums.conj() * column)
    )
    more = 2 * (change * cross[None]).real + abs2(change) * norm[None]
    share = (jnp.maximum(more, -power[None]) + grown) / (power + rest)[None]
    return jnp.log1p(jnp.maximum(share, -1 + 1e-7))
