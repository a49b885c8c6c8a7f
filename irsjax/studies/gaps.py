"""One warning for all the designs of a study that fall short of their bounds."""

import warnings
from collections.abc import Callable

import numpy as np

from irsjax.solvers.choice import Solver
from irsjax.solvers.shortfall import ShortfallWarning, shortfall


def warn_of_worst(
    gaps: np.ndarray,
    describe: Callable[[int], str],
    solver: Solver,
    bound_kind: str = "ideal",
    many_users: bool = False,
) -> None:
    """`gaps` has a row for each design: its optimality gap and its attainable gap, or NaN."""
    messages = {
        int(index): message
        for index in np.flatnonzero(gaps[:, 0] > 0)
        if (message := shortfall(gaps[index, 0], solver, bound_kind, gaps[index, 1], many_users))
    }
    if messages:
        worst = max(messages, key=lambda index: gaps[index, 0])
        warnings.warn(
            f"{len(messages):,} of {len(gaps):,} proposed designs fall short; "
            f"at {describe(worst)}, {messages[worst]}",
            ShortfallWarning,
            stacklevel=4,
        )
