"""What the summaries say, from saved results."""

import dataclasses
import math
import re

import pytest
from command_helpers import FIXTURES

import irsjax
from irsjax.commands.fit_summary import fit_summary
from irsjax.commands.summary import summary
from irsjax.studies.result import Result

NAMES = sorted(path.stem.removeprefix("design_") for path in FIXTURES.glob("design_v*.json"))
CAVEAT = "Walls shade the users."


def saved(name, **changes):
    result = Result.from_dict(irsjax.load_design(FIXTURES / f"design_{name}.json").result)
    return dataclasses.replace(result, **changes)


def said(result):
    """The opening and the whole summary, each as one line."""
    text = (fit_summary if result.fit else summary)(result)
    return " ".join(text.split("\n\n")[0].split()), " ".join(text.split())


@pytest.mark.parametrize("name", NAMES)
def test_a_summary_is_short_and_opens_with_a_figure_in_its_unit(name):
    result = saved(name)
    text = (fit_summary if result.fit else summary)(result)
    opening, lines = text.split("\n\n")[0], text.splitlines()
    assert 2 <= len(opening.splitlines()) <= 6 and len(lines) <= 25
    assert max(map(len, lines)) <= 100
    assert re.search(r"\d (dBm|bit/s/Hz|Mbit/s)", opening)
    assert not re.search(r"\b(er|ssca|nan|inf|None|0 users|any rule)\b|-0\.0+ ", text)
    unitless = r"(?<![\d.(])\d+\.\d+(?![\d%,)]| (dB|m\b|M?bit/s|[MG]Hz))"
    assert not re.search(unitless, text)


def test_an_area_opens_with_its_target_levels_and_gain_and_says_none_twice():
    result = saved("v3_conditions")
    opening, text = said(result)
    assert opening.startswith("The target of -10 dB is met for 99.3% of the area")
    assert "Half of the area gets at least 0.366 bit/s/Hz with the surface, and 0.0044" in opening
    assert "90% of the area gets at least 0.221 bit/s/Hz" in opening
    assert "adds 18.08 dB to the mean SINR of the worst 10% of the area" in opening
    assert "only --combine=fair has a bound" in opening
    figures = re.findall(r"\d\.\d+ (?:dBm?|bit/s/Hz)", text)
    assert len(figures) == len(set(figures)) and len(summary(result).splitlines()) <= 20


def test_rate_rules_come_only_with_an_estimation_error():
    assert "goodput" not in said(saved("v3_placement"))[1]
    assert "exact 0.215 bit/s/Hz 95.00%" in said(saved("v1_ideal"))[1]
    assert "goodput of 3.14 bit/s/Hz, and 95.00% of slots succeed" in said(saved("v2_site"))[1]
    result = saved("v1_hardware")
    result.sampling["missed_rules"] = ["gp2"]
    assert "missed by gp2. The exact rule is calibrated on the physical" in said(result)[1]


def test_the_star_marks_every_figure_without_the_surface_and_follows_the_answer():
    opening, text = said(saved("v3_conditions", no_irs_caveat=CAVEAT))
    assert (opening.count("without*"), opening.count("dB*")) == (2, 1)
    assert not re.search(r"(without|no surface)(?!\*)", text)
    assert "seems to help" in opening and CAVEAT not in opening and f"* {CAVEAT}" in text
    assert "*" not in said(saved("v3_conditions"))[1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"optimality_gap": 0}, "as good as any: no pattern is more than 0.01 dB better"),
        ({"optimality_gap": 0.04}, "is good: no pattern is more than 0.18 dB better"),
        ({"optimality_gap": 0.5}, "may be poor, or its bound loose: no pattern is more than 3.02"),
        ({"optimality_gap": 1}, "under 0.1% of its upper bound"),
        ({"optimality_gap": 0.04, "objective": "ergodic_rate"}, "more than 4.17% better on the"),
        ({"bound_kind": "relaxed"}, "even of better elements"),
        ({"bound_kind": "statistical", "bound_confidence": 0.95}, "95% confidence"),
    ],
)
def test_the_gap_is_judged_and_never_flattered(changes, words):
    assert words in said(saved("v3_placement", **changes))[0]


@pytest.mark.parametrize(
    ("bare", "words"),
    [(0, "raises the mean SINR from zero"), (10, "does harm: it takes 4.71 dB from the mean SINR")],
)
def test_a_gain_may_be_endless_or_a_loss(bare, words):
    result = saved("v3_placement")
    result.comparison["no_irs"]["objective_value"] = bare
    assert words in said(result)[0]


def test_users_who_lose_or_get_nothing_are_counted_only_if_there_are_any():
    result = saved("v2_site")
    assert not re.search("worse off|No signal", said(result)[1])
    result.users[0] |= {"worse_off": True, "reached": False}
    assert "makes 1 user worse off. No signal can reach 1 user" in said(result)[1]


def with_pilots(result, **changes):
    """Pilots take a tenth of a slot of 200 symbols, and half of it with no surface."""
    result.fields["coherence_symbols"] = 200
    for name, row in result.comparison.items():
        pilots = 100 if name == "no_irs" else 20
        row |= {"pilots": pilots, "net_rate": (1 - pilots / 200) * row["ergodic_rate"]}
    for user in result.users:
        user |= {f"{x}net_rate": user[f"{x}ergodic_rate"] / 2 for x in ("", "no_irs_")}
    paid = {"net_rate": 0.9 * result.ergodic_rate, "pilots": 20, "confidence_interval": {}}
    return dataclasses.replace(result, **paid, **changes)


def test_with_pilots_the_net_rate_leads_and_the_bound_says_what_it_is_of():
    contest = {
        "best": "slow",
        "net_rates": {"slow": 0.24, "per_slot": 0.1},
        "shorter": None,
        "longer": {"scheme": "per_slot", "coherence_symbols": 2700},
    }
    result = saved("v1_ideal")
    result.fields.update(delta_cascaded=0, delta_direct=0)
    bound = 0.97 * result.objective_value
    opening, text = said(with_pilots(result, contest=contest, objective_upper_bound=bound))
    assert opening.startswith("The user gets a net 0.244 bit/s/Hz with the surface, and 0.0191")
    assert "0.01 dB better at the estimation error that the aligned phases have" in opening
    assert f"{10 * math.log10(bound):.2f}" not in text
    assert "Pilots take 20 of the slot's 200 symbols, and 100 with no surface." in text
    assert "net goodput" in text and "that rate's bound is 0.273 bit/s/Hz" in text
    assert "slow phases win with a net rate of 0.240 bit/s/Hz" in text and "nothing" not in text


def test_a_sum_rate_is_net_of_pilots_and_free_estimates_are_pointed_out():
    result = saved("v2_together")
    opening, text = said(result)
    assert opening.startswith("The weighted sum rate is 9.79 bit/s/Hz with the surface, and 5.02")
    assert "keep 74.1%" in text and "pays nothing for its channel estimates" in text
    assert "--coherence_symbols and --pilot_power_dbm make it pay" in text
    assert "a net 8.81 bit/s/Hz with the surface, and 2.51" in said(with_pilots(result))[0]


def test_a_fit_opens_with_the_patterns_power_and_whether_to_trust_it():
    result = saved("v3_bench")
    opening, text = said(result)
    assert opening.startswith("This pattern is predicted to give -43.36 dBm, give or take 0.12 dB")
    assert "The fit is good" in opening and "distrusts 1 reading" in text
    result.fit.update(error_share=0.9, is_best_seen=True)
    assert "The fit is weak" in said(result)[0] and "predicted" not in said(result)[0]
