"""`irsjax design`."""

import cmath
import json
import math
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from command_helpers import (
    FIXTURES,
    LEVELS,
    SMALL,
    assert_refused,
    result_of,
    snr_by_hand,
    write_site,
)

import irsjax
from irsjax.commands.summary import summary
from irsjax.plots.design import array_gain_db
from irsjax.solvers.design import solve
from irsjax.studies.result import Result
from irsjax.studies.run import design as command


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_design_matches_reference_values(cli):
    code, out, err = cli("design", "--json", "--out=design.json")
    assert (code, err) == (0, "")
    assert Path("design.json").read_text() == out
    result = irsjax.load_design("design.json").result
    assert result["objective_value"] == pytest.approx(50.2906, rel=1e-3)
    assert result["comparison"]["aligned"] == pytest.approx(
        {"objective_value": 28.9937, "ergodic_rate": 4.89607}, rel=1e-4
    )
    gap = 1 - result["objective_value"] / result["objective_upper_bound"]
    assert result["optimality_gap"] == pytest.approx(gap, abs=1e-9)
    assert result["success_probability"]["exact"] == pytest.approx(0.95)
    # 16 antennas at 30 dBm, 300 m away with exponent 3.7, over -104 dBm of noise.
    direct_db = 10 * math.log10(16) + 30 - 30 - 37 * math.log10(300) + 104
    assert result["link_budget"]["direct_db"] == pytest.approx(direct_db)


def test_the_summary_says_whether_the_irs_matters(cli):
    near, far = cli("design")[1], cli("design", "--preset=paper")[1]
    for words in (
        "reflected",
        "adds 6.11 dB",
        "17.01 dB",
        "14.62 dB",
        "target 95%",
        "0.01 dB better",
    ):
        assert words in near
    assert "hardly matters" in far
    assert "hardly matters" not in near
    # The rate is tiny here, but nearly all of it is the surface's.
    assert "hardly" not in summary(
        Result.from_dict(irsjax.load_design(FIXTURES / "design_v3_band.json").result)
    )


@pytest.mark.slow
def test_a_saved_design_holds_enough_to_run_it_again(cli):
    options = ("--iterations=20", "--tau=0.5", "--literal", "--step_decay=0.7", "--sampler=matrix")
    options += ("--nocertify",)
    result = result_of(cli, "design", SMALL, "--seed=5", "--precision=32", "--out=d.json", *options)
    saved = irsjax.load_design("d.json")
    assert saved.solver == irsjax.SSCA(20, tau=0.5, literal=True, step_decay=0.7, sampler="matrix")
    assert result["precision"] == 32
    model = irsjax.channel_model(saved.scenario)
    again = irsjax.design_phases(
        jax.random.key(saved.seed), model, saved.objective, saved.solver, certify=False
    )
    np.testing.assert_allclose(again.v, saved.v, atol=1e-6)


@pytest.mark.slow
def test_lossy_states_and_their_loss(cli):
    args = ("design", SMALL, "--reflection_rad=2.5,0.9", "--states=1,-5dB@92deg,-0.5i")
    result = result_of(cli, *args)
    states = np.array([1, cmath.rect(10 ** (-5 / 20), math.radians(92)), -0.5j])
    np.testing.assert_allclose(np.array(result["hardware"]["states"]) @ [1, 1j], states)
    shown = np.array(result["amplitudes"]) * np.exp(1j * np.array(result["phases_rad"]))
    np.testing.assert_allclose(shown, states[np.array(result["state_indices"])], atol=1e-12)
    loss = 10 * math.log10(result["ideal_objective_value"] / result["objective_value"])
    assert result["hardware_loss_db"] == pytest.approx(loss)
    assert result["bound_kind"] == "hardware" and 0 <= result["optimality_gap"] < 0.05
    text = " ".join(cli(*args)[1].split())
    assert f"ideal elements is {loss:.2f} dB" in text
    assert "no pattern of this hardware is more than" in text


@pytest.mark.slow
def test_phase_dependent_amplitude_reloads_whole(cli):
    result_of(cli, "design", SMALL, "--amplitude_minimum=0.4", "--nocertify", "--out=d.json")
    saved = irsjax.load_design("d.json")
    curve = 0.6 * ((np.sin(saved.phases_rad - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.4
    np.testing.assert_allclose(np.abs(saved.v), curve.ravel())


@pytest.mark.slow
def test_samples_are_split_and_scored_as_in_python(cli, float64):
    arrays = write_site("site.npz")
    noisy = ("--delta_cascaded=0.3", "--calibrate", "--seed=3")
    result = result_of(cli, "design", "--channels=site.npz", *LEVELS, *noisy)
    site = irsjax.design_from_samples(
        jax.random.key(3), arrays, power_dbm=30, noise_dbm=-80, delta_cascaded=0.3, calibrate=True
    )
    assert result["sampling"]["samples"] == result["channels"]["held_out_samples"] == 12
    assert result["goodput"]["exact"] == pytest.approx(float(site.report.goodput["exact"]))
    assert result["calibration"]["nominal_outage"] == pytest.approx(
        float(site.calibration.nominal_outage)
    )


@pytest.mark.slow
def test_a_fitted_model_of_rank_one_is_certified(cli):
    arrays = write_site("site.npz")
    args = ("--channels=site.npz", *LEVELS, "--rank=1", "--solver=certified", "--irs_shape=2x3")
    result = result_of(cli, "design", *args)
    assert result["optimality_gap"] < 2e-3
    assert np.shape(result["phases_rad"]) == (2, 3)
    snr = snr_by_hand(arrays, result["phases_rad"])
    assert result["quadrature"]["objective_value"] == pytest.approx(snr.mean(), rel=0.05)
    held = irsjax.ChannelData(**arrays).split(0.2, 0)[1]
    assert result["objective_value"] == pytest.approx(
        snr_by_hand(vars(held), result["phases_rad"]).mean()
    )


@pytest.mark.parametrize(
    "specs",
    [
        {
            "cascaded": "H_total.mat:H_total[0:16,:,0,0:50]:element,antenna,sample",
            "direct": "H_total.mat:H_total[16,:,0,0:50]:antenna,sample",
        },
        {
            "bs_irs": "H_BI_ALL.mat:H_BI_ALL[:,:,0:50]:element,antenna,sample",
            "irs_user": "H_IU_ALL.mat:conj(H_IU_ALL[:,0,0:50]):element,sample",
            "direct": "H_BU_ALL.mat:conj(H_BU_ALL[:,0,0:50]):antenna,sample",
        },
    ],
)
@pytest.mark.slow
def test_the_public_data_by_flags_alone(cli, specs):
    if not (folder := os.environ.get("IRSJAX_TEST_DATA")):
        pytest.skip("IRSJAX_TEST_DATA does not name the public data's folder")
    source = [f"--{name}={folder}/{spec}" for name, spec in specs.items()]
    result = result_of(cli, "design", *source, *LEVELS, "--holdout=0")
    assert result["ergodic_rate"] == pytest.approx(5.6653, abs=1e-3)
    assert result["objective_value"] == pytest.approx(50.3978, rel=1e-3)
    assert result["comparison"]["no_irs"]["ergodic_rate"] == pytest.approx(4.34542, abs=1e-5)


def test_plot_is_written(cli):
    assert cli("design", SMALL, "--plot=design.svg")[::2] == (0, "")
    text = Path("design.svg").read_text()
    assert all(words in text for words in ("Convergence", "user:", "interferer 1:"))


def test_the_plotted_gains_are_those_of_the_model(float64):
    saved = irsjax.load_design(FIXTURES / "design_v1_hardware.json")
    model = irsjax.channel_model(saved.scenario)
    gains = [
        20 * np.log10(abs(np.ravel(link.los) @ saved.v.conj()) / 6)
        for link in (model.serving, model.interferers)
    ]
    legends = [axes.get_legend() for axes in irsjax.plot_design(saved).axes[2:4]]
    assert [text.get_text() for legend in legends for text in legend.get_texts()] == [
        f"user: {gains[0]:.1f} dB",
        f"serving BS: {gains[0]:.1f} dB",
        f"interferer 1: {gains[1]:.1f} dB",
    ]
    assert array_gain_db(np.ones((2, 3000)), 0.5, 0, 0).item() == pytest.approx(0, abs=1e-9)


SITE = "--channels=site.npz --power_dbm=30 --noise_dbm=-80"
REFUSALS = {
    "--noise_dbm=nan": "noise_dbm must be in",
    "--user_xy_m=nan,0": "user_xy_m",
    "--noise_dbm=loud": "noise_dbm",
    "--noise_dbm=": "noise_dbm",
    "--success_probability=1": "success_probability must be in (0, 1)",
    "--success_probability=0": "success_probability must be in (0, 1)",
    "--delta_direct=1.1": "delta_direct must be in [0, 1]",
    "--delta_cascaded=-0.1": "delta_cascaded must be in [0, 1]",
    "--delta_units=absolute": "absolute delta_cascaded",
    "--rician_bs_irs=-1": "rician_bs_irs must be in [0, inf]",
    "--user_xy_m=0,0": "on top of a BS",
    "--user_xy_m=300,-20": "on top of irs_xy_m",
    "--power_dbm=30,27": "power_dbm must be one number for each BS",
    "--bs_xy_m=0,0,600": "bs_xy_m",
    "--bs_xy_m=0,0;1,1": "arrival_rad",
    "--irs_shape=1024x1024": "262,144",
    "--bs_shape=65x64": "4,096",
    "--bs_xy_m=" + ";".join(["5,5"] * 258): "the limit is 256",
    "--irs_shape=0x4": "irs_shape",
    "--irs_shape=64": "ROWSxCOLUMNS",
    "--preset=papre": "did you mean 'paper'",
    "--scenario=absent.toml": "absent.toml",
    "--objective=gp3": "allowed: er",
    "--solver=sca": "did you mean 'ssca'",
    "--seed=-1": "seed",
    "--iterations=0": "iterations",
    "--tau=nan": "tau",
    "--solver=certified --iterations=5": "--iterations has no effect",
    "--solver=optax --literal": "--literal has no effect",
    "--rounds=3": "--rounds has no effect",
    "--phase_bits=0": "phase_bits",
    "--states=1,0.5@92": "unit",
    "--states=1,nan": "states",
    "--states=1,3dB@0deg": "at most 1",
    "--states=1,-1 --phase_bits=1": "cannot go with",
    "--amplitude_minimum=2": "amplitude minimum",
    "--holdout=0.5": "--holdout has no effect",
    "--fit": "--fit has no effect",
    "--calibration_samples=100": "without --calibrate",
    "--calibrate --calibration_samples=5": "calibration_samples",
    "--calibrate --delta_direct=0 --delta_cascaded=0": "perfect CSI",
    "--out=absent/design.json": "does not exist",
    "--out=.": "folder",
    "--plot=design.txt": ".png",
    "--out=a.png --plot=./a.png": "would overwrite",
    "--scenario=site.toml --out=site.toml": "would overwrite an input",
    "--scenario=site.toml --preset=near_irs": "--preset has no effect",
    "--channels=site.npz": "--power_dbm and --noise_dbm",
    f"{SITE} --out=link.npz": "would overwrite an input",
    "--cascaded=site.npz:cascaded --out=site.npz": "would overwrite an input",
    f"{SITE} --preset=paper": "preset has no effect",
    f"{SITE} --user_xy_m=1,1": "user_xy_m has no effect",
    f"{SITE} --sampler=matrix": "--sampler has no effect",
    f"{SITE} --holdout=1": "holdout",
    f"{SITE} --irs_shape=4x4": "6 elements",
}


@pytest.mark.parametrize("args", REFUSALS, ids=lambda args: args[-50:])
def test_bad_input_is_refused_before_the_work(cli, monkeypatch, args):
    monkeypatch.delattr(command, "solve")
    write_site("site.npz")
    Path("link.npz").symlink_to("site.npz")
    Path("site.toml").write_text('preset = "paper"')
    assert_refused(cli("design", *args.split()), REFUSALS[args])
    assert sorted(os.listdir()) == ["link.npz", "site.npz", "site.toml"]


def test_certified_says_where_it_does_not_apply(cli):
    write_site("site.npz")
    args = ("--channels=site.npz", *LEVELS, "--solver=certified", "--objective=gp2")
    assert_refused(cli("design", *args), "does not apply", "ssca")


@pytest.mark.slow
def test_a_bar_counts_the_iterations_and_changes_nothing(cli):
    code, out, err = cli("design", SMALL, "--progress", "--json")
    assert code == 0 and "60/60" in err
    stages = [err.index(words) for words in ("designing", "bounding", "scoring")]
    assert stages == sorted(stages)
    plain = result_of(cli, "design", SMALL)
    assert json.loads(out)["objective_value"] == pytest.approx(plain["objective_value"], rel=1e-9)


def test_nocertify_leaves_out_the_bound_and_nothing_else(cli):
    plain, quick = (result_of(cli, "design", SMALL, *extra) for extra in ((), ("--nocertify",)))
    assert quick["objective_upper_bound"] is None and plain["objective_upper_bound"] > 0
    assert quick["no_certificate_reason"] == "none was asked for"
    for name in ("objective_value", "ergodic_rate"):
        assert quick[name] == pytest.approx(plain[name], rel=1e-9)


def test_a_result_that_is_not_finite_is_an_error(cli, monkeypatch):
    def broken(*args, **kwargs):
        return solve(*args, **kwargs).replace(optimality_gap=np.float64("nan"))

    monkeypatch.setattr(command, "solve", broken)
    assert_refused(cli("design", SMALL, "--json", "--out=d.json"), "optimality_gap came out as NaN")
    assert not os.listdir()
