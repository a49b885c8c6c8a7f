"""One receiver's fit. Fitting alternates with finding the level and the readings to distrust."""

from typing import NamedTuple

import numpy as np

from irsjax.channels.measured.level import MAD_TO_SIGMA, Level, find_level
from irsjax.channels.measured.retrieval import (
    FLOOR,
    Rows,
    Validated,
    cross_validate,
    final_fits,
    hold_out,
    is_trail,
)
from irsjax.channels.measured.screening import (
    OUTLIER_DB,
    OUTLIER_SIGMAS,
    Span,
    meter_limits,
    relative_errors,
)

# The fit's error over a constant's, past which it is too weak to rely on.
WEAK = 0.8
_MOST_ROUNDS = 6
# The least share of a level that no board could mimic. Below it, the two cannot be told apart.
_LEAST_APART = 0.05


class Quality(NamedTuple):
    """How well one receiver's fit predicts the trusted rows that it has not seen."""

    rank: int
    patterns: int  # the different ones that were measured
    held_out_rms_db: float
    constant_rms_db: float  # the same for the mean of the powers in dBm
    error_share: float  # the error in amplitude, over a constant's
    strong_rms_db: float  # the error with each row weighted by its power, so that nulls count less


class Readings(NamedTuple):
    """What the fit made of each of one receiver's readings, in the order of the log."""

    rows: np.ndarray  # their indices in the log
    expected_dbm: np.ndarray  # predicted while held out, if it ever was, at the last level
    level: Level
    sides: np.ndarray  # −1 at the meter's floor, +1 at its ceiling, and else 0
    distrusted: np.ndarray


class _Round(NamedTuple):
    level: Level
    distrusted: np.ndarray
    scale: float  # the amplitude that is 1 in `rows`
    rows: Rows
    fit: Validated

    @property
    def expected(self) -> np.ndarray:
        return np.where(np.isnan(self.fit.held_out), self.fit.trained, self.fit.held_out)


def fit_receiver(
    features: np.ndarray, patterns: np.ndarray, power_dbm: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray, Quality, Readings]:
    """F, its alternatives, its quality and its view of the readings. ‖x F‖² is in mW.

    Args:
        features: (P, D), for each different pattern, as `Rows` has them.
        patterns: the pattern of each reading that this receiver has.
        power_dbm: (R,), with NaN where this receiver has no reading.
        seed: of the starts and the folds.
    """
    (indices,) = np.nonzero(~np.isnan(power_dbm))
    log = _Log(features, patterns, power_dbm[indices], np.random.default_rng(seed))
    first = log.fit(Level(np.zeros(len(indices))), np.zeros(len(indices), bool))
    last = log.refine(first, with_level=True)
    # Where the fit fails anyway, a level may only be what it missed of the board.
    if last.level.db.any() and log.quality(last).error_share > WEAK:
        last = log.refine(first, with_level=False)
    factor, others = final_fits(last.rows, last.fit, log.rng)
    expected = _db(last.scale * last.expected)[log.patterns]
    readings = Readings(indices, expected, last.level, log.sides, last.distrusted)
    return last.scale * factor.astype(complex), last.scale * others, log.quality(last), readings


def _db(amplitudes: np.ndarray) -> np.ndarray:
    return 20 * np.log10(amplitudes.astype(float))


class _Log:
    """One receiver's readings, and what stays the same from round to round."""

    def __init__(
        self, features: np.ndarray, patterns: np.ndarray, dbm: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.features, self.patterns, self.dbm, self.rng = features, patterns, dbm, rng
        self.sides, self.span = meter_limits(dbm, patterns), Span(features)
        self.is_trail = is_trail(features)
        self.held = hold_out(len(features), self.is_trail, rng)

    def fit(self, level: Level, distrusted: np.ndarray, starts: np.ndarray | None = None) -> _Round:
        """Cross-validate on each pattern's mean in dB, of its trusted readings less their level."""
        repeats = np.bincount(self.patterns, ~distrusted)
        counted = ~distrusted | (repeats == 0)[self.patterns]

        def mean(x: np.ndarray) -> np.ndarray:
            return np.bincount(self.patterns, counted * x) / np.bincount(self.patterns, counted)

        amplitudes = 10 ** (mean(self.dbm - level.db) / 20)
        kept = amplitudes[repeats > 0]
        scale = np.sqrt(np.mean(np.minimum(kept, 1.5 * np.quantile(kept, 0.9)) ** 2))
        # The limits keep a wild reading within single precision.
        columns = np.clip(amplitudes / scale, 1e-6, 1e4), repeats**0.5, np.trunc(mean(self.sides))
        rows = Rows(self.features, *(x.astype(np.float32) for x in columns))
        fit = cross_validate(rows, self.held, self.rng, starts)
        return _Round(level, distrusted, float(scale), rows, fit)

    def refine(self, last: _Round, with_level: bool) -> _Round:
        """Fit again until the level and the distrusted readings settle."""
        for _ in range(_MOST_ROUNDS):
            level = self._level(last) if with_level else last.level
            moved = level.db - last.level.db
            distrusted = self._outliers(last, level.db - moved.mean())
            same_steps = [x[0] for x in level.steps] == [x[0] for x in last.level.steps]
            still = same_steps and moved.std() < 0.02 + 0.05 * self.quality(last).strong_rms_db
            if still and (distrusted != last.distrusted).sum() <= 0.02 * distrusted.sum():
                break
            last = self.fit(level, distrusted, last.fit.starts)
        return last

    def _level(self, last: _Round) -> Level:
        # The errors of a held-out stretch are alike, and would pass for a level.
        expected = (last.fit.trained if self.is_trail else last.expected)[self.patterns]
        # So are those of repeats in a row, of which only the first counts.
        (times,) = np.nonzero((np.diff(self.patterns, prepend=-1) != 0) & (self.sides == 0))
        residuals, power = (self.dbm - _db(last.scale * expected))[times], expected[times] ** 2
        level = find_level(times, residuals, power / (power + FLOOR), len(self.dbm))
        if level.db.any() and self.span.share_apart(level.db, self.patterns) < _LEAST_APART:
            return Level(np.zeros(len(self.dbm)))
        return level

    def _outliers(self, last: _Round, level_db: np.ndarray) -> np.ndarray:
        measured = 10 ** ((self.dbm - level_db) / 20) / last.scale
        expected, trained = last.expected[self.patterns], last.fit.trained[self.patterns]
        errors, seen = (relative_errors(measured, x, self.sides) for x in (expected, trained))
        typical = errors[~np.isnan(last.fit.held_out)[self.patterns] & (errors > 0)]
        limit = OUTLIER_SIGMAS * MAD_TO_SIGMA * np.median(typical) if len(typical) else np.inf
        wrong = (errors > limit) & (seen > limit / 2) & (abs(_db(measured / expected)) > OUTLIER_DB)
        # A pattern that has a sound reading has been tried.
        (untried,) = np.nonzero(np.bincount(self.patterns, ~wrong) == 0)
        if len(untried):
            leeway, power = np.zeros(len(self.features)), np.sum(abs(last.fit.folds[0, :-1]) ** 2)
            spread = 2 * np.var(measured[~wrong]) * (not self.is_trail)
            leeway[untried] = self.span.leeway(untried, max(power, spread))
            wrong &= abs(measured - expected) > leeway[self.patterns]
        return wrong

    def quality(self, last: _Round) -> Quality:
        """That of a round's fit."""
        rows, held_out = last.rows, last.fit.held_out
        scored = ~np.isnan(held_out) & (rows.weights > 0)
        error = np.sqrt(np.mean(rows.errors(held_out)[scored] ** 2))
        amplitudes, dbm = rows.amplitudes[scored], self.dbm - last.level.db
        errors_db = _db(last.scale * held_out)[self.patterns] - dbm
        counted = scored[self.patterns] & ~last.distrusted & ~(self.sides * errors_db > 0)
        squares, power = errors_db[counted] ** 2, held_out[self.patterns[counted]] ** 2
        return Quality(
            rank=last.fit.folds.shape[-1],
            patterns=len(held_out),
            held_out_rms_db=float(np.sqrt(squares.sum() / max(len(squares), 1))),
            constant_rms_db=float(dbm[~last.distrusted].std()),
            error_share=float(error / amplitudes.std()) if amplitudes.std() > 1e-6 else 1.0,
            strong_rms_db=float(np.sqrt(squares @ power / max(power.sum(), 1e-12))),
        )
