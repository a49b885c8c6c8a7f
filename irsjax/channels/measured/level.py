"""A level that jumps or wanders while a log is measured, found from a fit's residuals."""

from typing import NamedTuple

import numpy as np

# The drift is a line through this many evenly spaced knots. One is no drift.
_KNOTS = (1, 2, 3, 5, 9, 17, 33)
# Fewer readings than this at another level are outliers.
_SHORTEST = 10
_MOST_STEPS = 24
# A level that moves by less is not worth a term.
_LEAST_DB = 0.2
# The standard deviation of a normal law, over its median absolute deviation.
MAD_TO_SIGMA = 1.4826


class Level(NamedTuple):
    """What is added to each of R readings, in dB over the last one's."""

    db: np.ndarray  # (R,)
    steps: tuple[tuple[int, float], ...] = ()  # the first reading after each jump, and its dB
    drift_db: float = 0.0  # the range of the rest


def find_level(
    times: np.ndarray, residuals_db: np.ndarray, weights: np.ndarray, count: int
) -> Level:
    """The steps and the drift that the Bayesian information criterion prefers. There may be none.

    Args:
        times: the rising indices, among all `count` readings, of those that have a residual.
        residuals_db: measured less predicted, with independent errors.
        weights: the inverses of their variances, in any unit.
        count: the number of readings.
    """
    from scipy.ndimage import median_filter

    none, size = Level(np.zeros(count)), len(times)
    if size < 3 * _SHORTEST:
        return none
    # A running median keeps steps sharp, and outliers are pulled in to it.
    root, usual = np.sqrt(weights), median_filter(residuals_db, 2 * _SHORTEST - 1, mode="mirror")
    scatter = root * (residuals_db - usual)
    limit = 3 * MAD_TO_SIGMA * np.median(abs(scatter)) + 1e-3
    values = root * usual + np.clip(scatter, -limit, limit)

    def terms(at: np.ndarray, knots: int, steps: list[int]) -> np.ndarray:
        places = np.linspace(times[0], times[-1], knots)
        hats = [np.interp(at, places, unit) for unit in np.eye(knots)]
        return np.column_stack([*hats, *(at >= times[step] for step in steps)])

    def criterion(knots: int) -> tuple[float, int, list[int]]:
        steps: list[int] = []
        while True:
            basis = np.linalg.qr(root[:, None] * terms(times, knots, steps))[0]
            rest = values - basis @ (basis.T @ values)
            squares = rest @ rest + 1e-6 * size
            step, gain = _best_step(root, basis, rest, steps)
            if len(steps) == _MOST_STEPS or size * -np.log1p(-gain / squares) < step_cost:
                break
            steps.append(step)
        cost = step_cost * len(steps) + np.log(size) * knots + 8 * (knots > 1)
        return size * np.log(squares) + cost, knots, sorted(steps)

    # A step also chooses its place, so it must earn more than a knot does.
    step_cost = 2 * np.log(size) + 12
    _, knots, steps = min(criterion(knots) for knots in _KNOTS if knots * _SHORTEST <= size)
    found = np.linalg.lstsq(root[:, None] * terms(times, knots, steps), values, rcond=None)[0]
    level = terms(np.arange(count), knots, steps) @ found
    if np.ptp(level) < _LEAST_DB:
        return none
    jumps = tuple(zip(times[steps].tolist(), found[knots:].tolist(), strict=True))
    return Level(level - level[-1], jumps, float(np.ptp(found[:knots])))


def _best_step(
    root: np.ndarray, basis: np.ndarray, rest: np.ndarray, taken: list[int]
) -> tuple[int, float]:
    """Where one more step lowers the sum of squares most, and by how much."""

    def from_each_on(x: np.ndarray) -> np.ndarray:
        return np.cumsum(x[::-1], axis=0)[::-1]

    norms = from_each_on(root**2) - (from_each_on(root[:, None] * basis) ** 2).sum(axis=1)
    gains = from_each_on(root * rest) ** 2 / np.maximum(norms, 1e-6)
    for edge in (0, len(root), *taken):
        gains[max(edge - _SHORTEST + 1, 0) : edge + _SHORTEST] = 0
    return int(gains.argmax()), float(gains.max())
