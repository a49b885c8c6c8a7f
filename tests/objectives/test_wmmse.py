import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import complex_normal
from together_oracle import rates, textbook_wmmse

from irsjax.objectives.wmmse import user_rates, wmmse

# Few shapes, so that the tests share programs. 70 slots from two starts take the looped sums.
WIDE, TALL = (70, 3, 4), (8, 5, 2)


def problem(shape, snr_db, seed=0):
    rng = np.random.default_rng(seed)
    rows = complex_normal(rng, *shape) * 10 ** (snr_db / 20)
    return rows.astype(np.complex64), rng.uniform(0.5, 1, shape[1]).astype(np.float32)


def solved(rows, weights, *options):
    w = np.asarray(wmmse(rows, weights, *options), complex)
    np.testing.assert_allclose((abs(w) ** 2).sum(axis=(1, 2)), 1, rtol=2e-6)
    return w, rates(rows, w) @ weights


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("snr_db", [-10, 5, 20])
def test_it_does_as_well_as_textbook_wmmse_run_long(shape, snr_db):
    rows, weights = problem(shape, snr_db)
    expected = rates(rows[:8], textbook_wmmse(rows[:8], weights)) @ weights
    assert solved(rows, weights)[1][:8].mean() > 0.995 * expected.mean()
    # Its end is a fixed point of the textbook's step.
    w, value = solved(rows, weights, 2000)
    further = rates(rows, textbook_wmmse(rows, weights, 3, w)) @ weights
    np.testing.assert_allclose(further, value, rtol=1e-4)


def test_a_step_is_the_textbook_step_at_its_best_scale():
    rows, weights = problem(TALL, 10)
    start = complex_normal(np.random.default_rng(1), *TALL)
    start /= np.linalg.norm(start, axis=(1, 2), keepdims=True)
    before, after = rates(rows, start) @ weights, solved(rows, weights, 1, start)[1]
    textbook = rates(rows, textbook_wmmse(rows, weights, 1, start)) @ weights
    assert np.all(after > before)
    assert after.mean() > 0.98 * textbook.mean()
    np.testing.assert_allclose(jax.jit(user_rates)(rows, start), rates(rows, start), atol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sampled_from([WIDE, TALL]), st.integers(-60, 80), st.integers(0, 999))
def test_no_iteration_lowers_the_sum_rate(shape, snr_db, seed):
    rows, weights = problem(shape, snr_db, seed)
    rows *= 10 ** np.random.default_rng(seed).uniform(-2, 0, (*shape[:2], 1)).astype(np.float32)
    values = np.array([solved(rows, weights, count)[1] for count in range(6)])
    assert np.all(values[1:] >= values[:-1] * (1 - 1e-5))


@pytest.mark.parametrize("snr_db", [50, 90])
def test_high_snr_reaches_zero_forcing_with_water_filling(snr_db):
    rows, weights = problem(WIDE, snr_db)
    gains = 1 / (abs(np.linalg.pinv(rows.astype(complex))) ** 2).sum(axis=1)
    expected = np.log2(1 + gains * weights / weights.sum()) @ weights
    np.testing.assert_allclose(solved(rows, weights)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("snr_db", [-150, 10, 80])
def test_one_of_identical_users_gets_all_the_power(shape, snr_db):
    rows, weights = problem(shape, snr_db)
    rows[:] = rows[:, :1]
    expected = np.log1p((abs(rows[:, 0].astype(complex)) ** 2).sum(axis=1)) / np.log(2)
    np.testing.assert_allclose(solved(rows, np.ones_like(weights))[1], expected, rtol=1e-4)


def test_no_power_goes_to_a_user_with_no_channel_or_no_weight():
    rows, weights = problem(WIDE, 10)
    rows[:, 0], weights[1], rows[0] = 0, 0, 0
    w = solved(rows, weights)[0]
    assert not w[1:, :2].any()
    matched = rows[1:, 2].conj() / np.linalg.norm(rows[1:, 2], axis=1, keepdims=True)
    np.testing.assert_allclose(w[1:, 2], matched, atol=1e-6)


def test_chunks_and_vmap_change_nothing():
    rows, weights = problem(TALL, 10)
    many = np.tile(rows, (2, 26, 1, 1))[:, :201]
    found = jax.vmap(wmmse, (0, None))(many, weights)
    expected = np.tile(solved(rows, weights)[1], 26)[:201]
    np.testing.assert_allclose(rates(many[1], np.asarray(found[1])) @ weights, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="shapes"):
        wmmse(rows, weights[1:])


@pytest.mark.slow
def test_with_errors_it_reaches_what_a_general_optimiser_does():
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(6, 3, 4, 2)) @ [1, 1j] * np.array([3, 2, 1])[None, :, None]
    weights, errors = np.array([1, 1.5, 2]), np.array([1.5, 0.2, 1])

    def total(h, w):
        heard = abs(h @ w.T) ** 2 + np.outer(errors, (abs(w) ** 2).sum(axis=1))
        own = np.diag(heard)
        return weights @ np.log2(1 + own / (heard.sum(axis=1) - own + (abs(w) ** 2).sum()))

    found = np.asarray(wmmse(rows, weights, 200, errors=errors), complex)
    ours = np.asarray(user_rates(rows, found, errors[None])) @ weights
    for h, w, value in zip(rows, found, ours, strict=True):
        assert value == pytest.approx(total(h, w), rel=1e-5)
        start = w.ravel().view(float)
        best = scipy.optimize.minimize(
            lambda x, h=h: -total(h, x.view(complex).reshape(3, 4)), start
        )
        assert value > -best.fun * (1 - 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-10, 10, 30])
def test_a_shortlist_of_many_users_does_as_well_as_all_of_them(float64, snr_db):
    rng = np.random.default_rng(snr_db + 10)
    gains = 10 ** ((snr_db + rng.uniform(-10, 10, (40, 1))) / 20)
    rows, weights = gains * (rng.normal(size=(6, 40, 4, 2)) @ [1, 1j]), rng.uniform(0.5, 2, 40)
    weights[gains.argmax()] = 0
    found = np.asarray(wmmse(rows, weights))
    ours, theirs = (
        np.mean(rates(rows, w) @ weights) for w in (found, textbook_wmmse(rows, weights))
    )
    assert ours >= 0.995 * theirs
    np.testing.assert_allclose((abs(found) ** 2).sum(axis=(1, 2)), 1)
    assert not found[:, gains.argmax()].any()


@pytest.mark.slow
@pytest.mark.parametrize("users", [12, 40])
def test_strong_users_with_poor_estimates_do_not_crowd_out_the_rest(float64, users):
    rows, poor = (
        30 * complex_normal(np.random.default_rng(0), 6, users, 4),
        np.arange(users) % 2 > 0,
    )
    errors = np.where(poor, 3e4, 0)
    found = np.asarray(
        wmmse(np.where(poor[:, None], 10 * rows, rows), np.ones(users), errors=errors)
    )
    without_them = rates(rows[:, ~poor], textbook_wmmse(rows[:, ~poor], np.ones(users // 2)))
    assert rates(rows, found)[:, ~poor].sum() > 0.95 * without_them.sum()


@pytest.mark.slow
@pytest.mark.parametrize("users", [12, 40])
def test_large_errors_leave_at_least_the_best_user_alone(float64, users):
    rng, gains = np.random.default_rng(0), np.logspace(0, 4, users)
    rows, weights = (
        gains[:, None] ** 0.5 * complex_normal(rng, 6, users, 4),
        rng.uniform(1, 2, users),
    )
    found = user_rates(rows, wmmse(rows, weights, errors=gains), gains) @ weights
    alone = (weights * np.log2(1 + (abs(rows) ** 2).sum(axis=-1) + gains)).max(axis=1)
    assert np.all(found >= alone * (1 - 1e-9))
