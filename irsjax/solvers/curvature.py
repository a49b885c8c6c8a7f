"""The surrogate's curvature in the phase angles: known across nulls, or learned from the steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.link import Link
from irsjax.numerics.safe import (
    abs2,
    epsilon,
    product,
    ratio,
    real_dtype,
    safe_sqrt,
    scaled,
    solve_positive,
    tiny,
    unit,
)
from irsjax.numerics.sums import total
from irsjax.solvers.goal import Goal

_MOST_ROWS = 64
_FEW_ROWS = 4
_MOMENTUM = 0.7
_PAIRS = 6
_FIRST_TURN_RAD = 0.1
_MOST_TURN_RAD = 0.7


def leakage_rows(interferers: Link) -> Array:
    """Rows B with I = I₀(1 + ‖B conj([v; 1])‖²), or the 64 strongest directions of more.

    Rows that are nearly parallel are mixed into ones that are not, since a Gram matrix would lose
    their difference.
    """
    size = interferers.los.shape[-1]
    spread = size if interferers.profile is None else interferers.profile.form(None)
    floor = 1 + (spread * interferers.cascaded_scatter + interferers.direct_scatter).sum()
    rows = lax.stop_gradient(scaled(interferers.rows(), lax.rsqrt(floor)))
    if len(rows) <= 2:
        return rows

    def take_strongest(rest: Array, _: None) -> tuple[Array, Array]:
        powers = abs2(rest).sum(axis=1)
        pivot = scaled(rest[powers.argmax()].conj(), ratio(1.0, powers.max()))
        mix = product("rn,n->r", rest, pivot)
        mix = scaled(mix, ratio(1.0, safe_sqrt(abs2(mix).sum())))
        row = product("r,rn->n", mix.conj(), rest)
        return rest - mix[:, None] * row[None], row

    return lax.scan(take_strongest, rows, length=min(*rows.shape, _MOST_ROWS))[1]


def solve_gram(rows: Array, ridge: Array | float, vector: Array) -> Array:
    """(ridge·identity + rows rowsᴴ)⁻¹ vector, with a little more ridge where rounding needs it."""
    few = len(rows) <= _FEW_ROWS
    gram = (
        total(rows[:, None] * rows.conj()[None]) if few else product("in,jn->ij", rows, rows.conj())
    )
    eye = np.eye(len(rows), dtype=real_dtype())
    return solve_positive(gram + eye * (ridge + 8 * epsilon() * gram.real), vector)


def turned(v: Array, turn: Array) -> Array:
    """v with each phase advanced by 2 atan(turn/2), which needs no sine."""
    return unit(v * lax.complex(1 - turn * turn / 4, turn))


class Known(NamedTuple):
    """τ·identity + 2JᵀJ/(1 + ‖r‖²), for the leakage r and its Jacobian J in the angles."""

    last: Array  # (N,): the step before, if it was kept

    def propose(self, goal: Goal, v: Array, slope: Array, tau: Array) -> tuple[Array, Array]:
        """The step to the surrogate's maximum, by Woodbury's identity, and the τ that it used.

        The leakage's own pull is taken out of the slope and solved for apart, or the step would
        be the small difference of two large terms.
        """
        rows, tau = goal.leakage, jnp.where(tau > 0, tau, 2 / len(v))
        slope = slope + _MOMENTUM * tau * self.last
        if rows is None or not len(rows):
            return slope / tau, tau
        parts = rows[:, :-1] * lax.stop_gradient(v).conj()[None]
        r = total(parts) + rows[:, -1]
        jacobian, r = jnp.concatenate([parts.imag, -parts.real]), jnp.concatenate([r.real, r.imag])
        weight = 2 / (1 + (r * r).sum())
        free = slope + weight * (r[:, None] * jacobian).sum(axis=0)
        pull = solve_gram(jacobian, tau / weight, total(jacobian * free[None]) + tau * r)
        return (free - (pull[:, None] * jacobian).sum(axis=0)) / tau, tau

    def judge(
        self, turn: Array, before: Array, after: Array, rise: Array, tau: Array
    ) -> tuple[Array, Array, "Known"]:
        """Whether to keep a step, from its rise and the slopes at its ends; and what comes next.

        τ falls where the rise was as foreseen, and grows where it was far less.
        """
        foreseen, rise = _rises(turn, before, after, rise)
        kept = rise >= 0
        gain = jnp.where(foreseen > 0, jnp.minimum(ratio(rise, foreseen), 1), 0.5)
        factor = jnp.where(kept, jnp.maximum(1 - (2 * gain - 1) ** 3, 0.5), 4)
        tau = jnp.clip(tau * factor, 1e-6 / len(turn), 1e6)
        return kept, tau, Known(jnp.where(kept, turn, 0))


class Learned(NamedTuple):
    """The curvature that fits the last steps, and is τ in other directions, as in L-BFGS."""

    steps: Array  # (pairs, N), newest first. Pairs of zeros have no effect.
    falls: Array  # how far each lowered the slope. Each pair is scaled to a product of 1.
    reach: Array  # the share of the next step to take

    def propose(self, goal: Goal, v: Array, slope: Array, tau: Array) -> tuple[Array, Array]:
        """As `Known.propose`."""

        def remove(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            share = total(pair[0] * rest)
            return rest - share * pair[1], share

        def restore(turn: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
            step, fall, share = entry
            return turn + (share - total(fall * turn)) * step, None

        tau = jnp.where(tau > 0, tau, _rms(slope) / _FIRST_TURN_RAD)
        rest, shares = lax.scan(remove, slope, (self.steps, self.falls))
        turn = lax.scan(restore, ratio(rest, tau), (self.steps, self.falls, shares), reverse=True)[
            0
        ]
        return turn * (self.reach / jnp.maximum(_rms(turn) / _MOST_TURN_RAD, 1)), tau

    def judge(
        self, turn: Array, before: Array, after: Array, rise: Array, tau: Array
    ) -> tuple[Array, Array, "Learned"]:
        """As `Known.judge`. A step that failed still shows the curvature along it."""
        kept = _rises(turn, before, after, rise)[1] >= 0
        turn, fall = lax.stop_gradient((turn, before - after))
        bend, size = total(turn * fall), total(fall * fall)
        useful = (bend > tiny()) & (bend > 1e-4 * _rms(turn) * _rms(fall) * len(turn))
        useful &= (_rms(turn) > 30 * epsilon()) & (kept | (rise > -1))
        scale = lax.rsqrt(jnp.where(useful, bend, 1))
        steps, falls = (
            jnp.where(useful, jnp.concatenate([scale * new[None], old[:-1]]), old)
            for new, old in ((turn, self.steps), (fall, self.falls))
        )
        tau = jnp.where(useful, ratio(size, bend), jnp.where(kept & (bend < 0), tau / 2, tau))
        reach = jnp.where(kept, jnp.minimum(3 * self.reach, 1), jnp.maximum(0.3 * self.reach, 1e-6))
        return kept, tau, Learned(steps, falls, reach)


Curvature = Known | Learned


def first_curvature(size: int, known: bool) -> Curvature:
    """The curvature before the first step."""
    if known:
        return Known(jnp.zeros(size, real_dtype()))
    empty = jnp.zeros((_PAIRS, size), real_dtype())
    return Learned(empty, empty, jnp.ones((), real_dtype()))


def _rises(turn: Array, before: Array, after: Array, rise: Array) -> tuple[Array, Array]:
    """The rise that the surrogate foresaw, and the true one.

    Where rounding would hide that, it comes from the slopes. It is NaN if they are not finite.
    """
    first, last = total(turn * before) / 2, total(turn * after) / 2
    rise = jnp.where(jnp.abs(rise) < 30 * epsilon(), first + last, rise + 0 * last)
    return lax.stop_gradient((first, rise))


def _rms(x: Array) -> Array:
    return lax.stop_gradient(safe_sqrt(total(x * x) / len(x)))
