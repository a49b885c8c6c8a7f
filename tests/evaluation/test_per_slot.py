import itertools

import jax
import numpy as np
import pytest
import shapes
from oracle import complex_normal

import irsjax
from irsjax.evaluation.per_slot import _as_delivered, per_slot, per_slot_report
from irsjax.objectives.making import make_problem

KEY = jax.random.key(0)


def near(expected, rel=1e-6):
    return pytest.approx(float(expected), rel=rel)


def one_antenna(*users, elements=6):
    rng = np.random.default_rng(0)
    cascaded = 0.1 * complex_normal(rng, 20, *users, elements, 1)
    direct = 0.2 * complex_normal(rng, 20, *users, 1)
    model = irsjax.sample_model(
        irsjax.ChannelData(cascaded, direct=direct), power_dbm=10, noise_dbm=0
    )
    return model, cascaded[..., 0], direct[..., 0]


def test_with_one_antenna_each_user_in_turn_has_every_path_aligned():
    model, cascaded, direct = one_antenna(3)
    snr = 10 * (abs(cascaded).sum(axis=-1) + abs(direct)) ** 2
    found, rates = per_slot(KEY, model), np.log2(1 + snr)
    np.testing.assert_allclose(found.objective_value, snr.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.ergodic_rate, rates.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.goodput["gp2"], 0.95 * rates.mean(axis=0), rtol=1e-5)
    errors = rates.std(axis=0, ddof=1) / 20**0.5
    np.testing.assert_allclose(found.standard_error.ergodic_rate, errors, rtol=1e-3)
    assert found.slow is found.sum_rate is None


@pytest.mark.slow
def test_lossy_states_come_close_to_enumeration():
    model, cascaded, direct = one_antenna()
    states = [0.9, 0.6j, -0.8 - 0.1j]
    patterns = np.array(list(itertools.product(states, repeat=6)))
    best = 10 * (abs(cascaded @ patterns.T + direct[:, None]) ** 2).max(axis=1).mean()
    found = per_slot(KEY, model, hardware=irsjax.Hardware(states=states))
    assert 0.98 * best < found.objective_value < best * (1 + 1e-5)


@pytest.mark.slow
def test_it_finds_narrow_nulls_and_never_falls_below_slow_phases():
    # With hardly any fading, no slot can beat the proven slow optimum by much.
    changes = {"rician_bs_irs": 1e6, "rician_irs_user": 1e6, "exponent_direct": 8}
    model = irsjax.channel_model(irsjax.preset("near_irs", **changes))
    design = irsjax.design_phases(KEY, model, solver="certified")
    assert (
        irsjax.objective_value(model, irsjax.aligned_phases(model)) < 0.5 * design.objective_value
    )
    unaided = per_slot(KEY, model, slots=8, initial_v=np.ones(64))
    assert unaided.objective_value == near(design.objective_value, rel=0.005)
    found = per_slot(KEY, model, slots=8, initial_v=design.v)
    assert found.slow.objective_value == near(design.objective_value, rel=1e-5)
    assert 1 <= found.objective_value / found.slow.objective_value < 1.005
    assert all(found.goodput[rule] >= slow for rule, slow in found.slow.goodput.items())


def least_squares():
    """Estimates that are the truth plus a noise, which is stronger than the truth."""
    rng = np.random.default_rng(0)
    true, noise = (size * complex_normal(rng, 200, 6, 1) for size in (0.1, 1))
    return irsjax.ChannelData(true, estimates=irsjax.ChannelData(true + noise))


def test_a_goodput_is_what_is_delivered_where_the_phases_add_up_the_noise():
    model = irsjax.sample_model(least_squares(), power_dbm=30, noise_dbm=0)
    with pytest.warns(irsjax.OutageWarning):
        found = per_slot(KEY, model)
    assert found.success_probability["exact"] < 0.2
    assert found.goodput["exact"] == found.throughput["exact"] < 0.2 * found.ergodic_rate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
def test_samples_with_their_own_estimates_can_be_calibrated():
    levels = {"power_dbm": 30, "noise_dbm": 0, "success_probability": 0.8, "holdout": 0.5}
    plain, tuned = (
        irsjax.run_design(least_squares(), calibrate=calibrate, **levels).result
        for calibrate in (False, True)
    )
    assert plain["success_probability"]["exact"] < 0.5
    assert tuned["success_probability"]["exact"] == pytest.approx(0.8, abs=0.16)


def test_a_miss_that_shows_only_in_all_the_users_slots_counts_for_each():
    def goodput(success):
        each = np.ones(64, np.float32)
        figures = {"goodput": {"gp2": each}, "throughput": {"gp2": each / 2}}
        report = irsjax.PerSlot(
            each, ergodic_rate=each, success_probability={"gp2": success * each}, **figures
        )
        report = report.replace(standard_error=report, samples=np.int32(8))
        return _as_delivered(report, np.float32(0.95)).goodput["gp2"]

    assert (goodput(0.75) == 0.5).all() and (goodput(0.94) == 1).all()


@pytest.mark.slow
def test_without_the_rate_rules_the_rate_is_the_same_and_there_is_no_goodput():
    problem, v = make_problem(shapes.SMALL), irsjax.aligned_phases(shapes.SMALL)
    full, bare = (
        per_slot_report(np.zeros(2, np.uint32), problem, v, 16, with_rules=x) for x in (True, False)
    )
    for part in (lambda x: x, lambda x: x.standard_error, lambda x: x.slow):
        assert part(bare).ergodic_rate == pytest.approx(float(part(full).ergodic_rate), rel=1e-4)
        assert len(part(full).goodput) == 3 and part(bare).goodput == {}
