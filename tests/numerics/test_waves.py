import jax
import jax.numpy as jnp
import numpy as np

from irsjax.numerics.safe import delayed, epsilon


def test_a_delayed_wave_is_the_exponential_to_rounding(precision):
    rng = np.random.default_rng(0)
    turns = jnp.asarray(np.r_[rng.uniform(-40, 40, 4000), np.arange(-8, 9) / 4])
    exact = 3 * np.exp(-2j * np.pi * (np.asarray(turns, float) % 1))
    wave, slope = jax.jit(lambda x: jax.jvp(lambda x: delayed(x, 3.0), (x,), (1 + 0 * x,)))(turns)
    np.testing.assert_allclose(wave, exact, rtol=8 * epsilon())
    np.testing.assert_allclose(slope, -2j * np.pi * exact, rtol=16 * epsilon())
