import json
import re

import numpy as np
import pytest

from irsjax import preset
from irsjax.files.paths.reading import read_paths
from irsjax.files.sources.sites import load_site, parse_entry

OFFICE = """\
frequency_hz = "28 GHz"   # µ-wave
noise_dbm = "-84 dBm"
rician_bs_irs = 30
rician_irs_user = "10 dB"
delta_cascaded = "30%"
delta_direct = 0.3

[[base_stations]]
position_m = [1, "150 cm", 2.5]
shape = "2x4"
power_dbm = "100 mW"

[[base_stations]]
position_m = "30, 1.5, 2.5"
facing_deg = ["pi", 0]
shape = [2, 2]
power_dbm = 0

[surfaces]
position_m = [14, 0, 2.5]
facing_deg = ["120°", 0]
shape = [32.0, 32]
spacing_wavelengths = "λ/2"

[[walls]]
from_m = [0, 3]
to_m = [12, 3]
loss_db = 50

[[walls]]
from_m = [16, 3]
to_m = [31, 3]
loss_db = "50 dB"

[area]
x_m = [12.5, 15.5]
y_m = [5, 14]
z_m = 1.2
points = [7, 10]
"""
TABLE = """\
from,to,gain_db,phase_deg,delay_s,departure_azimuth_deg,departure_elevation_deg,\
arrival_azimuth_deg,arrival_elevation_deg
bs0,surface0,-90,0,5e-8,0,0,170,0
bs1,user0,-120,0,9e-8,170,0,-10,0
surface0,user0,-90,0,4e-8,100,0,-80,0
surface0,user1,-95,0,5e-8,90,0,-90,0
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_units_is_the_preset(tmp_path, encoding):
    (path := tmp_path / "office.toml").write_text(OFFICE, encoding, newline="\r\n")
    assert load_site(path) == preset("office")


def test_json_saved_results_and_presets(tmp_path):
    site, path = preset("office", rician_bs_irs=np.inf), tmp_path / "site.json"
    fields = site.to_dict() | {"rician_bs_irs": "inf", "paths": None}
    named = {"preset": "office", "rician_bs_irs": "inf"}
    for table in (fields, {"format_version": 2, "site": fields}, named):
        path.write_text(json.dumps(table))
        assert load_site(path) == site


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"28 GHz"', "28", 'write "28 GHz"'),
        ('"28 GHz"', '"3,5 GHz"', "for a decimal comma, write '3.5 GHz'"),
        ('"28 GHz"', '"28 m"', "frequency_hz takes values in Hz"),
        ('noise_dbm = "-84 dBm"', "", "noise_dbm is missing"),
        ('facing_deg = ["120°"', 'facing_dg = ["120°"', "surfaces[0].facing_dg: unknown key"),
        ('"120°"', "true", "surfaces[0].facing_deg must hold numbers"),
        ("[[walls]]", "[[wall]]", "did you mean 'walls'"),
        ("[area]", "[[area]]", "area must be a"),
        ("z_m = 1.2", 'z_m = "1,2"', "area.z_m must be one number, with a point"),
        ("z_m = 1.2", "z_m = 1.2\nscattering = 'white'", "put it above the first table"),
        ("points = [7, 10]", "points = [7, 0]", "area.points: each side"),
        ("to_m = [31, 3]", "to_m = [16, 3]", "walls[1].to_m is the same point"),
        ("rician_bs_irs = 30", "irs_xy_m = [1, 2]", "is a scenario's key"),
        ("rician_bs_irs = 30", "paths = 'none.csv'", "paths: cannot read"),
        (OFFICE, "", "it sets nothing"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_file_and_the_entry(tmp_path, old, new, message):
    (path := tmp_path / "office.toml").write_text(OFFICE.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"office.toml: .*{re.escape(message)}"):
        load_site(path)


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ('"28 GHz"', "26 GHz", 'quotes, as in "26 GHz"'),
        ('"150 cm"', "1.5e2cm", 'quotes, as in "1.5e2cm"'),
        ('"2x4"', "2x4", 'quotes, as in "2x4"'),
        ("z_m = 1.2", "z_m = 1,2", "decimals with a point"),
    ],
)
def test_a_value_that_toml_cannot_read_gets_advice(tmp_path, old, new, advice):
    (path := tmp_path / "office.toml").write_text(OFFICE.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=re.escape(advice)):
        load_site(path)


def test_all_errors_are_reported_at_once(tmp_path):
    text = OFFICE.replace('"28 GHz"', "28").replace('noise_dbm = "-84 dBm"', "")
    text = text.replace("[32.0, 32]", "[0, 32]").replace(
        'spacing_wavelengths = "λ/2"', "depth_m = 1"
    )
    text = text.replace("[31, 3]", "[16, 3]").replace("power_dbm = 0", "eirp_dbm = 0")
    (path := tmp_path / "office.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="it has 7 errors") as error:
        load_site(path)
    assert [line.split()[0].rstrip(":") for line in str(error.value).split("\n")[1:]] == [
        *("frequency_hz", "base_stations[1].eirp_dbm", "base_stations[1].power_dbm"),
        *("surfaces[0].shape", "surfaces[0].depth_m", "walls[1].to_m", "noise_dbm"),
    ]
    assert "did you mean" not in str(error.value)


def test_paths_are_found_beside_the_file_and_checked_when_saved(tmp_path):
    (table := tmp_path / "rays.csv").write_text(TABLE)
    bare, path = OFFICE.partition("[area]")[0], tmp_path / "site.toml"
    path.write_text(f"paths = 'rays.csv'\n{bare}", "utf-8")
    site = load_site(path)
    assert (site.num_users, site.user_positions) == (2, None)
    path.write_text(bare, "utf-8")
    assert load_site(path, paths=table) == site == load_site(path).replace(paths=read_paths(table))
    assert site.replace(users=[{}] * 3).num_users == 3
    with pytest.raises(ValueError, match="lists 1 users, but paths has 2"):
        site.replace(users=[{}])
    (saved := tmp_path / "a.json").write_text(
        json.dumps({"format_version": 2, "site": site.to_dict()})
    )
    assert load_site(saved) == site
    table.write_text(TABLE.replace("-95", "-96"))
    with pytest.raises(ValueError, match="has changed"):
        load_site(saved)


def test_entries_take_units():
    assert parse_entry("surfaces[0].spacing_m", "[13, 20]mm") == [0.013, 0.02]
    assert parse_entry("surfaces[0].facing_deg[0]", "pi/2") == 90
    assert parse_entry("power_dbm", "1 W, 1 mW") == [30, 0]
