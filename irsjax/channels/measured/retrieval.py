"""Phase retrieval: the F of low rank with ‖x F‖ ≈ a, from rows x and measured amplitudes a.

It is least squares on amplitudes (amplitude flow: Wang, Giannakis and Eldar, 2018) with a ridge.
Every start, ridge and fold is a few columns of one matrix product, in single precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.ascent import ascend
from irsjax.numerics.programs import program

RANKS = (1, 2, 4, 8)
# Against the mean squared error, for features and amplitudes of mean power 1, and times the groups
# per row. They span a noiseless board and a fit that is nearly a constant.
_RIDGES = np.array([1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.7])
# A fifth of the rows is held out. Each fifth takes its turn until this many rows have.
_FOLDS, _ENOUGH_HELD = 5, 400
# A higher rank must cut the held-out squared error to this share, which chance seldom does.
_BETTER = 0.9
# Steps of L-BFGS, and the fall of the log loss in ten of them that is not worth going on for.
_STEPS, _TOLERANCE = 400, 2e-3
# Noise is mostly in dB, so weak rows are the more exact. Their weights level off below these
# powers: while the ridge is chosen, and in the last fit, where the held-out error adds to it.
_FLOOR, _FINAL_FLOOR = 0.3, 0.05


class Retrieved(NamedTuple):
    """A fit, in the units of the amplitudes."""

    factor: np.ndarray  # (D, rank), from all the rows
    folds: np.ndarray  # (folds, D, rank), each from the rows that it did not hold out
    held_out: np.ndarray  # (R,): the amplitude predicted for a row while held out, or else NaN


class _Rows(NamedTuple):
    features: Array  # (R, D) if they are real, or else (R, 2D): real, then imaginary parts
    amplitudes: np.ndarray  # (R,)


def retrieve(
    features: np.ndarray, amplitudes: np.ndarray, repeats: np.ndarray, seed: int
) -> Retrieved:
    """Fit F, with the rank and the ridge that predict held-out rows best.

    Args:
        features: (R, D), of mean 0 and power 1, but for a last column of ones. No two rows agree.
        amplitudes: (R,).
        repeats: (R,), the measurements behind each amplitude.
        seed: of the starts and the folds.
    """
    rng, (count, size) = np.random.default_rng(seed), features.shape
    scale = np.sqrt(np.mean(amplitudes**2))
    parts = np.hstack([features.real, features.imag]) if np.iscomplexobj(features) else features
    rows = _Rows(jax.device_put(parts.astype(np.float32)), (amplitudes / scale).astype(np.float32))
    weights = np.sqrt(repeats) / (rows.amplitudes**2 + _FLOOR)
    turns = min(-(-_ENOUGH_HELD * _FOLDS // count), _FOLDS)
    held = rng.permutation(count) % _FOLDS == np.arange(turns)[:, None]
    ridges = _RIDGES * size / count

    def search(starts: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray, np.ndarray]:
        """The best ridge's error, that ridge, its fits and its predictions; and every fit."""
        fits, found = _fit(rows, starts, ~held * weights, ridges)
        errors = (held * weights * (found - rows.amplitudes) ** 2).sum(axis=(1, 2))
        best = errors.argmin()
        return errors[best], ridges[best], fits[best], found[best], fits

    def fresh(rank: int) -> np.ndarray:
        noise = rng.standard_normal((turns, size, rank, 2)) @ [1, 1j] / np.sqrt(2 * size * rank)
        noise[:, -1, 0] = 1
        return noise[None, None]

    # One rank too many has far fewer false minima, so rank one starts from the fits of rank two.
    second = search(fresh(2))
    best = search(_rank_one(second[4], real=parts is features)[None])
    for rank in RANKS[1:]:
        higher = second if rank == 2 else search(fresh(rank))
        if not higher[0] < _BETTER * best[0]:
            break
        best = higher
    _, ridge, folds, found, _ = best
    held_out = np.where(held.any(axis=0), (held * found).sum(axis=0), np.nan)
    misfit = np.nanmean((2 * (held_out - rows.amplitudes)) ** 2)
    # Weights from the fit's own amplitudes do not favour the rows that noise made weak.
    sharper = np.sqrt(repeats) / ((found**2).mean(axis=0) + misfit + _FINAL_FLOOR)
    final = _fit(rows, folds[:, None, None], sharper[None], np.array([ridge]))[0][0, 0]
    return Retrieved(final * scale, folds * scale, held_out * scale)


def _rank_one(factors: np.ndarray, real: bool) -> np.ndarray:
    """The nearest factors of rank one. Real features see only Re FFᴴ, which then has rank two."""
    columns = np.concatenate([factors.real, factors.imag], axis=-1) if real else factors
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    strongest = left * values[..., None, :]
    return strongest[..., :1] + 1j * strongest[..., 1:2] * real


def _fit(
    rows: _Rows, starts: np.ndarray, weights: np.ndarray, ridges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each ridge and fold, the best fit from (starts, ridges, folds, D, rank), and its ‖xF‖."""
    grid = (len(starts), len(ridges), len(weights))
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    starts = np.broadcast_to(starts, (*grid, *starts.shape[-2:])).astype(np.complex64)
    with jax.enable_x64(False):
        fits, values, found = jax.device_get(
            _climb(rows, starts, weights, ridges.astype(np.float32))
        )
    best = (values.argmax(axis=0), *np.indices(grid[1:]))
    return fits[best], found[best]


def _times(features: Array, real: Array, imag: Array) -> Array:
    """x F as (..., 2·rank, R), real parts first, for the parts of Fᵀ, (..., rank, D)."""
    parts = jnp.concatenate([real, imag], axis=-2)
    if features.shape[1] > real.shape[-1]:
        parts = jnp.concatenate([parts, jnp.concatenate([-imag, real], axis=-2)], axis=-1)
    flat = parts.reshape(-1, parts.shape[-1]) @ features.T
    return flat.reshape(*parts.shape[:-1], -1)


@program()
def _climb(rows: _Rows, starts: Array, weights: Array, ridges: Array) -> tuple[Array, Array, Array]:
    *grid, size, rank = starts.shape
    unit = size**-0.5  # `ascend` expects entries of about 1

    def parts(flat: Array) -> Array:
        return unit * flat.reshape(*grid, 2, rank, size)

    def amplitudes(f: Array) -> Array:
        fields = _times(rows.features, f[..., 0, :, :], f[..., 1, :, :])
        return jnp.sqrt((fields * fields).sum(axis=-2) + 1e-12)

    def value(flat: Array, _: None) -> tuple[Array, None]:
        f = parts(flat)
        errors = weights[None, None] * (amplitudes(f) - rows.amplitudes[None, None, None]) ** 2
        penalty = ridges[None, :, None] * (f[..., :-1] ** 2).sum(axis=(-3, -2, -1))
        return -jnp.log(errors.sum(axis=-1) + penalty + 1e-12).ravel(), None

    starts = starts.swapaxes(-1, -2) / unit
    flat = jnp.stack([starts.real, starts.imag], axis=-3).reshape(-1, 2 * rank * size)
    flat, values, _ = ascend(value, flat, None, _STEPS, _TOLERANCE)
    f = parts(flat)
    fits = lax.complex(f[..., 0, :, :], f[..., 1, :, :]).swapaxes(-1, -2)
    return fits, values.reshape(grid), amplitudes(f)
