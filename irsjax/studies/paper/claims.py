"""Each trend and ranking that the paper's section VI claims, put to the panels' curves."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from irsjax.studies.paper import verdicts
from irsjax.studies.paper.panels import METRICS, Panel
from irsjax.studies.paper.verdicts import Finding

NON_ROBUST = ("nonrobust_no_interference", "nonrobust_interference")
ROBUST = ("robust_no_interference", "robust_interference")
BASELINES = (*NON_ROBUST, *ROBUST)

# The exact design is not the paper's, so it takes no part in the paper's claims.
_PROPOSED = {"ergodic_rate": ("proposed",), "goodput": ("proposed_gp1", "proposed_gp2")}
_TRENDS = {
    "irs_side": (1, "rises with the IRS's size"),
    "rician_db": (1, "rises with the Rician factor"),
    "delta": (-1, "falls with the CSI error"),
    "user_distance_m": (-1, "falls with the user's distance"),
    "irs_x_m": (-1, "falls with the IRS's x"),
}


class Verdict(NamedTuple):
    """What the data say of one claim, for the ergodic rate or for the goodput."""

    metric: str
    claim: str
    verdict: str  # "holds", "tie", "partly" or "does not hold"
    evidence: str


def judge(panels: Iterable[Panel]) -> list[Verdict]:
    """The verdict on every claim. Rankings are judged at all points of all five studies."""
    panels = list(panels)
    return [
        Verdict(metric, claim, *finding)
        for metric in METRICS
        for claim, finding in _findings(metric, {p.varied: p for p in panels if p.metric == metric})
    ]


def _findings(metric: str, panels: Mapping[str, Panel]) -> Iterator[tuple[str, Finding]]:
    proposed = _PROPOSED[metric]
    places = [f"{varied} = {x:.4g}" for varied, panel in panels.items() for x in panel.x]

    def everywhere(name: str) -> np.ndarray:
        return np.concatenate([panel.curves[name].values for panel in panels.values()])

    def along(varied: str, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {name: panels[varied].curves[name].values for name in names}

    if metric == "ergodic_rate":
        rate, bound = everywhere("proposed"), everywhere("proposed_bound")
        yield "Theorem 1's bound is close to the rate", verdicts.closeness(rate, bound, places)
    else:
        gp1, gp2 = map(everywhere, proposed)
        yield "GP1 and GP2 each win somewhere", verdicts.complementary(gp1, gp2, places)

    pairs = [
        *itertools.product(proposed, BASELINES),
        *itertools.product(ROBUST, NON_ROBUST),
        ROBUST[::-1],
        NON_ROBUST[::-1],
    ]
    for first, second in pairs:
        finding = verdicts.ranking(everywhere(first), everywhere(second), places)
        yield f"{first} beats {second}", finding
    worst = np.min([everywhere(name) for name in (*proposed, *ROBUST)], axis=0)
    best = np.max([everywhere(name) for name in NON_ROBUST], axis=0)
    yield "Every robust design beats both non-robust ones", verdicts.ranking(worst, best, places)

    for varied, (direction, words) in _TRENDS.items():
        curves = along(varied, (*proposed, *BASELINES))
        yield f"Every scheme {words}", verdicts.trend(curves, direction, panels[varied].x)
    finding = verdicts.faster_fall(along("delta", NON_ROBUST), along("delta", ROBUST))
    yield "Non-robust baselines fall faster with the CSI error than robust ones", finding
