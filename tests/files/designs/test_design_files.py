"""Saved designs. The fixtures were written by each format, and must keep loading as they are."""

import copy
import json
import math

import jax
import numpy as np
import pytest
from command_helpers import FIXTURES, LEVELS, result_of, snr_by_hand, write_site
from conditions_oracle import er_db, levels
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import irsjax

TABLES = {
    name: json.loads((FIXTURES / f"design_v1_{name}.json").read_text())
    for name in ("ideal", "hardware", "samples")
}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("design_v*.json")), ids=lambda x: x.stem)
def test_every_fixture_opens_whole(path):
    saved, stored = irsjax.load_design(path), json.loads(path.read_text())
    assert f"_v{stored['format_version']}_" in path.name
    assert saved.result == stored
    np.testing.assert_array_equal(saved.phases_rad, stored.get("codebook") or stored["phases_rad"])
    if stored.get("site"):
        assert saved.scenario.to_dict() == stored["site"]


def test_the_site_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v2_site.json")
    assert saved.scenario == irsjax.load_site(FIXTURES / "street.toml")


def test_the_conditions_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v3_conditions.json")
    assert (saved.tail_share, saved.result["combine"]) == (0.1, "tail")
    assert saved.scenario.area.points is None and saved.scenario.uncertain
    expected, error = levels(er_db(saved.result["site"], saved.v, 1000), 0.1)
    assert abs(saved.result["coverage"]["tail_db"] - expected[1]) < 3.3 * error[1]


def test_the_codebook_fixture(cli):
    path = FIXTURES / "design_v3_codebook.json"
    saved = irsjax.load_design(path)
    assert (saved.group, saved.hardware) == ("column", irsjax.Hardware(phase_bits=1))
    assert saved.state_indices.tolist() == [[[1, 1, 1, 1]] * 2, [[0, 1, 1, 0]] * 2]
    np.testing.assert_allclose(saved.v.v, 1 - 2 * saved.state_indices.reshape(2, 8), atol=1e-12)
    assert [user["entry"] for user in saved.result["users"]] == [0, 0, 1]
    assert cli("export", f"--design={path}", "--entry=1", "--values=states")[1] == "0,1,1,0\n" * 2


def test_the_band_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v3_band.json")
    site = saved.scenario
    assert (site.bandwidth_hz, site.subbands, site.users[0].name) == (4e8, 2, "desk")
    assert site.radio.noise_dbm == pytest.approx(-174 + 10 * math.log10(4e8) + 7)
    assert saved.result["throughput_mbps"] == pytest.approx(400 * saved.result["ergodic_rate"])


def test_the_placement_fixture():
    path = FIXTURES / "design_v3_placement.json"
    saved = irsjax.load_design(path)
    (chosen,), site = saved.result["placement"]["mounts"], saved.scenario
    assert chosen["name"] == site.mounts[0].name == "facade"
    assert site.surfaces[0].position_m.tolist() == chosen["position_m"] == [60, 12, 5]
    assert irsjax.load_site(path) == site


def test_the_ideal_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v1_ideal.json")
    assert (saved.objective, saved.seed, saved.hardware, saved.calibration) == (
        "gp2",
        7,
        None,
        None,
    )
    assert (saved.solver.iterations, saved.solver.averaging_decay) == (300, 0.55)
    assert saved.scenario.rician_bs_irs.tolist() == [math.inf, 3]
    assert saved.v[3] == pytest.approx(np.exp(-0.314635463359614j))
    assert saved.result["objective_value"] == 0.15141269407802566


def test_the_hardware_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v1_hardware.json")
    states = np.array([1, 10**-0.25, 0.9]) * np.exp(1j * np.radians([0, 92, 200]))
    indices = [[0, 0, 0], [2, 2, 2]]
    assert saved.state_indices.tolist() == indices
    np.testing.assert_allclose(saved.hardware.states, states)
    np.testing.assert_allclose(saved.v, states[np.ravel(indices)].conj(), atol=1e-12)
    assert saved.calibration.nominal_outage == 0.04848126252476148
    assert saved.solver == irsjax.Certified(tolerance=1e-5, rounds=16, restarts=12)


def test_the_samples_fixture():
    saved = irsjax.load_design(FIXTURES / "design_v1_samples.json")
    assert (saved.scenario, saved.hardware) == (None, irsjax.Hardware(phase_bits=1))
    assert "".join(map(str, saved.state_indices[0])) == "1100100011111111"
    assert saved.result["channels"]["source"] == {"channels": "site.npz"}
    assert saved.result["scenario"]["noise_dbm"] == -30


@pytest.mark.slow
def test_a_design_saved_from_python_works_with_the_commands(cli, tmp_path):
    scenario = irsjax.load_design(FIXTURES / "design_v1_hardware.json").scenario
    hardware = irsjax.Hardware(phase_bits=2, amplitude=irsjax.PhaseDependentAmplitude())
    model, path = irsjax.channel_model(scenario), tmp_path / "d.json"
    solver = irsjax.SSCA(step_decay=lambda t: 1 / t)
    design = irsjax.design_phases(jax.random.key(0), model, "gp2", solver, hardware=hardware)
    for other in (scenario.replace(power_dbm=[30.01, 27.5]), irsjax.preset()):
        with pytest.raises(ValueError, match="scenario must be the one"):
            irsjax.save_design(path, design, other)
    irsjax.save_design(path, design, scenario)

    saved = irsjax.load_design(path)
    np.testing.assert_allclose(saved.v, design.v, atol=1e-6)
    assert (saved.scenario, saved.hardware, saved.solver) == (scenario, hardware, None)
    assert saved.objective == "gp2"
    result = result_of(cli, "evaluate", f"--design={path}")
    assert result["objective_value"] == pytest.approx(float(design.objective_value), rel=1e-4)
    rows = cli("export", f"--design={path}", "--values=states")[1].split()
    assert rows == [",".join(map(str, row)) for row in design.state_indices.tolist()]


@pytest.mark.slow
def test_a_design_from_samples_saved_from_python(cli, tmp_path, float64):
    arrays, path = write_site(tmp_path / "site.npz"), tmp_path / "d.json"
    site = irsjax.design_from_samples(jax.random.key(0), arrays, power_dbm=30, noise_dbm=-80)
    args = ("evaluate", f"--design={path}", f"--channels={tmp_path / 'site.npz'}")
    expected = snr_by_hand(arrays, site.design.phases_rad).mean()
    irsjax.save_design(path, site)
    assert irsjax.load_design(path).solver == site.design.solver
    _, out, err = cli(*args, "--holdout=0.2")
    assert "optimistic" in err and "held" not in out
    assert result_of(cli, *args)["objective_value"] == pytest.approx(expected)
    irsjax.save_design(path, site.design, site.training)
    assert "--power_dbm" in cli(*args)[2]
    assert result_of(cli, *args, *LEVELS)["objective_value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": 5, "phases_rad": "anything"}, "newer .* upgrade irsjax"),
        ({"format_version": "1"}, "format_version"),
        ({"phases_rad": None}, "lacks phases_rad"),
        ({"phases_rad": [[0, 0, 0]]}, "irs_shape is 2x3"),
        ({"phases_rad": [[0, 0, 0], [0, 0]]}, "equal length"),
        ({"phases_rad": [[0, 90, 180]] * 2}, "from 0 to 6.2832"),
        ({"phases_rad": [[0, 0, math.nan]] * 2}, "phases_rad must hold"),
        ({"phases_rad": [[1, 1, 1]] * 2}, "do not agree"),
        ({"amplitudes": None}, "do not agree"),
        ({"state_indices": [[0, 0, 3]] * 2}, "from 0 to 2"),
        ({"state_indices": [[0, 0, 0.5]] * 2}, "whole numbers"),
        ({"hardware": None}, "together"),
        ({"objective": "gp3"}, "unknown objective"),
        ({"solver": {"name": "ssca", "rounds": 3}}, "key of solver"),
        ({"scenario": {"noise_dbm": -90}}, "lacks the field"),
        ({"calibration": {"nominal_outage": 1}}, "nominal_outage"),
        ({"objective_value": math.inf}, "objective_value"),
    ],
)
def test_damaged_designs_are_refused(tmp_path, changes, words):
    (tmp_path / "d.json").write_text(json.dumps(TABLES["hardware"] | changes))
    with pytest.raises(ValueError, match=rf"d\.json: .*{words}"):
        irsjax.load_design(tmp_path / "d.json")


def test_notes_are_allowed_but_a_misspelt_key_is_not(tmp_path):
    text, path = json.dumps(TABLES["hardware"] | {"note": "roof"}), tmp_path / "d.json"
    path.write_text(text)
    assert irsjax.load_design(path).result["note"] == "roof"
    path.write_text(text.replace('"calibration"', '"calibraton"'))
    with pytest.raises(ValueError, match="did you mean 'calibration'"):
        irsjax.load_design(path)
    with pytest.raises(ValueError, match="not a saved design"):
        irsjax.load_design(FIXTURES / "scenario.json")


_ODD = [None, True, -1, 0, 0.5, 10**400, math.nan, "", "x", "custom", [], [[]], ["x"], {}, {"x": 1}]


@settings(
    derandomize=True,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.sampled_from(list(TABLES)), st.sampled_from(_ODD), st.data())
def test_any_damage_is_harmless_or_refused_in_one_line(cli, tmp_path, name, odd, data):
    table = node = copy.deepcopy(TABLES[name])
    key = data.draw(st.sampled_from(list(node)))
    if isinstance(node[key], dict) and data.draw(st.booleans()):
        node = node[key]
        key = data.draw(st.sampled_from(list(node)))
    node[key] = odd
    (tmp_path / "d.json").write_text(json.dumps(table))
    code, out, err = cli("export", f"--design={tmp_path / 'd.json'}", "--values=phases")
    assert (code, err) == (0, "") or (code, out, err.count("\n")) == (2, "", 1)
