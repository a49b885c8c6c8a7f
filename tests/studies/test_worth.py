"""What a surface is worth: the margin, the plate, the installer's limits and the report."""

import base64
import html
import json
import math
import re

import numpy as np
import pytest
from command_helpers import result_of
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import ROOM, USERS
from site_oracle import Oracle

import irsjax
from irsjax.plots.style import new_figure, plain, save_figure, styled
from irsjax.studies.margin import _root
from irsjax.studies.options import judge_of
from irsjax.studies.place.allowances import misplaced, target_allowances
from irsjax.studies.place.assumptions import in_plain_words
from irsjax.studies.plate import as_plate
from irsjax.studies.result import Result

NAME = "会议室"


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.floats(-20, 60), st.floats(-40, 40), st.floats(-20, 30))
def test_the_margin_of_an_sinr_is_its_closed_form(snr_db, interference_db, target_db):
    def spare(loss_db):
        return (
            snr_db
            - 10 * math.log10(10 ** (interference_db / 10) + 10 ** (loss_db / 10))
            - target_db
        )

    room = 10 ** ((snr_db - target_db) / 10) - 10 ** (interference_db / 10)
    found = _root(spare, 0, spare(0))
    if room <= 0:
        assert found == -math.inf
    elif room > 0.05 * 10 ** (interference_db / 10):
        assert found == pytest.approx(10 * math.log10(room), abs=0.1)


def test_a_plate_mirrors_the_bs_onto_the_user():
    site = irsjax.Site(**ROOM, users=USERS[:1]).replace(walls=[], rician_bs_irs=np.inf)
    plate, v = as_plate(site)
    links = Oracle(plate)
    cascade = links.g * links.h[:, 0]
    assert abs(cascade @ v) > 0.99 * abs(cascade).sum()


def test_a_warning_reaches_the_client_without_the_files_names():
    site = irsjax.Site(**ROOM, users=USERS).replace(**{"walls[0].name": "old_wall"})
    message = "surfaces[0].spacing_m is behind walls[0]; check surfaces[0].facing_deg"
    assert in_plain_words(site, message) == """Surface 1's spacing is behind the wall "old_wall"."""


@pytest.mark.filterwarnings("error")
def test_a_name_in_any_script_is_drawn_without_a_warning(tmp_path):
    with styled():
        figure, axes = new_figure()
        axes.set_title(plain(f"{NAME} Ω \U00013000"))
    save_figure(figure, tmp_path / "names.png")
    assert "Ω" in axes.get_title()


def text_of(path):
    page = path.read_text("utf-8")
    drawn = b"".join(map(base64.b64decode, re.findall(r'base64,([^"]*)"', page))).decode()
    words = re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page + drawn)
    return " ".join(html.unescape(words).split())


@pytest.mark.slow
def test_from_a_shaded_site_to_a_survey_a_margin_and_the_report(
    cli, tmp_path, monkeypatch, float64
):
    monkeypatch.chdir(tmp_path)
    users = [
        USERS[0] | {"name": NAME},
        {"position_m": [0.2, 5, 1.5]},
        {"position_m": [1.2, 3, 1.2]},
    ]
    fields = ROOM | {"users": users, "noise_dbm": -110}
    (tmp_path / "s.json").write_text(json.dumps(fields))
    design = ("design", "--site=s.json", "--channel=gaussian", "--nocertify", "--target=3dB")
    code, out, err = cli(*design, "--margin_db=2", "--out=d.json", "--report=d.html")
    assert (
        (code, err) == (0, "")
        and "no surface*" in out
        and "without*" in out
        and "* Walls shade" in out
    )
    saved = irsjax.load_design("d.json")
    site, found, v = saved.scenario, saved.result["coverage"], saved.v
    assert saved.result["format_version"] == 4 and saved.result["fit"] is None

    def lowest_db(site, v):
        return min(10 * np.log10(2 * Oracle(site, 0, user).power(v)) for user in range(3))

    assert found["margin_db"] == pytest.approx(lowest_db(site, v) - 3, abs=0.05)
    assert found["margin_db"] > 2 and found["share_meeting_target"] == 1
    plate = [2 * Oracle(as_plate(site)[0], 0, user).power(np.ones(32)) for user in range(3)]
    row = saved.result["comparison"]["plate"]
    assert row["objective_value"] == pytest.approx(np.prod(plate) ** (1 / 3), rel=1e-6)
    assert row["share_meeting_target"] == pytest.approx(np.mean(10 * np.log10(plate) >= 5))

    judge = judge_of(site, Result.from_dict(saved.result))
    (limits,) = target_allowances(site, v, judge, found["margin_db"] - 2)
    shares = [0.25, 0.5, 0.75, 1, 1.1, 1.2, 1.35, 1.5]
    for name in ("azimuth", "elevation"):
        for sign, limit in zip((-1, 1), limits[name], strict=True):
            levels = [lowest_db(misplaced(site, 0, name, sign * limit * x), v) for x in shares]
            assert min(levels[:4]) >= 5 > min(levels[4:]), (name, sign)

    page = text_of(tmp_path / "d.html")
    for words in (
        "Flat metal plate",
        "Fixed panel",
        "Who gets worse",
        "downlink",
        NAME,
        "keeps the",
    ):
        assert words in page
    assert page.index("Walls shade") < page.index("What could be mounted")
    assert not re.search(r"\w_\w|\w\[\d|objective", page)

    (tmp_path / "walk.csv").write_text("x_m,y_m,received_dbm\n1,4,-90\n0,5,-90\n1,3,-90\n")
    result = result_of(cli, "evaluate", "--design=d.json", "--survey=walk.csv", "--report=e.html")
    assert result["no_irs_caveat"] is None and result["coverage"]["required_margin_db"] == 2
    assert result["comparison"]["no_irs"]["objective_value"] == pytest.approx(100, rel=1e-3)
    page = text_of(tmp_path / "e.html")
    assert "Surface plan No surface is needed for 3 dB with 2 dB to spare" in page
    assert "installer" not in page and "*" not in page


@pytest.mark.slow
def test_a_design_puts_its_power_where_the_walls_do_not_reach():
    dark = np.array([0, 1, 0], bool)
    x, y, _ = np.transpose([user["position_m"] for user in USERS])
    survey = irsjax.Survey(x_m=x, y_m=y, path_gain_db=np.where(dark, -200, -90))
    site = irsjax.Site(**ROOM, users=USERS)
    v = irsjax.design_phases(np.zeros(2, np.uint32), site.replace(survey=survey), certify=False).v
    links = Oracle(site, 0, 1)
    cascade = links.g * links.h[:, 0]
    assert abs(cascade @ np.conj(v)) > 0.98 * abs(cascade).sum()


@pytest.mark.slow
def test_no_surface_is_placed_where_the_survey_meets_the_target(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("irsjax.studies.place.search.score_db", lambda *_: 0.0)
    mount = {"from_m": [0, 0, 2], "to_m": [0, 0, 2], "facing_deg": [50, -5]}
    (tmp_path / "s.json").write_text(json.dumps(ROOM | {"users": USERS[:1], "mounts": [mount]}))
    (tmp_path / "walk.csv").write_text("x_m,y_m,received_dbm\n1,4,-80\n")
    flags = ("--site=s.json", "--survey=walk.csv", "--channel=gaussian", "--nocertify")
    code, out, _ = cli("place", *flags, "--target=18dB", "--margin_db=1.9", "--out=d.json")
    assert code == 0 and out.startswith("No surface is needed") and "mount" not in out.lower()
    assert irsjax.load_design("d.json").result["placement"]["verdict"] == "not_needed"
    result = result_of(cli, "place", *flags, "--target=18dB", "--margin_db=2.01")
    assert result["placement"]["verdict"] == "met"
