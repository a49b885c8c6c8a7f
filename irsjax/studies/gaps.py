"""One warning for all the designs of a study that fall short of their bounds."""

import warnings
from collections.abc import Callable

import numpy as np

from irsjax.solvers.choice import Solver
from irsjax.solvers.shortfall import ShortfallWarning, shortfall

# Spares a large sweep from asking `shortfall` about every row. It passes far larger gaps.
_SURELY_CLOSE = 0.01


def warn_of_worst(
    gaps: np.ndarray,
    describe: Callable[[int], str],
    kind: Callable[[int], tuple[str, bool]],
    solver: Solver,
) -> None:
    """`gaps` has a row for each design: its optimality gap and its attainable gap, or NaN.

    `kind` gives a row's `bound_kind`, and whether it is for several users.
    """
    messages = {}
    for index in np.flatnonzero(gaps[:, 0] > _SURELY_CLOSE).tolist():
        bound_kind, many = kind(index)
        if message := shortfall(gaps[index, 0], solver, bound_kind, gaps[index, 1], many):
            messages[index] = message
    if messages:
        worst = max(messages, key=lambda index: gaps[index, 0])
        warnings.warn(
            f"{len(messages):,} of {len(gaps):,} proposed designs fall short; "
            f"at {describe(worst)}, {messages[worst]}",
            ShortfallWarning,
            stacklevel=4,
        )
