"""Whether a later log still agrees with a saved fit."""

from typing import NamedTuple

import numpy as np

from irsjax.channels.measured.screening import OUTLIER_DB, OUTLIER_SIGMAS

# The share of a normal law's errors that is within 1.28 standard deviations.
_MOST, _SIGMAS = 0.8, 1.28
# An error counts if it is twice the expected one, and this much more.
_SLACK_DB = 0.3
# A fit that is expected to be further off than this cannot show a change.
_VAGUE_DB = 3.0
# Fewer patterns cannot tell a change of level from a change of the room.
_FEWEST_PATTERNS = 5


class Verdict(NamedTuple):
    """What one receiver's errors on a later log say."""

    verdict: str  # "agrees", "level_changed", "room_changed" or "unknown"
    typical_error_db: float  # an RMS that a few wild rows do not move
    level_change_db: float  # the median of measured less predicted
    strays: np.ndarray  # the readings that are far from all the others


def judge(errors_db: np.ndarray, patterns: int, held_out_db: float, untried_db: float) -> Verdict:
    """Compare a later log's errors with those that the fit was expected to make.

    Args:
        errors_db: predicted less measured.
        patterns: how many different ones they are of.
        held_out_db: the fit's error on its own log.
        untried_db: its uncertainty on patterns unlike those of its own log.
    """

    def typical(errors: np.ndarray) -> float:
        return float(np.quantile(abs(errors), _MOST) / (_SIGMAS if len(errors) > 4 else 1))

    change = -float(np.median(errors_db))
    error, scatter = typical(errors_db), typical(errors_db + change)
    expected = max(held_out_db, untried_db)
    if error <= 2 * held_out_db + _SLACK_DB and held_out_db < _VAGUE_DB:
        verdict = "agrees"
    elif error <= 2 * expected + _SLACK_DB:
        verdict = "agrees" if expected < _VAGUE_DB else "unknown"
    elif patterns >= _FEWEST_PATTERNS and scatter <= min(2 * held_out_db + _SLACK_DB, error / 2):
        verdict = "level_changed"
    else:
        verdict = "room_changed"
    limit = max(OUTLIER_SIGMAS * max(scatter, held_out_db), OUTLIER_DB)
    return Verdict(verdict, error, change, abs(errors_db + change) > limit)


def verdict_sentence(verdict: str, error_db: float, change_db: float, held_out_db: float) -> str:
    """A verdict in words, with the numbers behind it."""
    numbers = (
        f"this log is typically {error_db:.2f} dB off, where the fit was {held_out_db:.2f} dB off "
        "on its own held-out rows"
    )
    return {
        "agrees": f"the fit still holds: {numbers}",
        "level_changed": f"the level has changed by {change_db:+.1f} dB, but the patterns compare "
        "as before, so the design still holds",
        "room_changed": f"the room has changed, or the set-up: {numbers}; design from a new log",
        "unknown": f"the fit is too uncertain to show whether the room has changed: {numbers}",
    }[verdict]
