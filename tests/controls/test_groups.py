"""Grouped elements, against the whole model at v = E·u and against exhaustive search."""

import itertools

import jax
import numpy as np
import pytest
from command_helpers import LEVELS, SMALL, assert_refused, result_of, write_site
from path_tables import site_with

import irsjax
from irsjax.controls.choice import control_of
from irsjax.objectives.making import make_problem
from irsjax.problem import folded, with_fixed_norm
from irsjax.surface.groups import Tiling

KEY = jax.random.key(0)
BITS = irsjax.Hardware(phase_bits=1)


def site(users=2, **changes):
    return irsjax.Site(
        frequency_hz=3e9,
        noise_dbm=-90,
        base_stations=[
            {"position_m": [6, -3, 2], "power_dbm": 10, "shape": (1, 2)},
            {"position_m": [9, 5, 2], "power_dbm": -20},
        ],
        surfaces=[
            {"position_m": [0, 0, 2], "facing_deg": [0, 0], "shape": (2, 4)},
            {"position_m": [0, 1, 2], "facing_deg": [0, 0], "shape": (4, 2)},
        ],
        users=[{"position_m": [2, 1 + user, 1.8]} for user in range(users)],
        exponent_direct=4,
        rician_direct=3,
        delta_cascaded=0.3,
        delta_direct=0.2,
        **changes,
    )


def samples():
    rng = np.random.default_rng(0)
    parts = {"cascaded": (20, 8, 2), "direct": (20, 2)}
    data = {k: 1e-5 * (rng.normal(size=(*s, 2)) @ [1, 1j] + 1) for k, s in parts.items()}
    return irsjax.sample_model(
        data, power_dbm=30, noise_dbm=-80, delta_cascaded=0.3, irs_shape=(2, 4)
    )


MODELS = {
    "scenario": lambda: irsjax.channel_model(
        irsjax.preset("near_irs", irs_shape=(2, 4), bs_shape=(1, 2), delta_cascaded=0.3)
    ),
    "site": lambda: irsjax.channel_model(site()),
    "isotropic": lambda: irsjax.channel_model(site(scattering="isotropic")),
    "samples": samples,
    "paths": lambda: irsjax.channel_model(site_with()),
}


def test_groups_are_numbered_row_by_row_on_each_surface():
    assert Tiling("column", ((2, 2), (1, 3))).labels.tolist() == [0, 1, 0, 1, 2, 3, 4]
    assert Tiling("row", ((2, 2), (1, 3))).labels.tolist() == [0, 0, 1, 1, 2, 2, 2]
    assert Tiling("2x1", ((4, 2),)).labels.tolist() == [0, 1, 0, 1, 2, 3, 2, 3]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "scenario")) for n in MODELS]
)
def test_the_folded_problem_has_the_whole_ones_values(name):
    whole = make_problem(MODELS[name](), "gp2", control_of(None, "column"))
    small, rng = jax.jit(folded)(whole), np.random.default_rng(1)
    size = small.ensemble.num_elements
    u = rng.uniform(0.3, 1, size) * np.exp(1j * rng.uniform(0, 7, size))
    values = jax.jit(
        lambda p, v: (p.values(v), with_fixed_norm(p.replace(objective="er")).values(v))
    )
    expected = values(whole, u[whole.control.tiling.labels])
    assert not np.allclose(values(small, u.conj()), expected, rtol=1e-3, atol=0)
    np.testing.assert_allclose(values(small, u), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scenario", "site"])
def test_the_design_is_that_of_exhaustive_search(name):
    model = MODELS[name]()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("irsjax.solvers.design.warn_of_shortfall", lambda *_: None)
        design = irsjax.design_phases(KEY, model, hardware=BITS, group="column")
    labels = np.array([0, 1, 2, 3] * 2 + [4, 5] * 4)[: model.num_elements]
    patterns = np.array(list(itertools.product([1, -1 + 0j], repeat=labels.max() + 1)))[:, labels]
    values = np.array(jax.jit(jax.vmap(lambda v: irsjax.objective_value(model, v)))(patterns))
    assert float(design.objective_value) == pytest.approx(values.max(), rel=1e-4)
    assert design.objective_upper_bound >= values.max()
    assert np.abs(patterns - np.asarray(design.v)).max(axis=1).min() < 1e-5
    assert design.state_indices.shape == model.irs_shape


@pytest.mark.slow
def test_users_served_together_in_groups():
    model, solver = MODELS["site"](), irsjax.SSCA(iterations=20, starts=1)
    design = irsjax.design_phases(KEY, model, solver=solver, serve="together", group="2x2")
    tiles = np.asarray(design.v)[[0, 1, 4, 5, 2, 3, 6, 7, *range(8, 16)]].reshape(4, 4)
    assert (tiles == tiles[:, :1]).all()
    whole = irsjax.objective_value(model, design.v, serve="together")
    assert float(design.objective_value) == pytest.approx(float(whole), rel=1e-3)


@pytest.mark.slow
def test_an_objective_of_ones_own_gets_every_element():
    target = np.exp(1j * np.arange(8))

    def near(model, v):
        assert model.num_elements == 8
        return 9 + (v * target.conj()).real.sum()

    design = irsjax.design_phases(KEY, MODELS["scenario"](), near, group="row")
    assert float(design.objective_value) == pytest.approx(
        9 + abs(target.reshape(2, 4).sum(1)).sum(), 1e-3
    )


@pytest.mark.slow
def test_the_commands_keep_the_groups(cli, tmp_path, float64):
    path = tmp_path / "d.json"
    made = result_of(cli, "design", SMALL, "--group=column", "--per_slot", f"--out={path}")
    assert (made["group"], made["format_version"]) == ("column", 3)
    assert made["optimality_gap"] < 1e-3
    assert made["comparison"]["per_slot"]["share_kept"] <= 1
    top, bottom = cli("export", f"--design={path}")[1].split()
    assert top == bottom and top.count(",") == 2
    scored = result_of(cli, "evaluate", f"--design={path}")
    assert scored["objective_upper_bound"] == pytest.approx(made["objective_upper_bound"], 1e-3)
    assert_refused(cli("evaluate", f"--design={path}", "--group=row"), "differs within a group")
    scenario = irsjax.load_design(path).scenario
    vary = {"noise_dbm": [float(scenario.noise_dbm)]}
    table = irsjax.sweep(KEY, scenario, vary, schemes=["proposed", "random"], group="column")
    assert np.ravel(table["objective_value"])[0] == pytest.approx(made["objective_value"], 1e-3)
    assert np.all(table["optimality_gap"] >= 0) and table.settings["group"] == "column"


def test_groups_that_cannot_be_are_refused(cli, tmp_path):
    assert_refused(cli("design", SMALL, "--group=diagonal"), "column, row or a tile")
    assert_refused(cli("design", SMALL, "--irs_shape=2x4", "--group=2x3"), "does not tile a 2x4")
    write_site(tmp_path / "s.npz")
    outcome = cli("design", f"--channels={tmp_path / 's.npz'}", *LEVELS, "--group=column")
    assert_refused(outcome, "--irs_shape")
