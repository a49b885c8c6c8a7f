"""The core's promises: kinds plug in, one user is an ensemble of one, and no option is idle."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import irsjax
from irsjax import SSCA
from irsjax.controls.choice import control_of
from irsjax.objectives.making import make_problem
from irsjax.solvers.choice import resolve_solver

KEY = jax.random.key(0)
SMALL = irsjax.preset(irs_shape=(2, 3), bs_shape=(1, 2))
V = np.exp(0.1j * np.arange(6) ** 2)


@pytest.fixture(scope="module")
def pair():
    return [irsjax.channel_model(SMALL.replace(user_xy_m=(300, y))) for y in (0, 30)]


def test_a_list_of_models_makes_users(pair):
    users = irsjax.Users(pair, [3, 1])
    each = np.array([irsjax.objective_value(model, V) for model in pair])
    assert irsjax.evaluate(users, V).objective_value == pytest.approx(each, rel=1e-5)
    expected = each[0] ** 0.75 * each[1] ** 0.25
    assert irsjax.objective_value(users, V) == pytest.approx(expected, rel=1e-5)


def test_users_that_do_not_fit_are_refused(pair):
    other = irsjax.channel_model(SMALL.replace(bs_xy_m=[(0, 0)]))
    with pytest.raises(ValueError, match="of one kind"):
        irsjax.Users([pair[0], other], [1, 1])
    with pytest.raises(ValueError, match="weights must be 2 numbers"):
        irsjax.Users(pair, [1, 1, 1])
    with pytest.raises(ValueError, match="list of 2 models"):
        irsjax.evaluate(irsjax.Users(pair[0], np.ones(2)), V)


@pytest.mark.slow
def test_users_of_different_sites_get_the_best_states():
    def model(bs_y, user_x):
        site = irsjax.Site(
            frequency_hz=3.5e9,
            noise_dbm=-90,
            base_stations=[{"position_m": (9, bs_y, 0), "power_dbm": 30}],
            surfaces=[{"position_m": (0, 0, 0), "facing_deg": (0, 0), "shape": (1, 14)}],
            users=[{"position_m": (user_x, 5, 0)}],
            walls=[{"from_m": (1, 4), "to_m": (20, 4), "loss_db": 90}],
        )
        return irsjax.channel_model(site)

    users = irsjax.Users([model(-7, 1), model(2, 0.6)], [1, 1])
    patterns = np.array(list(itertools.product([1 + 0j, -1], repeat=14)))
    best = jax.vmap(lambda v: irsjax.objective_value(users, v))(patterns).max().item()
    design = irsjax.design_phases(KEY, users, hardware=irsjax.Hardware(phase_bits=1))
    assert design.objective_value == pytest.approx(best, rel=1e-4)
    assert design.objective_upper_bound >= best


def test_solvers_are_equal_only_if_they_act_alike(pair):
    worst = make_problem(irsjax.Users(pair, [1, 1]), combine="worst")
    assert resolve_solver(SSCA(), worst).iterations > resolve_solver(SSCA(60), worst).iterations
    assert (
        len({SSCA(), SSCA(), SSCA(60), SSCA(60), dataclasses.replace(SSCA(), iterations=60)}) == 2
    )


@pytest.mark.slow
def test_averaging_decay_changes_the_path(pair):
    def path(decay):
        solver = SSCA(5, averaging_decay=decay, history=True)
        return irsjax.design_phases(KEY, pair[0], "gp2", solver, certify=False).v

    assert abs(path(0.1) - path(1.0)).max() > 1e-3


@pytest.mark.parametrize("name, value", [("batch_size", 4), ("averaging_decay", 0.6)])
def test_an_option_that_cannot_act_is_named(pair, name, value):
    def design(key):
        solver = SSCA(2, **{name: value})
        return irsjax.design_phases(key, pair[0], lambda _, v: v.sum().real, solver)

    with pytest.warns(UserWarning, match=f"{name} can have no effect"):
        jax.eval_shape(design, KEY)


def test_a_held_model_ignores_the_moduli_in_its_scatter(pair):
    model, half = pair[0], V / 2
    assert model.reflected(half) == pytest.approx(1.5)
    assert model.with_fixed_norm().reflected(half) == 6
    whole = np.asarray(model.interferers.scatter_power(V))
    assert model.with_fixed_norm().interferers.scatter_power(half) == pytest.approx(whole, rel=1e-6)


@pytest.mark.parametrize(
    "hardware",
    [
        None,
        irsjax.Hardware(phase_bits=2),
        irsjax.Hardware(states=[0.2, 0.9j, -0.5]),
        irsjax.Hardware(amplitude=irsjax.PhaseDependentAmplitude()),
    ],
)
def test_a_control_gives_only_what_it_allows(hardware):
    control, wild = control_of(hardware), np.random.default_rng(0).normal(size=(6, 2)) @ [1, 1j]
    v = np.asarray(control.nearest(jax.numpy.asarray(wild)))
    assert control.excludes(wild) and not control.excludes(v)
    assert control.nearest(v) == pytest.approx(v, abs=1e-6)
    assert control.moduli.least - 1e-6 <= abs(v).min() <= abs(v).max() <= control.moduli.most + 1e-6
