"""Cuts for a signal of rank one and elements of a few states.

With the states' support function h(z) = max Re(s z), any θ and λ give

    Re(e^jθ vᴴu) ≤ Σₙ h((e^jθ u − Bλ)ₙ) + ‖λ‖ q.

Each θ of a grid is one branch of a cut. Some θ is within half a step of the signal's own phase.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.model import Model
from irsjax.numerics.safe import abs2, complex_dtype, real_dtype, scaled
from irsjax.proofs.cuts import Cut, Start, State, Step
from irsjax.proofs.rank_one import RankOne, regularised_solve, slope_of
from irsjax.surface.elements import Moduli

_DIRECTIONS = 4096  # in the table of h's edges: 16 for each of the most states that there can be
_STEPS = 16  # of reweighting in a round. The next round goes on from where they end.
_ANGLES_AT_ONCE = 4  # enough to fill vector units, and it divides the grids
# The work of one step over all angles: what is cheap, and what is still worth waiting for.
_CHEAP, _MOST_WORK = 2**21, 2**27


def angles(states: np.ndarray, size: int, rows: int, offset: bool) -> tuple[int, float] | None:
    """The number of θ and their step, or None where even a coarse grid is too much work."""
    # Without a direct mean, a turn that maps the states onto themselves changes nothing.
    order = 1 if offset else _symmetry(states)
    work = size * (16 + 4 * rows**2 + len(states) // 8)
    # θ in a whole turn. The bound on the power widens by 1/cos²(π/around): 0.015% to 0.24%.
    for around in (256, 128, 64):
        count = _ANGLES_AT_ONCE * math.ceil(around / order / _ANGLES_AT_ONCE)
        if count * work <= _CHEAP * (1 if around == 256 else 8):
            break
    return (count, 2 * np.pi / order / count) if count * work <= _MOST_WORK else None


def _symmetry(states: np.ndarray) -> int:
    def holds(order: int) -> bool:
        turned = states * np.exp(2j * np.pi / order)
        return bool(abs(turned[:, None] - states[None]).min(axis=1).max() < 1e-12)

    return next(m for m in range(len(states), 0, -1) if len(states) % m < 2 and holds(m))


def _edges(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each direction of z, the two states between which h(z) changes nearest to it."""
    turns = np.exp(2j * np.pi * ((np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS - 0.5))
    best = states[(turns[:, None] * states[None]).real.argmax(axis=1)]
    changes = np.flatnonzero(best != np.roll(best, 1))
    changes = changes if len(changes) else np.zeros(1, int)
    apart = (np.arange(_DIRECTIONS)[:, None] + 0.5 - changes[None]) % _DIRECTIONS
    nearest = changes[np.minimum(apart, _DIRECTIONS - apart).argmin(axis=1)]
    return best[nearest], best[nearest - 1]


class _Descent(NamedTuple):
    multiplier: Array
    value: Array
    direction: Array
    length: Array


class States(RankOne):
    """A `Dual` whose phases are patterns of the hardware."""

    tolerance = 2e-4  # about what the finest grid of θ loses

    def __init__(self, model: Model, objective: str, moduli: Moduli, states: np.ndarray) -> None:
        super().__init__(model, objective, moduli)
        states = states / (moduli.most or 1)  # u and B already hold the greatest modulus
        self._size, self._states = model.num_elements, states.astype(complex_dtype())
        grid = angles(states, self._size, len(self.rows), len(self.u) > self._size)
        assert grid is not None
        self._turns = np.exp(1j * grid[1] * np.arange(grid[0])).astype(complex_dtype())
        self._widening = 1 / math.cos(grid[1] / 2)
        first, second = _edges(states)
        self._edges = np.stack([first + second, first - second], 1).astype(complex_dtype()) / 2
        self.reach = jnp.sqrt(abs2(self.rows).sum(axis=0)).sum()

    def start(self) -> Start:
        zero = jnp.zeros(len(self._turns), real_dtype())
        state = jnp.zeros((len(zero), len(self.columns)), real_dtype())
        return Start((state,), self.cap / 2, jnp.ones_like(self.u), Cut(zero, zero))

    def step(self, state: State, price: Array, gap: Array) -> Step:
        def branch(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, multiplier = pair
            if len(multiplier):
                multiplier = self._descend(turn * self.u, price, multiplier)
            r = turn * self.u - self.spread(multiplier)
            support = (r[: self._size, None] * self._states[None]).real.max(axis=1)
            return multiplier, support.sum() + r[self._size :].real.sum()

        # Without interferers the state is empty, and JAX cannot split that into batches.
        at_once = _ANGLES_AT_ONCE if state[0].size else None
        multipliers, intercepts = lax.map(branch, (self._turns, state[0]), batch_size=at_once)
        slopes = slope_of(multipliers)
        best = (intercepts + slopes**2 / (4 * price)).argmax()
        r = jnp.asarray(self._turns)[best] * self.u - self.spread(multipliers[best])
        choice = (r[: self._size, None] * self._states[None]).real.argmax(axis=1)
        v = jnp.ones_like(r).at[: self._size].set(jnp.asarray(self._states)[choice].conj())
        # The relaxed optimum is where the highest branch touches.
        cut = Cut(intercepts * self._widening, slopes * self._widening)
        touch = slopes[best] / (2 * price)
        relaxed = jnp.maximum(cut.intercept[best] + cut.slope[best] * touch, 0), touch
        both = jax.tree.map(lambda *pair: jnp.stack(pair), relaxed, self.point(v))
        return Step((multipliers,), cut, v, *both)

    def _descend(self, u: Array, price: Array, multiplier: Array) -> Array:
        """Minimise Σh + ‖λ‖²/(4μ) by iteratively reweighted least squares.

        Near z, h(z) = Re(m z) + |Re(e z)| for the midpoint m and half e of an edge of the states.
        """
        # The kink is rounded over 1% of a typical entry. Steps that succeed are over-relaxed.
        fixed = np.arange(len(u)) >= self._size
        typical = jnp.sqrt(abs2(u - self.spread(multiplier))).mean()

        def advance(_: int, s: _Descent) -> _Descent:
            trial = s.multiplier + s.length * s.direction
            r = u - self.spread(trial)
            place = ((jnp.angle(r) / (2 * np.pi) + 0.5) * _DIRECTIONS).astype(jnp.int32)
            middle, half = jnp.asarray(self._edges)[jnp.clip(place, 0, _DIRECTIONS - 1)].T
            middle, half = jnp.where(fixed, 1, middle), jnp.where(fixed, 0, half)
            across = (half * r).real
            size = jnp.sqrt(across**2 + (0.01 * typical * abs2(half)) ** 2 + 1e-14)
            value = ((middle * r).real + size).sum() + (trial**2).sum() / (4 * price)
            descent = self.leakage((middle + scaled(half, across / size)).conj())
            along = (self.columns * half[None]).real
            hessian = (along / size[None]) @ along.T
            direction = regularised_solve(hessian, price, descent - trial / (2 * price))
            better = _Descent(trial, value, direction, jnp.minimum(1.5 * s.length, 3))
            worse = s._replace(length=s.length / 4)
            return jax.tree.map(lambda a, b: jnp.where(value < s.value, a, b), better, worse)

        one = jnp.ones_like(price)
        start = _Descent(multiplier, one * jnp.inf, jnp.zeros_like(multiplier), one)
        return lax.fori_loop(0, _STEPS, advance, start).multiplier
