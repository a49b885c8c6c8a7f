"""Readings that cannot be taken as they are: a meter's limits, and outliers."""

import functools

import numpy as np

from irsjax.channels.measured.retrieval import FLOOR

# An outlier is this many standard deviations from its prediction, and at least this many dB.
OUTLIER_SIGMAS, OUTLIER_DB = 6.0, 3.0
# No element is taken to be stronger than this many times the root mean square of all.
_STRONGEST = 2.0


def meter_limits(power_dbm: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """−1 for each reading at a meter's floor, +1 for each at its ceiling, and else 0.

    A limit shows as far more patterns at the lowest or highest value than at those next to it.
    """
    values, counts = np.unique(np.unique(power_dbm + 1j * patterns).real, return_counts=True)
    sides = np.zeros(len(power_dbm), np.float32)
    if len(values) > 3:
        for side, end, beside in ((-1, 0, counts[1:3].mean()), (1, -1, counts[-3:-1].mean())):
            if counts[end] > beside + 3.5 * np.sqrt(beside):
                sides[power_dbm == values[end]] = side
    return sides


def relative_errors(measured: np.ndarray, predicted: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The size of each error in amplitude, over the smaller of the two. Mean power is about 1."""
    errors = np.where(sides * (predicted - measured) > 0, 0, abs(predicted - measured))
    return errors / np.sqrt(np.minimum(measured, predicted) ** 2 + FLOOR)


class Span:
    """What a linear function of some patterns' features can and cannot tell."""

    def __init__(self, features: np.ndarray) -> None:
        self.features = features

    @functools.cached_property
    def _gram(self) -> np.ndarray:
        gram = (self.features.conj().T @ self.features).astype(np.result_type(self.features, float))
        return gram + 0.5 * np.eye(len(gram))

    def leeway(self, suspects: np.ndarray, power: float) -> np.ndarray:
        """How far each suspect's amplitude could move by what no other pattern has tried.

        The one beam of a codebook that hits the receiver is as far from its prediction as an
        outlier is. But it is unlike all the other patterns, so they cannot contradict it.
        `power` is that of all the elements together.
        """
        own = self.features[suspects]
        # A pattern's inverse tells little of it, as the sign of its field is not known.
        inverses = (self.features @ own.conj().T).real.argmin(axis=0)
        apart = self.features[np.union1d(suspects, inverses)]
        untried = 0.5 * np.linalg.solve(self._gram - apart.conj().T @ apart, own.conj().T)[:-1]
        return _STRONGEST * np.sqrt(power / len(untried)) * abs(untried).sum(axis=0)

    def share_apart(self, values: np.ndarray, patterns: np.ndarray) -> float:
        """The share of the variance of some readings' values that their patterns cannot mimic."""
        means = np.bincount(patterns, values) / np.bincount(patterns)
        slopes = np.linalg.solve(self._gram, self.features.conj().T @ means.astype(np.float32))
        mimicked = (self.features @ slopes.astype(self.features.dtype)).real[patterns]
        return float(np.var(values - mimicked) / np.var(values))
