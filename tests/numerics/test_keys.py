"""Every kind of JAX key gives two words."""

import jax
import numpy as np
import pytest
from scipy import stats

from irsjax.numerics import draws

KINDS = ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_word_of_any_key_counts(kind):
    (size,) = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=kind))).shape
    raw = np.arange(1, size + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    words = draws.key_words(raw)
    assert (words.shape, words.dtype) == ((2,), np.uint32)
    # No word is ignored, and none can stand in for another.
    nudged = [draws.key_words(raw + step) for step in np.eye(size, dtype=np.uint32)]
    assert len({tuple(map(int, found)) for found in (words, *nudged)}) == size + 1
    typed = jax.random.wrap_key_data(raw, impl=kind)
    np.testing.assert_array_equal(jax.jit(draws.key_words)(typed), words)


@pytest.mark.parametrize("kind", KINDS)
def test_seeds_give_unrelated_draws(kind):
    def first(seed):
        return draws.uniform(draws.key_words(jax.random.key(seed, impl=kind)), 0, ())

    found = np.asarray(jax.jit(jax.vmap(first))(np.arange(2000)))
    assert stats.kstest(found, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(found[1:], found[:-1])[0, 1]) < 4 / 2000**0.5
