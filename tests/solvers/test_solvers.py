import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import Oracle, chirp, random_scenario

import irsjax
from irsjax import SSCA, Optax

KEY = jax.random.key(0)
BEST = {
    "paper": {"er": 3.60367, "gp1": 3.60366, "gp2": 3.60366, "exact": 3.60367},
    "near_irs": {"er": 50.2906, "gp1": 23.2887, "gp2": 44.2879, "exact": 46.2988},
}


def model_of(name="near_irs", **changes):
    return irsjax.channel_model(irsjax.preset(name, **changes))


def design(model, *args, key=KEY, **kwargs):
    return irsjax.design_phases(key, model, *args, certify=False, **kwargs)


@pytest.mark.parametrize(
    ("solver", "objective"),
    [*(("ssca", objective) for objective in BEST["paper"]), ("optax", "er"), ("optax", "gp1")],
)
@pytest.mark.slow
def test_defaults_reach_the_optimum_on_both_presets(solver, objective):
    for name, best in BEST.items():
        for seed in range(3):
            result = design(model_of(name), objective, solver, key=jax.random.key(seed))
            assert 0.999 <= result.objective_value / best[objective] <= 1.0001
            np.testing.assert_allclose(abs(result.v), 1, atol=1e-6)
            np.testing.assert_allclose(np.exp(-1j * result.phases_rad).ravel(), result.v, atol=1e-5)
            assert result.phases_rad.shape == (8, 8)
            assert result.history is None


def test_ssca_on_layouts_that_it_has_not_seen():
    rng = np.random.default_rng(77)
    for _ in range(25):
        scenario = random_scenario(rng, (8, 8), (4, 4), 2)
        oracle = Oracle(scenario)
        best = oracle.er(oracle.local_optima(rng, 3)).max()
        assert design(irsjax.channel_model(scenario)).objective_value >= 0.98 * best


def test_a_seed_repeats(precision):
    first, again, other = (design(model_of(), key=jax.random.key(seed)).v for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(first, design(model_of(), key=jax.random.PRNGKey(1)).v)
    assert not np.array_equal(first, other)
    assert first.dtype == (np.complex64 if precision == 32 else np.complex128)


@pytest.mark.parametrize("solver", ["ssca", "certified"])
@pytest.mark.slow
def test_a_model_outlives_a_change_of_precision(solver):
    model = model_of()
    with jax.enable_x64(True):
        result = design(model, "er", solver)
        assert result.v.dtype == np.complex128
        assert irsjax.evaluate(model, result.v).objective_value == pytest.approx(50.2906, rel=1e-4)


def test_the_literal_variant_is_algorithm_1(float64):
    rng, tau = np.random.default_rng(0), 0.7
    solver = SSCA(tau=tau, literal=True, averaging_decay=0.6, step_decay=lambda t: 2 / (2 + t))
    v, c0, c1 = chirp(5), 0, 0
    state = solver.init(v)
    for t in range(1, 6):
        g = rng.normal(size=5) + 1j * rng.normal(size=5)
        state, _ = solver.step(state, lambda v, g=g: abs(jnp.vdot(v, g)) ** 2)
        c0 = (1 - t**-0.6) * c0 + t**-0.6 * abs(np.vdot(v, g)) ** 2
        c1 = (1 - t**-0.6) * c1 + t**-0.6 * g * np.vdot(g, v)
        v = (1 - 2 / (2 + t)) * v + 2 / (2 + t) * np.exp(1j * np.angle(tau * v + c1))
        for found, expected in zip(state[:3], (v, c0, c1), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert abs(state.v).min() < 0.99


@pytest.mark.parametrize(
    ("solver", "share"),
    [
        (SSCA(sampler="matrix", history=True), 0.999),
        (SSCA(literal=True, history=True), 0.9),
        (SSCA(30, 10_000, tau=2.0, history=True), 0.9),
        (Optax(optax.lbfgs(), 40, history=True), 0.9999),
        (Optax(optax.sgd(0.02, momentum=0.8), history=True), 0.999),
        (Optax(batch_size=10, history=True), 0.999),
    ],
    ids=["matrix", "literal", "drawn_in_the_loop", "lbfgs", "sgd", "mini_batch"],
)
@pytest.mark.slow
def test_other_settings(solver, share):
    result = design(model_of(), "er", solver)
    assert result.objective_value >= share * BEST["near_irs"]["er"]
    np.testing.assert_allclose(abs(result.v), 1, atol=1e-6)
    assert result.history.objective_value.shape == (solver.iterations,)
    assert result.history.objective_value[-1] == pytest.approx(
        float(result.objective_value), rel=1e-5
    )
    assert result.history.batch_value[-10:].mean() == pytest.approx(
        float(result.objective_value), rel=0.1
    )


@pytest.mark.parametrize("solver", ["ssca", "optax"])
def test_a_users_objective_of_any_sign_and_size(solver):
    def closeness(model, v):
        return -1e-13 * (jnp.abs(v - chirp(64)) ** 2).sum() + 2e-12

    result = irsjax.design_phases(KEY, model_of(), closeness, solver)
    np.testing.assert_allclose(result.v, chirp(64), atol=0.02)
    assert result.objective_upper_bound is None
    assert result.optimality_gap is None
    with pytest.raises(ValueError, match="one real number"):
        irsjax.design_phases(KEY, model_of(), lambda model, v: v, solver)


def test_ssca_on_the_true_ergodic_rate():
    assert design(model_of(), "ergodic_rate").objective_value == pytest.approx(5.6635, abs=2e-3)


def test_initial_phases_are_used():
    result = design(model_of(), "er", SSCA(1, step_decay=lambda t: 0.0), initial_v=chirp(64))
    np.testing.assert_allclose(result.v, chirp(64), atol=1e-6)


@pytest.mark.parametrize("solver", ["ssca", "certified", "optax"])
@pytest.mark.slow
def test_designs_are_finite_at_the_edges(solver):
    for edge in [
        {"delta_cascaded": 0, "delta_direct": 0},
        {"delta_cascaded": 1, "delta_direct": 1},
        {"delta_cascaded": 0.97, "delta_direct": 0.97},
        {"rician_bs_irs": 0},
        {"rician_bs_irs": [0, 10, 10]},
        {"rician_bs_irs": math.inf, "rician_irs_user": math.inf, "blockage_db": math.inf},
        {"power_dbm": [30, -math.inf, -math.inf]},
        {"noise_dbm": 60},
        {"noise_dbm": -220},
    ]:
        result = design(model_of(**edge), "gp1", solver)
        assert np.isfinite(result.objective_value), edge
        np.testing.assert_allclose(abs(result.v), 1, atol=1e-6, err_msg=str(edge))


def test_jit_and_vmap_equal_single_calls():
    def rate(noise_dbm, key):
        model = model_of(noise_dbm=noise_dbm)
        return irsjax.evaluate(model, design(model, key=key).v).ergodic_rate

    noises, keys = np.array([-110.0, -90.0, -80.0]), jax.random.split(KEY, 3)
    batch = jax.jit(jax.vmap(rate))(noises, keys)
    np.testing.assert_allclose(batch, list(map(rate, noises, keys)), rtol=1e-4)


@pytest.mark.parametrize(("solver", "tolerance"), [("certified", 2e-3), ("ssca", 0.05)])
@pytest.mark.slow
def test_gradients_follow_the_moving_optimum(solver, tolerance, float64):
    """GP1's goodput is not stationary at `er`'s optimum, so this needs the phases' own gradient."""

    def goodput(power, solver):
        model = model_of(power_dbm=jnp.array([30, power, 30]))
        return irsjax.evaluate(model, design(model, "er", solver).v).goodput["gp1"]

    def independent(power):
        oracle = Oracle(irsjax.preset(power_dbm=[30, power, 30]))
        return oracle.figures(oracle.local_optima(np.random.default_rng(0), 1)[0], "gp1")[1]

    expected = (independent(30.05) - independent(29.95)) / 0.1
    found = jax.jit(jax.grad(goodput), static_argnums=1)(30.0, solver)
    assert found == pytest.approx(expected, rel=tolerance)
