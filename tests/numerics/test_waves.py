import jax
import jax.numpy as jnp
import numpy as np

from irsjax.numerics.safe import delayed, epsilon, stored


def test_a_delayed_wave_is_the_exponential_to_rounding(precision):
    rng = np.random.default_rng(0)
    turns = jnp.asarray(np.r_[rng.uniform(-40, 40, 4000), np.arange(-8, 9) / 4])
    exact = 3 * np.exp(-2j * np.pi * (np.asarray(turns, float) % 1))
    wave, slope = jax.jit(lambda x: jax.jvp(lambda x: delayed(x, 3.0), (x,), (1 + 0 * x,)))(turns)
    np.testing.assert_allclose(wave, exact, rtol=8 * epsilon())
    np.testing.assert_allclose(slope, -2j * np.pi * exact, rtol=16 * epsilon())


def test_stored_arrays_and_their_gradients_are_unchanged():
    def cube(x):
        square, count = stored((x * x, jnp.arange(2)))
        return square * x * count[1]

    x = np.array([1.0, -2, 3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cube)))(x)
    np.testing.assert_array_equal(values, x**3)
    np.testing.assert_array_equal(slopes, 3 * x**2)
    assert jax.grad(jax.grad(cube))(2.0) == 12
