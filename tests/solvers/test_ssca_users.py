"""One pattern for several users."""

import jax
import numpy as np
import pytest
from known import MANY_USERS
from scipy import optimize

import irsjax
from irsjax import SSCA
from irsjax.channels.reductions import REDUCTIONS
from irsjax.channels.users import Users
from irsjax.objectives.making import make_problem
from irsjax.solvers import driver

KEY = jax.random.key(0)
SIZE = 16


def users(azimuths, weights=(1, 1, 1, 1), **fields):
    """Four users of a small scenario, each in a direction of its own."""
    each = [
        irsjax.channel_model(
            irsjax.preset(
                irs_shape=(4, 4),
                reflection_rad=(azimuth, 0.8),
                exponent_direct=5,
                **{name: values[u] for name, values in fields.items()},
            )
        )
        for u, azimuth in enumerate(azimuths)
    ]
    return Users(jax.tree.map(lambda *leaves: np.stack(leaves), *each), np.float32(weights))


def design(model, *args, **kwargs):
    return irsjax.design_phases(KEY, model, *args, certify=False, **kwargs)


def value(model, *args, **kwargs):
    return float(design(model, *args, **kwargs).objective_value)


def searched(model, kind):
    """The best `er` that SciPy finds from 12 random starts, with the minimum as constraints."""
    own, others = jax.tree.map(np.complex128, (model.each.serving, model.each.interferers))
    error = SIZE * own.cascaded_scatter + own.direct_scatter
    floor = 1 + (SIZE * others.cascaded_scatter + others.direct_scatter).sum(1)

    def logs(x):
        w = np.exp(1j * x[:SIZE])
        signal = own.los_gain * abs(own.los[:, 0] @ w) ** 2 + error * (16 * 0.91 + 0.09)
        leaked = (others.los_gain * abs(others.los[:, :, 0] @ w) ** 2).sum(1)
        return np.log(signal.real / (leaked + floor).real)

    def climb(x):
        if kind == "worst":
            below = {"type": "ineq", "fun": lambda x: logs(x) - x[-1]}
            return logs(optimize.minimize(lambda x: -x[-1], x, constraints=below).x).min()
        level = np.mean if kind == "fair" else lambda logs: np.log(np.exp(logs).mean())
        return -optimize.minimize(lambda x: -level(logs(x)), x).fun

    return np.exp(max(map(climb, np.random.default_rng(0).uniform(-3, 3, (12, SIZE + 1)))))


@pytest.mark.parametrize(
    ("kind", "solver"), [("fair", "ssca"), ("mean", "ssca"), ("worst", "ssca"), ("worst", "optax")]
)
def test_each_combination_matches_scipy(kind, solver):
    model = users([0, 0.7, 1.5, 2.5])
    found = design(model, "er", solver, combine=kind).objective_value
    assert 0.98 <= found / searched(model, kind) <= 1.02


def test_order_repeats_and_zero_weights_change_nothing():
    plain = value(users([0, 0.7, 1.5, 2.5], [2, 1, 1, 0]))
    for other in (users([1.5, 0.3, 0.7, 0], [1, 0, 1, 2]), users([0, 0, 0.7, 1.5])):
        assert value(other) == pytest.approx(plain, rel=1e-4)


def test_a_user_that_nothing_reaches_is_left_out():
    model = users([0, 0.7, 1.5, 2.5])
    heard = np.float32([1, 1, 1, 0])
    dark = model.replace(each=model.each.replace(serving=model.each.serving.times(*[heard] * 3)))
    for kind in ("fair", "worst"):
        found, expected = value(dark, combine=kind), value(model, combine=kind, weights=heard)
        assert found == pytest.approx(expected, rel=1e-3)


def test_a_batch_of_one_user_is_that_user():
    model = irsjax.channel_model(irsjax.preset())
    batch = Users(jax.tree.map(lambda leaf: np.asarray(leaf)[None], model), np.float32([3]))
    np.testing.assert_allclose(design(batch).v, design(model).v, atol=1e-3)
    np.testing.assert_allclose(*map(irsjax.aligned_phases, (batch, model)), atol=1e-5)


@pytest.mark.slow
def test_clamped_users_are_lifted_and_a_hopeless_one_does_no_harm():
    solver = SSCA(60, 10)
    model = users([0, 0.7, 1.5, 2.5], delta_cascaded=[0.7] * 4)
    one_user = irsjax.aligned_phases(model.user(0))
    assert irsjax.objective_value(model, one_user, "gp1") < 1e-6
    rival = irsjax.objective_value(model, design(model).v, "gp1")
    assert value(model, "gp1", solver, initial_v=one_user) >= 0.9 * rival > 1e-3
    hopeless = users(
        [0, 0.7, 1.5, 2.5], delta_cascaded=[0.7, 0.7, 0.7, 1], rician_irs_user=[10, 10, 10, 0]
    )
    v = design(hopeless, "gp1", solver, initial_v=one_user).v
    assert (
        irsjax.objective_value(hopeless.replace(weights=np.float32([1, 1, 1, 0])), v, "gp1") > rival
    )


def test_chunks_give_the_same_design():
    model, seen = users([0, 0.7, 1.5, 2.5]), []
    solver = SSCA(100)
    v, history = driver.iterate(
        jax.random.key_data(KEY), make_problem(model), solver, None, seen.append
    )
    assert seen == [10] * 10
    assert history is None
    expected = value(model)
    assert irsjax.objective_value(model, v) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["mean", "worst"])
@pytest.mark.parametrize("values", [[2.0, 5, 0.1], [-2.0, -5, -9], [-3.0, 5, 0]])
def test_the_soft_combination_tends_to_the_true_one(kind, values):
    values, shares = np.float32(values), np.float32([0.5, 0.5, 0])
    expected = values[:2].min() if kind == "worst" else values[:2].mean()
    assert REDUCTIONS[kind](values, shares) == expected
    # At sharpness 400, the least value's share of a half leaves a factor of 2^(1/400).
    slack = 2 ** (np.sign(expected) / 400) if kind == "worst" else 1
    smooth = REDUCTIONS[kind].smooth(values, shares, 3)
    assert smooth == pytest.approx(expected * slack, rel=1e-4)


@pytest.mark.parametrize("kind", ["fair", "worst"])
@pytest.mark.slow
def test_the_office(kind):
    best = MANY_USERS["office"]["best_er"][kind]
    found = design(irsjax.channel_model(irsjax.preset("office")), combine=kind).objective_value
    assert 10 * np.log10(found / best) >= -0.15
