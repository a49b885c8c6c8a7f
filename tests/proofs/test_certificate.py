"""The bound is a real bound, and the certified design is the optimum."""

import itertools
import math

import jax
import numpy as np
import pytest
from oracle import Oracle, chirp, random_scenario

import irsjax
from irsjax.objectives import means
from irsjax.objectives.making import make_problem

KEY = jax.random.key(0)
# The rounding tolerance that the manual states, by precision.
SLACK = {32: 1e-5, 64: 1e-9}


def solve(scenario, objective, solver="certified"):
    model = irsjax.channel_model(scenario)
    return model, irsjax.design_phases(KEY, model, objective, solver)


@jax.jit(static_argnums=0)
def values(objective, model, candidates):
    return jax.vmap(make_problem(model, objective).value)(candidates)


def torus(size, steps):
    """A grid over all phases but the first, which changes nothing."""
    angles = itertools.product([0], *[np.arange(steps) * 2 * np.pi / steps] * (size - 1))
    return np.exp(1j * np.array(list(angles)))


@pytest.mark.parametrize(
    ("irs", "bs", "interferers", "precision"),
    [
        ((8, 8), (4, 4), 2, 32),
        ((8, 8), (4, 4), 2, 64),
        ((2, 2), (2, 2), 6, 64),
        ((4, 4), (1, 2), 10, 32),
    ],
    indirect=["precision"],
)
@pytest.mark.slow
def test_no_local_search_beats_the_bound_or_the_design(irs, bs, interferers, precision):
    rng, gaps = np.random.default_rng(precision + interferers), []
    for trial in range(50):
        scenario = random_scenario(rng, irs, bs, interferers, awkward=trial % 2)
        if trial % 10 == 9:
            scenario = scenario.replace(rician_bs_irs=math.inf, rician_irs_user=math.inf)
        oracle, design = Oracle(scenario), solve(scenario, "er")[1]
        best = oracle.er(oracle.local_optima(rng, 6)).max()
        assert best <= design.objective_upper_bound * (1 + SLACK[precision]), trial
        assert oracle.er(design.v) >= best * (1 - 1e-4), trial
        gaps.append(design.optimality_gap)
    assert min(gaps) >= 0
    assert np.median(gaps) < 1e-4


@pytest.mark.parametrize("objective", means.OBJECTIVES)
@pytest.mark.slow
def test_no_point_of_a_tiny_surface_beats_the_bound_or_the_design(objective):
    rng, grid = np.random.default_rng(5), torus(3, 24)
    for trial in range(20 if objective != "goodput_exact" else 6):
        scenario = random_scenario(rng, (1, 3), (1, 2), 4, awkward=trial % 2)
        model, design = solve(scenario.replace(user_xy_m=(200, rng.uniform(1, 6))), objective)
        best = values(objective, model, grid).max()
        assert best <= design.objective_upper_bound * (1 + SLACK[32]), trial
        assert design.objective_value >= best * (1 - 1e-4), trial


@pytest.mark.parametrize("objective", ["ergodic_rate", "goodput_gp2"])
@pytest.mark.slow
def test_true_rates_are_certified_tightly(objective):
    model, design = solve(irsjax.preset(), objective)
    proxy = solve(irsjax.preset(), means.RULE_OF[objective])[1]
    assert design.objective_value == pytest.approx(
        irsjax.evaluate(model, design.v, objective).objective_value
    )
    assert (
        design.objective_value >= irsjax.evaluate(model, proxy.v, objective).objective_value - 1e-4
    )
    assert 0 <= design.optimality_gap < 1e-3


@pytest.mark.slow
def test_a_rough_search_still_gives_a_valid_bound():
    rng = np.random.default_rng(6)
    for trial in range(20):
        scenario = random_scenario(rng, (8, 8), (4, 4), 2, awkward=trial % 2)
        rough = solve(scenario, "gp2", irsjax.Certified(rounds=1, restarts=0))[1]
        assert solve(scenario, "gp2")[1].objective_value <= rough.objective_upper_bound


def test_any_design_reports_its_gap():
    model, design = solve(irsjax.preset(), "er", "ssca")
    # The semidefinite relaxation gives 50.2907.
    assert 50.2906 <= design.objective_upper_bound <= 50.2907 * (1 + 1e-4)
    assert design.optimality_gap == pytest.approx(
        1 - float(design.objective_value) / float(design.objective_upper_bound), abs=1e-6
    )
    assert irsjax.certify(model, chirp(64)).optimality_gap == pytest.approx(
        1 - 11.3055 / 50.2907, abs=1e-4
    )


@pytest.mark.slow
def test_vmap_equals_single_calls():
    def run(x):
        design = solve(irsjax.preset(user_xy_m=[x, 0]), "er")[1]
        return design.objective_value, design.objective_upper_bound

    places = np.array([250.0, 300.0, 330.0])
    np.testing.assert_allclose(
        np.transpose(jax.vmap(run)(places)), [run(x) for x in places], rtol=2e-5
    )


def test_where_no_certificate_applies_it_says_so():
    model = irsjax.channel_model(irsjax.preset())
    assert irsjax.no_certificate_reason(model) is None
    assert irsjax.certify(model, 0.5 * chirp(64)) is None
    assert np.isnan(jax.jit(irsjax.certify)(model, 2 * chirp(64)).objective_upper_bound)
    rounded = irsjax.Hardware(states=np.exp(1j * np.arange(3)).astype(np.complex64))
    assert irsjax.no_certificate_reason(model, "er", rounded) is None
    lossy = irsjax.Hardware(states=[1, 0.5j])
    assert irsjax.no_certificate_reason(model, "er", lossy) is None
    with pytest.raises(ValueError, match=r"does not apply.*own objective"):
        irsjax.design_phases(KEY, model, lambda model, v: v.real.sum(), "certified")
