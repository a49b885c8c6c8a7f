import numpy as np
import pytest
from site_oracle import YARD, Oracle

from irsjax import SavedDesign, plot_design
from irsjax.channels.site.source import Site
from irsjax.plots import site as plans


def test_the_map_holds_the_level_at_each_point(tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "_MOST_POINTS", 1600)
    steady = {f"rician_{link}": np.inf for link in ("direct", "bs_irs", "irs_user")}
    site, phases = Site(**YARD | steady), np.linspace(0, 6, 8)[None]
    design = SavedDesign(
        **dict.fromkeys(("state_indices", "solver", "seed", "hardware", "calibration")),
        phases_rad=phases,
        amplitudes=np.ones_like(phases),
        scenario=site,
        objective="er",
        result={"objective_value": 1.0},
    )
    figure = plot_design(design, path=tmp_path / "plan.svg")
    panels = {axes.get_title(): axes for axes in figure.axes}

    def rate(site, user, v):
        own, *others = (Oracle(site, bs, user).power(v) for bs in range(3))
        return np.log2(1 + 3 * own / (1 + sum(others)))

    lines = panels["Users' rates, served in turn"].lines
    assert panels["Users' rates, served in turn"].get_xlabel() == "ergodic rate (bit/s/Hz)"
    titles = ("With the designed surface", "With no surface*")
    for title, line, v in zip(titles, lines, (design.v, 0 * design.v), strict=True):
        wanted = sorted(rate(site, user, v) for user in range(2))
        np.testing.assert_allclose(line.get_xdata()[1:], wanted, rtol=1e-3)
        (image,) = panels[title].images
        (left, right, low, high), values = image.get_extent(), image.get_array()
        row, column = int(0.8 * len(values)), int(0.7 * values.shape[1])
        x = left + (right - left) * (column + 0.5) / values.shape[1]
        y = low + (high - low) * (row + 0.5) / len(values)
        there = site.replace(users=[{"position_m": (x, y, 1.85), "gain_dbi": 1}])
        level = site.noise_dbm + 10 * np.log10(3 * Oracle(there, 0, 0).power(v))
        np.testing.assert_allclose(values[row, column], level, atol=0.005)


@pytest.mark.parametrize(("edge_db", "flat"), [(9.8, True), (9.0, False), (-np.inf, False)])
def test_a_band_is_drawn_only_where_it_changes_what_the_surface_gives(edge_db, flat):
    levels = np.full((2, 3, 3), 10.0)
    levels[0, 0, 0], levels[1, :, 0] = edge_db, 0
    assert plans.AcrossBand(np.arange(3.0), levels).is_flat == flat
