"""A planner's runs, against figures that are known another way."""

import jax
import numpy as np
import pytest
from command_helpers import assert_refused

import irsjax
from irsjax.studies.request import Request
from irsjax.studies.run import baselines
from irsjax.studies.run.channels import source_channels

PANEL = irsjax.Site(
    frequency_hz=3.5e9,
    noise_dbm=-87,
    base_stations=[{"position_m": [30, 0, 3], "power_dbm": 24}],
    surfaces=[{"position_m": [0, 0, 3], "facing_deg": [0, 0], "shape": [8, 64]}],
    walls=[{"from_m": [5, 5], "to_m": [40, 5], "loss_db": 80}],
    users=[{"position_m": [15, 26, 3]}],
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::irsjax.ShortfallWarning", "ignore:.*Gaussian model's")
def test_a_built_panel_keeps_its_size_at_another_frequency(tmp_path, float64):
    run, file = (
        irsjax.run_design(PANEL, solver="certified", channel="gaussian", certify=False),
        tmp_path / "panel.json",
    )
    irsjax.save_design(file, run)

    def loss_db(*source, **changes):
        value = irsjax.run_evaluation(file, *source, **changes).result["objective_value"]
        return 10 * np.log10(run.result["objective_value"] / value)

    # The beam squints: this is the array factor of 64 columns, steered to 60°.
    slip = np.pi * np.sin(np.arctan2(26, 15)) * (3.55 / 3.5 - 1)
    squint_db = -20 * np.log10(abs(np.exp(1j * slip * np.arange(64)).mean()))
    assert loss_db(frequency_hz=3.55e9) == pytest.approx(squint_db, abs=0.05)
    assert loss_db(PANEL, frequency_hz=3.55e9) == pytest.approx(squint_db, abs=0.05)
    with pytest.warns(UserWarning, match="keeps the size"):
        assert loss_db(PANEL.replace(frequency_hz=3.55e9)) == pytest.approx(squint_db, abs=0.05)
    assert loss_db(frequency_hz=3.55e9, spacing_wavelengths=0.5) < 0.3


@pytest.mark.slow
def test_a_surface_does_not_lose_to_none_when_users_share_the_slots():
    site = irsjax.Site(
        frequency_hz=3.5e9,
        noise_dbm=-94,
        exponent_direct=3,
        delta_direct=0.3,
        base_stations=[{"position_m": [0, 0, 10], "shape": [2, 2], "power_dbm": 30}],
        surfaces=[{"position_m": [60, 12, 5], "facing_deg": [-100, 0], "shape": [8, 8]}],
        walls=[{"from_m": [40, -5], "to_m": [40, 6], "loss_db": 40}],
        users=[{"position_m": [10, 0, 1.5]}, {"position_m": [58, 3, 1.5]}],
    )
    model = irsjax.channel_model(site)
    v = irsjax.design_phases(jax.random.key(0), model, serve="together").v
    ours, bare = (
        irsjax.simulate(jax.random.key(1), model, x, 4000, serve="together").sum_rate
        for x in (v, 0 * v)
    )
    assert ours > 0.999 * bare > 17.2


def test_the_baseline_of_an_area_is_the_same_on_every_grid():
    site = PANEL.replace(irs_shape=(2, 8))
    centre = irsjax.aligned_phases(irsjax.channel_model(site))
    for points in ((2, 3), (3, 2)):
        area = irsjax.Area(x_m=(10, 20), y_m=(20, 32), z_m=3, points=points)
        where = source_channels(site.replace(area=area), Request("er"))
        np.testing.assert_allclose(baselines.aligned_baseline(where), centre, atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rival", "name"), [("no_irs", "no IRS"), ("aligned", "the aligned")])
def test_losing_to_a_baseline_is_warned_of(rival, name):
    where = source_channels(PANEL.replace(irs_shape=(2, 8)), Request("er"))
    table = {key: {"objective_value": 5.0} for key in ("design", "no_irs", "aligned")}
    baselines.warn_of_loss(where, table, 0)
    with pytest.warns(irsjax.ShortfallWarning, match=f"5, is below the 5.1 of {name}"):
        baselines.warn_of_loss(where, table | {rival: {"objective_value": 5.1}}, 0)


@pytest.mark.slow
@pytest.mark.parametrize("is_site", [True, False])
def test_single_precision_holds_a_maps_coordinates(is_site):
    def values(east, north):
        places = np.add([[3, 0.1], [0, 0.2], [1, 0.6]], [east, north])
        if is_site:
            groups = ("base_stations", "surfaces", "users")
            moved = {f"{g}[0].position_m": (*xy, 3) for g, xy in zip(groups, places, strict=True)}
            source, axis = (
                PANEL.replace(**moved, irs_shape=(2, 8), walls=[]),
                "users[0].position_m[1]",
            )
        else:
            moved = dict(zip(("bs_xy_m", "irs_xy_m", "user_xy_m"), places, strict=True))
            source, axis = irsjax.preset(**moved, irs_shape=(2, 2)), "user_y_m"
        vary = {axis: north + np.array([0.6, 0.7, 0.8, 0.9])}
        options = {"schemes": "nonrobust_no_interference", "channel": "gaussian", "certify": False}
        table = irsjax.sweep(jax.random.key(0), source, vary, **options)
        return table.to_dict()["objective_value"]

    with jax.enable_x64(False):
        np.testing.assert_allclose(values(690_123, 5_400_045), values(0, 0), rtol=1e-3)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("--out\n--json\n", "--out needs a value"),
        ("--out=a.json\n--out=b.json\n", "--out is given twice"),
        ("\ufeff--size_m=3\n", "unknown flag --size_m; see"),
    ],
)
def test_a_flagfile_is_checked_like_a_command_line(cli, tmp_path, lines, words):
    (tmp_path / "flags").write_text(lines, "utf-8")
    assert_refused(cli("design", f"--flagfile={tmp_path / 'flags'}"), words)
    assert_refused(cli("design", f"--flagfile={tmp_path / 'none'}"), "none")
