"""Samples with a user axis: a batch of models whose figures are each user's own."""

import jax
import numpy as np
import pytest
from members import of_each
from oracle import chirp

import irsjax

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
CASCADED, DIRECT = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((30, 4, 6, 2), (30, 4, 2)))
CASCADED[:, 3] = DIRECT[:, 3] = 0
DATA, LEVELS = {"cascaded": CASCADED, "direct": DIRECT}, {"power_dbm": 0, "noise_dbm": 0}
V = chirp(6)
SNR = (abs(V.conj() @ CASCADED + DIRECT) ** 2).sum(axis=-1)


def test_each_user_has_its_own_figures():
    model = irsjax.sample_model(DATA, **LEVELS)
    rates = np.log2(1 + SNR)
    np.testing.assert_allclose(irsjax.evaluate(model, V).ergodic_rate, rates.mean(axis=0))
    np.testing.assert_allclose(irsjax.transmit(model, V, (CASCADED, DIRECT)).rate, rates)
    np.testing.assert_allclose(irsjax.g0(model, V, (CASCADED, DIRECT)), SNR)
    in_chunks = of_each(
        model, lambda one, x: one.samples.direct[0, 0] * x, np.arange(4), batch_size=3
    )
    np.testing.assert_allclose(in_chunks, DIRECT[0, :, 0] * np.arange(4))


def test_a_user_whom_nothing_reaches_is_left_out():
    model, each = irsjax.sample_model(DATA, **LEVELS), SNR.mean(axis=0)[:3]
    expected = {"fair": each.prod() ** (1 / 3), "mean": each.mean(), "worst": each.min()}
    for combine, value in expected.items():
        assert irsjax.objective_value(model, V, combine=combine) == pytest.approx(value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1, 2]}, "4 numbers"),
        ({"weights": [1, -1, 1, 1]}, "at least 0"),
        ({"weights": [0, 0, 0, 0]}, "not all 0"),
        ({"combine": "fare"}, "did you mean 'fair'"),
        ({"combine": "worst", "serve": "together"}, "served in turn"),
    ],
)
def test_bad_ways_to_serve(options, words):
    with pytest.raises(ValueError, match=words):
        irsjax.design_phases(jax.random.key(0), irsjax.sample_model(DATA, **LEVELS), **options)


@pytest.mark.parametrize(("gain", "words"), [(1e6, "lack their path loss"), (1e-7, "twice")])
def test_an_implausible_level_is_named(gain, words):
    with pytest.warns(irsjax.LevelWarning, match=words):
        irsjax.sample_model({"cascaded": gain * CASCADED[:, 0]}, **LEVELS)
