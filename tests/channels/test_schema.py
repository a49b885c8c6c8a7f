"""One schema and one grammar of paths serve `get`, `replace`, files, flags and sweeps."""

import jax
import numpy as np
import pytest

import irsjax
from irsjax.channels.field_paths import ALIASES
from irsjax.channels.fields import Number
from irsjax.channels.site.source import GROUPS, Site
from irsjax.files.quantities import UNITS
from irsjax.files.sources.scenarios import unit_of
from irsjax.files.sources.sites import site_from_table
from irsjax.studies.sweep.grid import Grid

SCENARIO = irsjax.preset()
STATION = {"position_m": (0, 0, 5), "power_dbm": 30, "shape": (2, 2)}
TABLE = {
    "frequency_hz": 28e9,
    "noise_dbm": -90,
    "base_stations": [STATION, STATION | {"position_m": (0, 40, 5)}],
    "surfaces": [{"position_m": (20, 10, 3), "facing_deg": (-90, 0), "shape": (4, 4)}],
    "users": [{"position_m": (25, 0, 1.5)}],
}
SITE = site_from_table(TABLE)
KINDS = {"": Site, "area.": irsjax.Area} | {f"{name}[0].": kind for name, kind in GROUPS.items()}
# Fields that hold other records, and the count that a site works out for itself.
PARTS = {"survey", "floor", "ceiling", *GROUPS, "area", "paths", "cell", "subbands"}


@pytest.mark.parametrize(("prefix", "kind"), [("", irsjax.Scenario), *KINDS.items()])
def test_every_field_is_in_the_schema_and_is_read_in_its_unit(prefix, kind):
    assert set(kind.field_names()) - PARTS == set(kind.schema)
    for name, field in kind.numbers.items():
        assert unit_of(prefix + name) == field.unit in UNITS
        assert isinstance(field, Number) and field.low < field.high


def test_a_site_file_takes_the_units_of_the_schema():
    surface = TABLE["surfaces"][0] | {"dead_share": "2%", "transmittance": "-10 dB"}
    (found,) = site_from_table(TABLE | {"surfaces": [surface]}).surfaces
    assert (found.dead_share, found.transmittance) == (0.02, pytest.approx(0.1))


ON_BOTH = {"delta": 0.25, "rician": 3.0, "num_elements": 12, "irs_side": 3, "bs_side": 3}
ON_BOTH |= {"serving_power_dbm": 12.0, "interferer_power_dbm": 7.0, "irs_shape[1]": 5}
ON_BOTH |= {"spacing_wavelengths[1]": 0.4, "power_dbm[-1]": 3.0}
ON_A_SCENARIO = {"irs_x_m": 280.0, "irs_y_m": 9.0, "user_x_m": 260.0, "user_y_m": 40.0}
ON_A_SCENARIO |= {"bs_xy_m[1,0]": 650.0, "arrival_rad[0][1]": 0.3}
ON_A_SITE = {"surfaces[0].facing_deg[1]": -5.0, "base_stations[1].position_m[-1]": 9.0}
CASES = [(SCENARIO, *x) for x in (ON_BOTH | ON_A_SCENARIO).items()]
CASES += [(SITE, *x) for x in (ON_BOTH | ON_A_SITE).items()]


@pytest.mark.parametrize(("source", "name", "value"), CASES)
def test_replace_sets_what_a_sweep_sets(source, name, value):
    point = Grid(source, {name: [value]}).batch(0, np.arange(1))
    changed = source.replace(**{name: value})
    assert changed != source
    expected = changed.batch({}, 1)
    assert jax.tree.structure(point) == jax.tree.structure(expected)
    for found, wanted in zip(jax.tree.leaves(point), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(found, wanted)
    if len(ALIASES.get(name, [name])) == 1 and name != "num_elements":
        np.testing.assert_array_equal(changed.get(name), value)


def test_those_cases_have_every_alias():
    assert ALIASES.keys() <= (ON_BOTH | ON_A_SCENARIO).keys()


def test_a_part_leaves_the_rest_and_may_be_traced():
    moved = SCENARIO.replace(irs_x_m=280, interferer_power_dbm=[1, 2])
    assert moved.irs_xy_m.tolist() == [280, SCENARIO.irs_xy_m[1]]
    assert moved.power_dbm.tolist() == [SCENARIO.power_dbm[0], 1, 2]
    places = jax.vmap(lambda x: SCENARIO.replace(irs_x_m=x).get("irs_xy_m"))(np.array([280.0, 290]))
    np.testing.assert_allclose(places, [[x, SCENARIO.irs_xy_m[1]] for x in (280, 290)])


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (SCENARIO, {"irs_xy_m[2]": 1}, "picks nothing from irs_xy_m"),
        (SCENARIO, {"irs_x_m": [1, 2]}, "must be one number"),
        (SCENARIO, {"irs_x_m": "3"}, "must hold real numbers"),
        (SCENARIO, {"irs_side": 2.5}, "irs_shape"),
        (SCENARIO, {"delta[0]": 0.1}, "scenario field"),
        (SCENARIO, {"delta_units[0]": "a"}, "picks nothing"),
        (SCENARIO, {"surfaces[0].shape": (2, 2)}, "scenario field"),
        (SITE, {"irs_x_m": 1}, "site field"),
        (SITE, {"power_dbm[2]": 1}, "picks nothing"),
        (SITE, {"noise_dbm[0]": 1}, "has no parts"),
        (SITE, {"surfaces[0].facing_deg[2]": 1}, "picks nothing"),
    ],
)
def test_a_path_that_sets_nothing_is_refused(source, changes, message):
    with pytest.raises(ValueError, match=message):
        source.replace(**changes)


@pytest.mark.parametrize("name", ["delta", "num_elements", "noise_dbm[0]", "nosie_dbm"])
def test_get_refuses_what_is_not_one_value(name):
    with pytest.raises(ValueError, match=name[:5]):
        SCENARIO.get(name)
