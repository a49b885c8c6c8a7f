"""Every kind of JAX key gives two words."""

import jax
import numpy as np
import pytest

from irsjax.numerics import draws

KINDS = ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_word_of_any_key_counts(kind):
    (size,) = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=kind))).shape
    raw = np.arange(1, size + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    words = draws.key_words(raw)
    assert (words.shape, words.dtype) == ((2,), np.uint32)
    expected = {1: [0, raw[0]], 2: raw, 4: raw[:2] + raw[-2:] * np.uint32(2)}[size]
    np.testing.assert_array_equal(words, expected)
    typed = jax.random.wrap_key_data(raw, impl=kind)
    np.testing.assert_array_equal(jax.jit(draws.key_words)(typed), words)
