"""How curves are judged: each of a claim's cases supports it, ties or contradicts it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

# Two rates tie when they differ by at most this share of the larger, or this many bit/s/Hz.
TOLERANCE = 1e-3
# A bound is close when the rate falls short of it by at most this share.
CLOSE = 0.02

HOLDS, TIE, PARTLY, FAILS = "holds", "tie", "partly", "does not hold"

RULES = (
    f"Two rates tie when they differ by at most {TOLERANCE:.1%} of the larger, or by at most "
    f"{TOLERANCE:g} bit/s/Hz. A claim's cases are the points of all five studies, or for a trend "
    "the curves. It *holds* if most cases support it and none contradicts it, is a *tie* if all "
    "tie, *does not hold* if some contradict it and none supports it, and otherwise holds "
    "*partly*. A curve that both rises and falls counts on both sides. A bound is close where the "
    f"rate is within {CLOSE:.0%} of it."
)


class Finding(NamedTuple):
    """A verdict, and the numbers behind it."""

    verdict: str
    evidence: str


def signs(first: np.ndarray, second: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """1 where `first` is ahead, −1 where it is behind, and 0 where the two tie."""
    scale = np.maximum(np.abs(first), np.abs(second)) if scale is None else scale
    return np.sign(first - second) * (np.abs(first - second) > TOLERANCE * np.maximum(scale, 1))


def decide(supporting: np.ndarray, contradicting: np.ndarray) -> str:
    """The verdict, from which cases support a claim and which contradict it."""
    if not supporting.any():
        return FAILS if contradicting.any() else TIE
    return HOLDS if supporting.mean() > 0.5 and not contradicting.any() else PARTLY


def ranking(first: np.ndarray, second: np.ndarray, places: Sequence[str]) -> Finding:
    """Whether `first` is above `second`, at points that `places` names."""
    lead = signs(first, second)
    return Finding(decide(lead > 0, lead < 0), _leads(lead, first - second, places))


def complementary(first: np.ndarray, second: np.ndarray, places: Sequence[str]) -> Finding:
    """Whether each of the two is ahead somewhere."""
    lead = signs(first, second)
    winners = int((lead > 0).any()) + int((lead < 0).any())
    return Finding((TIE, FAILS, HOLDS)[winners], _leads(lead, first - second, places))


def closeness(rate: np.ndarray, bound: np.ndarray, places: Sequence[str]) -> Finding:
    """Whether a rate stays near its upper bound."""
    gap = np.abs(bound - rate) / np.where(bound > 0, bound, 1)
    near, worst = gap <= CLOSE, gap.argmax()
    return Finding(
        decide(near, ~near),
        f"within {CLOSE:.0%} at {near.sum()} of {len(gap)} points; the largest gap is "
        f"{gap[worst]:.2%}, or {bound[worst] - rate[worst]:.3g} bit/s/Hz ({places[worst]})",
    )


def trend(curves: Mapping[str, np.ndarray], direction: int, x: np.ndarray) -> Finding:
    """Whether every curve rises (direction 1) or falls (−1).

    Each point is compared with all later ones, so a slow drift counts however fine the steps.
    """
    steps = [np.triu(signs(y[None], y[:, None])) for y in curves.values()]
    rises, falls = (np.array([(step == sign).any() for step in steps]) for sign in (1, -1))
    name, y = next(iter(curves.items()))
    evidence = (
        f"of {len(steps)} curves {(rises & ~falls).sum()} rise, {(falls & ~rises).sum()} fall, "
        f"{(rises & falls).sum()} do both and {(~rises & ~falls).sum()} are flat; "
        f"{name} goes from {y[0]:.4g} to {y[-1]:.4g} bit/s/Hz"
    )
    for word, index in (("peak", y.argmax()), ("low", y.argmin())):
        if signs(y[index], y[[0, -1]]).all():
            evidence += f", with a {word} of {y[index]:.4g} at {x[index]:.4g}"
    return Finding(decide(rises, falls) if direction > 0 else decide(falls, rises), evidence)


def faster_fall(fast: Mapping[str, np.ndarray], slow: Mapping[str, np.ndarray]) -> Finding:
    """Whether each `fast` curve loses more from end to end than each `slow` one."""
    curves = {**fast, **slow}
    loss = {name: y[0] - y[-1] for name, y in curves.items()}
    lead = np.array(
        [signs(loss[a], loss[b], max(curves[a][0], curves[b][0])) for a in fast for b in slow]
    )
    losses = ", ".join(f"{name} {value:.4g}" for name, value in loss.items())
    return Finding(
        decide(lead > 0, lead < 0),
        f"faster in {(lead > 0).sum()}, tied in {(lead == 0).sum()} and slower in "
        f"{(lead < 0).sum()} of {len(lead)} pairs; losses in bit/s/Hz: {losses}",
    )


def _leads(lead: np.ndarray, margin: np.ndarray, places: Sequence[str]) -> str:
    low, high = int(margin.argmin()), int(margin.argmax())
    counts = (
        f"ahead at {(lead > 0).sum()}, tied at {(lead == 0).sum()} and behind at "
        f"{(lead < 0).sum()} of {len(lead)} points"
    )
    if not margin.any():
        return f"{counts}; the curves are identical"
    return (
        f"{counts}; the lead runs from {margin[low]:+.3g} ({places[low]}) to "
        f"{margin[high]:+.3g} bit/s/Hz ({places[high]})"
    )
