"""Pooling against NumPy, and results that must agree with themselves and with each other."""

import collections
import json
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from shapes import SMALL

import irsjax
from irsjax.channels.reductions import Fair, Mean, Tail, Worst
from irsjax.channels.site.conditions import Conditions
from irsjax.commands.summary import summary
from irsjax.commands.wording import rate
from irsjax.evaluation import score
from irsjax.numerics import programs
from irsjax.objectives.making import make_problem
from irsjax.scores import Distribution
from irsjax.studies.margin import Judge
from irsjax.studies.request import Request
from irsjax.studies.result import Result

KEY = jax.random.key(0)
SURFACE = {"position_m": (0, 0, 2), "facing_deg": (0, 0), "shape": (4, 4)}
PAIR = irsjax.Site(
    frequency_hz=3.5e9,
    noise_dbm=-80,
    base_stations=[{"position_m": (4, -2, 2), "shape": (1, 2), "power_dbm": 10}],
    surfaces=[SURFACE],
    walls=[{"from_m": (1.5, 0), "to_m": (20, 0), "loss_db": 40}],
    users=[{"position_m": (3, 3, 1.5)}, {"position_m": (6, 1, 1.5), "weight": 2}],
)
AREA = PAIR.replace(area={"x_m": (2, 6), "y_m": (1, 4), "z_m": 1.5})


def pattern_for(user):
    alone = PAIR.replace(users=[PAIR.users[user]])
    phases = np.asarray(irsjax.to_phases(irsjax.aligned_phases(alone))).reshape(4, 4)
    return irsjax.Pattern(phases, np.ones((4, 4)), None, None)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0, 1))
def test_pooled_figures_are_numpys(seed, count, share):
    rng = np.random.default_rng(seed)
    values, weights = rng.lognormal(size=(3, count)), rng.integers(0, 4, count).astype(float)
    weights[rng.integers(count)] = 1
    found = Distribution(values, np.broadcast_to(weights, values.shape))
    copies = np.repeat(values, weights.astype(int), axis=1)
    expected = {
        found.mean: copies.mean(axis=1),
        lambda: found.combined(Fair()): stats.gmean(copies, axis=1),
        lambda: found.combined(Worst()): copies.min(axis=1),
        lambda: found.share_above(1): (copies >= 1).mean(axis=1),
        lambda: found.percentile(share): np.quantile(
            copies, share * (1 - 1e-6), axis=1, method="inverted_cdf"
        ),
    }
    for pool, value in expected.items():
        np.testing.assert_allclose(pool().value, value)
        assert not pool().error.any()


@pytest.mark.parametrize("reduction", [Mean(), Fair(), Worst(), Tail(0.3)], ids=lambda x: x.name)
@pytest.mark.parametrize("count", [1, 7, 500])
@pytest.mark.parametrize("independent", [True, False])
def test_listed_members_errors_are_the_spread_of_repeats(reduction, count, independent):
    rng = np.random.default_rng(count)
    values, weights = rng.lognormal(size=count), rng.uniform(1, 3, count)
    errors = 1e-5 * values * rng.uniform(1, 2, count)
    noise = errors * rng.normal(size=(2000, count if independent else 1))
    repeats = reduction(values + noise, np.broadcast_to(weights / weights.sum(), noise.shape))
    found = Distribution(values, weights, errors=errors, independent=independent)
    # Past 63 members, the replicates' signs are no longer orthogonal.
    share = 0.25 if count > 63 and independent else 0.06
    assert found.combined(reduction).error == pytest.approx(repeats.std(), rel=share)


def test_drawn_members_errors_are_the_spread_of_repeats():
    values = np.random.default_rng(0).lognormal(size=(400, 32 * 200))
    found = Distribution(values, np.ones_like(values), sections=32)
    for pooled in (found.mean(), found.percentile(0.05), found.combined(Tail(0.05))):
        assert pooled.error.mean() == pytest.approx(pooled.value.std(), rel=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_members_are_built_once_and_a_baseline_gets_no_rate_rules(monkeypatch):
    keys, build = [], Conditions.sample
    monkeypatch.setattr(Conditions, "sample", lambda *a: keys.append(str(a[1])) or build(*a))
    v, problem = pattern_for(0).v.astype(np.complex64), make_problem(AREA)
    found = score.score(np.zeros(2, np.uint32), problem, {"a": v, "b": v}, with_rules=["a"])
    assert len(keys) == len(set(keys)) == 32
    assert set(found["a"].pooled().goodput) == {"gp1", "gp2", "exact"}
    assert found["b"].pooled().goodput == {}
    np.testing.assert_allclose(*(found[x]["ergodic_rate"].values for x in "ab"), rtol=1e-3)


def assert_a_sweep_agrees(result, site, v, **options):
    """Its figures and errors are those of the result. Returns the sweep's table."""
    schemes = {"held": lambda *_: v}
    table = irsjax.sweep(KEY, site, {"noise_dbm": [-80]}, schemes=schemes, certify=False, **options)
    for name in ("objective_value", "ergodic_rate"):
        error = table[name + "_standard_error"].item()
        assert table[name].item() == pytest.approx(result[name], rel=1e-4)
        assert error == pytest.approx(result["standard_error"][name], rel=1e-2) and error > 0
    coverage, design = result["coverage"], result["comparison"]["design"]
    assert table["median_db"].item() == pytest.approx(coverage["median_db"], abs=1e-3)
    assert design["objective_value"] == result["objective_value"]
    return table


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_an_areas_plot_and_its_ideal_elements_have_the_conditions_of_its_result():
    options = {"channel": "physical", "solver_options": {"iterations": 60}, "certify": False}
    run = irsjax.run_design(AREA, seed=3, hardware=irsjax.Hardware(phase_bits=4), **options)
    result, figure = run.result, irsjax.plot_design(run)
    loss_db = 10 * np.log10(result["ideal_objective_value"] / result["objective_value"])
    assert loss_db == pytest.approx(result["hardware_loss_db"], abs=1e-5)
    texts = [text.get_text() for text in figure.findobj(lambda part: hasattr(part, "get_text"))]
    median = result["service"]["design"]["ergodic_rate"]["median"]
    assert f"surface: median {median:.3g}" in texts
    (panel,) = [axes for axes in figure.axes if "compares" in axes.get_title()]
    dots = [line.get_xdata()[0] for line in panel.lines]
    for name in ("objective_value", "ideal_objective_value"):
        assert pytest.approx(10 * np.log10(result[name]), abs=1e-5) in dots


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_errors_of_an_area_are_its_spread_over_seeds():
    problem, patterns = make_problem(AREA), {"": pattern_for(0).v.astype(np.complex64)}
    keys = np.arange(48, dtype=np.uint32).reshape(24, 2)
    found = [score.score(key, problem, patterns)[""] for key in keys]
    for pool in (lambda x: x.objective_value(), lambda x: x["ergodic_rate"].mean()):
        values, errors = np.array(list(map(pool, found))).T
        assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_target_for_users_served_together_counts_the_tolerance_and_a_sweep_agrees():
    pattern, name = pattern_for(0), "surfaces[0].facing_deg[0]"
    rates = np.array(
        [
            irsjax.evaluate(PAIR.replace(**{name: tilt}), pattern.v, serve="together").ergodic_rate
            for tilt in np.linspace(-20, 20, 43)[1::2]
        ]
    )
    level = 0.9 * rates[10, 0]
    expected = np.average((rates >= level).mean(axis=0), weights=[1, 2])
    nominal = np.average(rates[10] >= level, weights=[1, 2])
    loose = PAIR.replace(**{"surfaces[0].facing_tolerance_deg": (20, 0)})
    result = irsjax.run_evaluation(
        pattern, loose, serve="together", target=f"{level}bit/s/Hz"
    ).result
    assert abs(nominal - expected) > 0.08
    assert result["coverage"]["share_meeting_target"] == pytest.approx(expected, abs=0.03)
    assert_a_sweep_agrees(result, loose, pattern.v, serve="together")


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_target_for_users_served_together_counts_the_sharing():
    """The pattern favours the second user so much that the first is hardly served."""
    pattern = pattern_for(1)
    alone = irsjax.run_evaluation(pattern, PAIR, channel="gaussian").result["users"][0]
    rate = irsjax.evaluate(PAIR, pattern.v, serve="together").ergodic_rate[0]
    true_db, alone_db = 10 * np.log10(2**rate - 1), alone["received_dbm"] + 80
    assert true_db < alone_db - 6
    targets = (f"{true_db - 1}dB", f"{true_db + 1}dB", f"{alone['received_dbm'] - 1}dBm")
    results = (irsjax.run_evaluation(pattern, PAIR, serve="together", target=x) for x in targets)
    shares = [run.result["coverage"]["share_meeting_target"] for run in results]
    assert shares == pytest.approx([1, 2 / 3, 2 / 3])


def test_a_summary_has_one_median_and_one_meaning_for_the_worst_share():
    result = irsjax.run_evaluation(pattern_for(1), PAIR, channel="gaussian").result
    text, (low, high) = summary(Result.from_dict(result)), result["users"]
    assert low["ergodic_rate"] < high["ergodic_rate"] - 0.5
    # The second user has two thirds of the weight.
    opening = re.findall(r"^(Half of the|The weakest) users? .*?([\d.]+ bit/s/Hz)", text, re.M)
    assert opening == [
        ("Half of the", rate(high["ergodic_rate"])),
        ("The weakest", rate(low["ergodic_rate"])),
    ]
    assert [text.count(f" {value} ") for _, value in opening] == [1, 1]
    assert "worst" not in text


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("gap", [0, 0.004, 0.006, 0.015])
def test_a_share_has_the_error_of_its_members_near_the_level(gap, independent):
    values, weights, errors = np.array([1 + gap, 1 + gap, 2]), np.array([1, 2, 1.0]), 0.01
    noise = np.random.default_rng(0).normal(size=(20_000, 3 if independent else 1))
    repeats = (values + errors * noise >= 1) @ weights / weights.sum()
    found = Distribution(values, weights, None, np.full(3, errors), 1, independent).share_above(1)
    assert found.value == 1 and found.error == pytest.approx(repeats.std(), rel=0.05)


def test_a_share_is_exact_where_every_member_is_far_from_the_level():
    values, errors = np.array([1.1, 2, -np.inf]), np.array([0.01, 0, np.nan])
    assert Distribution(values, np.array([1, 2, 1.0]), None, errors).share_above(1) == (0.75, 0)


def test_a_codebook_on_a_scenario_is_scored_as_its_best_pattern(tmp_path):
    run = irsjax.run_design(SMALL)
    grids = [np.zeros(SMALL.irs_shape).tolist(), run.result["phases_rad"]]
    saved = run.result | {"format_version": 3, "codebook": grids, "phases_rad": grids[0]}
    (tmp_path / "two.json").write_text(json.dumps(saved))
    found = irsjax.run_evaluation(tmp_path / "two.json").result
    assert found["ergodic_rate"] == pytest.approx(run.result["ergodic_rate"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_a_design_its_baselines_and_its_plate_share_their_programs(monkeypatch):
    shapes = collections.defaultdict(set)

    def note(function, static, options, args):
        fixed = tuple(args[i] for i in static)
        leaves, tree = jax.tree.flatten([x for i, x in enumerate(args) if i not in static])
        shapes[function.__name__].add((fixed, tree, *map(jax.typeof, leaves)))

    monkeypatch.setattr(programs, "keeper", note)
    result = irsjax.run_design(AREA, certify=False).result
    assert set(result["comparison"]) == {"design", "aligned", "no_irs", "plate"}
    for name in ("_stated", "_sample", "_closed_forms", "_report"):
        assert len(shapes[name]) == 1, name


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort", "float64")
@pytest.mark.filterwarnings("ignore")
def test_between_a_grids_points_single_precision_gives_the_figures_of_double():
    # Far from the origin and beside a strong interferer, where rounding would show first.
    site = AREA.replace(
        base_stations=[*AREA.base_stations, {"position_m": (5, 30, 2), "power_dbm": 50}]
    )
    east, fields = np.array([5e5, 0, 0]), site.to_dict()
    for node in (*fields["base_stations"], *fields["surfaces"]):
        node["position_m"] = node["position_m"] + east
    fields["area"]["x_m"] = np.add(fields["area"]["x_m"], east[0])
    fields["walls"] = [{"from_m": (5e5 + 1.5, 0), "to_m": (5e5 + 20, 0), "loss_db": 40}]
    whole = irsjax.Site(**fields)
    judge, v = Judge(np.zeros(2, np.uint32), Request(), "gaussian"), np.exp(1j * np.arange(16) ** 2)
    single, double = (
        judge.scores(x, v, ["objective"])["objective"].values
        for x in (whole.replace(**{"area.points": (2, 2)}), whole)
    )
    assert (single == single.astype(np.float32)).all() and (single != double).any()
    np.testing.assert_allclose(single, double, rtol=1e-3)
