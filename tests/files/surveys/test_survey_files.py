"""A survey's file, the ways to give one to a command, and a saved design that holds one."""

import json
import sys

import numpy as np
import pytest
from command_helpers import assert_refused
from shapes import ROOM, USERS

import irsjax

ROWS = "0,4,-90.5\n1,4,\n2,3.5,-99\n"
WANTED = {"x_m": [0, 1, 2], "y_m": [4, 4, 3.5], "path_gain_db": [-90.5, -200, -99]}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, **options):
        (tmp_path / "s.csv").write_text(text, "utf-8")
        return irsjax.read_survey("s.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "x_m,y_m,path_gain_db\n" + ROWS,
        "\ufeffWalk 3\n\nX (m);Y (m);Path loss [dB];note\n0;4;90,5;a\n1;4;#N/A;\n2;3,5;99;b\n",
        "path_gain_db\ty_m\tx_m\n−90.5 dB\t4 m\t0\n-inf\t4\t1\n-99\t3.5\t2\n",
    ],
)
def test_it_is_read_as_people_save_it(read, text):
    assert read(text).to_dict() == WANTED


def test_several_bss_under_another_name_are_warned_of(read):
    with pytest.warns(UserWarning, match="name that column bs"):
        read("x_m,y_m,cell,path_gain_db\n0,4,a,-90\n0,4,b,-115\n")


def test_rsrp_takes_its_offset(read):
    found = read("x_m,y_m,RSRP (dBm)\n" + ROWS, rsrp_offset_db=30)
    np.testing.assert_array_equal(found.received_dbm, [-60.5, -200, -69])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x_m,y_m,rsrp\n" + ROWS, "Give rsrp_offset_db"),
        ("x_m,y_m,path_gain_db,received_dbm\n0,0,-90,\n1,1,,-60\n", "mixes units"),
        ("x_m,y_m,path_gain_db\n0,0,-90\n1,1,-60 dBm\n", "row 3: path_gain_db is in dB"),
        ("x_m,y_m,path_gain_db\n0,0,-90\n1,1,88\n", "row 3.*check its sign"),
        ("x_m,y_m,path_loss_db\n" + ROWS, "row 2.*check its sign"),
        ("x_m,y_m,received_dbm\n0,0,-90\n1,1,0\n", "leave the cell empty"),
        ("x_m,y_m,level\n" + ROWS, "no column of levels"),
        ("x_m,y_m,path_gain_db\n0,0,\n", "empty in every row"),
        ("x_m,y_m,path_gain_db\n0,,-3\n", "y_m is empty"),
        ("lat,lon,z_m,path_gain_db\n1,2,3,-90\n", "site's coordinates"),
        ("x_m,y_m,path_gain_db\n", "no rows"),
    ],
)
def test_a_doubtful_file_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_saved_survey_reads_back_and_its_names_stay_text(read, tmp_path):
    survey = irsjax.Survey(**WANTED, z_m=1.2, bs=['=a,"b"', "1", "north"])
    survey.save("saved.csv")
    assert irsjax.read_survey("saved.csv").to_dict() == survey.to_dict()
    assert ',"=' not in (tmp_path / "saved.csv").read_text()


def test_a_site_finds_its_survey_beside_it_and_a_saved_site_holds_it(read, tmp_path):
    read("x_m,y_m,path_gain_db\n" + ROWS)
    (tmp_path / "sites").mkdir()
    (file := tmp_path / "sites" / "a.json").write_text(
        json.dumps(ROOM | {"users": USERS, "survey": "../s.csv"})
    )
    site = irsjax.load_site(file)
    assert (
        site.to_dict()["survey"] == WANTED and irsjax.load_site(file, survey=False).survey is None
    )
    file.write_text(json.dumps(site.to_dict()))
    (tmp_path / "s.csv").unlink()
    assert irsjax.load_site(file) == site


def test_the_commands_refuse_what_they_cannot_use(cli, read, monkeypatch):
    read("x_m,y_m,path_gain_db\n" + ROWS)
    assert_refused(cli("design", "--survey=s.csv"), "--survey has no effect without a site")
    assert_refused(cli("design", "--preset=corridor", "--survey=s.csv"), "no point near")
    assert_refused(cli("design", "--preset=bend", "--rsrp_offset_db=3"), "without --survey")
    assert_refused(cli("design", "--preset=bend", "--margin_db=3"), "without a target")
    assert_refused(cli("design", "--preset=bend", "--target=3dB", "--margin_db=-3"), "margin_db")
    assert_refused(cli("design", "--preset=bend", "--survey=s.csv", "--out=s.csv"), "s.csv")
    assert_refused(cli("survey", "--preset=office", "--out=a.csv"), "walls[0]", "material")
    assert_refused(cli("survey", "--preset=bend"), "--out")
    monkeypatch.setitem(sys.modules, "sionna", None)
    assert_refused(cli("survey", "--preset=bend", "--out=a.csv"), "pip install")
