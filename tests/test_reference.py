"""The 17 reference cases. IRSJAX_TEST_REFERENCE names their file; without it these skip."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import chirp

import irsjax

PATH = Path(os.environ.get("IRSJAX_TEST_REFERENCE", ""))
REFERENCE = json.loads(PATH.read_text()) if PATH.is_file() else {"presets": {}, "cases": {}}
cases = pytest.mark.parametrize("name", REFERENCE["cases"])


def load(name):
    case = REFERENCE["cases"][name]
    return case, irsjax.channel_model(irsjax.preset(case["preset"], **case["changes"]))


@pytest.mark.parametrize("name", REFERENCE["presets"])
def test_presets(name):
    for field, value in REFERENCE["presets"][name].items():
        np.testing.assert_allclose(getattr(irsjax.preset(name), field), value, rtol=1e-14)


@cases
def test_figures(name, precision):
    case, model = load(name)
    phases = {"aligned": irsjax.aligned_phases(model), "chirp": chirp(model.num_elements)}
    for kind, v in phases.items():
        report = jax.tree.map(float, irsjax.evaluate(model, v))
        for figure, expected in case[kind].items():
            found = getattr(report, figure + "s" * (figure == "objective_value"))
            assert found == pytest.approx(expected, rel=1e-3, abs=1e-3), (kind, figure)


@cases
@pytest.mark.parametrize("objective", ["er", "gp1", "gp2"])
def test_default_ssca(name, objective):
    case, model = load(name)
    share = 0.999 if name in REFERENCE["presets"] else 0.98
    for seed in range(8):
        design = irsjax.design_phases(jax.random.key(seed), model, objective, certify=False)
        assert design.objective_value >= share * case["best_objective_value"][objective]


@cases
@pytest.mark.parametrize("objective", ["er", "gp1", "gp2", "exact"])
def test_certified(name, objective):
    case, model = load(name)
    design = irsjax.design_phases(jax.random.key(0), model, objective, "certified")
    best = case["best_objective_value"][objective]
    assert design.objective_value >= 0.9999 * best
    assert design.objective_upper_bound >= (1 - 1e-4) * best
    assert 0 <= design.optimality_gap <= 0.002
