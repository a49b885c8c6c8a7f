"""The beamformers that serve several users at once: WMMSE (Shi, Razaviyayn, Luo and He, 2011).

Each user's row hᵤ is over the root of its own noise, and the power limit is ‖W‖² = 1. Inside,
the slots lie along the last axis. Matrices this small then vectorise across the slots, where a
LAPACK call for each would take many times as long.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.safe import abs2, complex_dtype, ratio, real_dtype, scaled

ITERATIONS = 16
_ENTRIES_AT_ONCE = 2**18


def wmmse(
    rows: Array, weights: Array, iterations: int = ITERATIONS, initial: Array | None = None
) -> Array:
    """Beamformers wᵤ with Σ‖wᵤ‖² = 1 that climb Σ weightᵤ·rateᵤ. No iteration lowers it.

    rateᵤ = log₂(1 + |hᵤwᵤ|² / (Σ over j ≠ u of |hᵤwⱼ|² + 1))

    Args:
        rows: hᵤ, of shape (..., U, M).
        weights: (U,), at least 0.
        iterations: the steps from each start.
        initial: beamformers to go on from. Without them there are two starts, and the better
            end is kept: regularised zero forcing of all the users, and of a greedy choice of them.

    Returns:
        wᵤ, of shape (..., U, M). They carry no gradient: at the optimum, the sum rate's gradient
        is that with W held fixed.
    """
    shape = jnp.shape(rows)
    if len(shape) < 2 or jnp.shape(weights) != shape[-2:-1]:
        raise ValueError(
            f"rows and weights must have shapes (..., U, M) and (U,), "
            f"got {shape} and {jnp.shape(weights)}"
        )
    if initial is not None and jnp.shape(initial) != shape:
        raise ValueError(f"initial must have the rows' shape {shape}, got {jnp.shape(initial)}")
    return _wmmse(*lax.stop_gradient((rows, weights, initial)), iterations)


def user_rates(rows: Array, beamformers: Array) -> Array:
    """Each user's rate in bit/s/Hz, (..., U), for rows and beamformers as `wmmse` has them."""

    def of(h: Array, w: Array) -> Array:
        return jnp.log1p(ratio(*_powers(h, w))) / math.log(2)

    return _over_slots(of, rows, beamformers)


@jax.jit
def _wmmse(rows: Array, weights: Array, initial: Array | None, iterations: Any) -> Array:
    weights = jnp.asarray(weights, real_dtype())[:, None]
    weights = ratio(weights, weights.max())
    return _over_slots(lambda h, w: _solve(h, weights, w, iterations), rows, initial)


def _solve(h: Array, weights: Array, initial: Array | None, iterations: Any) -> Array:
    users, antennas, slots = h.shape
    if users == 1:
        w = _at_full_power(h.conj())
    elif initial is not None:
        w = _climb(h, weights, _at_full_power(initial), iterations)[0]
    else:
        w, value = _climb(jnp.tile(h, 2), weights, _starts(h, weights), iterations)
        w = jnp.where((value[slots:] > value[:slots])[None, None], w[..., slots:], w[..., :slots])
    # Where nobody is heard, one antenna sends, as it does for one user.
    first = (jnp.arange(users) == weights.argmax())[:, None] & (np.arange(antennas) == 0)[None]
    return jnp.where((w == 0).all(axis=(0, 1), keepdims=True), first[..., None], w)


def _climb(h: Array, weights: Array, w: Array, iterations: Any) -> tuple[Array, Array]:
    """W ← (Σ ωᵤ|gᵤ|² (hᵤᴴhᵤ + 1))⁻¹ hᵤᴴ ωᵤ gᵤ, for MMSE receivers gᵤ and ωᵤ = weightᵤ/MSEᵤ.

    Writing the noise as ‖W‖² makes the rates blind to W's scale, so there is no multiplier to
    search for. Each wᵤ's own phase is free, which leaves √ωᵤ in place of ωᵤgᵤ/(√ωᵤ|gᵤ|).
    """

    def step(_: int, state: tuple) -> tuple:
        best, value, w = state
        signal, noise = _powers(h, w)
        new = _value(weights, signal, noise)
        beams = _regularised(h, weights * signal / (signal + noise) / noise)
        beams = scaled(beams, jnp.sqrt(weights * (1 + signal / noise))[:, None])
        # Only rounding can make a step go down.
        better = new >= value
        best = jnp.where(better[None, None], w, best)
        return best, jnp.where(better, new, value), _at_full_power(beams)

    start = (w, jnp.full(h.shape[-1], -1, real_dtype()), w)
    return lax.fori_loop(0, iterations + 1, step, start)[:2]


def _starts(h: Array, weights: Array) -> Array:
    """Regularised zero forcing of everyone, and beside it that of the best few.

    At high SNR, WMMSE is slow to drop a user, and between identical users it never chooses. So
    users are also added one by one, by the gain that those before leave them.
    """
    users, antennas, slots = h.shape

    def add(count: Array, state: tuple) -> tuple:
        left, chosen, everyone, best, value = state
        shares = jnp.where(count == 0, weights, weights * chosen)
        beams = _regularised(h, shares)
        own = jnp.where(count == 0, 1, abs2(beams).sum(axis=1))
        w = _at_full_power(scaled(beams, jnp.sqrt(ratio(shares, own))[:, None]))
        new = jnp.where(count == 0, -1, _value(weights, *_powers(h, w)))
        everyone = jnp.where(count == 0, w, everyone)
        best = jnp.where((new > value)[None, None], w, best)

        gains = abs2(left).sum(axis=1)
        promise = jnp.where(chosen, -1, weights * jnp.log1p(gains / (count + 1)))
        pick = jnp.arange(users)[:, None] == promise.argmax(axis=0)[None]
        row = jnp.where(pick[:, None], left, 0).sum(axis=0)
        row = scaled(row, lax.rsqrt(count + 1 + abs2(row).sum(axis=0, keepdims=True)))[None]
        left = left - (left * row.conj()).sum(axis=1, keepdims=True) * row
        return left, chosen | pick, everyone, best, jnp.maximum(new, value)

    nothing = jnp.zeros_like(h)
    start = (h, jnp.zeros((users, slots), bool), nothing, nothing, jnp.zeros(slots, real_dtype()))
    return jnp.concatenate(lax.fori_loop(0, min(users, antennas) + 1, add, start)[2:4], axis=-1)


def _regularised(h: Array, shares: Array) -> Array:
    """The columns of (AᴴA + 1)⁻¹Aᴴ, where A has the rows √qᵤ hᵤ and q is `shares` over its sum.

    Gram-Schmidt on [A, 1] gives [Q₁, Q₂], and the result is Q₁ᴴQ₂. Forming AᴴA instead would lose
    the 1 above 70 dB in float32.
    """
    a = scaled(h, jnp.sqrt(ratio(shares, shares.sum(axis=0, keepdims=True)))[:, None])
    tall = a.shape[0] > a.shape[1]
    a = a.swapaxes(0, 1) if tall else a
    count, length, slots = a.shape
    identity = jnp.broadcast_to(jnp.eye(count, dtype=a.dtype)[..., None], (count, count, slots))

    def project(i: Array, rows: Array) -> Array:
        # Rows that are done are projected again, which restores what rounding took from them.
        q = lax.dynamic_index_in_dim(rows, i)
        q = scaled(q, lax.rsqrt(abs2(q).sum(axis=1, keepdims=True)))
        rows = rows - (rows * q.conj()).sum(axis=1, keepdims=True) * q
        return lax.dynamic_update_index_in_dim(rows, q, i, 0)

    q = lax.fori_loop(0, count, project, jnp.concatenate([a, identity], axis=1))
    total = (q[:, length:, None] * q[:, None, :length].conj()).sum(axis=0)
    return total.swapaxes(0, 1) if tall else total


def _powers(h: Array, w: Array) -> tuple[Array, Array]:
    """Each user's signal, and the rest with the noise. Neither is found by a subtraction."""
    heard = abs2((h[:, None] * w[None]).sum(axis=2))
    own = np.eye(len(h), dtype=bool)[..., None]
    return jnp.where(own, heard, 0).sum(axis=1), jnp.where(own, 0, heard).sum(axis=1) + 1


def _value(weights: Array, signal: Array, noise: Array) -> Array:
    return (weights * jnp.log1p(signal / noise)).sum(axis=0)


def _at_full_power(w: Array) -> Array:
    return scaled(w, ratio(1.0, jnp.sqrt(abs2(w).sum(axis=(0, 1), keepdims=True))))


def _over_slots(function: Callable[..., Array], rows: Array, beamformers: Array | None) -> Array:
    """`function` of arrays (U, M, slots), in equal chunks that bound the memory."""
    *leading, users, antennas = jnp.shape(rows)
    slots = math.prod(leading)
    most = max(_ENTRIES_AT_ONCE // (users * antennas * (users + min(users, antennas))), 8)
    count = max(-(-slots // most), 1)
    size = -(-slots // count)

    def split(array: Array) -> Array:
        array = jnp.asarray(array, complex_dtype()).reshape(slots, users, antennas)
        array = jnp.pad(array, ((0, count * size - slots), (0, 0), (0, 0)))
        return jnp.moveaxis(array.reshape(count, size, users, antennas), 1, -1)

    chunks = jax.tree.map(split, (rows, beamformers))
    found = jnp.moveaxis(lax.map(lambda chunk: function(*chunk), chunks), -1, 1)
    return found.reshape(count * size, *found.shape[2:])[:slots].reshape(*leading, *found.shape[2:])
