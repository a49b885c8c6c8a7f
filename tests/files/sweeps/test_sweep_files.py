"""The table's conversions, files and plots, and the command in this process."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
import scipy.io

import irsjax

SAVED = Path(__file__).parents[2] / "fixtures" / "sweep_v1.npz"
BASE = irsjax.preset(irs_shape=(3, 2), bs_shape=(2, 1))
SMALL = ["--irs_shape=3x2", "--bs_shape=2x1", "--iterations=20", "--seed=3", "--noprogress"]
ODD_NAME = '=1+1, "$x^$"'


def run(vary, schemes=("proposed", "no_irs")):
    with jax.enable_x64(True):
        return irsjax.sweep(jax.random.key(3), BASE, vary, "er", irsjax.SSCA(20), schemes=schemes)


def assert_csv_is(text, expected):
    pandas.testing.assert_frame_equal(pandas.read_csv(io.StringIO(text)), expected)
    # Python's own parser, since that of some pandas versions is off in the last bit.
    exact = pandas.read_csv(
        io.StringIO(text),
        converters=dict.fromkeys(expected.select_dtypes(float), lambda x: float(x or "nan")),
    )
    pandas.testing.assert_frame_equal(exact, expected, check_exact=True)


@pytest.fixture(scope="module")
def table():
    vary = {"rician_bs_irs+rician_irs_user": [0, 2, np.inf], "irs_xy_m": [(300, -20), (290, -5)]}
    return run(vary, {"ours": "proposed", ODD_NAME: "no_irs"})


@pytest.mark.slow
def test_pandas_and_xarray_agree_with_the_axes(table):
    frame = pandas.DataFrame(table.to_dict())
    assert " ".join(frame) == (
        "rician_bs_irs rician_irs_user irs_xy_m[0] irs_xy_m[1] scheme objective_value ergodic_rate "
        "ergodic_rate_bound goodput_gp1 goodput_gp2 goodput_exact goodput status optimality_gap "
        "channel rule"
    )
    row = frame[
        (frame.rician_bs_irs == 2) & (frame["irs_xy_m[1]"] == -5) & (frame.scheme == "ours")
    ]
    place = {"rician_bs_irs+rician_irs_user": 2, "irs_xy_m": "(290, -5)", "scheme": "ours"}
    cell = table.to_xarray().sel(place)
    assert row.ergodic_rate.item() == cell.ergodic_rate == table["ergodic_rate", "ours"][1, 1]
    assert len(frame) == len(table) == 12
    assert table.to_pandas().attrs["seed"] == 3


def test_csv_is_plain_and_exact_with_its_settings_beside_it(table, tmp_path):
    table.save(tmp_path / "t.csv")
    expected = table.to_pandas().replace({"scheme": {ODD_NAME: "'" + ODD_NAME}})
    assert_csv_is((tmp_path / "t.csv").read_text(encoding="utf-8"), expected)
    settings = json.loads((tmp_path / "t.settings.json").read_text(), parse_constant=pytest.fail)
    assert settings == table.settings
    assert irsjax.Scenario(**settings["scenario"]) == BASE


def test_npz_and_mat_hold_everything(table, tmp_path):
    table.save(tmp_path / "t.npz")
    loaded = irsjax.load_sweep(tmp_path / "t.npz")
    np.testing.assert_equal(loaded.to_dict(), table.to_dict())
    assert loaded.settings == table.settings
    table.save(tmp_path / "t.MAT")
    mat = scipy.io.loadmat(tmp_path / "t.MAT", appendmat=False)
    np.testing.assert_array_equal(mat["goodput"], table["goodput"])
    assert mat["rician_bs_irs_rician_irs_user"].tolist() == [[0], [2], [np.inf]]
    assert [name.item() for name in mat["scheme"][:, 0]] == ["ours", ODD_NAME]
    assert json.loads(mat["settings"].item()) == table.settings


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_opens_whole(version):
    path = SAVED.with_name(f"sweep_v{version}.npz")
    table = irsjax.load_sweep(path)
    with np.load(path) as file:
        stored = dict(file)
    assert stored.pop("format_version") == version
    assert table.settings == json.loads(stored.pop("settings").item())
    assert ("throughput_mbps" in stored) == (version == 3)
    for name, values in stored.items():
        np.testing.assert_array_equal(table[name], values)


def test_a_file_of_format_1_still_loads_and_is_right():
    saved = irsjax.load_sweep(SAVED)
    assert saved.shape == (2, 3, 2)
    assert saved.to_dict()["irs_shape"][0] == "3x2"
    fresh = run({"rician": saved["rician"]}, "no_irs")
    np.testing.assert_allclose(saved["goodput", "no_irs"][0], fresh["goodput"][:, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "upgrade irsjax"),
        ({"settings": None}, "not a saved sweep"),
        ({"settings": b"[]"}, "damaged"),
        ({"goodput_gp1": np.ones(3)}, "do not fit"),
        ({"scheme": np.array([{}, {}])}, "damaged"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, changes, message):
    with np.load(SAVED) as saved:
        arrays = {
            name: value for name, value in (dict(saved) | changes).items() if value is not None
        }
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=f"bad.npz.*{message}"):
        irsjax.load_sweep(tmp_path / "bad.npz")


def test_a_cut_or_missing_file_is_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SAVED.read_bytes()[:-40])
    for name, message in [("cut.npz", "not a whole"), ("none.npz", "No such file")]:
        with pytest.raises(ValueError, match=message):
            irsjax.load_sweep(tmp_path / name)


def test_lines_hold_the_data_and_names_stay_text(table, tmp_path):
    figure = table.plot("goodput", at={"irs_xy_m": (290, -5)}, path=tmp_path / "p.png")
    (panel,) = figure.axes
    drawn = np.transpose([line.get_ydata() for line in panel.lines])
    np.testing.assert_array_equal(drawn, table["goodput"][:, 1])
    assert [label.get_text() for label in panel.get_xticklabels()] == ["0", "2", "∞"]
    assert "bit/s/Hz" in panel.get_ylabel()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert [len(panel.lines) for panel in table.plot(kind="lines").axes] == [2, 2]


def test_a_heat_map_sorts_its_axes_and_marks_the_best_cell():
    table = run({"irs_x_m": [330, 270, 300], "irs_y_m": [-10, -40]}, "proposed")
    panel = table.plot().axes[0]
    expected = table["ergodic_rate"][[1, 2, 0], ::-1, 0].T
    np.testing.assert_array_equal(panel.collections[0].get_array(), expected)
    assert panel.lines[0].get_xydata().tolist() == [[300, -10]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "status"}, "column to plot"),
        ({"at": {"irs_xy_m": 3}}, "no value 3"),
        ({"at": {"irs_xy_m": (290, -5)}, "kind": "heatmap"}, "needs two axes"),
        ({"path": "p.txt"}, "end its name"),
    ],
)
def test_a_bad_plot_is_refused(table, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        table.plot(**options)


def test_the_command_prints_the_librarys_table(cli):
    code, out, err = cli(
        "sweep",
        "--vary=noise_dbm=-110:-90:3",
        "--vary=delta=0.1,0.3",
        "--schemes=proposed,no_irs",
        *SMALL,
    )
    assert (code, err) == (0, "")
    expected = run({"noise_dbm": [-110, -100, -90], "delta": [0.1, 0.3]}).to_pandas()
    assert_csv_is(out, expected)


def test_the_command_writes_every_output(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs = ["--out=s.csv", "--out=s.npz", "--plot=s.pdf", "--checkpoint_dir=run"]
    code, out, _ = cli("sweep", "--vary=delta=0,1", "--rule=gp2", *outputs, *SMALL)
    assert (code, out) == (0, "Wrote s.csv, s.settings.json, s.npz, s.pdf\n")
    assert {p.name for p in tmp_path.glob("s.*")} == {"s.csv", "s.settings.json", "s.npz", "s.pdf"}
    assert irsjax.load_sweep("s.npz").settings["rules"] == {"proposed": "gp2"}
    code, _, err = cli("sweep", "--vary=delta=0,1", "--rule=gp2", *outputs, *SMALL, "--seed=4")
    assert code == 2 and "other settings (seed)" in err


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("", "at least one axis"),
        ("--vary=delta", "NAME=VALUES"),
        ("--vary=delta=0:1", "start:stop:count"),
        ("--vary=noise_dbm=-110:5:-90", "the count"),
        ("--vary=delta=0:1:1e12", "the count"),
        ("--vary=rician=0:inf:3", "finite ends"),
        ("--vary=delta=0:1:3:log", "above 0"),
        ("--vary=delta=0,,1", "must hold numbers"),
        ("--vary=delta=0 --vary=delta=1", "twice"),
        ("--vary=delta=0:2:3", "at delta=2"),
        ("--vary=delta=0 --schemes=best", "unknown scheme"),
        ("--vary=delta=0 --out=s.xlsx", ".csv, .npz, .mat"),
        ("--vary=delta=0 --out=no/s.csv", "does not exist"),
        ("--vary=delta=0 --plot_column=goodput", "without --plot"),
        ("--vary=delta=0,1 --vary=rician=0,1 --vary=irs_side=1,2 --plot=p.png", "one or two axes"),
        ("--vary=irs_side=2,512 --sampler=matrix --batch_size=99", "whole 262144x16 matrices"),
        ("--vary=delta=0 --devices=0", "--devices"),
        ("--vary=delta=0 --process_id=0", "give all of"),
        ("--vary=delta=0 --slurm --out=s.csv", "srun"),
        ("--vary=delta=0 --coordinator=7777 --out=s.csv", "HOST:PORT"),
    ],
)
def test_the_command_refuses_in_one_line(cli, args, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    code, out, err = cli("sweep", *args.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())
