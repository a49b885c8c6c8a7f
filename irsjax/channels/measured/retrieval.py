"""Phase retrieval: the F of low rank with ‖x F‖ ≈ a, from rows x and measured amplitudes a.

It is least squares on amplitudes (amplitude flow: Wang, Giannakis and Eldar, 2018) with a ridge.
Every start, ridge and fold is a few columns of one matrix product, in single precision.
"""

from typing import NamedTuple

import numpy as np

from irsjax.channels.measured.lbfgs import minimise

RANKS = (1, 2, 4, 8)
# Against the mean squared error, for features and amplitudes of mean power 1, and times the groups
# per row. They span a noiseless board and a fit that is nearly a constant.
_RIDGES = np.array([1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.7])
# A fifth of the rows is held out. Each fifth takes its turn until this many rows have.
_FOLDS, _ENOUGH_HELD, _STRETCHES = 5, 400, 15
# A higher rank must cut the held-out error to this share, which chance seldom does.
_BETTER = 0.9
# Noise is mostly in dB, so weak rows are the more exact. Their weights level off below these
# powers: while the ridge is chosen, and in the last fit, where the held-out error adds to it.
FLOOR, _FINAL_FLOOR = 0.3, 0.05
# The relative error past which Cauchy's loss takes a row's pull away. The last fits have only
# trusted rows, so theirs is in effect least squares.
_ROBUST_WIDTH, _PLAIN_WIDTH = 0.5, 30.0
# The alternative fits, and the relative noise that they allow for at most: 0.3 dB. A log with no
# rows to spare cannot show its noise, and the random weights stand for any more.
ALTERNATIVES, _NOISE = 16, 0.035
# With this many unlike rows for each unknown gain, a fit that predicts well has no rival.
_AMPLE = 6


class Rows(NamedTuple):
    """Different patterns and their amplitudes, in the order in which they were measured."""

    features: np.ndarray  # (R, D), centred and of power up to 1, but for a last column of ones
    amplitudes: np.ndarray  # (R,), with a mean power of about 1
    weights: np.ndarray  # (R,), which is 0 for a row that is left out
    sides: np.ndarray  # (R,): +1 where the truth may be higher, −1 where it may be lower, else 0

    def errors(self, predicted: np.ndarray) -> np.ndarray:
        """Predicted less measured amplitudes. On the open side of a bound there is none."""
        errors = predicted - self.amplitudes
        return np.where(self.sides * errors > 0, 0, errors) if self.sides.any() else errors


class Validated(NamedTuple):
    """The rank and the ridge that predict held-out rows best, and their fits."""

    ridge: float
    folds: np.ndarray  # (folds, D, rank), each from the rows that it did not hold out
    held_out: np.ndarray  # (R,): the amplitude predicted for a row while held out, or else NaN
    trained: np.ndarray  # (R,): the same from the folds that saw it, or else as held out
    starts: np.ndarray  # for another search, on nearly the same amplitudes


def is_trail(features: np.ndarray) -> bool:
    """Whether each row is much like the one before, as in a greedy search or a fine sweep."""
    return bool(_mean_step(features) < np.vdot(features, features).real / len(features) - 1)


def hold_out(count: int, in_stretches: bool, rng: np.random.Generator) -> np.ndarray:
    """The rows that each fold holds out, (folds, R)."""
    stretches = np.arange(count) * min(_STRETCHES, count) // count
    labels = stretches if in_stretches else rng.permutation(count)
    turns = min(-(-_ENOUGH_HELD * _FOLDS // count), _FOLDS)
    return labels % _FOLDS == np.arange(turns)[:, None]


def cross_validate(
    rows: Rows, held: np.ndarray, rng: np.random.Generator, starts: np.ndarray | None = None
) -> Validated:
    """Fit every fold with a loss that bears outliers, and choose the rank and the ridge."""
    count, size = rows.features.shape
    precision = 1 / (rows.amplitudes**2 + FLOOR)
    ridges = _RIDGES * size / count

    def search(starts: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        """The best ridge's error and its index, and every ridge's fits and predictions."""
        weights = ~held * rows.weights
        fits, _, found = _fit(rows, starts, weights, precision, ridges[:, None], _ROBUST_WIDTH)
        losses = np.log1p(precision * (rows.errors(found) / _ROBUST_WIDTH) ** 2)
        errors = (held * rows.weights * losses).sum(axis=(1, 2))
        return errors.min(), errors.argmin(), fits, found

    def fresh(rank: int) -> np.ndarray:
        noise = _random_factors(rng, len(held), size, rank)
        noise[:, -1, 0] = 1
        return noise

    # One rank too many has far fewer false minima, so rank one starts from the fits of rank two.
    second = search(fresh(2) if starts is None else starts)
    best = search(_rank_one(second[2], real=np.isrealobj(rows.features)))
    for rank in RANKS[1:]:
        higher = second if rank == 2 else search(fresh(rank))
        if not higher[0] < _BETTER * best[0]:
            break
        best = higher
    _, index, fits, found = best
    held_out = np.where(held.any(axis=0), (held * found[index]).sum(axis=0), np.nan)
    seen = (~held).sum(axis=0)
    trained = np.where(seen, (~held * found[index]).sum(axis=0) / np.maximum(seen, 1), held_out)
    return Validated(ridges[index], fits[index], held_out, trained, second[2])


def final_fits(
    rows: Rows, chosen: Validated, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """F from all the rows, (D, rank), and `ALTERNATIVES` others that explain them as well.

    Each alternative adds noise to the rows and weights them at random, and its ridge pulls towards
    a random board in place of none. So they differ where noise moves the fit, and wherever the
    rows leave the board open.
    """
    (count, size), rank = rows.features.shape, chosen.folds.shape[-1]
    errors = rows.errors(chosen.held_out)[rows.weights > 0]
    misfit = 4 * np.mean(errors[~np.isnan(errors)] ** 2)
    # Weights from the fit's own amplitudes do not favour the rows that noise made weak.
    precision = 1 / (chosen.trained**2 + misfit + _FINAL_FLOOR)
    fits, losses, _ = _fit(rows, chosen.folds, rows.weights, precision, chosen.ridge, _PLAIN_WIDTH)
    best = fits[losses.argmin()]

    # The ridge shrinks F, so the elements' power is also judged by the changes from row to row.
    changes = np.mean(np.diff(rows.amplitudes[rows.weights > 0]) ** 2)
    power = max(np.sum(abs(best[:-1]) ** 2), 2 * (size - 1) * changes / _mean_step(rows.features))
    anchors = np.sqrt(power) * _random_boards(rng, size, rank)
    anchors[:, -1] = 0
    # Half of them start near F, and the others look for other minima.
    half, starts = ALTERNATIVES // 2, anchors.copy()
    starts[:half] += best
    starts[half:, -1, 0] = 1
    if count > _AMPLE * size and misfit < _FINAL_FLOOR and not is_trail(rows.features):
        starts[:] = best
    noise = min(_NOISE, np.sqrt(misfit) / 2) * rows.amplitudes
    ridge = np.average(noise**2, weights=rows.weights * precision) * size / (count * power + 1e-9)
    weights = rows.weights * rng.gamma(2, size=(ALTERNATIVES, count))
    shaken = rows._replace(amplitudes=rows.amplitudes + noise * rng.normal(size=weights.shape))
    others, losses, _ = _fit(shaken, starts, weights, precision, ridge, _PLAIN_WIDTH, anchors)
    as_good = losses <= 2 * np.median(losses[:half])
    return best, np.resize(others[as_good], others.shape)


def _mean_step(features: np.ndarray) -> float:
    """The mean squared distance from one row to the next."""
    steps = np.diff(features, axis=0)
    return float(np.vdot(steps, steps).real / len(steps))


def _random_factors(rng: np.random.Generator, count: int, size: int, rank: int) -> np.ndarray:
    return rng.standard_normal((count, size, rank, 2)) @ [1, 1j] / np.sqrt(2 * size * rank)


def _random_boards(rng: np.random.Generator, size: int, rank: int) -> np.ndarray:
    """Half scatter, and half a wave along the elements, whose gains can add up as a beam's do."""
    start, step = rng.uniform(0, 2 * np.pi, (2, ALTERNATIVES, 1, rank))
    waves = np.exp(1j * (start + step * np.arange(size)[:, None])) / np.sqrt(size * rank)
    return (waves + _random_factors(rng, ALTERNATIVES, size, rank)) / np.sqrt(2)


def _rank_one(factors: np.ndarray, real: bool) -> np.ndarray:
    """The nearest factors of rank one. Real features see only Re FFᴴ, which then has rank two."""
    columns = np.concatenate([factors.real, factors.imag], axis=-1) if real else factors
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    strongest = left * values[..., None, :]
    return strongest[..., :1] + 1j * strongest[..., 1:2] * real


def _fit(
    rows: Rows,
    starts: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    ridges: np.ndarray | float,
    width: float,
    anchors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimise Σ w c² log(1 + p (‖xF‖ − a)²/c²) / Σ w p + ridge ‖F − anchor‖².

    The ridge spares the last row of F, which is the direct path.
    The leading axes of `starts` (..., D, rank), `weights` (..., R), `ridges` and `anchors` extend
    to those of the results: each problem's F, its loss and its ‖xF‖.
    """
    *_, size, rank = starts.shape
    grid = np.broadcast_shapes(starts.shape[:-2], weights.shape[:-1], np.shape(ridges))

    def each(x: np.ndarray | float, *shape: int) -> np.ndarray:
        return np.broadcast_to(x, (*grid, *shape)).reshape(-1, *shape).astype(np.float32)

    def parts(factors: np.ndarray) -> np.ndarray:
        return each(np.stack([factors.real, factors.imag], -3).swapaxes(-1, -2), 2, rank, size)

    weights = each(weights * width**2 / (weights @ precision)[..., None], len(precision))
    measured = each(rows.amplitudes, len(precision))
    sharpness = (precision / width**2).astype(np.float32)
    penalties = each(ridges)[:, None, None, None] * (np.arange(size) < size - 1)
    centres = parts(0 * starts if anchors is None else anchors)
    forward = np.ascontiguousarray(rows.features.real).T
    imag = np.ascontiguousarray(rows.features.imag).T if np.iscomplexobj(rows.features) else None
    adjoint = forward.T, None if imag is None else -imag.T

    def fields(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = _times(f, forward, imag)
        return values, np.sqrt(np.einsum("bckr,bckr->br", values, values) + 1e-12)

    def loss(flat: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f = flat.reshape(-1, 2, rank, size)
        values, amplitudes = fields(f)
        errors = rows._replace(amplitudes=measured[which]).errors(amplitudes)
        away, own = f - centres[which], weights[which]
        squares, pull = sharpness * errors**2, penalties[which] * away
        total = (own * np.log1p(squares)).sum(axis=1) + (pull * away).sum(axis=(1, 2, 3))
        values *= (own * sharpness * errors / ((1 + squares) * amplitudes))[:, None, None]
        return total, 2 * (_times(values, *adjoint) + pull).reshape(flat.shape)

    flat, losses = minimise(loss, parts(starts).reshape(-1, 2 * rank * size))
    f = flat.reshape(-1, 2, rank, size)
    fits = (f[:, 0] + 1j * f[:, 1]).swapaxes(-1, -2)
    return fits.reshape(*grid, size, rank), losses.reshape(grid), fields(f)[1].reshape(*grid, -1)


def _times(parts: np.ndarray, real: np.ndarray, imag: np.ndarray | None) -> np.ndarray:
    """Complex rows, as parts (B, 2, rank, n), times the matrix real + j imag."""
    flat, shape = parts.reshape(-1, parts.shape[-1]), (*parts.shape[:-1], -1)
    product = (flat @ real).reshape(shape)
    if imag is not None:
        crossed = (flat @ imag).reshape(shape)
        product[:, 0] -= crossed[:, 1]
        product[:, 1] += crossed[:, 0]
    return product
