import jax
import jax.numpy as jnp
import numpy as np

from irsjax.numerics.safe import arctan2, delayed, epsilon


def test_a_delayed_wave_is_the_exponential_to_rounding(precision):
    rng = np.random.default_rng(0)
    turns = jnp.asarray(np.r_[rng.uniform(-40, 40, 4000), np.arange(-8, 9) / 4])
    exact = 3 * np.exp(-2j * np.pi * (np.asarray(turns, float) % 1))
    wave, slope = jax.jit(lambda x: jax.jvp(lambda x: delayed(x, 3.0), (x,), (1 + 0 * x,)))(turns)
    np.testing.assert_allclose(wave, exact, rtol=8 * epsilon())
    np.testing.assert_allclose(slope, -2j * np.pi * exact, rtol=16 * epsilon())


def test_the_quick_arctangent_is_numpys_to_rounding(precision):
    rng, real = np.random.default_rng(0), f"float{precision}"
    y, x = rng.normal(size=(2, 4000)) * 10 ** rng.uniform(-4, 4, (2, 4000))
    edges = np.array([(a, b) for a in (-1, -0.0, 0, 1) for b in (-1, 0, 1)]).T
    y, x = np.hstack([[y, x], edges]).astype(real)
    angle, slope = jax.jit(lambda y, x: jax.jvp(arctan2, (y, x), (x, -y)))(y, x)
    np.testing.assert_allclose(angle, np.arctan2(y, x, dtype=float), rtol=8 * epsilon(), atol=0)
    # That tangent turns the point by a radian.
    np.testing.assert_allclose(slope, (x != 0) | (y != 0), rtol=8 * epsilon())
