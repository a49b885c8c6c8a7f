"""L-BFGS (Nocedal, 1980) on a batch of problems, in NumPy.

Every log has a size of its own, so a compiled solver would compile again for each one.
"""

from collections.abc import Callable

import numpy as np

_PAIRS = 6
# A problem is done when a window of steps lowers its loss by less than this share.
_WINDOW, _TOLERANCE, _MOST_WINDOWS = 10, 2e-3, 40

# From the points (B, n) of the problems with the given indices, to their losses and gradients.
Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def minimise(loss: Loss, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best point found from each row of `starts`, and its loss, which is never negative.

    Each step makes one trial in place of a line search, so no problem waits for another.
    """
    active = np.arange(len(starts))
    x, points = starts.copy(), starts.copy()
    value, gradient = loss(x, active)
    values = value.copy()
    reach, inverse_curvature = np.ones_like(value), np.full_like(value, 0.5)
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_WINDOWS):
        for _ in range(_WINDOW):
            step = -reach[:, None] * _newton_step(gradient, pairs, inverse_curvature)
            new_value, new_gradient = loss(x + step, active)
            change, kept = new_gradient - gradient, new_value < value
            bend, size = _dot(step, change), _dot(change, change)
            useful = (bend > 1e-20) & (size > 1e-20) & (new_value < 3 * value)
            scale = (useful / np.sqrt(np.where(useful, bend, 1)))[:, None]
            pairs = [(scale * step, scale * change), *pairs[: _PAIRS - 1]]
            inverse_curvature[useful] = bend[useful] / size[useful]
            inverse_curvature[kept & ~useful] *= 2
            reach = np.where(kept, np.minimum(3 * reach, 1), np.maximum(0.3 * reach, 1e-6))
            x[kept] += step[kept]
            value[kept], gradient[kept] = new_value[kept], new_gradient[kept]
        going = value < (1 - _TOLERANCE) * values[active]
        points[active], values[active] = x, value
        if not going.any():
            break
        active, x, value, gradient, reach, inverse_curvature = (
            each[going] for each in (active, x, value, gradient, reach, inverse_curvature)
        )
        pairs = [(step[going], change[going]) for step, change in pairs]
    return points, values


def _newton_step(
    gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]], inverse_curvature: np.ndarray
) -> np.ndarray:
    """The two-loop recursion. The pairs come newest first, each scaled to a product of 1 or 0."""
    result, shares = gradient.copy(), []
    for step, change in pairs:
        shares.append(_dot(step, result))
        result -= shares[-1][:, None] * change
    result *= inverse_curvature[:, None]
    for (step, change), share in zip(pairs[::-1], shares[::-1], strict=True):
        result += (share - _dot(change, result))[:, None] * step
    return result


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("bn,bn->b", a, b)
