"""Where sites, traced paths, saved results and sweeps meet."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from command_helpers import FIXTURES, LEVELS, SMALL, assert_refused, result_of, write_site

import irsjax
from irsjax.commands import summary
from irsjax.objectives.report import MeasuredRates
from irsjax.studies.runs import keys
from irsjax.studies.sweeps import entry, kernel
from irsjax.studies.sweeps.grid import Grid
from irsjax.studies.sweeps.study import make_study

STREET = irsjax.load_site(FIXTURES / "street.toml")
TABLE = """from,to,gain_db,phase_deg,delay_s,departure_azimuth_deg,departure_elevation_deg,\
arrival_azimuth_deg,arrival_elevation_deg
bs0,surface0,-80,0,1e-7,0,0,170,0
surface0,user0,-70,0,3e-8,200,0,20,0
"""
TRACED = """frequency_hz = "3.5 GHz"
noise_dbm = -94
base_stations = [{power_dbm = 30}]
surfaces = [{facing_deg = [180, 0], shape = [2, 2]}]
"""


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch, float64):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("data/paths.csv").write_text(TABLE)
    Path("traced.toml").write_text(TRACED)


def write_design(path, site, **more):
    table = {"format_version": 2, "objective": "er", "site": site.to_dict()}
    Path(path).write_text(
        json.dumps(table | more | {"phases_rad": np.ones(site.irs_shape).tolist()})
    )


def points_of(site, vary):
    grid = Grid(site, vary)
    grid.check(1)
    batches = (grid.batch(group, np.arange(grid.group_size)) for group in range(grid.num_groups))
    return [jax.tree.map(lambda x, i=i: x[i], b) for b in batches for i in range(grid.group_size)]


@pytest.mark.parametrize(
    "command",
    [
        "design --exponent_direct=3",
        "design --scattering=isotropic",
        "sweep --vary=rician_direct=1,2",
        "sweep --vary=rician=1,2",
    ],
)
def test_what_traced_paths_fix_cannot_be_set(cli, command):
    outcome = cli(*command.split(), "--site=traced.toml", "--paths=data/paths.csv")
    assert_refused(outcome, "no effect with traced paths")


def test_a_sweep_cannot_move_a_traced_node_and_passes_on_the_paths_warnings():
    site = irsjax.load_site("traced.toml", paths="data/paths.csv")
    placed = site.replace(**{"surfaces[0].position_m": (30, 0, 0)})
    with pytest.raises(ValueError, match="no effect with traced paths"):
        Grid(placed, {"surfaces[0].position_m[0]": [30, 31]})
    with pytest.raises(ValueError, match="no effect without traced paths"):
        Grid(STREET, {"path_phases": ["random", "traced"]})
    with pytest.warns(irsjax.PathWarning, match="at 1 of 2 points.*faces away"):
        points_of(site, {"surfaces[0].facing_deg[0]": [180, 0]})


def test_part_of_a_shared_field_leaves_each_node_its_rest():
    (point,) = points_of(STREET, {"irs_shape[0]": [5]})
    assert [surface.shape for surface in point.surfaces] == [(5, 4), (5, 2)]
    metric = STREET.replace(**{"surfaces[1].spacing_m": 0.02})
    (point,) = points_of(metric, {"spacing_wavelengths[0]": [0.25]})
    pitches = [surface.pitch_m(point.wavelength_m) for surface in point.surfaces]
    quarter = point.wavelength_m / 4
    np.testing.assert_allclose(pitches, [[quarter, 2 * quarter], [quarter, 0.02]])
    (point,) = points_of(STREET, {"surfaces[0].spacing_m": [0.03]})
    assert point.surfaces[0].spacing_m == 0.03


@pytest.mark.parametrize(
    "names", [("irs_side", "surfaces[1].shape[0]"), ("power_dbm", "base_stations[0].power_dbm")]
)
def test_two_names_for_one_entry_are_not_two_axes(names):
    with pytest.raises(ValueError, match="both set"):
        Grid(STREET, {name: [2, 3] for name in names})
    each = np.full((1, len(STREET.base_stations)), 20)
    with pytest.raises(ValueError, match="both set"):
        Grid(STREET, {"power_dbm": each, "base_stations[0].power_dbm": [2, 3]})


def test_a_sweep_knows_the_kind_of_its_bounds():
    method = ("er", "ssca", irsjax.Hardware(phase_bits=1), kernel.Serving(), True)
    kinds = [
        entry._bound_kind(make_study(np.zeros(2, "u4"), Grid(s, {}), *method, "proposed", None), 0)
        for s in (irsjax.preset(), STREET)
    ]
    assert kinds == [("hardware", False), ("relaxed", True)]


def test_phases_for_other_surfaces_are_refused(cli):
    write_design("d.json", STREET, surfaces=[[3, 4], [2, 2]])
    with pytest.raises(ValueError, match=r"for 3x4 and 2x2, .* the site's 2x2 and 3x4"):
        irsjax.run_evaluation("d.json", STREET.replace(surfaces=STREET.surfaces[::-1]))
    Path("p.csv").write_text("0.5,2\n2,0.5\n")
    outcome = cli("evaluate", "--pattern=p.csv", f"--site={FIXTURES / 'street.toml'}")
    assert_refused(outcome, "one row of all 16 elements")


def test_a_design_finds_its_own_paths_from_any_folder(monkeypatch):
    site = irsjax.load_site("traced.toml", paths="data/paths.csv")
    Path("results/data").mkdir(parents=True)
    write_design("results/d.json", site)
    Path("results/data/paths.csv").write_text(TABLE.replace("-70", "-71"))
    monkeypatch.chdir("results/data")
    found = irsjax.load_design("../d.json").scenario
    np.testing.assert_array_equal(found.paths.values, site.paths.values)


def test_the_mean_rate_of_users_served_together_has_the_sums_error():
    errors = dict.fromkeys(MeasuredRates.__dataclass_fields__)
    errors |= {"objective_value": 0.1, "sum_rate": 0.1, "ergodic_rate": np.array([1.0, 1.0])}
    figures = keys.figure_keys(MeasuredRates(**errors), keys.Pool(np.array([1.0, 3.0])))
    assert figures["ergodic_rate"] == pytest.approx(0.025)


@pytest.mark.parametrize(
    ("users", "label", "column"),
    [
        ({"num_users": 1}, "Ergodic rate (bit/s/Hz)", "ergodic_rate"),
        ({"num_users": 2, "combine": "worst"}, "(linear),\nworst user", "objective_value"),
        ({"num_users": 2, "serve": "together"}, "Sum rate (bit/s/Hz)", "objective_value"),
    ],
)
def test_a_sweeps_plot_shows_what_was_maximised_for_several_users(users, label, column):
    axes = {"noise_dbm": np.array([-90.0, -80.0]), "scheme": np.array(["proposed"])}
    table = irsjax.SweepTable(axes, np.arange(14.0).reshape(2, 1, 7), {"objective": "er", **users})
    (panel,) = table.plot().axes
    assert panel.get_ylabel().endswith(label)
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), table[column, "proposed"])


def test_a_run_on_several_users_samples_is_drawn_with_their_rates():
    users = [{"ergodic_rate": rate, "no_irs_ergodic_rate": rate / 2} for rate in (3.0, 1.0)]
    result = {"format_version": 2, "objective": "er", "phases_rad": [[0, 1]], "users": users}
    result |= {"scenario": {}, "channels": {}, "serve": "together", "objective_value": 4.0}
    figure = irsjax.plot_design(irsjax.Run(result, None))
    (panel,) = [axes for axes in figure.axes if "served together" in axes.get_title()]
    assert [list(line.get_xdata()) for line in panel.lines] == [[1, 1, 3], [0.5, 0.5, 1.5]]


@pytest.mark.parametrize("command", ["design", "sweep --vary=noise_dbm=-90,-80"])
def test_no_output_replaces_the_paths_that_a_site_file_names(cli, command):
    Path("data/site.toml").write_text(f'paths = "paths.csv"\n{TRACED}')
    outcome = cli(*command.split(), "--site=data/site.toml", "--out=data/paths.csv")
    assert_refused(outcome, "would overwrite an input file")


def test_a_traced_site_comes_back_equal_wherever_its_paths_are():
    site = irsjax.load_site("traced.toml", paths="data/paths.csv")
    write_design("d.json", site)
    assert irsjax.load_design("d.json").scenario.to_dict() == site.to_dict()
    Path("data/paths.csv").rename("paths.csv")
    assert irsjax.load_design("d.json").scenario == site != site.replace(noise_dbm=-90)


def test_a_site_that_is_taken_for_a_scenario_is_told_its_own_words(cli):
    write_design("d.json", STREET)
    for file in ("traced.toml", "d.json"):
        assert_refused(cli("design", f"--scenario={file}"), "use --site")
    with pytest.raises(ValueError, match=r"nearest are surfaces\[0\].position_m"):
        Grid(STREET, {"irs_x_m": [1, 2]})


def test_weights_on_unreached_users_alone_get_a_warning():
    zeros = np.zeros(2)
    report = MeasuredRates(**dict.fromkeys(MeasuredRates.__dataclass_fields__))
    report = report.replace(objective_value=zeros, ergodic_rate=zeros)
    with pytest.warns(UserWarning, match="nothing reaches any user who has a weight"):
        keys.user_keys(report, keys.Pool(np.array([0.0, 1.0]), np.array([True, False]), "fair"))


@pytest.mark.parametrize("delta", [0, 0.5])
@pytest.mark.parametrize(
    ("source", "channel"),
    [
        (("--channels=site.npz", *LEVELS), "samples"),
        (("--site=traced.toml", "--paths=data/paths.csv"), "traced"),
        (("--site=traced.toml", "--paths=data/paths.csv", "--samples=100"), "traced"),
        ((SMALL, "--channel=physical", "--samples=100"), "physical"),
        ((SMALL, "--channel=gaussian", "--samples=100"), "gaussian"),
    ],
)
def test_theorem_1_is_called_a_bound_only_where_it_is_one(cli, source, channel, delta):
    write_site("site.npz")
    Path("p.csv").write_text("0.5,2\n" * (3 if channel == "samples" else 2))
    shape = f"--irs_shape={3 if channel == 'samples' else 2}x2"
    errors = (f"--delta_cascaded={delta}", f"--delta_direct={delta}")
    code, out, err = cli("evaluate", "--pattern=p.csv", *source, shape, *errors, "--out=e.json")
    assert code == 0, err
    assert json.loads(Path("e.json").read_text())["sampling"]["channel"] == channel
    bounded = not delta or channel == "gaussian"
    assert ("rate's bound" in out, "rate at the mean SINR" in out) == (bounded, not bounded)


def test_a_sweeps_plot_claims_no_bound_on_traced_paths():
    axes = {"noise_dbm": np.array([-90.0, -80.0]), "scheme": np.array(["proposed"])}
    settings = {"objective": "er", "site": {"paths": {"checksum": 1}}}
    (panel,) = irsjax.SweepTable(axes, np.ones((2, 1, 7)), settings).plot("ergodic_rate_bound").axes
    assert panel.get_ylabel() == "Rate at the mean SINR (bit/s/Hz)"


def test_a_sum_rates_loss_to_hardware_is_a_rate():
    result = {"objective": "er", "serve": "together", "channels": None}
    result |= {"hardware": {"phase_bits": 1, "states": None, "amplitude": None}}
    result |= {"ideal_objective_value": 4.0, "hardware_loss_db": keys.ratio_db(4.0, 3.0)}
    assert "is 1.0000 bit/s/Hz" in " ".join(summary._hardware(result))


def test_one_user_served_together_keeps_its_weight(cli):
    args = ("--serve=together", "--weights=2", "--iterations=2", "--out=d.json")
    made = result_of(cli, "design", SMALL, *args)
    assert made["sum_rate"] == pytest.approx(2 * made["users"][0]["ergodic_rate"])
    again = result_of(cli, "evaluate", "--design=d.json")
    assert again["sum_rate"] == pytest.approx(made["sum_rate"])
    assert "1 user served together" in cli("evaluate", "--design=d.json")[1]


def test_an_export_warns_of_amplitudes_that_no_hardware_explains(cli):
    write_design("d.json", STREET, made_by="evaluate", amplitudes=[[0.5] * 16])
    code, _, err = cli("export", "--design=d.json")
    assert code == 0 and "omit the elements' amplitudes" in err
