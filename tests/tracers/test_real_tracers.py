"""Against the real Sionna RT and DeepMIMO. `make test-tracers` installs them."""

import importlib
import os
import re

import jax
import manual
import numpy as np
import pytest
from members import of_each

import irsjax
from irsjax.channels.paths.checks import PathWarning
from irsjax.channels.paths.table import Paths
from irsjax.channels.site.layout import surveyed, wall_losses_db
from irsjax.channels.site.source import Site
from irsjax.channels.source import channel_model
from irsjax.files.paths.reading import read_paths, trace_paths

require = importlib.import_module if os.environ.get("IRSJAX_TEST_TRACERS") else pytest.importorskip
rt = require("sionna.rt")

OPTIONS = {"max_depth": 1, "samples_per_src": 20_000, "refraction": False}
# The last user is inside a building.
USERS = [[22.0, 3.0, 1.5], [29.0, 8.0, 6.5], [-10.0, 2.0, 1.5], [0.0, 25.0, 1.5]]
SITE = Site(
    frequency_hz=28e9,
    noise_dbm=-90,
    base_stations=[
        {"position_m": [-30, -3, 10], "shape": [2, 3], "power_dbm": 30},
        {"position_m": [-45, 4, 6], "power_dbm": 0},
    ],
    surfaces=[{"position_m": [30, 7, 7], "facing_deg": [170, -10], "shape": [4, 6]}],
    users=[{"position_m": point} for point in USERS],
).replace(spacing_wavelengths=2)
STATIONS = np.array([station.position_m for station in SITE.base_stations])
SURFACE = SITE.surfaces[0]

pytestmark = pytest.mark.filterwarnings("ignore:paths. none reaches 1 of the 4 users")


def antenna(columns=1):
    return rt.PlanarArray(num_rows=1, num_cols=columns, pattern="iso", polarization="V")


@pytest.fixture(scope="module")
def scene():
    return rt.load_scene(rt.scene.simple_street_canyon)


def solve(scene, sources, targets, columns=1, **options):
    """Sionna alone, as a user runs it."""
    scene.frequency, scene.tx_array, scene.rx_array = 28e9, antenna(columns), antenna()
    scene.remove([*scene.transmitters, *scene.receivers])
    for name, kind, points in (("tx", rt.Transmitter, sources), ("rx", rt.Receiver, targets)):
        for number, point in enumerate(points):
            scene.add(kind(f"{name}{number}", position=list(map(float, point))))
    return rt.PathSolver(deterministic=True)(scene, **OPTIONS | options)


@pytest.fixture(scope="module")
def paths(scene):
    return trace_paths(scene, SITE, **OPTIONS)


@pytest.fixture(scope="module")
def runs(scene):
    centre = SURFACE.position_m
    return [solve(scene, STATIONS, [*USERS, centre]), solve(scene, [centre], USERS)]


def channels(site):
    model = channel_model(site.replace(path_phases="traced"))
    return jax.device_get(
        jax.jit(lambda users: of_each(users, lambda one: one.mean_channel()))(model)
    )


def mismatch(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_one_call_traces_every_link(paths, runs, tmp_path):
    assert paths.num_users == 4
    assert set(paths.numbers("user")) == {-1, 0, 1, 2}
    assert len(paths) == sum(run.valid.numpy().sum() for run in runs)
    assert paths == Paths.from_sionna(*runs) == Paths.from_sionna(runs, site=SITE)
    # A link that was traced twice counts once.
    assert paths == Paths.from_sionna(*runs, runs[0])
    paths.save(tmp_path / "canyon.csv")
    assert read_paths(tmp_path / "canyon.csv") == paths
    with pytest.warns(PathWarning) as caught:
        SITE.replace(paths=paths)
    assert ["none reaches 1 of the 4 users (user3)" in str(x.message) for x in caught] == [True]


def test_the_scene_is_left_as_it_was():
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.tx_array = array = antenna(4)
    scene.add(mine := rt.Receiver("mine", position=[1, 2, 3]))

    def state():
        materials = scene.radio_materials.values()
        return scene.frequency[0], [material.conductivity[0] for material in materials]

    before = state()
    trace_paths(scene, SITE, **OPTIONS)
    with pytest.raises(ValueError, match="max_depth"):
        trace_paths(scene, SITE, max_depth=-1)
    assert state() == before
    assert (scene.tx_array, scene.rx_array) == (array, None)
    assert (scene.transmitters, scene.receivers) == ({}, {"mine": mine})


def test_a_material_that_was_set_by_hand_is_kept_and_used(paths):
    found = []
    for frequency in (3.5e9, 28e9):
        scene = rt.load_scene(rt.scene.simple_street_canyon)
        scene.frequency = frequency
        for material in scene.radio_materials.values():
            material.relative_permittivity = 40.0
        found.append(trace_paths(scene, SITE, **OPTIONS))
        assert {x.relative_permittivity[0] for x in scene.radio_materials.values()} == {40}
    assert found[0] == found[1] != paths


def test_a_surface_traced_element_by_element(scene, paths):
    wavelength, station = SITE.wavelength_m, SITE.base_stations[0]
    elements, antennas = (x.position_m + x.offsets_m(wavelength) for x in (SURFACE, station))
    azimuth, elevation = np.radians(SURFACE.facing_deg)

    def summed(run, zenith=None, bearing=None):
        """Sionna's baseband channel (receivers, transmitters), with a cell's aperture."""
        gains = run.cir(normalize_delays=False, out_type="numpy")[0][:, 0, :, 0, :, 0]
        if zenith is not None:
            zenith, bearing = zenith.numpy(), bearing.numpy()
            cosine = np.sin(zenith) * np.cos(elevation) * np.cos(bearing - azimuth)
            cosine += np.cos(zenith) * np.sin(elevation)
            gains = gains * np.sqrt(4 * np.pi * 2**2 * np.maximum(cosine, 0))
        return gains.sum(axis=-1)

    into, onward = solve(scene, antennas, elements), solve(scene, elements, USERS)
    h = summed(into, into.theta_r, into.phi_r)
    g = summed(onward, onward.theta_t, onward.phi_t)
    direct = summed(solve(scene, antennas, USERS))
    found = channels(SITE.replace(paths=paths))
    for user in range(3):
        assert mismatch(found.cascaded[user], 1j * g[user, :, None] * h) < 0.015
        assert mismatch(found.direct[user], direct[user]) < 0.015
    assert not found.cascaded[3].any()


def test_other_ways_to_run_the_solver(scene, paths):
    centre = SURFACE.position_m
    at_once = solve(scene, [*STATIONS, centre], [centre, *USERS], synthetic_array=False)
    found = Paths.from_sionna(at_once)
    np.testing.assert_array_equal(found.links, paths.links)
    np.testing.assert_allclose(found.values[:, 0], paths.values[:, 0], atol=1e-3)
    with pytest.raises(ValueError, match="tx_array has 2 antennas"):
        Paths.from_sionna(solve(scene, STATIONS, USERS, columns=2))
    with pytest.raises(ValueError, match="no path to any user"):
        Paths.from_sionna(solve(scene, STATIONS, USERS[3:]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:deepmimo")
def test_a_scenario_that_deepmimo_wrote_has_its_channels(scene, runs, paths, tmp_path, monkeypatch):
    dm = require("deepmimo")
    exporter = require("deepmimo.exporters.sionna_exporter")
    monkeypatch.chdir(tmp_path)
    solve(scene, STATIONS, USERS)  # the exporter reads the scene's frequency and arrays
    exporter.sionna_exporter(scene, runs, OPTIONS | {"synthetic_array": True}, "trace")
    name = dm.convert("trace", scenario_name="canyon", overwrite=True, vis_scene=False)
    folder = tmp_path / "deepmimo_scenarios" / name

    # The converter sorts the transmitters by position, so the site must say which BS serves.
    found = read_paths(folder, site=SITE)
    assert found == read_paths(folder, base_stations=[1, 0])
    np.testing.assert_array_equal(found.links, paths.links)
    but_phase = [0, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(found.values[:, but_phase], paths.values[:, but_phase], 1e-4, 1e-12)
    with pytest.warns(PathWarning, match="their order"):
        SITE.replace(paths=read_paths(folder))

    wanted = dm.ChannelParameters()
    wanted.bs_antenna.shape = np.array([3, 2])
    wanted.freq_domain = False
    with pytest.warns(PathWarning, match="leaves each delay's phase out"):
        ours = channels(SITE.replace(paths=found)).direct
    # Its arrays start at the bottom corner, and its phases are those of that antenna.
    cornered = dm.load(name)[1]
    theta, phi = (np.radians(x[:4]) for x in (cornered.aod_el, cornered.aod_az))
    each = cornered.compute_channels(wanted)[:4, 0]
    shift = np.exp(-1j * np.pi * (np.sin(theta) * np.sin(phi) + np.cos(theta) / 2))
    theirs = (each * np.nan_to_num(shift)[:, None]).sum(axis=-1).reshape(4, 2, 3)[:, ::-1]
    assert mismatch(ours, theirs.reshape(4, 6)) < 2e-3
    assert not ours[3].any()


@pytest.mark.filterwarnings("error::irsjax.channels.paths.checks.PathWarning")
def test_the_manuals_example(tmp_path, monkeypatch):
    page = (manual.ROOT / "docs" / "channels.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"^```py\n(.*?)^```", page, re.M | re.S)[1], names := {})
    assert read_paths("canyon.csv") == names["paths"]
    assert names["paths"].num_users == 12
    assert names["design"].objective_value > 0


@pytest.mark.parametrize(
    "page",
    [page for page in manual.PAGES if re.search("^irsjax survey ", page.read_text(), re.M)],
    ids=lambda page: page.stem,
)
def test_the_manuals_surveys(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in manual.blocks(page):
        manual.write_named_file(code)
        calls = map(manual.arguments, manual.lines_of(code)) if language == "bash" else ()
        for args in (args for args in calls if args and args[0] == "survey"):
            manual.run_command(cli, args)
    assert irsjax.read_survey("survey.csv") is not None


@pytest.mark.filterwarnings("ignore::DeprecationWarning:deepmimo")
@pytest.mark.parametrize(("columns", "message"), [(1, "BS-to-BS"), (2, "2 antennas")])
def test_what_deepmimos_converter_garbles_is_refused(
    scene, tmp_path, monkeypatch, columns, message
):
    dm = require("deepmimo")
    exporter = require("deepmimo.exporters.sionna_exporter")
    monkeypatch.chdir(tmp_path)
    runs = [solve(scene, STATIONS, ends, columns) for ends in (STATIONS, USERS)][columns - 1 :]
    exporter.sionna_exporter(scene, runs, OPTIONS | {"synthetic_array": True}, "trace")
    name = dm.convert("trace", scenario_name="canyon", overwrite=True, vis_scene=False)
    with pytest.raises(ValueError, match=message):
        read_paths(tmp_path / "deepmimo_scenarios" / name)


def test_the_sector_is_sionnas():
    import mitsuba

    from irsjax.channels.site.antennas import Antennas
    from irsjax.surface.arrays import direction

    angles = np.random.default_rng(0).uniform([-180, -90], [180, 90], (500, 2))
    zenith, azimuth = (mitsuba.Float(np.radians(x)) for x in (90 - angles[:, 1], angles[:, 0]))
    theirs = np.array(rt.antenna_pattern.v_tr38901_pattern(zenith, azimuth).real)
    node = SITE.base_stations[0].replace(pattern="tr38901")
    one = jax.tree.map(lambda x: x[0], Antennas.of([node]))
    ours = 10 ** (node.gain_dbi / 20) * one.amplitude(direction(angles))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_a_survey_behind_one_wall_is_friis_with_the_pattern_and_the_slab():
    east, north = 690_000.0, 5_400_000.0
    station = {"position_m": (east, north, 2), "power_dbm": 0, "pattern": "tr38901"}
    wall = {"from_m": (east + 2, north - 9), "to_m": (east + 2, north + 9)}
    site = Site(
        frequency_hz=28e9,
        noise_dbm=-90,
        base_stations=[station | {"facing_deg": (40, -10)}],
        surfaces=[{"position_m": (east + 9, north, 2), "facing_deg": (180, 0), "shape": (1, 1)}],
        users=[{"position_m": (east + x, north + y, 1)} for x, y in ((6, 0), (5, 0.5), (7, -1))],
        # A thick, clear slab would ripple with the angle, where a site takes normal incidence.
        walls=[wall | {"material": "concrete", "thickness_m": 0.02}],
    )
    assert wall_losses_db(site) > 3
    traced = site.replace(survey=irsjax.trace_survey(site, bounces=1, rays=2 * 10**7))
    ours, theirs = (irsjax.link_budget(x, np.zeros(1)).direct_db for x in (site, traced))
    np.testing.assert_allclose(theirs, ours, atol=0.3)


def test_the_bends_survey_is_the_traced_one_and_its_surface_earns_its_place():
    site = irsjax.preset("bend")
    points = site.replace(area={"x_m": (21, 23), "y_m": (10, 16), "z_m": 1.2, "points": (3, 4)})
    traced = points.replace(survey=irsjax.trace_survey(site, cell_m=1))
    places = points.user_positions
    kept, again = (surveyed(x, places)[0][:, 0] for x in (points, traced))
    assert abs(np.median(again - kept)) < 1 and np.std(again - kept) < 1.5

    # The path solver shares no code with the radio map, and has the surface's reflections too.
    options = {"max_depth": 12, "samples_per_src": 100_000, "refraction": False}
    paths = irsjax.trace_paths(irsjax.site_scene(site), points, **options).strongest(40)
    v = irsjax.design_phases(jax.random.key(0), points, certify=False).v
    plain, whole = (
        irsjax.link_budget(x, v) for x in (points, points.replace(paths=paths, survey=None))
    )
    # Sionna's paths are between isotropic antennas, to which the site adds its patterns.
    assert abs(np.median(whole.direct_db - plain.direct_db)) < 2
    assert np.median(whole.reflected_db - plain.reflected_db) > -1
    assert np.median(whole.reflected_db - whole.direct_db) > 10
