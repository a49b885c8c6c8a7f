"""Surveys and materials, against closed forms, SciPy and a transfer matrix."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from shapes import AREA, ROOM, USERS

import irsjax
from irsjax.channels.site.layout import surveyed, wall_losses_db
from irsjax.channels.site.materials import MATERIALS, slab_loss_db

X, Y = np.arange(-2, 3.1, 0.5), np.arange(2, 7.1, 0.5)
GRID = dict(zip(("x_m", "y_m"), map(np.ravel, np.meshgrid(X, Y, indexing="ij")), strict=True))
PLACES = np.array([user["position_m"] for user in USERS])


def sloping(x_m, y_m):
    return -100 + 2 * x_m - 3 * y_m


def room(survey=None, **changes):
    survey = survey or irsjax.Survey(**GRID, path_gain_db=sloping(**GRID))
    return irsjax.Site(**ROOM | {"users": USERS, "survey": survey} | changes)


def gains(site, places):
    found, known = surveyed(site, np.array(places, float))
    return np.where(known, found, np.nan)


def test_the_direct_link_has_the_surveys_power_whatever_the_pattern_and_the_exponent():
    station = ROOM["base_stations"][0] | {"pattern": "tr38901"}
    users = [user | {"gain_dbi": 3} for user in USERS]
    site = room(base_stations=[station], users=users, exponent_direct=3.3, rician_direct=2)
    # Two antennas, 20 dBm, 3 dBi and -100 dBm of noise.
    wanted = sloping(*PLACES.T[:2]) + 10 * np.log10(2) + 123
    np.testing.assert_allclose(irsjax.link_budget(site, np.zeros(32)).direct_db, wanted, atol=0.02)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_a_plane_in_db_is_recovered_from_scattered_points(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform([-4, 1.8], [5, 9], (200, 2)).T
    site = room(irsjax.Survey(x_m=x, y_m=y, path_gain_db=sloping(x, y)))
    places = rng.uniform([-1, 3.5, 0], [2, 6, 3], (50, 3))
    np.testing.assert_allclose(gains(site, places)[:, 0], sloping(*places.T[:2]), atol=0.005)


def test_a_walk_in_one_line_is_interpolated_along_it_and_not_beyond_its_ends():
    y = np.array([3, 4, 6, 7.5])
    site = room(irsjax.Survey(x_m=0.5 + 0 * y, y_m=y, path_gain_db=sloping(0, y)))
    places = np.array([[0.5, 3.3, 1], [1.5, 4.6, 1], [-0.4, 5.5, 1], [0.5, 8.2, 1]])
    expected = sloping(0, places[:, 1].clip(max=7.5))
    np.testing.assert_allclose(gains(site, places)[:, 0], expected, atol=0.01)


def test_a_grid_is_met_at_its_points_and_is_nearly_bilinear_between_them():
    rng = np.random.default_rng(0)
    levels = rng.normal(-100, 4, (len(X), len(Y)))
    site = room(irsjax.Survey(**GRID, path_gain_db=levels.ravel()))
    own = np.column_stack([*GRID.values(), np.ones(levels.size)])
    np.testing.assert_allclose(gains(site, own)[:, 0], levels.ravel(), atol=0.1)
    places = rng.uniform([-2, 2, 1], [3, 7, 1], (2000, 3))
    error = gains(site, places)[:, 0] - RegularGridInterpolator((X, Y), levels)(places[:, :2])
    assert abs(error.mean()) < 0.1 and error.std() < 0.8


@pytest.mark.parametrize("wall_x", [0.25, 0.5, 0.3])
def test_nothing_is_interpolated_through_a_wall(wall_x):
    kept = {name: x[GRID["x_m"] != wall_x] for name, x in GRID.items()}
    survey = irsjax.Survey(**kept, path_gain_db=np.where(kept["x_m"] < wall_x, -60, -140))
    site = room(survey, walls=[{"from_m": (wall_x, 0.5), "to_m": (wall_x, 20), "loss_db": 9}])
    found = gains(site, [(wall_x + side, 4.1, 1) for side in (-0.01, 0.01)])
    np.testing.assert_allclose(found[:, 0], [-60, -140])


def test_heights_are_interpolated_and_one_level_stands_for_all():
    both = {name: np.tile(x, 2) for name, x in GRID.items()}
    z = np.repeat([1, 2], len(X) * len(Y))
    site = room(irsjax.Survey(**both, z_m=z, path_gain_db=-80 - 10 * z))
    found = gains(site, [(0, 4, height) for height in (0, 1.25, 5)])
    np.testing.assert_allclose(found[:, 0], [-90, -92.5, -100], atol=1e-3)


def test_repeats_have_their_mean_power_and_an_empty_cell_is_dark():
    # Each of the two places lies between points of its own level.
    x, levels = [0, 0, 1, 1, 8, 10], [-80, -200, -80, -200, np.nan, np.nan]
    survey = irsjax.Survey(x_m=x, y_m=[4] * 6, path_gain_db=levels)
    found = gains(room(survey), [(0.5, 4, 1), (9, 4, 1)])[:, 0]
    np.testing.assert_allclose(found, [-80 - 10 * np.log10(2), -200], atol=0.01)


def test_a_received_level_is_of_the_power_that_the_site_had():
    site = room(irsjax.Survey(**GRID, received_dbm=-77))
    for own in (site, site.replace(power_dbm=30), irsjax.Site.from_dict(site.to_dict())):
        np.testing.assert_allclose(gains(own, PLACES), -97 - 10 * np.log10(2))


def test_each_bs_has_its_own_rows_and_one_with_none_keeps_the_model():
    others = [{"position_m": (9, y, 2), "power_dbm": 0, "name": f"Mast {y}"} for y in (3, 4)]
    survey = irsjax.Survey(**GRID, path_gain_db=-90, bs="mast 4")
    site = room(survey, base_stations=[*ROOM["base_stations"], *others])
    np.testing.assert_allclose(gains(site, PLACES[:1]), [[np.nan, np.nan, -90]])
    assert "no survey" in site.caveat and room().caveat is None


def test_only_a_site_whose_walls_shade_its_users_has_the_caveat():
    assert irsjax.preset("office").caveat and irsjax.preset("corridor").caveat
    assert irsjax.preset("bend").caveat is None and irsjax.preset("bend", survey=None).caveat
    assert irsjax.Site(**ROOM, users=[{"position_m": (3, 0, 1)}]).caveat is None


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (GRID | {"x_m": GRID["x_m"] + 100}, "no point near 100% of the users"),
        (GRID | {"y_m": GRID["y_m"] * 100}, "check that they are in metres"),
        (GRID | {"bs": "north"}, "names the BS 'north', but the site's BSs are 0"),
        (GRID | {"bs": 1}, "names the BS 1"),
        (GRID | {"path_gain_db": 90}, "cannot be above 0"),
        (GRID | {"path_gain_db": None, "received_dbm": 50}, "more than its BS sends"),
        (GRID | {"received_dbm": -50}, "either"),
        (GRID | {"z_m": [1, 2]}, "one value for each of 121"),
    ],
)
def test_a_survey_that_does_not_fit_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        room(irsjax.Survey(**{"path_gain_db": -90} | columns))


def test_a_small_gap_and_a_moved_bs_are_warned_of():
    with pytest.warns(irsjax.SiteWarning, match=r"no point near [1-9]% of the area"):
        room(users=(), area=AREA | {"y_m": (3, 9.4)})
    with pytest.warns(irsjax.SiteWarning, match="but the survey has not"):
        room().replace(**{"base_stations[0].position_m": (7, 0, 2)})


@pytest.mark.slow
def test_a_whole_area_in_map_coordinates_has_the_surveys_levels():
    east, north = 690_123.0, 5_400_045.0
    fields = ROOM | {
        "walls": [
            {"from_m": (east + 2, north + 1.5), "to_m": (east + 9, north + 1.6), "loss_db": 70}
        ]
    }
    for group in ("base_stations", "surfaces"):
        (node,) = ROOM[group]
        fields[group] = [node | {"position_m": np.add(node["position_m"], (east, north, 0))}]
    area = AREA | {"x_m": np.add(AREA["x_m"], east), "y_m": np.add(AREA["y_m"], north)}
    moved = {"x_m": GRID["x_m"] + east, "y_m": GRID["y_m"] + north}
    site = irsjax.Site(**fields, area=area, survey=moved | {"path_gain_db": sloping(**GRID)})
    found = irsjax.coverage(jax.random.key(0), site, np.zeros(32))
    assert found.fair_db == pytest.approx(sloping(0.5, 4.5) + 120 + 10 * np.log10(2), abs=0.02)


@pytest.mark.slow
def test_gradients_and_sweeps_pass_through_a_survey():
    def level(position):
        site = room().replace(**{"users[0].position_m": position})
        return irsjax.link_budget(site, np.zeros(32)).direct_db[0]

    np.testing.assert_allclose(jax.jit(jax.grad(level))(PLACES[0] + 0.1), [2, -3, 0], atol=0.02)
    vary = {"users[0].position_m[1]": [4, 5]}
    options = {"schemes": "no_irs", "channel": "gaussian", "certify": False}
    table = irsjax.sweep(jax.random.key(0), room(users=USERS[:1]), vary, **options)
    wanted = sloping(1, np.array([4, 5])) + 120 + 10 * np.log10(2)
    np.testing.assert_allclose(10 * np.log10(table["objective_value", "no_irs"]), wanted, atol=0.02)


@pytest.mark.parametrize("name", [name for name in MATERIALS if name != "metal"])
def test_a_slabs_loss_is_that_of_its_transfer_matrix(name):
    permittivity, c, d, low, high = MATERIALS[name]
    ghz, thickness = (low + high) / 2, np.array([0.003, 0.02, 0.1])
    n = np.sqrt(permittivity - 17.975j * c * ghz**d / ghz)
    phase = 2 * np.pi * n * thickness * ghz / 0.299792458
    passed = 1 / (np.cos(phase) + 0.5j * (n + 1 / n) * np.sin(phase))
    found = slab_loss_db([name] * 3, thickness, np.float64(1e9 * ghz))
    np.testing.assert_allclose(found, -20 * np.log10(abs(passed)), rtol=1e-4)


def test_a_wall_has_a_loss_or_a_material_and_follows_the_frequency():
    site = irsjax.Site(**ROOM, users=USERS)
    site = site.replace(**{"walls[0].material": "concrete", "walls[0].thickness_m": 0.2})
    assert site.walls[0].loss_db is None and irsjax.Site.from_dict(site.to_dict()) == site
    assert wall_losses_db(site) > 3 * wall_losses_db(site.replace(frequency_hz=3.5e9)) > 30
    assert 300 < wall_losses_db(site.replace(**{"walls[0].material": "metal"})) < np.inf
    assert site.replace(**{"walls[0].loss_db": 5}).walls[0] == irsjax.Wall((2, 1.5), (9, 1.6), 5)
    for fields, message in (
        ({}, "loss_db is missing"),
        ({"material": "brick"}, "thickness_m is missing"),
        ({"material": "bricks", "thickness_m": 0.1}, "did you mean 'brick'"),
        ({"material": "brick", "thickness_m": 0.1, "loss_db": 3}, "both given"),
        ({"material": "floorboard", "thickness_m": 0.1}, "known from 50 to 100 GHz"),
    ):
        with pytest.raises(ValueError, match=message):
            site.replace(walls=[{"from_m": (2, 1.5), "to_m": (9, 1.6)} | fields])
