"""A padded surface against the same one at its own size."""

import jax
import numpy as np
import pytest
from site_oracle import YARD

import irsjax
from irsjax.channels.padding import can_pad, padded, padding_index, surface_sizes
from irsjax.studies.request import Request
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.study import make_study

KEY = jax.random.key(0)
NEAR = irsjax.preset("near_irs", irs_shape=(2, 3), bs_shape=(1, 2), delta=0.3)
NEAR = NEAR.replace(spacing_wavelengths=(0.3, 0.7))
SITE = irsjax.Site(**YARD).replace(delta=0.3)
AREA = irsjax.preset("corridor", irs_shape=(3, 2), **{"surfaces[0].dead_share": 0.1})


def both(source, channel, modulus=1.0):
    """Its ensemble and a pattern; and the same with padding, whose entries must not count."""
    own = surface_sizes(source)
    sizes = tuple(2 * size + 3 for size in own)
    v = modulus * np.exp(0.3j * np.arange(sum(own)) ** 2) * np.linspace(0.5, 1, sum(own))
    wide = v[padding_index(own, sizes)]
    wide[np.diff(padding_index(own, sizes), prepend=-1) == 0] = 1j
    return (source.ensemble(channel), v), (padded(source, sizes).ensemble(channel), wide)


@pytest.mark.parametrize("modulus", [0, 1])
@pytest.mark.parametrize("source", [NEAR, pytest.param(SITE, marks=pytest.mark.slow)])
def test_every_exact_figure_is_that_of_the_surface_alone(float64, source, modulus):
    own, wide = (irsjax.evaluate(*each) for each in both(source, "gaussian", modulus))
    for found, expected in zip(*map(jax.tree.leaves, (wide, own)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_conditions_have_the_same_value(float64):
    own, wide = (float(irsjax.objective_value(*each)) for each in both(AREA, "gaussian"))
    assert wide == pytest.approx(own, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("source", [NEAR, SITE])
def test_true_products_have_the_same_law(source):
    own, wide = (irsjax.simulate(KEY, *each, 40_000) for each in both(source, "physical"))
    error = np.hypot(own.standard_error.ergodic_rate, wide.standard_error.ergodic_rate)
    assert np.all(abs(wide.ergodic_rate - own.ergodic_rate) < 4 * error)


def sizes_of(source, vary, schemes=("proposed",), solver="ssca", **options):
    grid = Grid(source, vary)
    return make_study(KEY, grid, Request(**options), solver, True, schemes, None).sizes


def test_sizes_are_padded_only_where_that_pays_and_changes_nothing():
    few = {"num_elements": [4, 36, 16]}
    assert sizes_of(NEAR, few) == [(36,)] * 3
    assert sizes_of(NEAR, few | {"bs_shape": [(1, 2), (2, 2)]}) == [(36,)] * 6
    many = {"num_elements": [4, 16, 4096], "noise_dbm": np.linspace(-100, -90, 2000)}
    assert sizes_of(NEAR, many) == [(16,), (16,), None]
    assert sizes_of(NEAR, few, solver="paper") == sizes_of(NEAR, few, group="row") == [None] * 3
    assert not can_pad(SITE.replace(scattering="isotropic"))


@pytest.mark.slow
def test_a_sweep_over_sizes_designs_once_and_as_well_as_each_size_alone():
    def own(key, model, objective, solver):
        seen.append(model.irs_shape)
        return jax.numpy.exp(0.5j * jax.numpy.arange(model.num_elements))

    sides, seen, bit = [1, 3, 8], [], irsjax.Hardware(phase_bits=1)
    table = irsjax.sweep(KEY, NEAR, {"irs_side": sides}, "gp2", schemes=["proposed", "1_bit", own])
    assert {(side, side) for side in sides} == set(seen)
    assert np.all(table["optimality_gap"].reshape(3, 3)[:, 0] < 1e-3)
    for side, row in zip(sides, table["objective_value"].reshape(3, 3), strict=True):
        one = NEAR.replace(irs_shape=(side, side))
        alone = [
            irsjax.design_phases(KEY, one, "gp2", hardware=x, certify=False).objective_value
            for x in (None, bit)
        ]
        alone.append(irsjax.objective_value(one, np.exp(0.5j * np.arange(side**2)), "gp2"))
        np.testing.assert_allclose(row, alone, rtol=1e-3)
