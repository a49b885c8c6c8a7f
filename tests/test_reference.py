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


# Those of the presets' sizes share their programs with most other tests. The rest stand by size,
# so that one process compiles each program.
cases = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (sizes(name) != sizes("paper")))
        for name in sorted(SCENARIOS, key=sizes)
    ],
)


@pytest.mark.parametrize("name", PRESETS)
def test_presets(name):
    for field, value in PRESETS[name].items():
        np.testing.assert_allclose(getattr(irsjax.preset(name), field), value, rtol=1e-14)


@cases
def test_figures(name, precision):
    model = irsjax.channel_model(scenario(name))
    phases = {"aligned": irsjax.aligned_phases(model), "chirp": chirp(model.num_elements)}
    for kind, v in phases.items():
        report = jax.tree.map(float, irsjax.evaluate(model, v))
        for figure, expected in SCENARIOS[name][kind].items():
            found = getattr(report, figure)
            assert found == pytest.approx(expected, rel=1e-3, abs=1e-3), (kind, figure)


@cases
@pytest.mark.parametrize("objective", OBJECTIVES[:3])
def test_default_ssca(name, objective):
    model, share = irsjax.channel_model(scenario(name)), 0.999 if name in PRESETS else 0.98
    for seed in range(8):
        design = irsjax.design_phases(jax.random.key(seed), model, objective, certify=False)
        assert design.objective_value >= share * SCENARIOS[name]["best"][objective]


@cases
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_certified(name, objective):
    model, best = irsjax.channel_model(scenario(name)), SCENARIOS[name]["best"][objective]
    design = irsjax.design_phases(jax.random.key(0), model, objective, "certified")
    assert design.objective_value >= 0.9999 * best
    assert design.objective_upper_bound >= (1 - 1e-4) * best
    assert 0 <= design.optimality_gap <= 0.002
