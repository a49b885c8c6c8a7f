"""Scenario files, and the same values as flags."""

import json
import math

import numpy as np
import pytest
from command_helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

import irsjax
from irsjax.commands.options import define
from irsjax.commands.scenario_flags import scenario_changes, scenario_flags, scenario_with
from irsjax.files.sources.scenarios import parse_fields
from irsjax.studies.settings import strict_json

PI = math.pi
EXPECTED = irsjax.preset(
    irs_shape=(2, 3),
    bs_shape=(2, 1),
    bs_xy_m=[(0, 0), (600, 0)],
    power_dbm=[30, 27.5],
    noise_dbm=-100,
    rician_bs_irs=[math.inf, 3],
    arrival_rad=[(PI / 6, PI / 6), (PI / 8, PI / 8)],
    departure_rad=[(PI / 3, PI / 3), (PI / 8, PI / 8)],
    reflection_rad=(PI / 4, 0.5),
    blockage_db=20,
)


def from_flags(*args):
    values = define(scenario_flags())
    values(["test", *args])
    return scenario_with(scenario_changes(values))


@pytest.mark.parametrize("name", ["scenario.toml", "scenario.json", "design_v1_ideal.json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_read_the_same_however_they_are_saved(tmp_path, name, encoding):
    (tmp_path / name).write_text((FIXTURES / name).read_text(), encoding, newline="\r\n")
    assert irsjax.load_scenario(tmp_path / name) == EXPECTED


def test_pasted_no_break_spaces_are_spaces(tmp_path):
    (tmp_path / "s.toml").write_text("noise_dbm\u00a0=\u00a0-95", "utf-8")
    assert irsjax.load_scenario(tmp_path / "s.toml").noise_dbm == -95


def test_layers_are_merged_before_they_are_checked(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text("power_dbm = [30, 20]\nnoise_dbm = -80\nuser_xy_m = [0, 0]")
    with pytest.raises(ValueError, match=r"s\.toml: power_dbm"):
        irsjax.load_scenario(path)
    args = ("--preset=paper", "--bs_xy_m=0,0;600,0", "--user_xy_m=5,5")
    scenario = from_flags(f"--scenario={path}", *args)
    assert scenario.power_dbm.tolist() == [30, 20]
    assert scenario.user_xy_m.tolist() == [5, 5]
    assert (scenario.noise_dbm, scenario.delta_direct) == (-80, 1e-6)


def test_the_preset_key_names_the_base(tmp_path):
    (tmp_path / "s.toml").write_text('preset = "paper"')
    assert irsjax.load_scenario(tmp_path / "s.toml") == irsjax.preset("paper")


@pytest.mark.parametrize(
    "text",
    [
        "0,0;600,0",
        "0,0,600,0",
        "[[0,0],[600,0]]",
        "[0 0; 600 0]",
        "(0, 0), (6e2, 0)",
        " 0,0;600,0;",
    ],
)
def test_ways_to_write_pairs(text):
    assert from_flags(f"--bs_xy_m={text}").bs_xy_m.tolist() == [[0, 0], [600, 0]]


def test_one_bs_keeps_the_serving_angles():
    assert from_flags("--bs_xy_m=10,0").departure_rad.tolist() == [[PI / 3, PI / 3]]


@pytest.mark.parametrize(
    ("text", "value"), [("-3*pi/4", -0.75 * PI), ("2pi", 2 * PI), ("−9", -9), ("Inf", math.inf)]
)
def test_ways_to_write_numbers(text, value):
    assert parse_fields({"noise_dbm": text})["noise_dbm"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({}, "sets nothing"),
        ({"noise_db": 1}, "did you mean 'noise_dbm'"),
        ({"preset": "papers"}, "did you mean 'paper'"),
        ({"preset": ["paper"]}, "unknown preset"),
        ({"noise_dbm": math.nan}, "noise_dbm must be in"),
        ({"noise_dbm": 10**400}, "noise_dbm must be in"),
        ({"noise_dbm": None}, "noise_dbm must hold numbers"),
        ({"noise_dbm": "-90,5"}, "noise_dbm must be one number"),
        ({"noise_dbm": "pi/0"}, "noise_dbm must hold numbers"),
        ({"power_dbm": [30, True, 30]}, "power_dbm must hold numbers"),
        ({"power_dbm": "30,,30"}, "power_dbm must hold numbers"),
        ({"bs_xy_m": [[0, 0], [1]]}, "bs_xy_m has rows of unequal length"),
        ({"bs_xy_m": "[" * 5000}, "bs_xy_m must look like"),
        ({"bs_xy_m": []}, "bs_xy_m"),
        ({"irs_shape": [4.5, 4]}, "irs_shape"),
    ],
)
def test_refusals_name_the_file_and_the_field(tmp_path, table, words):
    (tmp_path / "s.json").write_text(json.dumps(table))
    with pytest.raises(ValueError, match=rf"s\.json: .*{words}"):
        irsjax.load_scenario(tmp_path / "s.json")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.floats(0, math.inf))
def test_values_survive_flags_and_files_exactly(tmp_path_factory, angles, factor):
    scenario = irsjax.preset(arrival_rad=np.reshape(angles, (3, 2)), rician_irs_user=factor)
    args = (f"--arrival_rad={','.join(map(repr, angles))}", f"--rician_irs_user={factor!r}")
    assert from_flags(*args) == scenario
    path = tmp_path_factory.mktemp("scenario") / "s.json"
    path.write_text(json.dumps(strict_json(scenario.to_dict()), allow_nan=False))
    assert irsjax.load_scenario(path, "paper") == scenario


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from(["bs_xy_m", "power_dbm", "irs_shape"]),
    st.text('01.,;[]() -epix/\n"', max_size=12),
)
def test_any_text_is_read_or_refused_in_one_line(name, text):
    try:
        assert isinstance(from_flags(f"--{name}={text}"), irsjax.Scenario)
    except ValueError as error:
        assert name in str(error)
        assert "\n" not in str(error)
