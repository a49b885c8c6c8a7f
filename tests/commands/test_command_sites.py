"""Sites, many users and bare patterns, from the flags to the saved files."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from command_helpers import FIXTURES, LEVELS, SMALL, assert_refused, result_of, write_site

import irsjax

STREET = f"--site={FIXTURES / 'street.toml'}"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch, float64):
    monkeypatch.chdir(tmp_path)


def test_a_sites_result_holds_every_user_and_comes_back(cli):
    made = result_of(cli, "design", STREET, "--noise_dbm=-90", "--out=d.json")
    site = irsjax.load_site(FIXTURES / "street.toml").replace(noise_dbm=-90)
    saved = irsjax.load_design("d.json")
    assert (made["format_version"], made["scenario"], saved.scenario) == (3, None, site)
    assert (made["surfaces"], made["combine"], made["serve"]) == (
        [[3, 4], [2, 2]],
        "fair",
        "in_turn",
    )
    report = irsjax.evaluate(irsjax.channel_model(site), saved.v)
    assert [user["ergodic_rate"] for user in made["users"]] == pytest.approx(report.ergodic_rate)
    assert made["ergodic_rate"] == pytest.approx(report.ergodic_rate @ np.array([0.25, 0.75]))
    first, second = (user["objective_value"] for user in made["users"])
    assert made["objective_value"] == pytest.approx(first**0.25 * second**0.75)
    assert made["objective_value"] <= made["objective_upper_bound"]
    assert made == irsjax.run_design(site).result

    again = result_of(cli, "evaluate", "--design=d.json")
    assert again["objective_value"] == pytest.approx(made["objective_value"])
    words = " ".join(cli("evaluate", "--design=d.json")[1].split())
    assert "2 users served in turn" in words and "No signal" not in words
    second_surface = cli("export", "--design=d.json", "--surface=1")[1]
    np.testing.assert_array_equal(
        np.loadtxt(io.StringIO(second_surface), delimiter=","),
        saved.phases_rad[0, 12:].reshape(2, 2),
    )
    assert_refused(cli("export", "--design=d.json", "--surface=2"), "surface", "0 to 1")

    model = irsjax.channel_model(site)
    irsjax.save_design("p.json", irsjax.design_phases(jax.random.key(0), model), site)
    assert irsjax.load_design("p.json").result["goodput"] == pytest.approx(made["goodput"])


@pytest.mark.slow
def test_a_sweep_of_a_site_reports_what_design_gives(cli):
    axis = "surfaces[0].facing_deg[0]"
    code, out, err = cli("sweep", STREET, f"--vary={axis}=-100,80", "--noprogress", "--out=s.npz")
    assert code == 0 and "at 1 of 2 points" in err and "behind" in err, out
    table, made = irsjax.load_sweep("s.npz"), result_of(cli, "design", STREET)
    for column in ("objective_value", "ergodic_rate", "optimality_gap"):
        assert table[column][0, 0] == pytest.approx(made[column], rel=1e-4, abs=1e-5)
    assert table["objective_value"][1, 0] < table["objective_value"][0, 0]
    assert table.settings["format_version"] == 3


@pytest.mark.slow
def test_users_served_together_have_a_sum_rate_and_no_rules(cli):
    draws = np.random.default_rng(0).normal(size=(20, 2, 5, 2, 2)) @ [1, 1j]
    np.savez("u.npz", cascaded=draws[:, :, 1:], direct=draws[:, :, 0])
    args = ("--channels=u.npz", "--power_dbm=0", "--noise_dbm=0", "--serve=together", "--holdout=0")
    made = result_of(cli, "design", *args, "--weights=1,2", "--per_slot", "--out=d.json")
    assert made["sum_rate"] == pytest.approx(
        made["users"][0]["ergodic_rate"] + 2 * made["users"][1]["ergodic_rate"]
    )
    rates = {name: row["sum_rate"] for name, row in made["comparison"].items()}
    assert rates["no_irs"] < rates["design"] < rates["per_slot"]
    assert made["goodput"] is made["optimality_gap"] is None
    code, out, _ = cli("evaluate", "--design=d.json", "--per_slot")
    assert code == 0 and f"keep {rates['design'] / rates['per_slot']:.1%}" in " ".join(out.split())
    assert_refused(cli("design", *args, "--objective=gp2"), "together")
    assert_refused(cli("design", *args, "--calibrate"), "together")


@pytest.mark.parametrize("export", ["--out=p.csv", "--out=p.csv --values=degrees", "--out=p.mat"])
def test_an_exported_pattern_scores_as_its_design(cli, export):
    design = f"--design={FIXTURES}/design_v1_ideal.json"
    out, *values = export.split()
    assert cli("export", design, out, *values)[0] == 0
    scored = result_of(
        cli, "evaluate", out.replace("out", "pattern"), *values, SMALL, "--out=e.json"
    )
    assert scored["goodput"] == pytest.approx(result_of(cli, "evaluate", design)["goodput"])
    assert irsjax.load_design("e.json").phases_rad.shape == (2, 3)


def test_a_hex_export_warns_of_another_pitch(cli):
    board = irsjax.load_site(FIXTURES / "street.toml")
    board = board.replace(surfaces=board.surfaces[:1]).replace(irs_shape=(16, 16))
    true_pitch = board.replace(surfaces=[board.surfaces[0].replace(spacing_m=(0.013, 0.02))])
    zeros = np.zeros((16, 16), int).tolist()
    table = {"format_version": 2, "objective": "er", "hardware": {"phase_bits": 1}}
    table |= {"phases_rad": zeros, "state_indices": zeros}
    sources = {
        "42.8 mm": {"site": board.to_dict()},
        "rows 42.8": {"site": board.to_dict() | {"frequency_hz": "3.5 GHz"}},
        "27.1 mm": {"scenario": irsjax.preset(irs_shape=(16, 16)).to_dict()},
        "": {"site": true_pitch.to_dict()},
    }
    for words, source in sources.items():
        Path("d.json").write_text(json.dumps(table | source))
        code, out, err = cli("export", "--design=d.json", "--format=hex")
        assert (code, out, bool(err)) == (0, f"!0x{'0' * 64}\n", bool(words)) and words in err


def test_a_sweep_warns_of_a_design_that_falls_short(cli):
    poor = (SMALL, "--user_xy_m=300,-19", "--literal", "--iterations=1", "--tau=1e9")
    code, out, err = cli("sweep", *poor, "--vary=power_dbm[1]=50", "--schemes=proposed,no_irs")
    gap = pandas.read_csv(io.StringIO(out))["optimality_gap"]
    assert code == 0 and gap[0] > 0.05 and np.isnan(gap[1])
    assert "1 of 1 proposed designs fall short" in err and "certified" in err


REFUSALS = {
    f"design {STREET} --user_xy_m=1,2": "no effect on a site",
    f"design {STREET} --preset=paper": "leave out --preset",
    f"design {STREET} --frequency_hz=28": "28 GHz",
    f"design {STREET} --weights=1,2,3": "2 numbers",
    f"design {STREET} --channels=site.npz {' '.join(LEVELS)}": "no effect on channel samples",
    "design --scattering=isotropic": "without a site",
    f"sweep {STREET} --vary=surfaces[2].facing_deg[0]=0": "does not have",
    f"sweep {STREET} --vary=irs_x_m=0": "does not have",
    f"sweep {STREET} --vary=users[0].position_m=60,5,1;0,0,10": "at users[0].position_m",
    "sweep --vary=frequency_hz=1GHz": "does not have",
    "evaluate --pattern=a.csv --design=b.json": "--pattern",
}


@pytest.mark.parametrize("args", REFUSALS, ids=lambda args: args.split()[-1])
def test_bad_input(cli, args):
    write_site("site.npz")
    assert_refused(cli(*args.split()), REFUSALS[args])
