"""Where sites, traced paths, saved results and sweeps meet."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from command_helpers import FIXTURES, LEVELS, SMALL, assert_refused, result_of, write_site

import irsjax
from irsjax.commands.wording import rate
from irsjax.studies.request import saved_channel
from irsjax.studies.sweep.grid import Grid

KEY = np.zeros(2, np.uint32)
SCENARIO = irsjax.load_scenario(FIXTURES / "scenario.toml")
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


@pytest.mark.slow
@pytest.mark.parametrize(("source", "relaxed"), [(SCENARIO, False), (STREET, True)])
def test_a_sweeps_warning_knows_the_kind_of_its_bounds(source, relaxed):
    """States have their own bound for one user. For many, the bound is that of ideal elements."""
    narrow = irsjax.Hardware(states=[1, 1j**0.1])
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = irsjax.sweep(KEY, source, {"noise_dbm": [-90]}, hardware=narrow, channel="gaussian")
        design = irsjax.design_phases(
            KEY, irsjax.channel_model(source.replace(noise_dbm=-90), "gaussian"), hardware=narrow
        )
    assert table["optimality_gap"].item() == pytest.approx(float(design.optimality_gap), abs=1e-5)
    blamed = [str(w.message) for w in caught if "proposed designs fall short" in str(w.message)]
    assert ["includes the hardware's loss" in text for text in blamed] == [True] * relaxed
    assert (design.bound_kind == "relaxed") == relaxed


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


def test_figures_of_users_served_together_are_those_of_the_slots_by_hand():
    """The users' rates rise and fall against each other, so their errors must not be added."""
    # Each user has an antenna of its own, and one slot in turn. All the power then goes to it.
    gains = np.random.default_rng(0).uniform(2, 3, 20)
    direct = np.zeros((20, 2, 2), complex)
    direct[np.arange(20), np.arange(20) % 2, np.arange(20) % 2] = gains
    data = {"cascaded": np.zeros((20, 2, 4, 2), complex) + 1e-9, "direct": direct}
    Path("p.csv").write_text("0.5,2,0.5,2\n")
    options = {"power_dbm": 0, "noise_dbm": 0, "serve": "together", "weights": [2, 3]}
    result = irsjax.run_evaluation(irsjax.read_pattern("p.csv"), data, **options).result
    sums = np.log2(1 + gains**2) * np.tile([2, 3], 10)
    assert result["sum_rate"] == pytest.approx(sums.mean(), rel=1e-5)
    assert result["ergodic_rate"] == pytest.approx(sums.mean() / 5, rel=1e-5)
    error = sums.std(ddof=1) / 20**0.5
    assert result["standard_error"]["sum_rate"] == pytest.approx(error, rel=1e-4)
    assert result["standard_error"]["ergodic_rate"] == pytest.approx(error / 5, rel=1e-4)


@pytest.mark.parametrize(
    ("users", "label", "column"),
    [
        ({"num_users": 1}, "Ergodic rate (bit/s/Hz)", "ergodic_rate"),
        ({"num_users": 2, "combine": "worst"}, "(dB),\nworst user", "objective_value"),
        ({"num_users": 2, "combine": "tail"}, "over the worst users", "objective_value"),
        ({"num_users": 2, "serve": "together"}, "Sum rate (bit/s/Hz)", "objective_value"),
    ],
)
def test_a_sweeps_plot_shows_what_was_maximised_for_several_users(users, label, column):
    axes = {"noise_dbm": np.array([-90.0, -80.0]), "scheme": np.array(["proposed"])}
    settings = {"objective": "er", "scenario": {}, **users}
    table = irsjax.SweepTable(axes, np.arange(1.0, 15).reshape(2, 1, 7), settings)
    (panel,) = table.plot().axes
    assert panel.get_ylabel().endswith(label)
    wanted = table[column, "proposed"]
    wanted = 10 * np.log10(wanted) if "combine" in users else wanted
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), wanted)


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
    cascaded = np.ones((20, 2, 4, 2), complex) * [[[1]], [[0]]]
    Path("p.csv").write_text("0.5,2,0.5,2\n")

    def run(weights):
        options = {"power_dbm": 0, "noise_dbm": 0, "weights": weights}
        pattern = irsjax.read_pattern("p.csv")
        return irsjax.run_evaluation(pattern, {"cascaded": cascaded}, **options).result

    with pytest.warns(UserWarning, match="nothing reaches any user who has a weight"):
        assert run([0, 1])["objective_value"] == 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run([1, 1])
    assert not any("nothing reaches" in str(warning.message) for warning in caught)
    assert [user["reached"] for user in result["users"]] == [True, False]
    assert result["objective_value"] == pytest.approx(2 * abs(2 * np.exp([0.5j, 2j]).sum()) ** 2)


@pytest.mark.parametrize("delta", [0, 0.5])
@pytest.mark.parametrize(
    ("source", "channel"),
    [
        (("--channels=site.npz", *LEVELS), "samples"),
        pytest.param(
            ("--site=traced.toml", "--paths=data/paths.csv"), "traced", marks=pytest.mark.slow
        ),
        (("--site=traced.toml", "--paths=data/paths.csv", "--samples=100"), "traced"),
        pytest.param(
            (SMALL, "--channel=physical", "--samples=100"), "physical", marks=pytest.mark.slow
        ),
        ((SMALL, "--channel=gaussian", "--samples=100"), "gaussian"),
    ],
)
def test_theorem_1_is_called_a_bound_only_where_it_is_one(cli, source, channel, delta):
    write_site("site.npz")
    Path("p.csv").write_text("0.5,2\n" * 2 if channel == "traced" else "0.5,2,1\n" * 2)
    shape = f"--irs_shape=2x{2 if channel == 'traced' else 3}"
    errors = (f"--delta_cascaded={delta}", f"--delta_direct={delta}")
    code, out, err = cli("evaluate", "--pattern=p.csv", *source, shape, *errors, "--out=e.json")
    assert code == 0, err
    assert json.loads(Path("e.json").read_text())["sampling"]["channel"] == channel
    # With no estimation error, the summary has no rate rules and nothing of Theorem 1.
    assert ("goodput" in out) == bool(delta)
    assert ("rate's bound" in out) == bool(delta and channel == "gaussian")


def test_a_sweeps_plot_claims_a_bound_but_on_traced_paths():
    traced = irsjax.load_site("traced.toml", paths="data/paths.csv")
    labels = []
    for source in (traced, SCENARIO):
        table = irsjax.sweep(KEY, source, {"noise_dbm": [-90]}, schemes="no_irs", certify=False)
        labels += [panel.get_ylabel() for panel in table.plot("ergodic_rate_bound").axes]
    assert labels == ["Rate at the mean SINR (bit/s/Hz)", "Bound on the ergodic rate (bit/s/Hz)"]


@pytest.mark.slow
def test_one_user_served_together_keeps_its_weight_and_loses_a_rate_to_hardware(cli):
    args = ("design", SMALL, "--serve=together", "--weights=2", "--iterations=2", "--phase_bits=1")
    made = result_of(cli, *args, "--out=d.json")
    alone = irsjax.evaluate(irsjax.channel_model(SCENARIO), irsjax.load_design("d.json").v)
    assert made["sum_rate"] == pytest.approx(2 * float(alone.ergodic_rate))
    assert result_of(cli, "evaluate", "--design=d.json")["sum_rate"] == pytest.approx(
        made["sum_rate"]
    )
    words = " ".join(cli("evaluate", "--design=d.json")[1].split())
    assert "1 user served together" in words
    loss = made["ideal_objective_value"] - made["sum_rate"]
    assert loss > 1e-3 and f"ideal elements is {rate(loss)}" in words


@pytest.mark.parametrize("amplitude", [0.5, 1])
def test_an_export_warns_of_amplitudes_that_no_hardware_explains(cli, amplitude):
    write_design("d.json", STREET, made_by="evaluate", amplitudes=[[amplitude] * 16])
    code, out, err = cli("export", "--design=d.json")
    assert (code, "omit the elements' amplitudes" in err) == (0, amplitude < 1)
    assert np.array(out.split(","), float).tolist() == [1] * 16


@pytest.mark.slow
def test_what_evaluate_saves_keeps_its_channel(cli):
    design = f"--design={FIXTURES / 'design_v1_ideal.json'}"
    first = result_of(cli, "evaluate", design, "--channel=physical", "--out=e.json")
    again = result_of(cli, "evaluate", "--design=e.json")
    assert first["channel"] == again["channel"] == "physical"
    error = np.hypot(*(x["standard_error"]["ergodic_rate"] for x in (first, again)))
    assert abs(again["ergodic_rate"] - first["ergodic_rate"]) < 4 * error


def test_a_saved_channel_goes_only_to_a_source_that_has_it():
    write_design("d.json", STREET, surfaces=[[3, 4], [2, 2]], channel="gaussian")
    saved = irsjax.load_design("d.json")
    traced = irsjax.load_site("traced.toml", paths="data/paths.csv")
    with pytest.warns(UserWarning, match="Gaussian model's, as the design's were"):
        assert saved_channel(saved, STREET.replace(noise_dbm=-80)) == "gaussian"
    with warnings.catch_warnings(action="error"):
        assert [saved_channel(saved, x) for x in (traced, SCENARIO)] == [None, None]


@pytest.mark.slow
def test_a_sweep_of_a_design_keeps_its_channel(cli):
    table = json.loads((FIXTURES / "design_v1_ideal.json").read_text())
    Path("d.json").write_text(json.dumps(table | {"format_version": 3, "channel": "physical"}))
    vary = f"--vary=noise_dbm={table['scenario']['noise_dbm']}"
    for flags, channel in (((), "physical"), (("--channel=gaussian",), "gaussian")):
        code, _, err = cli("sweep", "--design=d.json", vary, "--nocertify", "--out=s.npz", *flags)
        assert code == 0, err
        swept = irsjax.load_sweep("s.npz")
        assert swept.settings["channel"] == channel
        by_quadrature = swept["ergodic_rate"].item() == pytest.approx(table["ergodic_rate"], 1e-5)
        assert by_quadrature == (channel == "gaussian")


def test_a_sweep_of_a_design_does_not_overwrite_its_paths(cli):
    write_design("d.json", irsjax.load_site("traced.toml", paths="data/paths.csv"))
    outcome = cli("sweep", "--design=d.json", "--vary=noise_dbm=-90", "--out=data/paths.csv")
    assert_refused(outcome, "would overwrite an input file")
    assert Path("data/paths.csv").read_text() == TABLE


@pytest.mark.slow
@pytest.mark.parametrize("site", [(), ("--site=two.json",), ("--site=three.json",)])
def test_a_sweep_of_a_design_weighs_the_users_as_evaluate_does(cli, site):
    """The design was made with equal weights, in place of its site's 1 and 3."""
    users = [{"weight": 1}, {"weight": 1}]
    write_design(
        "d.json", STREET, surfaces=[[3, 4], [2, 2]], users=users, combine="mean", channel="gaussian"
    )
    table = STREET.to_dict()
    Path("two.json").write_text(json.dumps(table))
    Path("three.json").write_text(json.dumps(table | {"users": [*table["users"]][:1] * 3}))
    scored = result_of(cli, "evaluate", "--design=d.json", *site)
    expected = {(): [1, 1], ("--site=two.json",): [1, 3]}.get(site, [1, 1, 1])
    assert [user["weight"] for user in scored["users"]] == expected
    flags = ("--vary=noise_dbm=-94", "--nocertify", "--out=s.npz")
    code, _, err = cli("sweep", "--design=d.json", *site, *flags)
    assert code == 0, err
    each = [user["objective_value"] for user in scored["users"]]
    swept = irsjax.load_sweep("s.npz")["objective_value"].item()
    assert swept == pytest.approx(np.average(each, weights=expected), rel=1e-6)
