"""Seventeen scenarios, against the figures and optima of an independent model."""

import functools

import jax
import numpy as np
import pytest
from known import OBJECTIVES, PRESETS, SCENARIOS
from oracle import chirp

import irsjax


@functools.cache
def scenario(name):
    return irsjax.preset(**SCENARIOS[name]["changes"])


def sizes(name):
    return scenario(name).irs_shape, scenario(name).bs_shape, len(scenario(name).bs_xy_m)


OTHER_SIZES = sorted(set(map(sizes, SCENARIOS)) - {sizes("paper")})


def cases(options, always=()):
    """Scenarios of the presets' sizes, whose programs most other tests share, take every option.

    Each other size has its own programs. It takes those in `always`, and one of the rest in turn.
    """
    rest, found = [option for option in options if option not in always], []
    for name in sorted(SCENARIOS, key=sizes):
        if sizes(name) in OTHER_SIZES:
            taken = *always, rest[OTHER_SIZES.index(sizes(name)) % len(rest)]
            found += [pytest.param(name, option, marks=pytest.mark.slow) for option in taken]
        else:
            found += [(name, option) for option in options]
    return found


@pytest.mark.parametrize("name", PRESETS)
def test_presets(name):
    for field, value in PRESETS[name].items():
        np.testing.assert_allclose(getattr(irsjax.preset(name), field), value, rtol=1e-14)


@pytest.mark.parametrize(("name", "precision"), cases([32, 64]), indirect=["precision"])
def test_figures(name, precision):
    model = irsjax.channel_model(scenario(name))
    phases = {"aligned": irsjax.aligned_phases(model), "chirp": chirp(model.num_elements)}
    for kind, v in phases.items():
        report = jax.tree.map(float, irsjax.evaluate(model, v))
        for figure, expected in SCENARIOS[name][kind].items():
            found = getattr(report, figure)
            assert found == pytest.approx(expected, rel=1e-3, abs=1e-3), (kind, figure)


@pytest.mark.parametrize(("name", "objective"), cases(["gp2", "er", "gp1"]))
def test_default_ssca(name, objective):
    model, share = irsjax.channel_model(scenario(name)), 0.999 if name in PRESETS else 0.98
    for seed in range(8):
        design = irsjax.design_phases(jax.random.key(seed), model, objective, certify=False)
        assert design.objective_value >= share * SCENARIOS[name]["best"][objective]


@pytest.mark.parametrize(("name", "objective"), cases(OBJECTIVES, always=["er"]))
def test_certified(name, objective):
    model, best = irsjax.channel_model(scenario(name)), SCENARIOS[name]["best"][objective]
    design = irsjax.design_phases(jax.random.key(0), model, objective, "certified")
    assert design.objective_value >= 0.9999 * best
    assert design.objective_upper_bound >= (1 - 1e-4) * best
    assert 0 <= design.optimality_gap <= 0.002
