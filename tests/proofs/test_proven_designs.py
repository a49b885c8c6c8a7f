"""Bounds on real sites, samples and hardware, and what the result says of them."""

import re

import jax
import numpy as np
import pytest
from known import HARD_LAYOUTS, MANY_USERS, ONE_USER
from oracle import chirp

import irsjax
from irsjax.channels.ensemble import ensemble_of
from irsjax.controls.choice import control_of
from irsjax.objectives.making import make_problem
from irsjax.proofs import bounds
from irsjax.solvers.shortfall import shortfall

KEY = jax.random.key(0)


def shapes(site):
    return jax.eval_shape(lambda: irsjax.channel_model(site))


def office(side, users=None, **changes):
    site = irsjax.preset("office", **changes)
    site = site.replace(surfaces=[site.surfaces[0].replace(shape=(side, side))])
    return site.replace(area=None, users=[{"position_m": (14, 6, 1)}]) if users == 1 else site


@pytest.mark.parametrize("name", ["street", "line_of_sight", "correlated_rayleigh"])
def test_sites(name):
    case = ONE_USER[name]
    model = irsjax.channel_model(irsjax.Site(**case["site"]))
    design = irsjax.design_phases(KEY, model, "er", "certified")
    assert design.objective_value == pytest.approx(case["best_er"], rel=1e-4)
    assert case["best_er"] <= design.objective_upper_bound <= 1.001 * case["best_er"]
    assert (design.bound_kind, design.combine, design.serve) == ("ideal", None, None)


@pytest.mark.slow
def test_three_elements_with_correlated_scatter_reach_the_best_of_a_grid():
    site = office(1, users=1, scattering="isotropic", rician_bs_irs=1, exponent_direct=5)
    model = irsjax.channel_model(site.replace(irs_shape=(1, 3)))
    turns = np.exp(2j * np.pi * np.arange(72) / 72)
    grid = np.stack(np.meshgrid(1, turns, turns), axis=-1).reshape(-1, 3)
    values = np.array(jax.vmap(lambda v: irsjax.objective_value(model, v))(grid))
    design = irsjax.design_phases(KEY, model, "er", "certified")
    assert values.min() < 0.8 * values.max() <= 0.8 * design.objective_upper_bound
    assert design.objective_value == pytest.approx(values.max(), rel=1e-3)


def test_the_worst_user_of_the_office():
    case = MANY_USERS["office"]
    model = irsjax.channel_model(irsjax.preset("office"))
    with pytest.warns(irsjax.ShortfallWarning, match=r"reach 0\.4\d+% of the upper bound"):
        found = irsjax.certify(model, chirp(1024), combine="worst")
    assert found.objective_upper_bound == pytest.approx(case["er_bound"]["worst"], rel=0.01)
    with pytest.raises(ValueError, match="does not apply: it designs for one user"):
        irsjax.design_phases(KEY, model, solver="certified")


def test_the_dual_does_not_cycle_on_sixteen_interferers():
    case = HARD_LAYOUTS["sixteen_interferers"]
    model = irsjax.channel_model(irsjax.preset(**case["changes"]))
    design = irsjax.design_phases(KEY, model, "er", "certified")
    assert design.objective_value >= 0.999 * case["best_er"]


def test_one_bit_has_its_own_bound():
    model, hardware = irsjax.channel_model(irsjax.preset()), irsjax.Hardware(phase_bits=1)
    assert irsjax.certify(model, chirp(64), hardware=hardware) is None
    with pytest.warns(irsjax.ShortfallWarning, match="others reach .* the design is poor"):
        found = irsjax.certify(model, np.ones(64), hardware=hardware)
    # The best pattern known has 33.754, and continuous phases 50.29.
    assert 33.754 <= found.objective_upper_bound <= 33.754 * 1.01
    assert found.bound_kind == "hardware"
    assert bounds.kind(ensemble_of(shapes(office(4, users=1))), control_of(hardware)) == "relaxed"


def test_reasons():
    reason, correlated = irsjax.no_certificate_reason, {"scattering": "isotropic"}
    assert "only 'er'" in reason(shapes(office(4)), "gp2")
    assert "only 'er'" in reason(shapes(office(4, users=1, **correlated)), "gp2")
    assert "2,048 elements" in reason(shapes(office(48, users=1, **correlated)))
    assert "4,096 elements" in reason(shapes(office(65)))
    assert "together" in reason(shapes(office(4)).replace(serve="together"))


def test_an_area_too_large_for_two_conditions_still_has_a_bound_for_er_alone():
    site = irsjax.preset("corridor", irs_shape=(256, 256), bs_shape=(8, 16))
    model = jax.eval_shape(lambda site: irsjax.channel_model(site, "gaussian"), site)
    assert "only 'er'" in irsjax.no_certificate_reason(model, "gp2")


def test_a_large_surface_needs_no_square_matrix():
    program = str(
        jax.make_jaxpr(lambda m: bounds.prove(make_problem(m)))(shapes(office(128, users=1)))
    )
    sizes = [np.prod(list(map(int, s.split(",")))) for s in re.findall(r"\[([\d,]+)\]", program)]
    assert 16_385 < max(sizes) < 32 * 16_385


@pytest.mark.parametrize(
    ("users", "objective", "solver"), [(1, "gp2", "certified"), (None, "er", "ssca")]
)
def test_every_product_asks_for_the_highest_precision(users, objective, solver):
    """By default a GPU rounds the factors to 10 bits, which can put a value above its bound."""

    def both(model):
        design = irsjax.design_phases(KEY, model, objective, solver)
        return design, irsjax.certify(model, design.v, objective)

    program = jax.jit(both).lower(shapes(office(4, users))).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0.99997, "ssca", "ideal", 1e-4), r"reach 0\.003% .* poor; try solver 'certified'"),
        ((0.2, "ssca", "ideal", 0.21), r"reach 80% .* may be loose"),
        ((0.2, irsjax.Certified(), "ideal", 0.2), "either .* more rounds and restarts"),
        ((0.33, "ssca", "relaxed"), "includes the hardware's loss"),
        ((0.5, "ssca", "ideal", None, True), "either .* another seed"),
        ((1.0, None), "less than 0.0001%"),
    ],
)
def test_a_shortfall_says_what_was_reached_and_what_to_try(arguments, words):
    assert re.search(words, shortfall(*arguments))


@pytest.mark.parametrize("arguments", [(None,), (0.049,), (0.2, "ssca", "ideal", None, True)])
def test_a_usual_gap_passes_in_silence(arguments):
    assert shortfall(*arguments) is None
