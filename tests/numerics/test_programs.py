import jax
import numpy as np
import pytest

from irsjax.numerics.programs import program


@pytest.mark.parametrize("size", [8, 2**20])
def test_a_program_gives_one_answer_however_it_is_compiled(size, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    x, mean_square = np.linspace(0, 1, size), program()(lambda x: (x * x).mean())
    for found in (mean_square(x), jax.jit(mean_square)(x), jax.jit(lambda: mean_square(x))()):
        assert found == pytest.approx((x * x).mean(), rel=1e-5)
