"""The public terms and objectives, against whole matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import chirp

import irsjax

pytestmark = pytest.mark.usefixtures("float64")
SCENARIO = irsjax.preset(irs_shape=(2, 3), bs_shape=(1, 2), user_xy_m=(300, -17))
V = chirp(6)


def estimates(model, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(irsjax.draw_estimate, (0, None)))(keys, model)


def test_g0_is_the_estimated_power_plus_the_errors():
    model = irsjax.channel_model(SCENARIO)
    cascaded, direct = drawn = jax.device_get(estimates(model, 20_000))
    x = 10**13.4 * (abs(V.conj() @ cascaded + direct) ** 2).sum(axis=1)
    direct_gain, cascade_gain = 1e-3 * np.hypot(300, 17) ** -3.7, 1e-6 / 90_400 / 3**3
    error = 10**13.4 * 0.09 * (6 * cascade_gain * (1 - (10 / 11) ** 2) + direct_gain)
    np.testing.assert_allclose(irsjax.g0(model, V, drawn, "er"), x + error, rtol=1e-9)
    bernstein = x + error - np.sqrt(2 * np.log(20) * (error**2 + 2 * error * x))
    np.testing.assert_allclose(irsjax.g0(model, V, drawn, "gp2"), bernstein.clip(0), atol=1e-8)

    gamma = bernstein.clip(0) / (1 + irsjax.gk(model, V).sum())
    assert abs(irsjax.objective_value(model, V, "gp2") - gamma.mean()) < 4 * gamma.std() / 141


def test_mini_batches_average_to_the_objective_and_its_slope():
    model, turn = irsjax.channel_model(SCENARIO), np.sin(np.arange(6.0))

    def along(t, key):
        return irsjax.sampled_objective(key, model, V * jnp.exp(1j * t * turn), "gp2", 4)

    keys = jax.random.split(jax.random.key(1), 4000)
    drawn = np.array(jax.jit(jax.vmap(jax.value_and_grad(along), (None, 0)))(0.0, keys))
    low, value, high = (
        irsjax.objective_value(model, V * np.exp(1j * t * turn), "gp2") for t in (-1e-5, 0, 1e-5)
    )
    misses = drawn.mean(axis=1) - [value, (high - low) / 2e-5]
    assert np.all(abs(misses) < 4 * drawn.std(axis=1) / 4000**0.5)


def test_the_terms_have_the_gradients_of_finite_differences():
    estimate = jax.tree.map(lambda x: x[0], estimates(irsjax.channel_model(SCENARIO), 20_000))

    @jax.jit
    @jax.value_and_grad
    def terms(x):
        model = irsjax.channel_model(SCENARIO.replace(noise_dbm=-104 + x))
        v = V * jnp.exp(1j * x * np.arange(6))
        return irsjax.g0(model, v, estimate, "gp1") + irsjax.gk(model, v).sum()

    np.testing.assert_allclose(terms(0.0)[1], (terms(1e-6)[0] - terms(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_bad_arguments_are_named():
    model = irsjax.channel_model(SCENARIO)
    with pytest.raises(ValueError, match="estimate must be"):
        irsjax.g0(model, V, (np.ones((5, 2)), np.ones(2)))
    with pytest.raises(ValueError, match="unknown rule"):
        irsjax.g0(model, V, (np.ones((6, 2)), np.ones(2)), "gp3")
    with pytest.raises(ValueError, match="batch_size"):
        irsjax.sampled_objective(jax.random.key(0), model, V, "er", 0)
    with pytest.warns(UserWarning, match="modulus of up to 2"):
        irsjax.gk(model, 2 * V)


def test_the_first_name_of_a_design_from_samples_still_works():
    assert irsjax.SiteDesign is irsjax.SampleDesign
