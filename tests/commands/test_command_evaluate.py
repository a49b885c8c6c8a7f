"""`irsjax evaluate`."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from command_helpers import (
    FIXTURES,
    LEVELS,
    assert_refused,
    result_of,
    snr_by_hand,
    strict,
    write_site,
)

import irsjax
from irsjax.evaluation import holdout
from irsjax.studies.settings import strict_json

IDEAL, HARDWARE = (f"--design={FIXTURES}/design_v1_{name}.json" for name in ("ideal", "hardware"))


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_phases(scenario, phases_rad):
    table = {"format_version": 1, "objective": "er", "scenario": scenario.to_dict()}
    table["phases_rad"] = np.reshape(phases_rad, scenario.irs_shape)
    Path("d.json").write_text(json.dumps(strict_json(table)))
    return "--design=d.json"


def test_chirp_phases_give_the_reference_figures(cli):
    design = write_phases(irsjax.preset(), 0.1 * np.arange(64) ** 2 % (2 * np.pi))
    result = result_of(cli, "evaluate", design)
    assert result["objective_value"] == pytest.approx(11.3055, rel=1e-4)
    assert result["goodput"] == pytest.approx(
        {"gp1": 0.890684, "gp2": 3.03179, "exact": 3.17336}, rel=1e-3
    )
    assert result["optimality_gap"] == pytest.approx(1 - 11.3055 / 50.2906, abs=1e-3)


def test_saved_figures_come_back(cli):
    saved = irsjax.load_design(FIXTURES / "design_v1_ideal.json").result
    result = result_of(cli, "evaluate", IDEAL)
    for key in ("objective_value", "goodput", "objective_upper_bound"):
        assert result[key] == pytest.approx(saved[key], rel=1e-4)
    for key in ("scenario", "solver", "seed", "phases_rad"):
        assert result[key] == saved[key]
    lossy = result_of(cli, "evaluate", HARDWARE)
    saved = irsjax.load_design(FIXTURES / "design_v1_hardware.json").result
    assert lossy["goodput"] == pytest.approx(saved["quadrature"]["goodput"], rel=1e-4)
    assert lossy["hardware_loss_db"] == saved["hardware_loss_db"]


def test_flags_override_the_file_which_overrides_the_design(cli):
    Path("s.toml").write_text("noise_dbm = -90\nblockage_db = 3")
    args = ("--scenario=s.toml", "--noise_dbm=-95", "--out=e.json")
    result = result_of(cli, "evaluate", IDEAL, *args)
    scenario = irsjax.load_scenario(FIXTURES / "scenario.toml")
    assert irsjax.load_design("e.json").scenario == scenario.replace(noise_dbm=-95, blockage_db=3)
    assert result_of(cli, "evaluate", "--design=e.json") == result


def test_simulated_figures_stand_at_the_top_level(cli):
    result = result_of(cli, "evaluate", IDEAL, "--channel=gaussian")
    assert result["sampling"]["samples"] == 10_000
    rate, error = result["ergodic_rate"], result["standard_error"]["ergodic_rate"]
    assert 0 < abs(rate - result["quadrature"]["ergodic_rate"]) < 4 * error
    assert result["confidence_interval"]["high"]["ergodic_rate"] == pytest.approx(
        rate + 1.959964 * error
    )
    assert result_of(cli, "evaluate", IDEAL, "--samples=10000") == result
    assert result_of(cli, "evaluate", IDEAL, "--samples=10000", "--seed=1")["ergodic_rate"] != rate
    assert "95% interval" in cli("evaluate", IDEAL, "--samples=100")[1]


@pytest.mark.slow
def test_a_calibration_meets_the_target_and_is_kept_only_while_it_holds(cli):
    scenario = irsjax.load_scenario(FIXTURES / "scenario.toml")
    scenario = scenario.replace(user_xy_m=(300, -19), rician_irs_user=1)
    result_of(cli, "evaluate", IDEAL, "--user_xy_m=300,-19", "--rician_irs_user=1", "--out=d.json")
    assert irsjax.load_design("d.json").scenario == scenario
    code, out, err = cli("evaluate", "--design=d.json", "--channel=physical", "--json")
    assert (code, err.count("\n")) == (0, 1)
    assert "design phases for this model" in err
    assert strict(out)["sampling"]["missed_rules"] == []
    assert strict(out)["success_probability"]["exact"] == pytest.approx(0.95, abs=0.007)

    result = result_of(cli, "evaluate", "--design=d.json", "--calibrate", "--out=d.json")
    assert result["success_probability"]["exact"] == pytest.approx(0.95, abs=0.009)
    assert result["goodput"]["exact"] > result["goodput"]["gp2"]
    assert result_of(cli, "evaluate", "--design=d.json", "--channel=physical") == result
    code, out, err = cli("evaluate", "--design=d.json", "--noise_dbm=-95", "--json")
    assert strict(out)["calibration"] is None
    assert "calibration is for other settings" in err


@pytest.mark.slow
def test_other_samples_are_scored_as_by_hand(cli):
    arrays = write_site("other.npz", seed=1)
    result = result_of(cli, "evaluate", IDEAL, "--channels=other.npz", *LEVELS, "--out=e.json")
    snr = snr_by_hand(arrays, result["phases_rad"])
    assert result["ergodic_rate"] == pytest.approx(np.log2(1 + snr).mean())
    assert result["scenario"]["delta_direct"] == 0
    assert result["optimality_gap"] is None
    fitted = result_of(cli, "evaluate", "--design=e.json", "--fit")
    assert fitted["sampling"] is None
    assert fitted["objective_value"] == pytest.approx(snr.mean(), rel=0.1)


def test_a_design_from_samples_finds_its_own_again(cli):
    os.mkdir("run")
    write_site("site.npz")
    noisy = ("--delta_cascaded=0.3", "--calibrate", "--seed=3")
    made = result_of(cli, "design", "--channels=site.npz", *LEVELS, *noisy, "--out=run/d.json")
    shutil.move("site.npz", "run")
    again = result_of(cli, "evaluate", "--design=run/d.json")
    assert again["goodput"] == pytest.approx(made["goodput"])
    assert again["calibration"] == made["calibration"]
    assert_refused(cli("evaluate", "--design=run/d.json", "--out=run/site.npz"), "overwrite")
    assert_refused(cli("evaluate", "--design=run/d.json", "--preset=paper"), "--irs_shape")

    write_site("run/site.npz", seed=1)
    code, out, err = cli("evaluate", "--design=run/d.json", "--json")
    assert (code, strict(out)["calibration"]) == (0, None)
    assert "have changed" in err
    os.unlink("run/site.npz")
    assert_refused(cli("evaluate", "--design=run/d.json"), "site.npz", "give --channels")


@pytest.mark.slow
def test_samples_that_the_design_saw_are_never_called_held_out(cli):
    write_site("site.npz")
    write_site("other.npz", seed=1)
    made = result_of(cli, "design", "--channels=site.npz", *LEVELS, "--seed=3", "--out=d.json")
    result_of(cli, "evaluate", "--design=d.json", "--channels=other.npz", "--out=other.json")
    for design in ("--design=d.json", "--design=other.json"):
        code, out, err = cli("evaluate", design, "--channels=site.npz", "--json")
        assert (code, err, strict(out)["channels"]) == (0, "", made["channels"])
        assert strict(out)["goodput"] == pytest.approx(made["goodput"])
    assert "on 12 held-out samples" in " ".join(cli("evaluate", "--design=d.json")[1].split())
    assert "48 of the 60 scored" in cli("evaluate", "--design=d.json", "--holdout=0")[2]
    for args in (("--design=d.json", "--holdout=0.8", "--out=e.json"), ("--design=e.json",)):
        code, out, err = cli("evaluate", *args)
        assert code == 0 and "36 of the 48 scored" in err and "held" not in out
    assert irsjax.load_design("e.json").result["channels"]["seen_samples"] == 36


def test_overfitted_nulls_are_looked_for_on_held_out_samples(cli, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        holdout, "warn_of_overfit", lambda a, b, v: sizes.append((a.num_samples, b.num_samples))
    )
    write_site("site.npz")
    result_of(cli, "design", "--channels=site.npz", *LEVELS, "--out=d.json")
    result_of(cli, "evaluate", "--design=d.json")
    result_of(cli, "evaluate", "--design=d.json", "--holdout=0")
    assert sizes == [(48, 12)] * 2


def test_one_sample_has_no_standard_error(cli):
    write_site("one.npz", samples=1)
    code, out, err = cli("evaluate", IDEAL, "--channels=one.npz", *LEVELS, "--out=e.json")
    assert (code, err) == (0, "")
    assert "on 1 sample" in " ".join(out.split())
    assert not any(word in out for word in ("±", "interval", "nan"))
    result = irsjax.load_design("e.json").result
    assert (result["standard_error"], result["confidence_interval"]) == (None, None)


SITE = "--channels=site.npz --power_dbm=30 --noise_dbm=-80"
REFUSALS = {
    "--design=absent.json": "absent.json",
    "--irs_shape=4x4": "does not fit the design's 2x3 surface",
    "--irs_shape=3x2": "does not fit",
    "--delta_direct=2": "delta_direct",
    "--samples=1": "samples",
    "--samples=10000000000": "1,000,000,000",
    "--channel=phyiscal": "did you mean 'physical'",
    "--seed=1": "--seed has no effect",
    "--holdout=0.2": "--holdout has no effect",
    "--phase_bits=1": "are for --pattern",
    "--out=absent/e.json": "does not exist",
    f"{SITE} --channel=physical": "--channel has no effect",
    f"{SITE} --samples=100": "--samples has no effect",
    f"{SITE} --fit --channel=physical": "needs a scenario",
    f"{SITE} --out=site.npz": "would overwrite",
    f"{SITE} --cascaded=cascaded[:,0:4,:]": "the samples have 4 elements, but the design has 6",
}


@pytest.mark.parametrize("args", REFUSALS)
def test_bad_input(cli, args):
    write_site("site.npz")
    assert_refused(cli("evaluate", IDEAL, *args.split()), REFUSALS[args])


def test_a_design_is_required(cli):
    assert_refused(cli("evaluate"), "--design")
    assert_refused(cli("export"), "--design")
