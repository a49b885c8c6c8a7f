"""`irsjax export`."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from command_helpers import FIXTURES, assert_refused
from scipy.io import loadmat

from irsjax.commands import evaluate
from irsjax.files.designs.loading import as_saved, load_design
from irsjax.files.patterns.exports import warn_of_pitch
from irsjax.files.patterns.formats import read_pattern
from irsjax.files.sources.sites import load_site
from irsjax.studies.run.saved import on_states
from irsjax.studies.settings import hardware_to_json
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude

IDEAL, HARDWARE = (FIXTURES / f"design_v1_{name}.json" for name in ("ideal", "hardware"))


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_board(bits):
    """A 1-bit design from samples, which is one row."""
    table = json.loads((FIXTURES / "design_v1_samples.json").read_text())
    row = np.reshape(bits, (1, 256)).astype(int)
    table["scenario"]["irs_shape"] = [1, 256]
    table |= {"state_indices": row.tolist(), "phases_rad": (np.pi * row).tolist()}
    Path("board.json").write_text(json.dumps(table))
    return "--design=board.json"


@pytest.mark.parametrize(
    ("values", "key", "scale"),
    [
        ("phases", "phases_rad", 1),
        ("degrees", "phases_rad", 180 / np.pi),
        ("states", "state_indices", 1),
        ("amplitudes", "amplitudes", 1),
    ],
)
def test_csv(cli, values, key, scale):
    code, out, err = cli("export", f"--design={HARDWARE}", f"--values={values}")
    assert (code, err) == (0, "")
    expected = scale * np.array(json.loads(HARDWARE.read_text())[key])
    np.testing.assert_allclose(np.loadtxt(io.StringIO(out), delimiter=","), expected, rtol=1e-15)


def test_phases_alone_warn_of_lossy_elements(cli):
    assert "amplitudes" in cli("export", f"--design={HARDWARE}")[2]
    assert cli("export", f"--design={IDEAL}")[2] == ""


def test_mat_holds_the_whole_pattern(cli):
    assert cli("export", f"--design={HARDWARE}", "--out=p.mat") == (0, "", "")
    mat = loadmat("p.mat")
    np.testing.assert_array_equal(mat["phases_rad"], json.loads(HARDWARE.read_text())["phases_rad"])
    assert mat["state_indices"].dtype == np.float64
    states = mat["states"][0][mat["state_indices"].astype(int)]
    np.testing.assert_allclose(mat["v"].conj().reshape(2, 3), states, atol=1e-12)


@pytest.mark.parametrize("design", [IDEAL, HARDWARE])
@pytest.mark.parametrize("name", ["p.csv", "p.mat"])
def test_every_export_reads_back(cli, design, name):
    saved = load_design(design)
    for values in [None, "phases", "degrees", *(["states"] if saved.hardware else [])]:
        chosen = [f"--values={values}"] if values else []
        assert cli("export", f"--design={design}", f"--out={name}", *chosen)[0] == 0
        pattern = read_pattern(name, values if name == "p.csv" else None, saved.hardware)
        np.testing.assert_allclose(pattern.v, saved.v, atol=1e-12)
        np.testing.assert_equal(pattern.state_indices, saved.state_indices)


SITE = """
frequency_hz = "4 GHz"
noise_dbm = -90
cell = "cell.csv"
base_stations = [{position_m = [0, 0, 3], power_dbm = 20}]
surfaces = [{position_m = [9, 0, 3], facing_deg = [170, 0], shape = [2, 3]}]
users = [{position_m = [5, 3, 1]}]
"""


def write_design_on_a_cell(degrees):
    """A design with three lossy states, and its site."""
    rows = (f"{f},{k},{-k - 1},{x}\n" for k, x in enumerate(degrees) for f in (3e9, 5e9))
    Path("cell.csv").write_text("frequency_hz,state,magnitude_db,phase_deg\n" + "".join(rows))
    Path("site.toml").write_text(SITE)
    site, indices = load_site("site.toml"), np.array([[0, 1, 2], [2, 2, 0]])
    shown = site.cell.hardware.coefficients[indices]
    table = json.loads(HARDWARE.read_text()) | {"format_version": 3, "scenario": None}
    table |= {"site": site.to_dict(), "hardware": hardware_to_json(site.cell.hardware)}
    table |= {"state_indices": indices.tolist(), "amplitudes": abs(shown).tolist()}
    table["phases_rad"] = (np.angle(shown) % (2 * np.pi)).tolist()
    Path("d.json").write_text(json.dumps(table))
    return load_design("d.json")


@pytest.mark.parametrize(
    ("degrees", "values"),
    [((95, -80, 170), ()), ((95, -80, 170), ("--values=states",)), ((40, 40, 170), ())],
)
def test_a_design_on_a_cell_comes_back_from_its_csv(cli, monkeypatch, degrees, values):
    saved, scored = write_design_on_a_cell(degrees), []
    monkeypatch.setattr(evaluate, "run_evaluation", lambda design, *_, **__: scored.append(design))
    monkeypatch.setattr(evaluate.outputs, "report", lambda *_: None)
    assert cli("export", "--design=d.json", "--out=p.csv", *values)[0] == 0
    assert cli("evaluate", "--pattern=p.csv", "--site=site.toml", *values)[0] == 0
    np.testing.assert_array_equal(scored[0].state_indices, saved.state_indices)
    np.testing.assert_allclose(scored[0].v, saved.v, atol=1e-12)


def test_bare_phases_go_on_a_cell_only_if_they_are_its_states(cli):
    saved = write_design_on_a_cell((95, -80, 170))
    cli("export", "--design=d.json", "--out=p.csv")
    bare = as_saved(read_pattern("p.csv"))
    np.testing.assert_allclose(on_states(bare, saved.hardware).v, saved.v, atol=1e-12)
    with pytest.raises(ValueError, match="has 3 states"):
        on_states(load_design(IDEAL), saved.hardware)


def test_a_scenario_is_held_against_the_board_at_the_boards_frequency():
    with pytest.warns(UserWarning, match=r"rows 27\.1 mm .* at 5\.53 GHz"):
        warn_of_pitch(load_design(IDEAL), 0)


def test_a_mat_file_brings_its_hardware(cli):
    table = json.loads(IDEAL.read_text())
    curve = PhaseDependentAmplitude(minimum=0.3)
    table["hardware"] = hardware_to_json(Hardware(amplitude=curve))
    table["amplitudes"] = curve.curve(np, np.array(table["phases_rad"])).tolist()
    Path("curve.json").write_text(json.dumps(table))
    for design in (HARDWARE, "curve.json"):
        cli("export", f"--design={design}", "--out=p.mat")
        pattern, saved = read_pattern("p.mat"), load_design(design)
        np.testing.assert_allclose(pattern.v, saved.v, atol=1e-12)
        np.testing.assert_equal(pattern.hardware.coefficients, saved.hardware.coefficients)
    assert pattern.hardware.amplitude == curve


@pytest.mark.parametrize(
    ("bits", "digits"),
    [(np.arange(256) == 0, "8" + "0" * 63), (np.arange(256) % 16 < 8, "FF00" * 16)],
)
def test_hex(cli, bits, digits):
    args = ("export", write_board(bits), "--format=hex")
    assert cli(*args, "--irs_shape=16x16") == (0, f"!0x{digits}\n", "")
    assert_refused(cli(*args), "--irs_shape=16x16")
    assert_refused(cli(*args, "--irs_shape=8x8"), "256 elements")


REFUSALS = {
    "--format=hex": "--phase_bits=1",
    "--values=states": "continuous phases",
    "--format=xls": "allowed: csv",
    "--format=hex --values=degrees": "hex format",
    "--format=csv --out=p.mat": "suffix",
    "--irs_shape=3x2": "does not fit",
    "--out=d.json": "would overwrite",
    "--out=absent/p.csv": "does not exist",
}


@pytest.mark.parametrize("args", REFUSALS)
def test_bad_input(cli, args):
    shutil.copy(IDEAL, "d.json")
    assert_refused(cli("export", "--design=d.json", *args.split()), REFUSALS[args])
