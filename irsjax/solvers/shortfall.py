"""Words for a result that is far below its bound."""

import math
import warnings
from typing import Any

from irsjax.numerics.checks import is_traced
from irsjax.solvers.certified import Certified

# The gaps that pass in silence. The relaxation for many users is itself up to about 1 dB loose.
_ONE_USER, _MANY_USERS = 0.05, 1 - 10**-0.11


class ShortfallWarning(UserWarning):
    """A result is far below its upper bound."""


def shortfall(
    gap: Any,
    solver: Any = None,
    bound_kind: str | None = "ideal",
    attainable_gap: Any = None,
    many_users: bool = False,
    ideal_share: float | None = None,
) -> str | None:
    """What share of its bound a result reaches and what to try, or None if it is close.

    Args:
        gap: the result's `optimality_gap`, or None.
        solver: the solver or its name, or None for phases from elsewhere.
        bound_kind: the result's.
        attainable_gap: the result's: the gap of the best phases that the proof came across. It
            tells a poor design from a loose bound.
        many_users: whether the objective combines several users'.
        ideal_share: for hardware, the share that the same solver reaches with ideal elements.
    """
    # A statistical bound is loose by its nature.
    if gap is None or bound_kind == "statistical" or not float(gap) > _ONE_USER:
        return None
    share = 1 - float(gap)
    rival = math.nan if attainable_gap is None else 1 - float(attainable_gap)
    beaten = share < (1 - _ONE_USER) * rival and bound_kind != "relaxed"
    if many_users and not beaten and float(gap) <= _MANY_USERS:
        return None
    reached = f"the phases reach {_percent(share)} of the upper bound"
    if bound_kind == "relaxed":
        how_much = f"the phases may be poor as well, so {_advice(solver, 'hardware', many_users)}"
        if ideal_share is not None and not shortfall(1 - ideal_share, many_users=many_users):
            how_much = f"ideal elements reach {_percent(ideal_share)}, so try more or better states"
        return (
            f"{reached}, which is that of better elements, so the gap includes the hardware's "
            f"loss; {how_much}"
        )
    advice = _advice(solver, bound_kind, many_users)
    if beaten:
        return f"{reached}, and others reach {_percent(rival)}, so the design is poor; {advice}"
    # Two searches that both fall far short say little, and Certified is its own rival.
    if not rival > 0.5 or _is_certified(solver):
        return f"{reached}: either the design is poor or the bound is loose; {advice}"
    return (
        f"{reached}, but the bound's own search found nothing much better, so the bound "
        f"may be loose; to check, {advice}"
    )


def warn_of_shortfall(result: Any, solver: Any, many_users: bool) -> None:
    """Warn the caller's caller of a result's shortfall, unless its gap is traced."""
    gap = result.optimality_gap
    if is_traced(gap):
        return
    ideal, bound = getattr(result, "ideal_objective_value", None), result.objective_upper_bound
    share = None if ideal is None or not bound else float(ideal) / float(bound)
    details = (solver, result.bound_kind, result.attainable_gap, many_users, share)
    if message := shortfall(gap, *details):
        warnings.warn(message, ShortfallWarning, stacklevel=4)


def _is_certified(solver: Any) -> bool:
    return solver == "certified" or isinstance(solver, Certified)


def _advice(solver: Any, bound_kind: str | None, many_users: bool) -> str:
    if solver is None:
        return "design phases for this model and objective"
    if many_users or bound_kind == "hardware":
        return "try another seed, more iterations or another solver"
    if _is_certified(solver):
        return "try more rounds and restarts, or solver 'ssca'"
    return "try solver 'certified'"


def _percent(share: float) -> str:
    """Three figures, rounded down so as never to flatter."""
    if not share > 1e-6:
        return "less than 0.0001%"
    step = 10.0 ** (math.floor(math.log10(100 * share)) - 2)
    return f"{math.floor(100 * share / step + 1e-6) * step:.3g}%"
