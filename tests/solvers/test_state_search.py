import itertools

import jax
import numpy as np
import pytest
from members import served
from oracle import Oracle

import irsjax
from irsjax import Hardware
from irsjax.channels.ensemble import Axes, ensemble_of
from irsjax.channels.site.source import Site
from irsjax.objectives.making import make_problem
from irsjax.solvers import discrete
from irsjax.solvers.proxy import Proxy

KEY = np.array([0, 1], np.uint32)
ONE_BIT = Hardware(phase_bits=1)


@jax.jit(static_argnums=(2, 3))
def realise(key, model, objective, hardware, v):
    problem = make_problem(model, objective, hardware)
    found = discrete.realise(key, problem, v)
    return found, problem.control.elements.indices(found)


def small_office(**changes):
    """Three users, 13 elements and a strong interferer: too many patterns to be all tried."""
    fields = irsjax.preset("office").to_dict() | {"noise_dbm": -140} | changes
    fields["surfaces"][0].update(shape=[1, 13], spacing_wavelengths=1.3)
    fields["base_stations"][0].update(shape=[1, 3])
    fields["base_stations"][1].update(shape=[1, 2], power_dbm=40)
    fields["area"].update(points=[3, 1], y_m=[5, 5])
    return irsjax.channel_model(Site(**fields))


@pytest.mark.parametrize(
    ("changes", "combine", "hardware"),
    [
        ({}, "worst", ONE_BIT),
        ({"scattering": "isotropic", "rician_bs_irs": 1}, "mean", Hardware(states=[1, -0.6j])),
    ],
    ids=["worst", "isotropic_mean_lossy"],
)
@pytest.mark.slow
def test_several_users_match_exhaustive_search(changes, combine, hardware):
    model = served(small_office(**changes), combine)
    patterns = np.array(list(itertools.product(hardware.coefficients.conj(), repeat=13)))
    values = np.asarray(jax.jit(jax.vmap(make_problem(model).value))(patterns))
    v, indices = realise(KEY, model, "er", hardware, np.ones(13, np.complex64))
    np.testing.assert_allclose(np.conj(v), hardware.coefficients[indices], atol=1e-6)
    found = values[int("".join(map(str, np.asarray(indices))), 2)]
    assert found == pytest.approx(values.max(), rel=1e-4)
    assert values.max() > 1.05 * max(values[0], values[-1])


@pytest.mark.slow
def test_nulls_come_back_after_quantisation():
    scenario = irsjax.preset(
        irs_shape=(48, 48),
        rician_bs_irs=1e4,
        rician_irs_user=1e4,
        exponent_direct=6,
        noise_dbm=-130,
    )
    model, oracle = irsjax.channel_model(scenario), Oracle(scenario)
    aligned = np.asarray(model.serving.los[0])
    found = oracle.er(np.asarray(realise(KEY, model, "er", ONE_BIT, aligned)[0]))
    rounded = np.sign((aligned * np.exp(1j * np.linspace(0, 3.1, 32))[:, None]).real)
    assert found > 3 * oracle.er(rounded).max()
    # One bit keeps (2/π)² of the signal. Here the interferers' lines of sight are gone as well.
    silent = model.replace(interferers=model.interferers.replace(los_gain=np.zeros(2)))
    assert found > 0.6 * (2 / np.pi) ** 2 * irsjax.objective_value(silent, aligned)


@pytest.mark.slow
def test_two_bits_on_256_elements_reach_the_best_known_design():
    scenario = irsjax.preset(irs_shape=(16, 16))
    model = irsjax.channel_model(scenario)
    v, _ = realise(KEY, model, "er", Hardware(phase_bits=2), model.serving.los[0])
    assert Oracle(scenario).er(np.asarray(v)) >= 1030.7


@pytest.mark.parametrize("nested", [False, True])
def test_the_stand_in_keeps_each_models_own_side_of_the_bs(nested):
    office = small_office()

    def turned(user, turn):
        one = office.user(user)
        los = one.serving.los * np.exp(1j * turn * np.arange(13) ** 2).astype(np.complex64)
        return one.replace(serving=one.serving.replace(los=los))

    models = [turned(user, user) for user in range(3)]
    ensemble = ensemble_of(irsjax.Users(models, [1, 2, 1]))
    if nested:
        twice = jax.tree.map(lambda x: np.stack([x, x]), ensemble.models)
        ensemble = ensemble.replace(models=twice, axes=Axes(mountings=2, users=3))
    c = np.exp(1j * np.arange(13)).astype(np.complex64)
    found = jax.jit(lambda e: Proxy.of(e).gradients("er", c).value)(ensemble)
    expected = [irsjax.objective_value(model, c.conj()) for model in models]
    np.testing.assert_allclose(found, expected * (1 + nested), rtol=1e-4)
