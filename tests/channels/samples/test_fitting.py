"""Designs and figures from channel samples."""

import itertools

import jax
import numpy as np
import pytest
from oracle import Oracle, chirp, complex_normal
from scipy import optimize

import irsjax

KEY = jax.random.key(0)
SCENARIO = irsjax.preset(irs_shape=(4, 4), bs_shape=(1, 2), user_xy_m=(300, -16))
LEVELS = {"power_dbm": 30, "noise_dbm": -104}
ERRORS = {"delta_cascaded": 0.3, "delta_direct": 0.3}


def physical(count, seed=0):
    cascaded, direct = Oracle(SCENARIO).links(np.random.default_rng(seed), count)
    return {
        "cascaded": cascaded[:, 0],
        "direct": direct[:, 0],
        "interferer_cascaded": cascaded[:, 1:],
        "interferer_direct": direct[:, 1:],
    }


def two_clusters(count, size=16):
    """Neither Gaussian nor of rank one, with a mean in the direct link."""
    rng = np.random.default_rng(1)
    centres, pick = complex_normal(rng, 2, size + 1, 2), rng.integers(0, 2, count)
    rows = 1e-7 * (centres[pick] + 0.3 * complex_normal(rng, count, size + 1, 2))
    return {"cascaded": rows[:, :-1], "direct": 3 * rows[:, -1]}


def sinr(data, v):
    """Each sample's SINR under perfect CSI, at LEVELS."""
    power = (abs(v.conj() @ data["cascaded"] + data["direct"]) ** 2).sum(-1)
    leaked = 0
    if "interferer_direct" in data:
        rows = v.conj() @ data["interferer_cascaded"] + data["interferer_direct"]
        leaked = (abs(rows) ** 2).mean(axis=(0, 2)).sum()
    return power / (leaked + 10**-13.4)


@pytest.mark.parametrize("count", [1, 3, 500])
def test_figures_are_plain_means(count):
    data, v = physical(count), 0.8 * chirp(16)
    report = irsjax.evaluate(irsjax.sample_model(data, **LEVELS), v)
    rates = np.log2(1 + sinr(data, v))
    assert report.objective_value == pytest.approx(sinr(data, v).mean(), rel=1e-5)
    assert report.ergodic_rate == pytest.approx(rates.mean(), rel=1e-5)
    assert report.goodput["exact"] == pytest.approx(0.95 * rates.mean(), rel=1e-5)
    assert report.samples == count
    error = rates.std(ddof=1) / count**0.5 if count > 1 else np.nan
    assert report.standard_error.ergodic_rate == pytest.approx(error, rel=1e-3, nan_ok=True)


@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
@pytest.mark.slow
def test_csi_error_on_samples_is_that_of_the_physical_channel():
    v = irsjax.aligned_phases(irsjax.channel_model(SCENARIO))
    found = irsjax.evaluate(irsjax.sample_model(physical(20_000), **LEVELS, **ERRORS), v)
    expected = jax.tree.map(float, irsjax.simulate(KEY, SCENARIO, v, 100_000, "physical"))
    assert found.ergodic_rate == pytest.approx(expected.ergodic_rate, rel=0.01)
    for rule in ("gp1", "gp2", "exact"):
        assert found.goodput[rule] == pytest.approx(expected.goodput[rule], rel=0.015)
        assert found.success_probability[rule] == pytest.approx(
            expected.success_probability[rule], abs=0.007
        )


@pytest.mark.parametrize("solver", ["ssca", "optax"])
@pytest.mark.slow
def test_design_matches_many_start_search(solver):
    data, rng = two_clusters(400), np.random.default_rng(2)
    design = irsjax.design_phases(KEY, irsjax.sample_model(data, **LEVELS), "er", solver)
    best = max(
        -optimize.minimize(lambda p: -sinr(data, np.exp(1j * p)).mean(), rng.uniform(0, 6, 16)).fun
        for _ in range(5)
    )
    assert sinr(data, np.asarray(design.v)).mean() >= 0.999 * best
    assert design.phases_rad.shape == (1, 16)
    assert best <= design.objective_upper_bound < 1.001 * best


@pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
@pytest.mark.parametrize("objective", ["er", "gp1", "gp2", "exact"])
@pytest.mark.slow
def test_designs_from_samples_approach_the_models_optimum(objective):
    model = irsjax.channel_model(SCENARIO)
    result = irsjax.design_from_samples(
        KEY, physical(2000), objective=objective, **LEVELS, **ERRORS
    )
    best = irsjax.design_phases(KEY, model, objective, certify=False).objective_value
    oracle, v = Oracle(SCENARIO), np.asarray(result.design.v)
    assert (oracle.er(v) if objective == "er" else oracle.figures(v, objective)[0]) >= 0.98 * best
    assert (result.training.num_samples, result.report.samples) == (1600, 400)


@pytest.mark.slow
def test_held_out_samples_are_disjoint_and_do_not_inform_the_estimator():
    data = physical(2000)
    result = irsjax.design_from_samples(KEY, data, **LEVELS)
    training, held = (
        np.asarray(m.samples.direct[:, 0]) for m in (result.training, result.held_out)
    )
    np.testing.assert_array_equal(
        np.sort(np.r_[training, held]), np.sort(data["direct"][:, 0].astype(held.dtype))
    )
    np.testing.assert_allclose(result.held_out.mean.direct[0], training.mean(), rtol=1e-3, atol=0)
    rows = np.isin(data["direct"][:, 0].astype(held.dtype), held)
    expected = sinr({name: part[rows] for name, part in data.items()}, np.asarray(result.design.v))
    assert result.report.objective_value == pytest.approx(expected.mean(), rel=1e-4)


def test_an_overfitted_null_is_reported_and_kept_from_transmit():
    data = physical(2000)
    held = irsjax.design_from_samples(KEY, data, **LEVELS).held_out.samples.direct[:, 0]
    rows = np.isin(data["direct"][:, 0].astype(held.dtype), held)
    data["interferer_cascaded"][rows] *= 10
    with pytest.warns(UserWarning, match="overfitted"):
        result = irsjax.design_from_samples(KEY, data, **LEVELS)
    estimate = (data["cascaded"][rows], data["direct"][rows])
    rates = irsjax.transmit(result.model, result.design.v, estimate).rate
    expected = sinr({name: part[rows] for name, part in data.items()}, np.asarray(result.design.v))
    np.testing.assert_allclose(rates, np.log2(1 + expected), rtol=1e-4)


@pytest.mark.slow
def test_gradients_pass_through_figures_on_samples(float64):
    model, phases = irsjax.sample_model(physical(3), **LEVELS, **ERRORS), np.arange(16.0)
    rate = jax.jit(
        jax.value_and_grad(lambda p: irsjax.evaluate(model, irsjax.from_phases(p)).ergodic_rate)
    )
    step = 1e-5 * np.cos(phases)
    expected = float(rate(phases + step)[0] - rate(phases - step)[0]) / 2
    assert rate(phases)[1] @ step == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.slow
def test_rates_calibrated_on_the_data_hold_on_the_rest():
    data = physical(20_000)
    # Shadowing makes the errors far from Gaussian.
    shadowing = np.exp(0.5 * np.random.default_rng(3).normal(size=20_000))
    data["cascaded"] = data["cascaded"] * shadowing[:, None, None]
    result = irsjax.design_from_samples(KEY, data, calibrate=True, holdout=0.5, **LEVELS, **ERRORS)
    assert result.report.success_probability["exact"] == pytest.approx(0.95, abs=0.009)
    with pytest.warns(irsjax.OutageWarning, match="exact"):
        irsjax.evaluate(result.held_out, result.design.v)


def test_a_fit_recovers_the_model_and_keeps_the_mean_power():
    data, v = physical(20_000), chirp(16)
    expected = irsjax.evaluate(irsjax.channel_model(SCENARIO), v)
    found = irsjax.evaluate(irsjax.fit_model(data, **LEVELS, **ERRORS), v)
    np.testing.assert_allclose(
        jax.tree.leaves(found), jax.tree.leaves(expected), rtol=0.03, atol=0.003
    )

    single = {name: part[0] for name, part in physical(1).items()}
    single = {name: part[None] for name, part in single.items()}
    exact = irsjax.evaluate(irsjax.fit_model(single, **LEVELS), v)
    assert exact.ergodic_rate == pytest.approx(np.log2(1 + sinr(single, v))[0], rel=1e-4)


def test_a_rank_one_fit_with_a_direct_mean_is_certified():
    data = physical(3)
    assert irsjax.no_certificate_reason(irsjax.fit_model(data, **LEVELS)) is None
    model = irsjax.fit_model(data, **LEVELS, rank=1)
    design = irsjax.design_phases(KEY, model, solver="certified")
    rival = irsjax.design_phases(KEY, model, solver="optax", certify=False).objective_value
    assert rival <= design.objective_upper_bound
    assert design.objective_value >= rival * (1 - 1e-4)
    assert design.optimality_gap < 1e-3


@pytest.mark.parametrize("objective", ["er", "ergodic_rate"])
@pytest.mark.slow
def test_hardware_on_samples_matches_exhaustive_search(objective):
    data, hardware = two_clusters(40, 14), irsjax.Hardware(states=[1, 0.56j])
    model = irsjax.sample_model(data, **LEVELS)
    design = irsjax.design_phases(KEY, model, objective, hardware=hardware, certify=False)
    each = np.array([sinr(data, np.array(v)) for v in itertools.product([1, -0.56j], repeat=14)])
    best = (each if objective == "er" else np.log2(1 + each)).mean(axis=1).max()
    assert design.objective_value == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_all_zero_samples_give_zero_rates():
    data = {"cascaded": np.zeros((400, 16, 2))}
    result = irsjax.design_from_samples(KEY, data, holdout=0, **LEVELS, **ERRORS)
    np.testing.assert_allclose(abs(result.design.v), 1, atol=1e-6)
    assert result.report.ergodic_rate == result.report.goodput["exact"] == 0
    assert irsjax.evaluate(irsjax.fit_model(data, **LEVELS), result.design.v).ergodic_rate == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"power_dbm": [30, 30]}, "power_dbm must be one number for each BS"),
        ({"irs_shape": (3, 5)}, "16 elements"),
        ({"delta_direct": 2}, "delta_direct"),
        ({"delta_direct": 0.1, "delta_units": "absolute"}, "exceeds the scattered channel"),
        ({"power_dbm": 280}, "the limit is 200 dB"),
        ({"holdout": 1}, "holdout"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        irsjax.design_from_samples(KEY, physical(5), **LEVELS | settings)
