import warnings

import jax
import numpy as np
import pytest
from oracle import Oracle, chirp, complex_normal
from scipy import stats

import irsjax
from irsjax import terms
from irsjax.channels import matrices
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.gaussian import draw_scalars, scalar_power
from irsjax.objectives import figures
from irsjax.objectives.batches import estimator
from irsjax.objectives.making import make_problem
from irsjax.problem import Sampling

pytestmark = pytest.mark.usefixtures("optimised")
KEY = jax.random.key(0)
# The physical channel is far from Gaussian here: a small surface, close to the user.
SMALL = irsjax.preset(irs_shape=(4, 4), user_xy_m=(300, -17))


def aligned(scenario):
    return irsjax.aligned_phases(irsjax.channel_model(scenario))


def within(found, expected, error, sigmas=4.5):
    return np.all(abs(found - expected) <= sigmas * error + 1e-5 * abs(expected))


@pytest.mark.parametrize("bs_shape", [(1, 1), (2, 2)])
@pytest.mark.slow
def test_the_two_samplers_agree_in_law_and_in_mean_gradient(bs_shape):
    scenario, count = SMALL.replace(bs_shape=bs_shape), 20_000
    model, key = irsjax.channel_model(scenario), np.array([1, 2], np.uint32)
    v = aligned(scenario) * np.exp(0.5j * np.random.default_rng(0).normal(size=16))

    @jax.jit
    def powers():
        estimates = jax.vmap(irsjax.draw_estimate, (0, None))(jax.random.split(KEY, count), model)
        matrix = (abs(matrices.effective(estimates, v) * model.amplitude_scale) ** 2).sum(-1)
        known = terms.statistics(model, v)
        z, gamma = draw_scalars(key, count, 1, model.num_antennas)
        return matrix, scalar_power(known.los, known.scatter, z, gamma)[:, 0]

    assert stats.ks_2samp(*powers()).pvalue > 1e-3

    def along_circle(function):
        return jax.grad(lambda angles: function(v * jax.numpy.exp(1j * angles)))(np.zeros(16))

    @jax.jit
    def gradients():
        def of(sampler):
            batches = estimator(
                key, "gp2", Ensemble(model.with_fixed_norm()), Sampling(2000, 10, sampler)
            )
            return jax.vmap(lambda d: along_circle(lambda v: batches.value(v, d)))(batches.draws)

        return (
            of("scalar"),
            of("matrix"),
            along_circle(lambda v: make_problem(model, "gp2").value(v)),
        )

    *sampled, exact = gradients()
    for values in sampled:
        assert within(values.mean(0), exact, values.std(0) / 2000**0.5)
        assert values.std(0).max() / 2000**0.5 < 0.02 * abs(exact).max()


@pytest.mark.parametrize("delta", [0.3, 1e-6, 0.9])
def test_monte_carlo_agrees_with_quadrature(delta):
    scenario = SMALL.replace(delta_cascaded=delta, delta_direct=delta)
    v = aligned(scenario)
    with warnings.catch_warnings():
        warnings.simplefilter("error", irsjax.OutageWarning)
        trial = irsjax.simulate(KEY, scenario, v, samples=30_001)
    report = irsjax.evaluate(irsjax.channel_model(scenario), v)
    low, high = trial.interval(1 - 1e-5)
    for (path, value), *limits in zip(
        jax.tree.leaves_with_path(report), jax.tree.leaves(low), jax.tree.leaves(high), strict=True
    ):
        assert limits[0] - 1e-5 * (1 + value) <= value <= limits[1] + 1e-5 * (1 + value), path
    assert trial.samples == 30_001
    assert within(trial.success_probability["exact"], 0.95, (0.95 * 0.05 / 30_001) ** 0.5)
    assert min(trial.success_probability["gp1"], trial.success_probability["gp2"]) >= 0.95


def test_standard_errors_are_the_spread_between_runs():
    v = aligned(SMALL)
    trials = [irsjax.simulate(jax.random.key(i), SMALL, v, samples=1500) for i in range(60)]
    spread = np.std([trial.ergodic_rate for trial in trials], ddof=1)
    assert spread == pytest.approx(float(trials[0].standard_error.ergodic_rate), rel=0.3)
    assert irsjax.simulate(jax.random.key(0), SMALL, v, 1500).ergodic_rate == trials[0].ergodic_rate


def test_success_interval_is_wilsons():
    trial = irsjax.simulate(KEY, SMALL, aligned(SMALL), samples=200)
    successes = round(200 * float(trial.success_probability["exact"]))
    expected = stats.binomtest(successes, 200).proportion_ci(0.9, "wilson")
    found = [limit.success_probability["exact"] for limit in trial.interval(0.9)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_sample_count_is_an_input_so_memory_cannot_grow_with_it(monkeypatch):
    model, v = irsjax.channel_model(SMALL), aligned(SMALL)
    irsjax.simulate(KEY, model, v, samples=100)
    monkeypatch.setattr(figures, "mean_and_error", None)  # A second trace would fail.
    assert irsjax.simulate(KEY, model, v, samples=5000).samples == 5000


@pytest.mark.slow
def test_physical_channel_matches_numpy_and_warns():
    rng, oracle, count = np.random.default_rng(1), Oracle(SMALL), 20_000
    v = np.asarray(aligned(SMALL))
    parts = [oracle.links(rng, count // 10) for _ in range(10)]
    cascaded, direct = (np.concatenate([part[i][:, 0] for part in parts]) for i in (0, 1))

    def estimated(true, mean, variance):
        noise = np.sqrt(0.09 * 0.91 * variance) * complex_normal(rng, *true.shape)
        return mean + 0.91 * (true - mean) + noise

    estimate = v.conj() @ estimated(cascaded, oracle.los[0], oracle.scatter[0])
    estimate += estimated(direct, 0, oracle.direct[0])
    x = (abs(estimate) ** 2).sum(-1)
    received = abs(((v.conj() @ cascaded + direct) * estimate.conj()).sum(-1)) ** 2 / x
    _, _, d, interference, n = oracle.terms(v)

    with pytest.warns(irsjax.OutageWarning, match="rule exact succeeded in 0.9[01]"):
        trial = irsjax.simulate(
            KEY, SMALL, v, count, "physical", calibration=irsjax.Calibration(0.05)
        )
    assert trial.missed_rules() == ["exact"]
    rate = np.log2(1 + oracle.power[0] * received / interference).mean()
    assert within(trial.ergodic_rate, rate, 2**0.5 * trial.standard_error.ergodic_rate)
    for rule in ("gp2", "exact"):
        success = (received >= oracle.g0(rule, x, d, n)).mean()
        error = 2**0.5 * trial.standard_error.success_probability[rule]
        assert within(trial.success_probability[rule], success, error)


@pytest.mark.slow
def test_calibration_restores_the_target_with_more_goodput_than_gp2():
    model, v, count = irsjax.channel_model(SMALL), aligned(SMALL), 40_000
    calibration = irsjax.calibrate(KEY, SMALL, v, samples=count)
    trial = irsjax.simulate(KEY, SMALL, v, count, "physical", calibration=calibration)
    assert within(trial.success_probability["exact"], 0.95, (2 * 0.95 * 0.05 / count) ** 0.5, 3)
    assert trial.goodput["exact"] > trial.goodput["gp2"]

    keys = jax.random.split(jax.random.key(1), 20_000)
    estimate, error = jax.jit(jax.vmap(lambda key: irsjax.draw_physical(key, SMALL)))(keys)
    slot = irsjax.transmit(model, v, estimate, "exact", calibration)
    true = (
        np.conj(v) @ np.asarray(estimate.cascaded + error.cascaded) + estimate.direct + error.direct
    )
    oracle = Oracle(SMALL)
    sinr = abs(np.asarray(true * slot.beamformer, complex).sum(-1)) ** 2 / oracle.terms(v)[3]
    assert within(np.mean(np.log2(1 + oracle.power[0] * sinr) >= slot.rate), 0.95, 0.0019, 3)


def test_a_channel_beyond_calibration_is_reported():
    scenario = SMALL.replace(
        delta_cascaded=0.5,
        rician_irs_user=0,
        rician_bs_irs=np.inf,
        blockage_db=60,
        success_probability=0.99999,
    )
    with pytest.warns(irsjax.OutageWarning, match="too far from Gaussian"):
        irsjax.calibrate(KEY, scenario, np.eye(16)[0], samples=200_000)


def test_a_perfect_estimate_needs_no_calibration():
    scenario = SMALL.replace(delta_cascaded=0, delta_direct=0)
    assert irsjax.calibrate(KEY, scenario, chirp(16)).nominal_outage == pytest.approx(0.05)


def test_every_bs_has_the_links_of_the_model():
    keys = jax.random.split(KEY, 4000)
    links = jax.jit(jax.vmap(lambda key: irsjax.draw_links(key, SMALL, 2).cascade()))(keys)
    oracle, cascaded = Oracle(SMALL), np.asarray(links.cascaded, complex)
    assert within(cascaded.mean(0), oracle.los[2], np.sqrt(oracle.scatter[2] / 4000))
    assert cascaded.var(0).mean() == pytest.approx(oracle.scatter[2], rel=0.02, abs=0)
    assert np.var(np.asarray(links.direct, complex)) == pytest.approx(
        oracle.direct[2], rel=0.02, abs=0
    )


def test_whole_matrices_past_the_limit_are_refused():
    huge = irsjax.preset(irs_shape=(512, 512), bs_shape=(32, 32))
    with pytest.raises(ValueError, match="pass the limit"):
        irsjax.simulate(KEY, huge, np.ones(2**18))
