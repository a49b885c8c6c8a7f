"""Coverage in results and sweeps, and what a saved design gives when its site varies."""

import csv
import io
import json

import numpy as np
import pytest
from command_helpers import assert_refused
from conditions_oracle import er_db, levels
from shapes import AREA, ROOM

import irsjax

SITE = ROOM | {"area": AREA}
# These tests are of the mean SINR, which is the same on either channel.
QUICKLY = ("--combine=tail", "--channel=gaussian", "--nocertify")


def write(path, **area):
    path.write_text(json.dumps(SITE | {"area": SITE["area"] | area}))
    return f"--site={path}"


@pytest.mark.slow
def test_a_grid_is_scored_between_its_points(cli, tmp_path):
    site = write(tmp_path / "s.json", points=[2, 2])
    code, out, err = cli("design", site, *QUICKLY, "--tail_share=0.25", "--json")
    result = json.loads(out)
    assert code == 0 and "leave points out" in err
    assert (len(result["users"]), result["tail_share"], result["format_version"]) == (4, 0.25, 3)
    assert result["precision"] == 64
    # A quarter of four users is the worst one.
    worst = min(user["objective_value"] for user in result["users"])
    assert result["objective_value"] == pytest.approx(worst, rel=1e-4)
    v = np.exp(-1j * np.ravel(result["phases_rad"]))
    expected, error = levels(er_db(SITE, v, 2000), 0.25)
    assert abs(result["coverage"]["tail_db"] - expected[1]) < 3.3 * error[1]


@pytest.mark.slow
def test_a_saved_design_is_held_while_its_site_varies(cli, tmp_path):
    saved, plot, table = tmp_path / "d.json", tmp_path / "map.png", tmp_path / "t.npz"
    code, out, _ = cli("design", write(tmp_path / "s.json"), *QUICKLY, f"--out={saved}")
    assert code == 0 and "mountings that the design has not seen" in " ".join(out.split())
    design = irsjax.load_design(saved)
    assert design.scenario == irsjax.Site(**SITE) and design.result["users"] is None
    assert design.result["precision"] == 32
    code, out, _ = cli("evaluate", f"--design={saved}", f"--plot={plot}", "--json")
    again, before = json.loads(out)["coverage"], design.result["coverage"]
    assert again["tail_db"] == pytest.approx(before["tail_db"]) and plot.stat().st_size > 10**4

    vary = "--vary=surfaces[0].facing_deg[0]=50,65"
    code, _, _ = cli(
        "sweep",
        f"--design={saved}",
        vary,
        "--nocertify",
        f"--out={table}",
        f"--out={tmp_path}/t.csv",
    )
    rows = list(csv.DictReader(io.StringIO((tmp_path / "t.csv").read_text())))
    assert code == 0 and [row["scheme"] for row in rows] == ["design"] * 2
    loaded = irsjax.load_sweep(table)
    assert loaded.settings["format_version"] == 3
    for row, fair, azimuth in zip(rows, loaded["fair_db", "design"], (50, 65), strict=True):
        turned = SITE | {"surfaces": [SITE["surfaces"][0] | {"facing_deg": [azimuth, -5]}]}
        expected, error = levels(er_db(turned, np.asarray(design.v), 2000))
        assert abs(fair - expected[0]) < 3 * np.hypot(
            error[0], float(row["fair_db_standard_error"])
        )
        assert float(row["fair_db"]) == pytest.approx(fair)


def test_a_tail_share_that_nothing_uses_is_refused(cli):
    code, _, err = cli("design", "--tail_share=0.1")
    assert code != 0 and "tail_share has no effect" in err


@pytest.mark.parametrize("command", [["design"], ["sweep", "--vary=noise_dbm=-90,-80"]])
@pytest.mark.parametrize("preset", ["office", "corridor"])
def test_conditions_that_would_not_fit_in_memory_are_refused_at_once(cli, command, preset):
    outcome = cli(*command, f"--preset={preset}", "--irs_shape=128x128", "--bs_shape=32x64")
    assert_refused(outcome, "67,108,864", "the limit is 16,777,216")
