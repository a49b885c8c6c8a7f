import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from irsjax import terms
from irsjax.channels.csi import outage_of
from irsjax.channels.gaussian import draw_scalars, mirrored
from irsjax.numerics import draws
from irsjax.numerics.distributions import gamma_root_quantile
from irsjax.numerics.marcum import marcum_p
from irsjax.numerics.quadrature import power_nodes

KEY = np.array([7, 11], np.uint32)
quick = settings(derandomize=True, deadline=None, max_examples=150)


@jax.jit
def exact(x, d, outage):
    return terms.g0_exact(x, terms.Uncertainty(d, d, outage)).power


def test_threefry_is_jaxs_own():
    counters = np.random.default_rng(0).integers(0, 2**32, 200, dtype=np.uint32)
    ours = np.concatenate(draws.threefry(KEY, counters[:100], counters[100:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(KEY, counters))


@pytest.mark.parametrize("order", [1.5, 15.5, 4095.5])
def test_gamma_law(order, precision):
    values = jax.jit(lambda: draws.gamma(KEY, 0, (200_000,), order))()
    assert stats.kstest(np.asarray(values, float), stats.gamma(order).cdf).pvalue > 1e-3


def test_complex_normal_law():
    values = np.asarray(jax.jit(lambda: draws.complex_normal(KEY, 0, (100_000,)))(), complex)
    assert stats.kstest(abs(values) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(values), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


@pytest.mark.parametrize("antennas", [1, 4])
def test_every_slot_of_a_batch_has_the_exact_law(antennas):
    draw = jax.jit(lambda: mirrored(*draw_scalars(KEY, 20_000, 7, antennas), 7))
    z, gamma = np.asarray(draw(), float)
    for slot in range(7):
        assert stats.kstest(z[:, slot] * 2**0.5, "norm").pvalue > 1e-3
        assert stats.kstest(gamma[:, slot], stats.gamma(antennas - 0.5).cdf).pvalue > 1e-3
        assert stats.spearmanr(abs(z[:, slot]), gamma[:, slot]).pvalue > 1e-3


def test_chi_square_quantile(precision):
    orders = (1, 2, 16, 1024, 10**5, 2**30)
    solve = jax.jit(lambda tail: gamma_root_quantile(orders, tail))
    for tail in (1e-9, 1e-5, 0.05, 0.5, 0.9):
        expected = stats.chi2.isf(tail, 2 * np.array(orders)) / 2
        np.testing.assert_allclose(
            solve(tail) ** 2, expected, rtol=1e-9 if precision == 64 else 2e-6
        )


@pytest.mark.parametrize("rho", [0.01, 0.5, 0.7, 0.95, 0.999, 0.99999, 1 - 1e-9])
def test_exact_rule_matches_scipy(rho, precision):
    ratio = np.concatenate([[0], np.geomspace(1e-6, 1e8, 300), np.linspace(0.1, 50, 200)])
    found = exact(3 * ratio, 3.0, outage_of(np.float64(rho)))
    expected = 1.5 * stats.ncx2.ppf(1 - rho, 2, 2 * ratio)
    np.testing.assert_allclose(found, expected, rtol=1e-7 if precision == 64 else 2e-5, atol=0)


def test_exact_rule_tends_to_the_estimate(precision):
    d = np.array([1e-12, 1e-20, 1e-30, 0])
    expected = (1 + stats.norm.ppf(0.05) * np.sqrt(d / 2)) ** 2
    np.testing.assert_allclose(
        exact(np.ones(4), d, 0.05), expected, rtol=1e-10 if precision == 64 else 3e-7
    )
    assert exact(0.0, 0.0, 0.05) == 0


@pytest.mark.parametrize("point", [(1e-3, 1, 0.05), (2, 1, 1e-4), (40, 0.5, 0.3), (1e6, 1, 0.05)])
def test_exact_rule_gradient(point, float64):
    def scipy_rule(x, d, outage):
        return d / 2 * stats.ncx2.ppf(outage, 2, 2 * x / d)

    point = np.array(point, float)
    steps = np.diag(point * 1e-4)
    expected = [(scipy_rule(*point + h) - scipy_rule(*point - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(exact, (0, 1, 2)))(*point), expected, rtol=1e-5)


def test_exact_rule_has_no_host_callback():
    program = jax.jit(jax.vmap(jax.grad(exact), (0, None, None))).lower(np.ones(3), 1.0, 0.05)
    assert "callback" not in program.as_text()


def test_marcum_q(precision):
    a = np.repeat([0, 0.3, 2, 9, 400], 41)
    b = np.maximum(a + np.tile(np.linspace(-7, 7, 41), 5), 0)
    found = jax.jit(marcum_p)(a, b, b - a)
    np.testing.assert_allclose(
        found, stats.ncx2.cdf(b**2, 2, a**2), rtol=1e-8 if precision == 64 else 2e-5
    )


@jax.jit
def rules(x, d1, d2, outage):
    """Each rule's g₀ and true success, for 4 elements and 2 antennas."""
    quantiles = gamma_root_quantile((8, 2), outage)
    radius = 2 * jnp.sqrt(d1) * quantiles[0] + jnp.sqrt(d2) * quantiles[1]
    u = terms.Uncertainty(4 * d1 + d2, radius, outage)
    g0 = {rule: terms.RULES[rule](x, u) for rule in terms.GOODPUT_RULES}
    return g0, {rule: 1 - terms.outage_given_estimate(x, g, u.error) for rule, g in g0.items()}


@quick
@given(st.floats(-6, 14), st.floats(-4, 1), st.floats(-4, 1), st.floats(0.5, 0.99999))
def test_exact_is_never_below_the_bounds_and_all_keep_their_promise(x, d1, d2, rho):
    g0, success = rules(10.0**x, 10.0**d1, 10.0**d2, 1 - rho)
    assert success["exact"] == pytest.approx(rho, abs=1e-4)
    for rule in ("gp1", "gp2"):
        assert g0["exact"].power >= g0[rule].power * (1 - 1e-6)
        assert g0["exact"].margin <= g0[rule].margin
        assert success[rule] >= rho


@pytest.mark.parametrize("antennas", [1, 3, 16, 4096])
def test_quadrature_keeps_relative_accuracy_in_the_tail(antennas, precision):
    nodes = jax.jit(lambda los, threshold: power_nodes(los, 2.0, antennas, threshold))
    tolerance = 1e-8 if precision == 64 else 1e-4
    for los in (0.0, 0.3, 10.0, 500.0):
        law = stats.ncx2(2 * antennas, los)
        x, weights = np.asarray(nodes(los, 0.0), float)
        assert weights @ x == pytest.approx(law.mean(), rel=tolerance)
        assert weights @ (x - law.mean()) ** 2 == pytest.approx(law.var(), rel=10 * tolerance)
        for tail in (0.9, 0.1, 1e-8):
            mass = nodes(los, float(law.isf(tail)))[1].sum()
            assert mass == pytest.approx(tail, rel=tolerance, abs=0)
