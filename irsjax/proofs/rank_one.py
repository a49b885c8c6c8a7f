"""Cuts for a signal of rank one, from a small convex dual.

Here the amplitude is A = |vᴴu| and the leakage is q = ‖Bᴴv‖. For any λ,
vᴴu = vᴴ(u − Bλ) + vᴴBλ, so every v with |vₙ| ≤ 1 lies under the line

    A ≤ ‖u − Bλ‖₁ + ‖λ‖ q.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.model import Model
from irsjax.numerics import draws
from irsjax.numerics.safe import (
    abs2,
    epsilon,
    ratio,
    real_dtype,
    safe_sqrt,
    scaled,
    unit,
)
from irsjax.proofs.cuts import Cut, Peak, Start, State, Step
from irsjax.proofs.relaxation import element_scales
from irsjax.proofs.score import score
from irsjax.surface.elements import Moduli

# |r| is smoothed to √(|r|² + ε²). That moves only the choice of λ; its line is always valid.
_SMOOTHING = 1e-4
_MOST_NEWTON_STEPS = 50  # a guard: Newton's method ends on its duality gap
_LEAST_GAP = 1e-7  # that gap, relatively: the resolution of float32
_MOST_PRICE_CHANGE = 30  # in one round, so that the last λ stays a useful start
MOST_PRICE = 1e6  # for each element: past this the null is as deep as float32 can hold


class RankOne:
    """A `Dual` for one user. A direct link's mean appears as one more element."""

    # Its cuts are straight, so that a few hundred chords leave less than the rounding allowance.
    tolerance, points = 0.0, 384

    def __init__(self, model: Model, objective: str, moduli: Moduli) -> None:
        self.objective, self.attains = objective, not moduli.lossy
        self._score = score(model, objective, moduli)
        signal, interferers = self._score.signal, model.interferers
        size = model.num_elements + (signal.offset is not None or interferers.offset is not None)
        u, b = signal.rows()[:, :size], interferers.rows()[:, :size]
        if moduli.most < 1:
            scales = element_scales(model.num_elements, moduli)[None, :size]
            u, b = scaled(u, scales), scaled(b, scales)
        self._unit = jnp.sqrt(abs2(u)).mean()
        self.u = scaled(u[0], ratio(1.0, self._unit))  # of mean modulus 1
        self.rows = scaled(b, lax.rsqrt(self._score.floor))
        # B's columns and then j times each, so that λ is real.
        self.columns = jnp.concatenate([self.rows, 1j * self.rows])
        self.cap, self.rounding = jnp.asarray(size, real_dtype()), 8 * epsilon() * size
        # The aligned phases already have the greatest A.
        self.reach = self.point(unit(self.u))[1]

    def value(self, amplitude: Array, leakage: Array) -> Array:
        floor = self._score.floor
        return self._score.value((self._unit * amplitude) ** 2, floor * (1 + leakage**2))

    def leakage(self, v: Array) -> Array:
        """Bᴴv, as 2K real numbers."""
        return (self.columns * v.conj()[None]).real.sum(axis=-1)

    def point(self, v: Array) -> tuple[Array, Array]:
        """(A, q) for the phases v."""
        return jnp.sqrt(abs2((self.u * v.conj()).sum())), jnp.sqrt((self.leakage(v) ** 2).sum())

    def spread(self, multiplier: Array) -> Array:
        """Bλ."""
        return scaled(self.columns, multiplier[:, None]).sum(axis=0)

    def start(self) -> Start:
        zero, aligned = jnp.zeros(1, real_dtype()), unit(self.u)
        w = jnp.zeros_like(aligned) if len(self.columns) else aligned
        state = (jnp.zeros(len(self.columns), real_dtype()), w)
        return Start(state, self.cap / 2, aligned, Cut(zero, zero))

    def step(self, state: State, price: Array, gap: Array) -> Step:
        multiplier, w = self._solve_dual(price, *state)
        intercept = jnp.sqrt(abs2(self.u - self.spread(multiplier))).sum()
        cut, v = Cut(intercept[None], slope_of(multiplier)[None]), unit(w)
        return Step((multiplier, w), cut, v, *jax.vmap(self.point)(jnp.stack([w, v])))

    def next_price(self, price: Array, step: Step, target: Peak) -> Array:
        """The μ whose line has the target's slope and touches there."""
        new = jnp.where(target.leakage > 0, ratio(target.slope, 2 * target.leakage), jnp.inf)
        return jnp.minimum(
            jnp.clip(new, price / _MOST_PRICE_CHANGE, price * _MOST_PRICE_CHANGE),
            MOST_PRICE * self.cap,
        )

    def _solve_dual(self, price: Array, multiplier: Array, w: Array) -> tuple[Array, Array]:
        """The λ that minimises ‖u − Bλ‖₁ + ‖λ‖²/(4μ), from a warm start.

        Also the w in the unit disc that maximises Re(wᴴu) − μ‖Bᴴw‖².
        """
        if not len(multiplier):
            return multiplier, w
        start: tuple = (multiplier, w, True, 0)
        return lax.while_loop(
            lambda s: s[2] & (s[3] < _MOST_NEWTON_STEPS),
            lambda s: (*self._newton(price, *s[:2]), s[3] + 1),
            start,
        )[:2]

    def _newton(self, price: Array, multiplier: Array, last: Array) -> tuple[Array, Array, Array]:
        """A step on λ and w = r/|r| together, and whether more are needed.

        Unlike Newton's method on λ alone, this needs no line search where entries of r = u − Bλ
        pass through zero (Chan, Golub and Mulet, 1999).
        """
        columns = self.columns

        def along(direction: Array) -> Array:
            return (columns * direction.conj()[None]).real

        r = self.u - self.spread(multiplier)
        inverse = lax.rsqrt(abs2(r) + _SMOOTHING**2)
        direction = scaled(r, inverse)
        pull = along(direction)
        left = jnp.concatenate([columns.real, columns.imag, -along(last)], axis=1)
        right = jnp.concatenate([columns.real, columns.imag, pull], axis=1)
        hessian, slope = (left * jnp.tile(inverse, 3)[None]) @ right.T, pull.sum(axis=1)
        step = regularised_solve((hessian + hessian.T) / 2, price, slope - multiplier / (2 * price))
        change = -self.spread(step)
        radial = (change * direction.conj()).real
        w = direction + scaled(change - scaled(last, radial), inverse)
        w = scaled(w, lax.rsqrt(jnp.maximum(abs2(w), 1)))
        # The duality gap, term by term, so that it is not a difference of large numbers.
        r, multiplier = r + change, multiplier + step
        turned = abs2(w - scaled(r, lax.rsqrt(abs2(r) + _SMOOTHING**2)))
        gap = (jnp.sqrt(abs2(r)) * turned).sum()
        gap = gap + price * ((self.leakage(w) - multiplier / (2 * price)) ** 2).sum()
        going = gap > _LEAST_GAP * len(w)
        # A w on the circle leaves no curvature along r, and full steps to it can cycle.
        return multiplier, w + scaled(last - w, 0.1 * going), going

    # The rest is for the local search.

    def pull(self, v: Array, price: Array) -> Array:
        """The gradient of A − μq² in conj(v), times 2."""
        signal = self.u * unit((self.u.conj() * v).sum())
        return signal - self.spread(2 * price * self.leakage(v))

    def stiff_rows(self) -> Array:
        return self.rows

    def sample(self, key: Array, state: State) -> Array:
        """Phases drawn around the relaxed optimum: the further inside the disc, the freer."""
        w = state[1]
        return unit(w + scaled(draws.complex_normal(key, 0, w.shape), safe_sqrt(1.001 - abs2(w))))


def slope_of(multiplier: Array) -> Array:
    """‖λ‖, widened to cover its rounding error."""
    return jnp.sqrt((multiplier**2).sum(axis=-1)) * (1 + 4 * epsilon())


def regularised_solve(matrix: Array, price: Array, vector: Array) -> Array:
    """Solve (matrix + I/2μ) x = vector, with a little more where interferers coincide."""
    ridged = matrix * (1 + 4 * epsilon()) + 0.5 / price
    return jnp.linalg.solve(jnp.where(np.eye(len(vector), dtype=bool), ridged, matrix), vector)
