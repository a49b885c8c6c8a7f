"""The warnings of a design from measured powers."""

import warnings

from irsjax.channels.measured.receiver import WEAK, Quality

# Patterns for each group. A complex gain is two unknowns, and without a direct path phase retrieval
# needs about twice as many rows as unknowns, beside those held out.
_PATTERNS_PER_GROUP = 5
NEXT_ROUND = "irsjax export --measurements=LOG --next=COUNT writes the patterns to measure next"


def weakness(quality: list[Quality], groups: int) -> tuple[str, str] | None:
    """What is wrong with the worst of some receivers' fits, if anything, and what to do."""
    worst = max(quality, key=lambda one: one.error_share)
    if worst.error_share <= WEAK:
        return None
    needed = _PATTERNS_PER_GROUP * groups
    advice = f"measure about {needed:,} different patterns in all, in place of {worst.patterns:,}"
    if worst.patterns >= needed:
        advice = (
            f"{needed:,} patterns should be enough, so look for noise, drift or powers logged "
            f"a row late, or try {4 * worst.patterns:,}"
        )
    error, constant = round(worst.held_out_rms_db, 2), round(worst.constant_rms_db, 2)
    if error < WEAK * constant:
        return (
            "the fit predicts the strong rows badly (in amplitude, its error on held-out rows is "
            f"{worst.error_share:.0%} of a constant's)"
        ), advice
    return (
        f"the fit predicts {'little' if error < constant else 'no'} better than a constant "
        f"({error:.2f} dB off on held-out rows, against {constant:.2f} dB)"
    ), advice


def warn(*clauses: str | None) -> None:
    """One warning, of the clauses that there are."""
    warnings.warn("; ".join(filter(None, clauses)), stacklevel=5)
