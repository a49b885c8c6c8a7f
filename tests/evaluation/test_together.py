import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from members import served
from oracle import complex_normal
from site_oracle import YARD, Oracle
from together_oracle import rates, textbook_wmmse

import irsjax
from irsjax.evaluation.per_slot import per_slot
from irsjax.objectives.making import make_problem
from irsjax.problem import Sampling, with_fixed_norm

KEY = jax.random.key(0)
# The published channels' shape and weights, so that their tests share these programs.
S, U, N, M = 100, 4, 100, 4
WEIGHTS = np.array([0.274477, 0.217926, 0.233627, 0.273970])
V = np.exp(0.1j * np.arange(N) ** 2)


def near(expected, rel=1e-6):
    return pytest.approx(float(expected), rel=rel)


@pytest.fixture(scope="module")
def channels():
    rng = np.random.default_rng(0)
    return 0.03 * complex_normal(rng, S, U, N, M), 0.3 * complex_normal(rng, S, U, M)


def model_of(data, power_dbm=10, **options):
    model = irsjax.sample_model(data, power_dbm=power_dbm, noise_dbm=0, **options)
    return served(model, serve="together", weights=WEIGHTS)


@pytest.fixture(scope="module")
def model(channels):
    return model_of(irsjax.ChannelData(channels[0], direct=channels[1]))


def test_evaluate_and_transmit_match_textbook_wmmse(model, channels):
    rows = (V.conj() @ channels[0] + channels[1]) * 10**0.5
    report, slot = irsjax.evaluate(model, V), irsjax.transmit(model, V, channels)
    each = rates(rows, slot.beamformer)
    np.testing.assert_allclose(slot.rate, each, atol=1e-5)
    np.testing.assert_allclose((abs(slot.beamformer) ** 2).sum(axis=(1, 2)), 1, rtol=1e-5)
    np.testing.assert_allclose(report.ergodic_rate, each.mean(axis=0), rtol=1e-3)
    expected = rates(rows, textbook_wmmse(rows, WEIGHTS)) @ WEIGHTS
    assert report.objective_value == report.sum_rate == near(expected.mean(), rel=3e-3)
    assert report.standard_error.sum_rate == near(expected.std(ddof=1) / S**0.5, rel=0.03)
    assert report.samples == S
    assert report.interval()[0].sum_rate < report.sum_rate < report.interval()[1].sum_rate
    doubled = irsjax.objective_value(model, V, "ergodic_rate", weights=2 * WEIGHTS)
    assert doubled == near(2 * report.sum_rate, rel=1e-5)


def test_the_gradient_with_fixed_beamformers_is_the_true_one(model):
    key, problem = np.zeros(2, np.uint32), with_fixed_norm(make_problem(model))

    @jax.jit
    @jax.value_and_grad
    def at(angles):
        return problem.estimator(key, Sampling(1, 20)).value(jnp.exp(1j * angles), key)

    def slope_over_difference(angles):
        gradient = np.asarray(at(angles)[1])
        step = 0.02 * gradient / np.linalg.norm(gradient)
        return 2 * gradient @ step / (at(angles + step)[0] - at(angles - step)[0])

    # The value jumps where a slot's WMMSE ends on another local optimum, hence the median.
    ratios = list(map(slope_over_difference, np.random.default_rng(1).uniform(0, 6, (9, N))))
    assert np.median(abs(np.array(ratios) - 1)) < 0.01


@pytest.mark.slow
def test_a_site_with_errors_and_an_interferer_matches_whole_matrices():
    site = irsjax.Site(
        frequency_hz=3e9,
        noise_dbm=-85,
        base_stations=[
            irsjax.BaseStation(position_m=(0, 0, 3), shape=(1, 2), power_dbm=10),
            irsjax.BaseStation(position_m=(5, 60, 3), power_dbm=0),
        ],
        surfaces=[irsjax.Surface(position_m=(10, -1, 3), facing_deg=(100, 0), shape=(2, 2))],
        users=[irsjax.User(position_m=(x, y, 1.5)) for x, y in ((10, 3), (12, -0.5), (6, 9))],
        rician_direct=2,
        delta_cascaded=0.3,
        delta_direct=0.3,
    )
    users, v = served(irsjax.channel_model(site), serve="together"), V[:4]
    report = irsjax.simulate(KEY, users, v, 5000)

    def slot(key):
        return irsjax.draw_estimate(key, users), irsjax.draw_error(key, users)

    estimate, error = jax.device_get(jax.jit(jax.vmap(slot))(jax.random.split(KEY, 3000)))
    true = v.conj() @ (estimate.cascaded + error.cascaded) + estimate.direct + error.direct
    noise = (1 + np.asarray(irsjax.gk(users, v)).sum(axis=1)) * 10**-9.5
    expected = rates(true, irsjax.transmit(users, v, estimate).beamformer, noise)
    errors = np.hypot(expected.std(axis=0) / 3000**0.5, report.standard_error.ergodic_rate)
    assert np.all(abs(report.ergodic_rate - expected.mean(axis=0)) < 4 * errors)
    assert report.samples == 5000


@pytest.mark.slow
def test_one_user_served_together_is_served_as_ever():
    model = irsjax.channel_model(irsjax.preset("near_irs", delta_cascaded=0, delta_direct=0))
    estimate = irsjax.draw_estimate(KEY, model)
    alone, at_once = (irsjax.transmit(model, V[:64], estimate, serve=s) for s in (None, "together"))
    np.testing.assert_allclose(at_once.beamformer, alone.beamformer, atol=1e-6)
    assert at_once.rate == near(alone.rate, rel=1e-6)
    report = irsjax.evaluate(model, V[:64], serve="together", weights=[3])
    assert report.sum_rate == near(3 * irsjax.evaluate(model, V[:64]).ergodic_rate)


def test_transmit_notices_what_changed_since_its_last_call(model, channels):
    v, weights = V.copy(), WEIGHTS.copy()
    first = irsjax.transmit(model, v, channels, weights=weights).rate
    weights[0] = 0
    assert first[:, 0].any()
    assert not irsjax.transmit(model, v, channels, weights=weights).rate[:, 0].any()
    v[:] = 0
    changed = irsjax.transmit(model, v, channels, weights=weights).rate
    fresh = irsjax.transmit(model.replace(), 0 * V, channels, weights=weights).rate
    np.testing.assert_array_equal(changed, fresh)


def test_what_does_not_carry_over_is_refused(model, channels):
    calibration, one = irsjax.Calibration(0.1), model.user(0)
    crowd = irsjax.Users([one] * 257, np.ones(257), serve="together")
    for call, message in [
        (lambda: irsjax.evaluate(model, V, "gp2"), "cannot take 'gp2'"),
        (lambda: irsjax.objective_value(model, V, "goodput_exact"), "served in turn"),
        (lambda: irsjax.evaluate(model, V, calibration=calibration), "no calibration"),
        (lambda: irsjax.evaluate(model, V, serve="in_turn", weights=WEIGHTS), "weights need"),
        (lambda: irsjax.evaluate(crowd, V), "at most 256 users"),
        (lambda: irsjax.transmit(model, V, channels, "gp2"), "no rate rule"),
        (lambda: irsjax.transmit(model, V, channels, None, calibration), "no calibration"),
        (lambda: irsjax.transmit(model, V, (channels[0], channels[1] * np.nan)), "finite"),
        (lambda: irsjax.transmit(model, V, (channels[0][:, 0], channels[1][:, 0])), "shapes"),
        (lambda: per_slot(KEY, model, slots=1), "slots must be"),
        (lambda: per_slot(KEY, model, hardware=2), "hardware must be"),
        (lambda: per_slot(KEY, crowd), "at most 256 users"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_phases_in_every_slot_beat_the_slow_ones_on_the_same_samples(model):
    found = per_slot(KEY, model, initial_v=V)
    assert found.slow.sum_rate == near(irsjax.evaluate(model, V).sum_rate)
    assert found.sum_rate > found.slow.sum_rate + 20 * found.gain_error.sum_rate
    assert found.sum_rate == near(found.ergodic_rate @ WEIGHTS, rel=1e-5)


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:the mean power gain")
@pytest.mark.parametrize(
    ("power_dbm", "no_surface", "slow"), [(0, 0.8411, 1.19), (5, 1.5308, 1.94)]
)
@pytest.mark.slow
def test_the_published_channels(power_dbm, no_surface, slow):
    path = Path(os.environ.get("IRSJAX_TEST_DATA", "missing")) / "four_users.npz"
    if not path.exists():
        pytest.skip("IRSJAX_TEST_DATA does not hold Guo et al.'s channels")
    model = model_of(irsjax.read_channels(path), power_dbm)
    assert irsjax.evaluate(model, 0 * V).sum_rate == near(no_surface, rel=2e-3)
    assert irsjax.design_phases(KEY, model).objective_value >= slow
    if power_dbm == 0:
        assert per_slot(KEY, model, initial_v=V).sum_rate > 1.375


@pytest.mark.filterwarnings("ignore::irsjax.FacingWarning")
@pytest.mark.slow
def test_the_physical_channel_is_not_swapped_for_the_gaussian_one():
    """One element's Rayleigh product fades more deeply. Only the first user has any weight."""
    site = irsjax.Site(**YARD).replace(irs_shape=(1, 1), bs_shape=(1, 1), exponent_direct=8)
    site = site.replace(base_stations=site.base_stations[:1], surfaces=site.surfaces[:1])
    site, v = site.replace(rician_bs_irs=0, rician_irs_user=0, rician_direct=0), np.ones(1, complex)
    site = site.replace(noise_dbm=site.noise_dbm + 10 * np.log10(Oracle(site).power(v) / 30))
    rows = Oracle(site).rows(v, 200_000, np.random.default_rng(0))
    wanted = np.log2(1 + abs(rows[:, 0]) ** 2).mean()
    found = irsjax.simulate(KEY, site, v, 20_000, "physical", serve="together", weights=[1, 0])
    assert abs(found.sum_rate - wanted) < 4 * found.standard_error.sum_rate
    gaussian = np.log2(1 + 30 * np.random.default_rng(0).exponential(size=200_000)).mean()
    assert gaussian - wanted > 10 * found.standard_error.sum_rate
