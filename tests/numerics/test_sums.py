import jax
import numpy as np
import pytest
from oracle import complex_normal

from irsjax.numerics import sums
from irsjax.numerics.programs import program


@pytest.mark.parametrize("size", [0, 16, 33, 64, 300])
def test_sums_equal_numpys_on_both_sides_of_each_limit(size):
    z = complex_normal(np.random.default_rng(size), 2, size, 3).astype(np.complex64)
    for x in (z, z.real):
        rows, last = jax.jit(lambda x: (sums.over_rows(x), sums.total(x.swapaxes(1, 2))))(x)
        np.testing.assert_allclose(rows, x.sum(axis=(0, 1)), atol=1e-4)
        np.testing.assert_allclose(last, x.sum(axis=1), atol=1e-4)


@pytest.mark.parametrize("size", [8, 2**12, 2**20])
def test_a_program_gives_one_answer_however_it_is_compiled(size, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    x, mean_square = np.linspace(0, 1, size), program(brief=True)(lambda x: (x * x).mean())
    for found in (mean_square(x), jax.jit(mean_square)(x), jax.jit(lambda: mean_square(x))()):
        assert found == pytest.approx((x * x).mean(), rel=1e-5)
