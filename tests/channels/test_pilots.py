"""Estimates from pilots, against brute force, the paper's model and the limit of perfect CSI."""

import jax
import numpy as np
import path_tables
import pilots_oracle as brute
import pytest
import shapes
from oracle import chirp
from site_oracle import YARD

import irsjax
from irsjax.channels.model import Draw
from irsjax.files.sources.scenarios import parse_fields
from irsjax.studies.margin import Judge
from irsjax.studies.options import judge_of
from irsjax.studies.request import Request
from irsjax.studies.result import Result
from irsjax.studies.schemes import TurnedTiles

KEY = jax.random.key(0)
PILOTS = {"coherence_symbols": 300, "pilot_power_dbm": 5}
# The surface and the direct link are about equally strong, and both mostly fade.
ALONE = irsjax.Site(
    **YARD | {"base_stations": YARD["base_stations"][:1], "users": YARD["users"][:1]}
).replace(**PILOTS, noise_dbm=-60, rician_direct=0.1, **{"walls[0].loss_db": 10})
SMALL = shapes.SMALL.replace(coherence_symbols=100, pilot_power_dbm=20)
ROOM = irsjax.Site(**shapes.ROOM, users=shapes.USERS, rician_irs_user=1, **PILOTS)


def holds(report, slack=0.01):
    """Whether every rule keeps its target, and `exact` wastes none of it."""
    success = {rule: np.mean(x) for rule, x in report.success_probability.items()}
    return min(success.values()) > 0.95 - slack and success["exact"] < 0.95 + slack


@pytest.mark.parametrize("estimator", ["lmmse", pytest.param("ls", marks=pytest.mark.slow)])
def test_slow_phases_and_no_surface_take_their_best_pilots(estimator):
    site = ALONE.replace(estimator=estimator)
    for v in (chirp(8), np.zeros(8, complex)):
        report = irsjax.evaluate(site, v)
        counts = (float(report.pilots), 1, 3, 8, 20, 50, 120)
        rates = [brute.slow_net_rate(site, v, count) for count in counts]
        assert report.net_rate == pytest.approx(rates[0], abs=0.03)
        assert rates[0] > max(rates) - 0.005 and max(rates) > rates[1] + 0.05
        assert report.net_rate == pytest.approx((1 - counts[0] / 300) * float(report.ergodic_rate))
        assert holds(report, 0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")  # Eight elements are not Gaussian.
def test_users_in_turn_have_their_own_pilots_beside_interferers_and_correlated_scatter():
    site = irsjax.Site(**YARD).replace(
        **PILOTS, scattering="isotropic", rician=0.1, rician_direct=0
    )
    report = irsjax.evaluate(site, v := chirp(8))
    expected = [brute.slow_net_rate(site, v, float(report.pilots[u]), u) for u in (0, 1)]
    assert report.net_rate == pytest.approx(np.array(expected), abs=0.03)
    assert report.pilots[0] != report.pilots[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tile", "labels", "changes"),
    [
        (None, range(8), {}),
        ("2x1", [0, 1, 2, 0, 1, 2, 3, 3], {"estimator": "ls", "scattering": "isotropic"}),
    ],
)
def test_phases_in_every_slot_match_brute_force(tile, labels, changes):
    site, v = ALONE.replace(**changes), chirp(8)
    found = irsjax.per_slot(KEY, site, initial_v=v, tile=tile)
    counts = (float(found.pilots), 9, 20, 50, 120)
    rates = [brute.turned_net_rate(site, v, np.array(labels), count) for count in counts]
    assert found.net_rate == pytest.approx(rates[0], abs=0.06)
    assert rates[0] > max(rates) - 0.02 and holds(found, 0.02)
    np.testing.assert_allclose(found.slow.net_rate, irsjax.evaluate(site, v).net_rate, 1e-5)
    # Loud pilots in a long slot show the channel as it is, for nothing.
    loud = site.replace(pilot_power_dbm=80, coherence_symbols=1e8)
    found = irsjax.per_slot(KEY, loud, initial_v=v, tile=tile)
    perfect = brute.turned_net_rate(loud, v, np.array(labels), 1e3)
    assert found.net_rate == pytest.approx(perfect, abs=0.06)
    # The rows need a pilot each, and a symbol must be left for data.
    rows = max(labels) + 2
    for symbols, pilots in ((rows, 0), (rows + 1, rows)):
        found = irsjax.per_slot(
            KEY, site.replace(coherence_symbols=symbols), initial_v=v, tile=tile
        )
        assert found.pilots == pilots and (found.net_rate > 0) == bool(pilots)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_known_net_rates_in_a_sweep_that_compiles_once(caplog, monkeypatch):
    # With many rows the slots' rates differ little, so those schemes need fewer of them.
    monkeypatch.setattr("irsjax.evaluation.per_slot._MOST_UNPAIRED_SLOTS", 512)

    def aligned(key, model, objective, solver):
        return irsjax.aligned_phases(model)

    site = irsjax.Site(**brute.KNOWN_SITE)
    schemes = ["no_irs", aligned, TurnedTiles("8x8", 2048), "per_slot_2x2", "per_slot"]

    def run(factors, symbols):
        vary = {"rician_irs_user": factors, "coherence_symbols": symbols}
        return irsjax.sweep(KEY, site, vary, schemes=schemes, certify=False)

    first = run([1, 0.1, 0], [200])
    with jax.log_compiles():
        longer = run([1, 0.1, 0], [2000, 20000])
    assert "Compiling" not in caplog.text
    known = np.array([list(each.values()) for each in brute.KNOWN.values()])
    assert np.hstack([first["net_rate"], longer["net_rate"]]) == pytest.approx(known, abs=0.1)
    assert first["status"][0, 0].tolist() == [*["ok"] * 4, "too_few_symbols"]
    assert first["pilots"][0, 0, 1:].tolist() == [1, 5, 65, 0]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("modulus", [1, 0])
def test_on_the_gaussian_model_slow_phases_are_the_papers_at_their_delta(modulus):
    v, perfect = modulus * chirp(6), shapes.SMALL.replace(delta=0)
    scatter = float(irsjax.channel_model(perfect).signal.scatter_power(v))
    report = irsjax.evaluate(SMALL, v)
    pilots = float(report.pilots)
    delta = (1 + pilots * scatter / 10) ** -0.5  # The pilots are 10 dB below the BS.
    paper = jax.tree.map(float, irsjax.evaluate(perfect.replace(delta=delta), v))
    assert 0.05 < delta < 0.95
    assert report.ergodic_rate == pytest.approx(paper.ergodic_rate, rel=1e-9)
    assert report.objective_values == pytest.approx(paper.objective_values, rel=1e-8)
    assert report.success_probability == pytest.approx(paper.success_probability, rel=1e-8)
    for name in ("goodput", "throughput"):
        net = {rule: (1 - pilots / 100) * x for rule, x in getattr(paper, name).items()}
        assert getattr(report, name) == pytest.approx(net, rel=1e-8)
    loud = irsjax.evaluate(SMALL.replace(pilot_power_dbm=150), v)
    assert loud.pilots == 1
    np.testing.assert_allclose(loud.ergodic_rate, irsjax.evaluate(perfect, v).ergodic_rate, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["gp1", "gp2", "exact"])
def test_a_rules_objective_takes_the_pilots_that_are_best_for_its_goodput(rule):
    scenario, v = SMALL.replace(coherence_symbols=1000, pilot_power_dbm=10), chirp(6)
    best = irsjax.evaluate(scenario, v, f"goodput_{rule}").goodput[rule]
    counts = np.geomspace(1, 900, 40).round()
    each = [irsjax.evaluate(scenario.replace(pilots=x), v).goodput[rule] for x in counts]
    assert best > 0.995 * max(each)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_gradients_pass_through_the_slot_the_power_and_the_pilots():
    def net_rate(x):
        names = ("coherence_symbols", "pilot_power_dbm", "pilots", "rician_irs_user")
        site = ALONE.replace(**dict(zip(names, x, strict=True)))
        return irsjax.evaluate(site, chirp(8)).net_rate

    at, both = np.array([300.0, -5, 12, 0.7]), jax.jit(jax.value_and_grad(net_rate))
    steps = [(both(at + h)[0] - both(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert both(at)[1] == pytest.approx(np.array(steps), rel=2e-3)


@pytest.mark.slow
def test_users_served_together_each_take_their_own_share_of_the_slot():
    v = irsjax.aligned_phases(ROOM)
    best = irsjax.evaluate(ROOM, v, serve="together")
    (pilots,) = set(best.pilots.tolist())
    assert best.net_rate == pytest.approx(
        (1 - pilots / 100) * np.array(best.ergodic_rate), rel=1e-5
    )
    given = [irsjax.evaluate(ROOM.replace(pilots=x), v, serve="together") for x in (1, 6, 30, 100)]
    assert best.net_rate.sum() > 0.99 * max(x.net_rate.sum() for x in given)
    assert not given[-1].net_rate.any() and not given[-1].pilots.any()


@pytest.mark.slow
def test_the_rules_hold_on_traced_paths():
    site = path_tables.site_with().replace(coherence_symbols=200, pilot_power_dbm=25, pilots=2)
    v = irsjax.aligned_phases(site)
    report, loud = (irsjax.evaluate(x, v) for x in (site, site.replace(pilot_power_dbm=60)))
    assert min(map(np.min, report.success_probability.values())) > 0.94
    assert np.all(report.goodput["exact"] < loud.goodput["exact"])
    # A few paths are far from Gaussian, so `exact` is cautious until it is calibrated.
    assert holds(irsjax.evaluate(site, v, calibration=irsjax.calibrate(KEY, site, v)))


@pytest.mark.slow
@pytest.mark.usefixtures("little_effort")
def test_an_area_with_hardware_has_net_levels_and_a_net_target():
    fields = {"area": shapes.AREA, "bandwidth_hz": 1e6, "subbands": 1, "pilots": 150}
    options = {"hardware": irsjax.Hardware(phase_bits=2), "solver_options": {"iterations": 10}}
    run = irsjax.run_design(ROOM.replace(**fields), **options, certify=False, target="1bit/s/Hz")
    result = run.result
    assert result["format_version"] == 4 and result["pilots"] == 150
    assert result["net_rate"] == pytest.approx(result["ergodic_rate"] / 2, rel=1e-4)
    assert result["throughput_mbps"] == pytest.approx(result["net_rate"], rel=1e-4)
    levels = result["service"]["design"]
    assert levels["net_rate"] == pytest.approx(levels["throughput_mbps"], rel=1e-4)
    assert (result["coverage"]["share_meeting_target"] > 0.5) == (levels["net_rate"]["median"] > 1)
    assert result["success_probability"]["exact"] == pytest.approx(0.95, abs=0.01)
    assert judge_of(run.source, Result.from_dict(result)).request.target.figure == "net_rate"


@pytest.mark.slow
def test_a_calibration_is_made_with_the_pilots_that_it_is_used_with(tmp_path):
    scenario = SMALL.replace(coherence_symbols=200, pilot_power_dbm=10, estimator="ls")
    options = {"solver_options": {"iterations": 5}, "certify": False, "calibrate": True}
    run = irsjax.run_design(scenario, "goodput_exact", **options)
    assert run.result["success_probability"]["exact"] == pytest.approx(0.95, abs=0.01)
    irsjax.save_design(tmp_path / "d.json", run)
    assert irsjax.run_evaluation(tmp_path / "d.json").result["calibration"] is not None
    with pytest.warns(UserWarning, match="the saved calibration is for other settings"):
        assert (
            irsjax.run_evaluation(tmp_path / "d.json", objective="er").result["calibration"] is None
        )


@pytest.mark.slow
def test_a_judge_takes_the_objectives_pilots_between_a_grids_points(monkeypatch):
    monkeypatch.setattr("irsjax.studies.margin.score", lambda key, problem, *_, **__: {"": problem})
    site = ROOM.replace(users=(), area=shapes.AREA | {"points": (2, 2)})
    judge = Judge(KEY, Request("goodput_gp2"), "gaussian")
    assert judge.scores(site, None).ensemble.models.training.rule == "gp2"


@pytest.mark.parametrize("source", [SMALL, ALONE], ids=["scenario", "site"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"delta_direct": 0.1}, "delta_direct and pilots both give the estimation error"),
        ({"coherence_symbols": 1.5}, r"coherence_symbols must be in \[2, "),
        ({"pilots": 301}, "pilots must be no more than coherence_symbols"),
        ({"pilots": 0}, r"pilots must be in \[1, "),
        ({"estimator": "mmse"}, "unknown estimator 'mmse'"),
        ({"coherence_symbols": None}, "pilots need coherence_symbols too"),
        ({"pilot_power_dbm": None}, "pilots need pilot_power_dbm too"),
        ({"bs_shape": (32, 16)}, "up to 256 antennas"),
        (
            {"coherence_symbols": None, "pilot_power_dbm": None, "estimator": "ls"},
            "estimator has no effect without pilots",
        ),
    ],
)
def test_what_cannot_be_is_refused(source, changes, words):
    with pytest.raises(ValueError, match=words):
        irsjax.channel_model(source.replace(**changes))


def test_pilots_replace_a_delta_that_was_there_and_not_one_that_comes_with_them():
    assert shapes.SMALL.delta_direct == 0.3 and SMALL.delta_direct == SMALL.delta_cascaded == 0
    with pytest.raises(ValueError, match="delta_cascaded and pilots both"):
        shapes.SMALL.replace(**PILOTS, delta=0.3)
    dropped = parse_fields({"coherence_symbols": " None", "pilot_power_dbm": "none"})
    assert SMALL.replace(**dropped, delta=0.3) == shapes.SMALL
    assert "estimator" not in shapes.SMALL.to_dict()
    assert irsjax.Site.from_dict(ALONE.to_dict()) == ALONE
    assert ALONE.with_loss(3).pilot_power_dbm == 2


def test_pairings_without_a_meaning_are_refused():
    lossy = irsjax.Hardware(amplitude=irsjax.PhaseDependentAmplitude())
    for call, words in (
        (lambda: irsjax.draw_estimate(KEY, SMALL), "a slot has no one estimate"),
        (lambda: irsjax.per_slot(KEY, SMALL, tile="2x1"), "give it as initial_v"),
        (lambda: sweep_of("per_slot_2x2"), "'per_slot_2x2': tile 2x2 does not tile a 2x3"),
        (lambda: sweep_of("per_slot_2x1", hardware=lossy), "ideal elements or plain phase_bits"),
        (lambda: sweep_of("per_slot_2x1", group="row"), "and no group"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def sweep_of(scheme, **options):
    return irsjax.sweep(KEY, SMALL, {"noise_dbm": [-100]}, schemes=scheme, **options)


@pytest.mark.parametrize("channel", ["gaussian", "physical"])
def test_the_true_channels_are_the_estimates_plus_their_errors(channel):
    model = irsjax.channel_model(shapes.SMALL.replace(delta=0.5), channel)
    draw = Draw(np.array([1, 2], np.uint32), 3, 5, np.uint32(1))
    true, (estimate, error) = jax.jit(lambda: (model.draw_true(draw), model.draw_many(draw)))()
    for whole, known, rest in zip(true, estimate, error, strict=True):
        assert abs(rest).min() > 0
        np.testing.assert_allclose(whole, np.add(known, rest), atol=1e-5 * np.abs(whole).max())
