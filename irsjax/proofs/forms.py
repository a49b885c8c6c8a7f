"""Positive semidefinite forms in ṽ = [v; 1], and proofs that one lies under another."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.link import Link
from irsjax.numerics.safe import abs2, epsilon, ratio, real_dtype, safe_sqrt, scaled

# A form of more rows than this is held as a whole matrix.
MOST_ROWS = 512
# Each try costs a factorisation. These span five decades, and overshoot by 2.5 times at most.
_MARGIN_GROWTH, _MOST_MARGINS = 2.5, 14


def stays_thin(rows: int, size: int, white: bool) -> bool:
    """Whether a form of `size` unknowns is best kept as its rows."""
    return white and rows <= min(max(size // 2, 32), MOST_ROWS)


def count_rows(link: Link) -> int:
    """The number of rows of all its BSs' means."""
    return link.rank * math.prod(link.los.shape[:-2])


def is_white(link: Link) -> bool:
    """`link.white`, which also holds where there is no BS."""
    return link.white or not count_rows(link)


class Form(NamedTuple):
    """tr(VᴴAV), where A = Σ aaᴴ over the `rows` a, or else is the `matrix`."""

    rows: Any  # (J, n), or None
    matrix: Any = None  # (n, n)

    @classmethod
    def of(cls, link: Link) -> "Form":
        """The power of a link's mean, and of its scatter unless that is white."""
        rows = link.rows()
        if stays_thin(len(rows), rows.shape[1], is_white(link)):
            return cls(rows)
        matrix = cls(rows).dense()
        return cls(None, matrix if link.white else matrix + jnp.pad(link.covariance(), (0, 1)))

    def dense(self) -> Array:
        return self.matrix if self.rows is None else self.rows.T @ self.rows.conj()

    def diagonal(self) -> Array:
        if self.rows is None:
            return jnp.maximum(jnp.diagonal(self.matrix).real, 0)
        return abs2(self.rows).sum(axis=0)

    def apply(self, v: Array) -> Array:
        """AV."""
        return self.matrix @ v if self.rows is None else self.rows.T @ (self.rows.conj() @ v)

    def powers(self, v: Array) -> Array:
        """vᴴAv for each column v."""
        if self.rows is None:
            return jnp.maximum((self.apply(v) * v.conj()).real.sum(axis=0), 0)
        return abs2(self.rows.conj() @ v).sum(axis=0)

    def cap(self) -> Array:
        """Σ √Aₙₙ, which √(ṽᴴAṽ) cannot exceed where each |vₙ| ≤ 1."""
        return safe_sqrt(self.diagonal()).sum()

    def scaled(self, factors: Array) -> "Form":
        """The form in `factors` ⊙ ṽ."""
        if self.rows is None:
            return Form(None, scaled(self.matrix, factors[:, None] * factors[None]))
        return Form(scaled(self.rows, factors[None]))

    def solver(self, d: Array, price: Array) -> Callable[[Array], Array]:
        """G ↦ (diag d + μA)⁻¹ G."""
        if self.rows is None:
            ridge = d + 4 * epsilon() * price * self.diagonal()
            factor = _cholesky(scaled(self.matrix, price), ridge)
            return lambda g: jax.scipy.linalg.cho_solve((factor, True), g)
        fit = self.fit(d, price)
        return lambda g: scaled(g - self.rows.T @ (fit @ g), 1 / d[:, None])

    def fit(self, d: Array, price: Array) -> Array:
        """The map from G to the Λ that minimises ‖D^−½(G − BΛ)‖² + ‖Λ‖²/μ, for B = `rows`ᵀ."""
        weighted = scaled(self.rows.conj(), 1 / d[None])
        if not len(weighted):
            return weighted
        ridge = 1 / price + 16 * epsilon() * (abs2(self.rows) / d[None]).sum(axis=1)
        factor = _cholesky(weighted @ self.rows.T, ridge)
        return jax.scipy.linalg.cho_solve((factor, True), weighted)


def _cholesky(matrix: Array, ridge: Array) -> Array:
    return lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)


def row_norms(v: Array) -> Array:
    return jnp.sqrt(abs2(v).sum(axis=-1))


def unit_rows(v: Array) -> Array:
    """Each row at length 1. A row of zeros becomes a row of equal entries."""
    powers = (v * v.conj()).real.sum(axis=-1, keepdims=True)
    return jnp.where(powers > 1e-36, scaled(v, lax.rsqrt(powers)), v.shape[1] ** -0.5)


def limit(
    a: Form, b: Form, price: Array, y: Array, margin: ArrayLike, leaked: ArrayLike, passive: bool
) -> tuple[Array, Array]:
    """c and μ′ ≈ μ such that ṽᴴAṽ ≤ c + μ′ ṽᴴBṽ, for any y, but tight only for a good one.

    It holds for unit moduli, or if `passive` for all |vₙ| ≤ 1. `margin` guesses y's relative
    error, and `leaked` the ṽᴴBṽ at which to be tight. c is infinite where no proof was found.
    """
    if passive:
        y = jnp.where(np.arange(len(y)) < len(y) - 1, jnp.maximum(y, 0), y)
    floor = 1e-6 * jnp.abs(y).mean() + 1e-12 / len(y)
    if a.rows is None or b.rows is None:
        return _dense_limit(a, b, price, y, jnp.abs(y) + floor, margin), price

    def attempt(state: tuple) -> tuple:
        """An entry of y that is a little too low costs far more than raising them all.

        So all are raised by 0.3% of their mean, then by ten times more, while that could pay.
        """
        best, lift = state
        found = jnp.stack(_thin_limit(a, b, price, y + lift * jnp.abs(y).mean(), floor))
        better = found[0] + found[1] * leaked < best[0] + best[1] * leaked
        return jnp.where(better, found, best), jnp.maximum(10 * lift, 0.003)

    def worthwhile(state: tuple) -> Array:
        return (state[0][1] >= price * (1 + state[1])) & (state[1] < 1)

    start = (jnp.stack([jnp.inf, 2 * price]), jnp.zeros_like(price))
    top, price = lax.while_loop(worthwhile, attempt, start)[0]
    return top, price


def _thin_limit(a: Form, b: Form, price: Array, y: Array, floor: Array) -> tuple[Array, Array]:
    """With y = d − e for d > 0, give A the rows √eₙ."""
    # At the optimum, y has no more negative entries than B has rows.
    lowest = lax.top_k(-ratio(y, jnp.sqrt(a.diagonal()) + floor), min(len(b.rows), len(y)))[1]
    picks = lowest[:, None] == np.arange(len(y))[None]
    d = jnp.where(picks.any(axis=0), jnp.abs(y), jnp.maximum(y, 0)) + floor
    # Only a negative y needs its e, and then the element has unit modulus.
    e = jnp.where(picks & (y < 0)[None], (d - y)[None], 0)
    rows = jnp.concatenate([a.rows, jnp.sqrt(e).astype(a.rows.dtype)])
    top, price = positive_limit(Form(rows), b, price, d)
    return top - e.sum() * (1 - 4 * epsilon()), price


def positive_limit(a: Form, b: Form, price: Array, d: Array) -> tuple[Array, Array]:
    """`limit` for thin forms and y = d > 0. For any Λ, by Cauchy-Schwarz,

        ‖Aᴴṽ‖² ≤ κ (Σ dₙ|vₙ|² + μ‖Bᴴṽ‖²),   κ = λmax(EᴴD⁻¹E + ΛᴴΛ/μ),   E = A − BΛ.

    That matrix is small, and a sum of squares, so strong interference cancels nothing in it.
    """
    columns = a.rows.T
    multiplier = b.fit(d, price) @ columns
    rest = scaled(columns - b.rows.T @ multiplier, lax.rsqrt(d)[:, None])
    rest = jnp.concatenate([rest, scaled(multiplier, lax.rsqrt(price))])
    top = jnp.linalg.eigvalsh(rest.conj().T @ rest)[-1] * (1 + 16 * epsilon())
    return top * d.sum(), top * price


def _dense_limit(
    a: Form, b: Form, price: Array, y: Array, scale: Array, margin: ArrayLike
) -> Array:
    """Raise y until diag y + μB − A has a Cholesky factor, which proves it positive definite."""
    matrix = scaled(b.dense(), price) - a.dense()

    def attempt(state: tuple) -> tuple:
        margin = state[0] * _MARGIN_GROWTH
        # A failure anywhere spreads to the last entry.
        factor = _cholesky(matrix, y + margin * scale)
        return margin, jnp.isfinite(factor[-1, -1]), state[2] + 1

    start = (jnp.asarray(margin, real_dtype()) / _MARGIN_GROWTH, False, 0)
    margin, proven, _ = lax.while_loop(lambda s: ~s[1] & (s[2] < _MOST_MARGINS), attempt, start)
    # Entry (n, m) and its factors are rounded by about ε √(MₙₙMₘₘ). Let all those errors align.
    sizes = (1 + margin) * scale + a.diagonal() + price * b.diagonal()
    rounding = 2 * epsilon() * jnp.sqrt(sizes).sum() ** 2
    return jnp.where(proven, (y + margin * scale).sum() + rounding, jnp.inf)
