"""No feasible value exceeds a bound: exhaustive search on small random models of every kind."""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from members import of_each
from oracle import complex_normal

import irsjax
from irsjax.channels.csi import csi_error
from irsjax.channels.ensemble import ensemble_of
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.link import Link, Profile
from irsjax.channels.users import Users
from irsjax.numerics.safe import complex_dtype, precise, real_dtype
from irsjax.objectives.making import make_problem
from irsjax.proofs import bounds, forms, mixture

seeds = given(st.integers(0, 2**32))
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
LOSSY = irsjax.Hardware(states=[0.9, 0.5j, -0.2 - 0.1j])
SHARED = tuple(f".{a}.{b}" for a in ("serving", "interferers") for b in ("los", "profile.kernels"))


def typed(tree):
    def convert(x):
        return np.asarray(x, complex_dtype() if np.iscomplexobj(x) else real_dtype())

    return jax.tree.map(convert, tree)


def random_link(rng, size, rank, batch, white, direct):
    """Powers over six decades, some of them zero, and elements of unequal strength."""

    def power(low, high):
        return 10 ** rng.uniform(low, high, batch) * (rng.random(batch) > 0.1)

    root = complex_normal(rng, *batch, 1, size, size)
    kernels = abs(root[..., :1]) if white else root @ root.conj().swapaxes(-1, -2)
    return Link(
        los=complex_normal(rng, *batch, rank, size),
        offset=complex_normal(rng, *batch, rank) * 10 ** rng.uniform(-1, 1) if direct else None,
        los_gain=power(-2, 4),
        cascaded_scatter=power(-3, 1),
        direct_scatter=power(-3, 1),
        outgoing=complex_normal(rng, 1, size),
        profile=Profile(complex_normal(rng, 1, size), kernels),
    )


def random_model(seed, size=3, rank=2, white=True, direct=True):
    rng = np.random.default_rng(seed)
    serving = random_link(rng, size, rank, (), white, direct)
    scatter = np.array([serving.cascaded_scatter, serving.direct_scatter])
    errors = typed((rng.uniform(0, 0.9, 2), scatter, rng.choice([0.7, 0.3, 0.05])))
    model = ChannelModel(
        serving=serving,
        interferers=random_link(rng, size, rank, (2,), white, direct),
        csi=jax.jit(csi_error, static_argnums=(3, 4))(*errors, size, rank),
        departure=None,
        amplitude_scale=1.0,
        irs_shape=(1, size),
    )
    return typed(model)


def random_users(seed, count, combine, white=True):
    """Users who share the BS's side. The first has no weight, and nothing reaches the second."""
    models = [random_model([seed, u], white=white) for u in range(count)]
    models[1] = models[1].replace(serving=typed(models[1].serving.times(0.0, 0.0, 0.0)))

    def stack(path, *leaves):
        return leaves[0] if jax.tree_util.keystr(path).startswith(SHARED) else np.stack(leaves)

    weights = typed(np.random.default_rng(seed).uniform(0.1, 1, count) * (np.arange(count) > 0))
    return Users(jax.tree.map_with_path(stack, *models), weights, SHARED, combine)


def patterns(coefficients, size):
    return np.conj(list(itertools.product(coefficients, repeat=size)))


TORUS = patterns(np.exp(2j * np.pi * np.arange(20) / 20), 3)


@jax.jit(static_argnums=(2, 3, 4))
def best_and_bound(model, candidates, objective="er", hardware=None, rounds=bounds.ROUNDS):
    problem = make_problem(model, objective, hardware)
    return jax.vmap(problem.value)(candidates).max(), bounds.prove(problem, rounds).bound


def share(*arguments):
    """The best candidate over the bound, which must be at most 1."""
    best, bound = map(float, best_and_bound(*arguments))
    assert best <= bound < np.inf
    return best / bound if bound else 1.0


def shares(arguments_of):
    """The `share` on each of many random cases, every one of which must hold."""
    found = []

    @quick
    @seeds
    def run(seed):
        found.append(share(*arguments_of(seed)))

    run()
    return np.array(found)


def check(arguments_of, typical):
    """Every bound holds, and half of them are at least this tight."""
    assert np.median(shares(arguments_of)) > typical


def check_loud_and_quiet(model_of, *rest, typical=0.98, least=0.8):
    """Every bound holds. With the interferers' part through the surface hushed, every one is tight.

    Among loud interferers a bound may be far from tight, and so could hide a fault.
    """

    def quiet(model):
        one = getattr(model, "each", model)
        one = one.replace(interferers=typed(one.interferers.times(1e-7, 1e-7, 1.0)))
        return model.replace(each=one) if isinstance(model, Users) else one

    shares(lambda seed: (model_of(seed), *rest))
    found = shares(lambda seed: (quiet(model_of(seed)), *rest))
    assert np.median(found) > typical
    assert found.min() > least


def test_any_rank(precision):
    check(lambda seed: (random_model(seed), TORUS), 0.97)


def test_rank_one(precision):
    """Its bound covers the whole disc, which is loose for three elements and two interferers."""
    check_loud_and_quiet(lambda seed: random_model(seed, rank=1, direct=False), TORUS)


@pytest.mark.slow
def test_correlated_scatter(precision, optimised):
    check(lambda seed: (random_model(seed, white=False), TORUS), 0.97)


@pytest.mark.parametrize("white", [True, False])
@pytest.mark.slow
def test_a_search_cut_short(white):
    check_loud_and_quiet(lambda seed: random_model(seed, white=white), TORUS, "er", None, 1)


@pytest.mark.slow
def test_a_rate_rule():
    check(lambda seed: (random_model(seed), TORUS[::3], "gp2"), 0.95)


def test_one_bit(precision):
    hardware = irsjax.Hardware(phase_bits=1)
    every = patterns(hardware.coefficients, 12)
    check_loud_and_quiet(
        lambda seed: random_model(seed, 12, 1, direct=False), every, "er", hardware
    )


@pytest.mark.parametrize(
    ("objective", "rounds", "least"), [("er", 1, 0.8), ("goodput_gp2", 16, 0.5)]
)
@pytest.mark.slow
def test_lossy_states(objective, rounds, least, optimised):
    every = patterns(LOSSY.coefficients, 5)
    model_of = functools.partial(random_model, size=5, rank=1)
    check_loud_and_quiet(model_of, every, objective, LOSSY, rounds, least=least)


@pytest.mark.slow
def test_lossy_states_at_any_rank():
    """The bound is that of any passive elements, so only states all round can come near it."""
    hardware = irsjax.Hardware(states=[0.3, *0.9 * np.exp(2j * np.pi * np.arange(12) / 12)])
    check_loud_and_quiet(
        random_model, patterns(hardware.coefficients, 3), "gp1", hardware, typical=0.9
    )


def test_samples_with_lossy_states():
    def arguments(seed):
        rng = np.random.default_rng(seed)
        data = {
            "cascaded": complex_normal(rng, 20, 5, 2) + complex_normal(rng, 5, 2) * rng.random(),
            "direct": complex_normal(rng, 20, 2) * rng.random(),
        }
        model = irsjax.sample_model(data, power_dbm=0, noise_dbm=0, delta_cascaded=rng.random())
        return model, patterns(LOSSY.coefficients, 5), "er", LOSSY

    check(arguments, 0.3)


@pytest.mark.parametrize(
    ("combine", "count", "white"), [("fair", 4, True), ("mean", 20, True), ("worst", 4, False)]
)
def test_many_users(combine, count, white):
    check_loud_and_quiet(lambda seed: random_users(seed, count, combine, white), TORUS)


@pytest.mark.slow
def test_the_worst_of_many_users_in_float64(float64):
    check_loud_and_quiet(lambda seed: random_users(seed, 20, "worst"), TORUS)


@pytest.mark.parametrize("white", [True, False])
def test_the_mixture_of_many_users_is_the_sum_of_their_forms(white):
    users, rng = random_users(0, 20, "worst", white), np.random.default_rng(0)
    weights, v = typed((rng.random(20), complex_normal(rng, 3)))

    @jax.jit
    @precise  # as in the programs that call it
    def both(users):
        links = mixture.gather(ensemble_of(users), lambda one: one.interferers)
        each = of_each(
            users,
            lambda one: (
                one.interferers.los_power(v)
                + (not white) * one.interferers.cascaded_scatter * one.interferers.reflected(v)
            ),
        )
        column = np.append(v, 1).astype(v.dtype)[:, None]
        found = mixture.mixture(links, weights).powers(column)[0]
        return found, weights @ links.powers(column), weights @ each.sum(axis=1)

    *found, expected = both(users)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("thin", [True, False])
def test_any_multipliers_at_all_give_a_true_inequality(thin):
    """For y of either sign and far from the optimum."""

    @jax.jit
    @precise
    def limit(a, b, price, y):
        a, b = (forms.Form(x) if thin else forms.Form(None, x.T @ x.conj()) for x in (a, b))
        return forms.limit(a, b, price, y, 1e-3, 1.0, False)

    @quick
    @seeds
    def run(seed):
        rng = np.random.default_rng(seed)
        a, b = complex_normal(rng, 2, 4), complex_normal(rng, 3, 4) * 10 ** rng.uniform(-2, 2)
        top, price = map(float, limit(*typed((a, b, rng.uniform(0.1, 3), rng.normal(2, 3, 4)))))
        v = np.c_[TORUS, np.ones(len(TORUS))].conj().T
        assert ((abs(a @ v) ** 2).sum(0) - price * (abs(b @ v) ** 2).sum(0)).max() <= top

    run()
