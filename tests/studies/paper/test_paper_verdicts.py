"""The verdict logic, on made-up curves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.studies.paper import verdicts
from irsjax.studies.paper.claims import judge
from irsjax.studies.paper.panels import Curve, Panel
from irsjax.studies.paper.studies import STUDIES

PLACES = ["a", "b", "c"]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([3, 3, 3], [2, 2, 2], "holds"),
        ([3, 3, 2], [2, 2, 2], "holds"),
        ([3, 2, 2], [2, 2, 2], "partly"),
        ([3, 3, 1], [2, 2, 2], "partly"),
        ([2, 2, 1], [2, 2, 2], "does not hold"),
        ([10.009, 9.991, 10], [10, 10, 10], "tie"),
        ([10.011, 10.011, 10.011], [10, 10, 10], "holds"),
        ([9e-4, 1e-11, 0], [0, 2e-11, 0], "tie"),
        ([2e-3, 2e-3, 2e-3], [0, 0, 0], "holds"),
    ],
)
def test_ranking(first, second, expected):
    assert verdicts.ranking(np.array(first), np.array(second), PLACES).verdict == expected


def test_a_rankings_evidence_has_the_counts_and_the_extremes():
    assert verdicts.ranking(np.array([2, 3.5, 1]), np.full(3, 2), PLACES).evidence == (
        "ahead at 1, tied at 1 and behind at 1 of 3 points; "
        "the lead runs from -1 (c) to +1.5 bit/s/Hz (b)"
    )


@pytest.mark.parametrize(
    ("curves", "rising", "falling"),
    [
        ([[1, 2, 3], [1, 1, 2]], "holds", "does not hold"),
        ([[1, 3, 2]], "partly", "partly"),
        ([[1, 2, 3], [3, 2, 1]], "partly", "partly"),
        ([[1, 2, 3], [2, 2, 2]], "partly", "does not hold"),
        ([[2, 2.001, 2]], "tie", "tie"),
        ([[2]], "tie", "tie"),
        ([np.linspace(2, 2.01, 50)], "holds", "does not hold"),
    ],
)
def test_trend(curves, rising, falling):
    named = {f"curve_{i}": np.array(y, float) for i, y in enumerate(curves)}
    x = np.arange(len(curves[0]))
    assert [verdicts.trend(named, sign, x).verdict for sign in (1, -1)] == [rising, falling]


def test_a_trends_evidence_names_a_peak():
    evidence = verdicts.trend({"y": np.array([1, 3, 2])}, 1, np.array([10, 20, 30])).evidence
    assert evidence.endswith("y goes from 1 to 2 bit/s/Hz, with a peak of 3 at 20")


@pytest.mark.parametrize(
    ("first", "expected"),
    [([3, 2, 1], "holds"), ([3, 3, 2], "does not hold"), ([1, 2, 2], "does not hold"), (2, "tie")],
)
def test_complementary(first, expected):
    assert verdicts.complementary(np.array(first), np.full(3, 2), PLACES).verdict == expected


@pytest.mark.parametrize(
    ("rate", "expected"),
    [([9.9, 9.81, 0], "holds"), ([9.9, 9.7, 0], "partly"), ([9, 9], "does not hold")],
)
def test_closeness(rate, expected):
    bound = np.array([10, 10, 0])[: len(rate)]
    assert verdicts.closeness(np.array(rate), bound, PLACES).verdict == expected


@pytest.mark.parametrize(
    ("slow", "expected"),
    [
        ([[9, 8]], "holds"),
        ([[9, 7]], "tie"),
        ([[9, 1]], "does not hold"),
        ([[9, 8], [9, 1]], "partly"),
    ],
)
def test_faster_fall_compares_losses_and_not_levels(slow, expected):
    named = {f"slow_{i}": np.array(y) for i, y in enumerate(slow)}
    assert verdicts.faster_fall({"fast": np.array([5, 3])}, named).verdict == expected


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(0, 20), min_size=1, max_size=8))
def test_a_curve_rises_as_its_mirror_image_falls(values):
    y, x = np.array(values), np.arange(len(values))
    assert verdicts.trend({"y": y}, 1, x).verdict == verdicts.trend({"y": y[::-1]}, -1, x).verdict
    assert verdicts.trend({"y": np.sort(y)}, 1, x).verdict in ("holds", "tie")


def _world_of_the_paper():
    """Curves that do all that section VI says."""
    levels = {
        "nonrobust_no_interference": 10,
        "nonrobust_interference": 11,
        "robust_no_interference": 12,
        "robust_interference": 13,
        "proposed": 14,
        "proposed_bound": 14.05,
        "proposed_gp1": np.array([14.1, 14, 13.9]),
        "proposed_gp2": 14,
    }
    x = np.arange(3.0)
    for metric in ("ergodic_rate", "goodput"):
        for varied in STUDIES:
            slope = 1 if varied in ("irs_side", "rician_db") else -1
            curves = {
                name: Curve(level + slope * x * (1.2 if name.startswith("nonrobust") else 1))
                for name, level in levels.items()
            }
            yield Panel(metric, varied, x, curves)


def test_every_claim_can_hold():
    rows = judge(_world_of_the_paper())
    assert len({row[:2] for row in rows}) == len(rows) == 40
    assert {row.verdict for row in rows} == {"holds"}


def test_every_ranking_and_trend_can_fail():
    upside_down = [
        panel._replace(curves={name: Curve(30 - c.values) for name, c in panel.curves.items()})
        for panel in _world_of_the_paper()
    ]
    standing = {row.claim for row in judge(upside_down) if row.verdict != "does not hold"}
    assert standing == {"Theorem 1's bound is close to the rate", "GP1 and GP2 each win somewhere"}
