"""Cuts for any model, from the semidefinite relaxation.

With ṽ = [v; 1], the amplitude and the leakage are A² = ṽᴴAṽ and q² = ṽᴴBṽ. If diag y + μB − A is
positive semidefinite, every unit-modulus ṽ has A² ≤ Σy + μq². A good y comes from climbing
tr Vᴴ(A − μB)V over matrices V of a few columns and unit rows (Burer and Monteiro, 2003).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.model import FIXED_KEY, Model
from irsjax.numerics import draws
from irsjax.numerics.safe import abs2, complex_dtype, epsilon, ratio, real_dtype, scaled, unit
from irsjax.proofs.cuts import Cut, Peak, Start, State, Step
from irsjax.proofs.forms import Form, limit, row_norms, unit_rows
from irsjax.proofs.score import score
from irsjax.surface.elements import Moduli

# The rank of V. The relaxed optimum seldom has more, and too few only loosen the bound.
COLUMNS = 8
_BLOCK = 10  # the steps that share one factorisation
# The most blocks in a round. An N × N factorisation of over `_CHEAP_SIZE` gets the fewer.
_MOST_BLOCKS, _MOST_DEAR_BLOCKS, _CHEAP_SIZE = 12, 4, 512
# Nesterov's momentum, with an adaptive restart (O'Donoghue and Candès, 2015): its most, the factor
# after a block whose merit fell by over `_FALL` of Σ|y|, and what it regains after any other.
MOMENTUM, _BACK_OFF, _FALL, _REGAIN = 0.85, 0.6, 0.01, 0.02
# A round ends once y changes by this share of the search's gap: early cuts need not be tight.
_SHARE_OF_GAP = 0.003
_DIFFERENCE = 4e-3  # the relative step for F's slopes, near the cube root of float32's resolution
# The factor by which μ may change once the relaxed optimum has settled. `er` knows its own μ.
_MOST_CHANGE, _MOST_CHANGE_OF_ER = 4, 1.1
_SKETCH = 16  # the directions of a dense B that the local search takes as stiff


def scattered(size: int) -> np.ndarray:
    """A fixed V of unit rows that favours no direction."""
    turns = np.random.default_rng(0).random((size, COLUMNS))
    return (np.exp(2j * np.pi * turns) * COLUMNS**-0.5).astype(complex_dtype())


def element_scales(size: int, moduli: Moduli) -> np.ndarray:
    """The most modulus of each entry of ṽ."""
    return np.append(np.full(size, moduli.most), 1).astype(real_dtype())


class _Climb(NamedTuple):
    v: Array
    previous: Array
    y: Array
    change: Array  # of y in the last block, relatively
    blocks: Array | int
    merit: Array  # tr Vᴴ(A − μB)V at the start of the last block
    momentum: Array


class Relaxation:
    """A `Dual` for one user. A is scaled so that the amplitude is at most 1."""

    points = 2048  # its cuts bend, so their chords must be short

    def __init__(self, model: Model, objective: str, moduli: Moduli) -> None:
        self._score = score(model, objective, moduli)
        scales = element_scales(model.num_elements, moduli)
        signal = Form.of(self._score.signal)
        self._unit = (jnp.sqrt(signal.diagonal()) * scales).sum()
        # A signal that is far below the constant is not worth scaling up.
        self._unit = jnp.maximum(self._unit, 1e-4 * jnp.sqrt(self._score.constant) + 1e-15)
        self.a = signal.scaled(scales / self._unit)
        self.b = Form.of(model.interferers).scaled(scales * lax.rsqrt(self._score.floor))
        self.cap, self.reach, self.rounding = self.a.cap(), self.b.cap(), 4 * epsilon()
        # `er` is gain·(A² + constant)/(1 + q²).
        self.gain = self._unit**2 / self._score.floor
        self.constant = self._score.constant / self._unit**2
        self.objective, self.attains = objective, not moduli.lossy
        self.thin = self.a.rows is not None and self.b.rows is not None
        # Rounding limits what a cut resolves, and a Cholesky factor's grows with its size.
        self.tolerance = 5e-5 if self.thin else max(1e-4, 8 * epsilon() * len(scales))
        cheap = len(scales) <= _CHEAP_SIZE or self.b.rows is not None
        self._most_blocks = _MOST_BLOCKS if cheap else _MOST_DEAR_BLOCKS
        self._noise = jnp.asarray(scattered(len(scales)))
        # The entries of ṽ that may lie inside the unit disc.
        self._passive = moduli.lossy & (np.arange(len(scales)) < model.num_elements)

    def value(self, amplitude: Array, leakage: Array) -> Array:
        floor = self._score.floor
        return self._score.value((self._unit * amplitude) ** 2, floor * (1 + leakage**2))

    def point(self, v: Array) -> tuple[Array, Array]:
        """(A, q) for the phases ṽ."""
        return jnp.sqrt(self.a.powers(v[:, None])[0]), jnp.sqrt(self.b.powers(v[:, None])[0])

    def start(self) -> Start:
        v = unit_rows(self.a.apply(unit_rows(self.a.apply(self._noise))))
        zero = jnp.zeros(1, real_dtype())
        state = (v, row_norms(self.a.apply(v)), zero[0] + MOMENTUM)
        price = self._mean_price(self.a.powers(v).sum(), self.b.powers(v).sum())
        return Start(state, price, jnp.ones_like(v[:, 0]), Cut(zero, zero, zero))

    def step(self, state: State, price: Array, gap: Array) -> Step:
        # A V that has lost a column's worth of rank cannot leave a saddle without some noise.
        v = unit_rows(state[0] + scaled(self._noise, 0.1 * jnp.sqrt(jnp.clip(gap, 0, 1))))
        settled = jnp.maximum(self.tolerance / 4, _SHARE_OF_GAP * gap)
        climb = lax.while_loop(
            lambda s: (s.blocks < self._most_blocks) & (s.change > settled),
            lambda s: self._block(s, price),
            _Climb(v, v, state[1], jnp.ones_like(price), 0, -jnp.inf * price, state[2]),
        )
        margin = jnp.clip(climb.change / 4, self.tolerance / 4, 0.1)
        sound = jnp.isfinite(climb.y.sum() + abs2(climb.v).sum())
        v, y = jnp.where(sound, climb.v, v), jnp.where(sound, climb.y, state[1])
        rounded = self._rounded(v)
        both = jnp.column_stack([v, rounded])
        amplitudes, leakages = (
            jnp.sqrt(jnp.stack([p[:-1].sum(), p[-1]]))
            for p in (self.a.powers(both), self.b.powers(both))
        )
        bend, slope = limit(self.a, self.b, price, y, margin, leakages[0] ** 2, not self.attains)
        cut = Cut(jnp.zeros_like(bend)[None], jnp.sqrt(slope)[None], bend[None])
        return Step((v, y, climb.momentum), cut, rounded, amplitudes, leakages)

    def _block(self, s: _Climb, price: Array) -> _Climb:
        """Steps of the generalised power method (Journée et al., 2010), implicit in B.

        At a fixed point, (D + μB)V = (A + D − diag y)V whatever the metric D is.
        """
        signal, leak = self.a.apply(s.v), scaled(self.b.apply(s.v), price)
        pull = row_norms(signal) + row_norms(leak)
        merit = ((signal - leak) * s.v.conj()).real.sum()
        fell = merit < s.merit - _FALL * jnp.abs(s.y).sum()
        momentum = jnp.where(
            fell, s.momentum * _BACK_OFF, jnp.minimum(s.momentum + _REGAIN, MOMENTUM)
        )
        # D is well above |y|, so that D − diag y stays positive while y moves within its clip.
        d = jnp.maximum(jnp.maximum(3 * s.y, -6 * s.y), 0.1 * pull)
        d += 1e-6 * d.mean() + 1e-12
        solve = self.b.solver(d, price)

        def advance(i: Array, state: tuple) -> tuple:
            v, previous, y = state
            count = (_BLOCK * s.blocks + i).astype(real_dtype())
            ahead = self._feasible(v + scaled(v - previous, momentum * count / (count + 3)))
            w = solve(self.a.apply(ahead) + scaled(ahead, (d - y)[:, None]))
            length = jnp.maximum(row_norms(w), jnp.where(self._passive, 1 - y / d, 1e-18))
            y = jnp.clip(y + d * (length - 1), -0.4 * d, 1.5 * d)
            return scaled(w, ratio(1.0, length)[:, None]), v, y

        v, previous, y = lax.fori_loop(0, _BLOCK, advance, s[:3])
        change = jnp.abs(y - s.y).sum() / (jnp.abs(y).sum() + 1e-12)
        return _Climb(v, previous, y, change, s.blocks + 1, merit, momentum)

    def _feasible(self, v: Array) -> Array:
        least = np.where(self._passive, 1, 1e-18).astype(real_dtype())
        return scaled(v, 1 / jnp.maximum(row_norms(v), least)[:, None])

    def _rounded(self, v: Array) -> Array:
        """The phases of V's leading singular vector, by squaring VᴴV six times."""
        gram = v.conj().T @ v
        gram = lax.fori_loop(0, 6, lambda _, g: (g @ g) / jnp.trace(g @ g).real, gram)
        return unit(v @ gram[:, jnp.diagonal(gram).real.argmax()])

    def _mean_price(self, power: Array, leaked: Array) -> Array:
        """The μ of `er`."""
        price = (power + self.constant) / (1 + leaked)
        return jnp.clip(price, 1e-20, 1e10)

    def next_price(self, price: Array, step: Step, target: Peak) -> Array:
        """The slope of F's contour: at the relaxed optimum until that settles, then the target."""
        amplitude = jnp.where(target.improving, step.amplitudes[0], target.amplitude)
        leakage = jnp.where(target.improving, step.leakages[0], target.leakage)
        power, total = jnp.maximum(amplitude, 0) ** 2, 1 + leakage**2
        new = self._mean_price(power, leakage**2)
        if self.objective != "er":
            h = np.array([0, _DIFFERENCE, 0], real_dtype())
            f = jax.vmap(self._score.value)(
                self._unit**2 * (power + h * new * total),
                self._score.floor * total / (1 + np.roll(h, 1)),
            )
            new *= jnp.where(f[1] > f[0], jnp.clip(ratio(f[2] - f[0], f[1] - f[0]), 1e-3, 1e3), 1)
        most = _MOST_CHANGE_OF_ER if self.objective == "er" else _MOST_CHANGE
        new = jnp.where(target.improving, new, jnp.clip(new, price / most, price * most))
        return jnp.where(jnp.isfinite(new), new, price)

    # The rest is for the local search.

    def pull(self, v: Array, price: Array) -> Array:
        """The gradient of A − μq² in conj(ṽ), times 2."""
        signal = self.a.apply(v[:, None])[:, 0]
        signal = scaled(signal, ratio(1.0, self.point(v)[0]))
        return signal - scaled(self.b.apply(v[:, None])[:, 0], 2 * price)

    def stiff_rows(self) -> Array:
        """B's rows, or the strongest few of a whole matrix, by subspace iteration."""
        if self.b.rows is not None:
            return self.b.rows
        size = len(self.b.matrix)
        basis = draws.complex_normal(jnp.asarray(FIXED_KEY), 1, (size, min(size, _SKETCH)))
        basis = lax.fori_loop(0, 3, lambda _, q: jnp.linalg.qr(self.b.apply(q))[0], basis)
        return scaled(basis.T, jnp.sqrt(self.b.powers(basis))[:, None])

    def sample(self, key: Array, state: State) -> Array:
        """Phases drawn around the relaxed optimum, by Gaussian randomisation."""
        return unit(state[0] @ draws.complex_normal(key, 0, (COLUMNS,)))
