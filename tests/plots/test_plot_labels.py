"""Labels, looks and ticks. The tables are made up, so nothing compiles."""

import itertools

import numpy as np
import pytest
from command_helpers import FIXTURES

import irsjax
from irsjax.plots.labels import LOOKS, axis_words, column_label, markers, scheme_looks
from irsjax.plots.sweep import plot_table
from irsjax.studies.schemes import SCHEMES


class Table:
    extras = columns = ()

    def __init__(self, name, steps, schemes):
        self.axes = {name: np.array(steps), "scheme": np.array(schemes)}
        self.settings = {"objective": "er"}

    def __getitem__(self, _):
        return np.add.outer(*(np.arange(len(steps), dtype=float) for steps in self.axes.values()))


def draw(name, steps, schemes=tuple(SCHEMES)):
    return plot_table(Table(name, steps, schemes), "ergodic_rate", None, None, None)


@pytest.mark.parametrize(
    ("name", "words", "unit"),
    [
        ("noise_dbm", "Noise power", "dBm"),
        ("power_dbm[1]", "BS 1 transmit power", "dBm"),
        ("arrival_rad[:,1]", "BS arrival elevation", "rad"),
        ("irs_xy_m[0]+user_x_m", "IRS position x = user position x", "m"),
        ("surfaces[0].facing_deg[0]", "Surface 0 facing azimuth", "deg"),
        ("surfaces[1].shape", "Surface 1 size", "elements"),
        ("base_stations[0].power_dbm", "BS 0 transmit power", "dBm"),
        ("area.x_m[1]", "Area x [1]", "m"),
        ("roof_loss_db", "Roof loss", "dB"),
    ],
)
def test_an_axis_is_named_in_words(name, words, unit):
    assert axis_words(name) == (words, unit)


def test_columns_have_their_units():
    assert column_label("objective_value", "goodput_gp2") == "Goodput, GP2 rule (bit/s/Hz)"
    assert column_label("objective_value", "custom") == "Objective value"
    assert column_label("optimality_gap") == "Optimality gap (relative)"


def test_a_scheme_has_one_look_in_any_company():
    looks = scheme_looks({x: x for x in ["mine", *{*SCHEMES, "per_slot"}, "theirs"]})
    assert all(len(set(part)) == len(looks) for part in zip(*looks, strict=True))
    assert not any("_" in look.label for look in looks)
    (line,) = draw("delta", [0, 1], ["no_irs"]).axes[0].lines
    assert (line.get_label(), line.get_color(), line.get_marker()) == LOOKS["no_irs"][:3]


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("noise_dbm", np.linspace(-110, -90, 5)),
        ("noise_dbm", np.linspace(-100.01, -100, 30)),
        ("irs_x_m", np.linspace(-100_000, -99_000, 9)),
        ("frequency_hz", np.linspace(24e9, 28e9, 7)),
        ("irs_shape", [(side, side) for side in range(100, 108)]),
    ],
)
def test_tick_labels_stand_apart(name, steps):
    figure = draw(name, steps)
    figure.draw_without_rendering()
    (panel,) = figure.axes
    low, high = panel.get_xlim()
    texts = [t for t in panel.get_xticklabels() if low <= t.get_position()[0] <= high]
    assert len(texts) >= 3
    if not texts[0].get_rotation():
        boxes = [text.get_window_extent() for text in texts]
        assert all(right.x0 - left.x1 > 6 for left, right in itertools.pairwise(boxes))


def test_coinciding_curves_keep_all_their_markers_in_rings():
    rising = np.arange(6.0)
    first, apart, second = markers(np.array([rising, rising + 3, rising + 1e-3]))
    assert first["markevery"] == second["markevery"] == 1
    assert first["markersize"] == apart["markersize"] < second["markersize"] - 2


def test_a_renamed_scheme_keeps_its_style_and_tiles_have_their_own():
    kinds = {"Ours": "proposed", "again": "proposed", "big": "per_slot_8x8"}
    ours, again, big, small = scheme_looks(kinds | {"per_slot_2x2": "per_slot_2x2"})
    assert ours == LOOKS["proposed"]._replace(label="Ours") and again[1:] != ours[1:]
    assert (big.label, small.label) == ("big", "2×2 tiles in every slot") and big[1:] != small[1:]


@pytest.mark.parametrize(("name", "star"), [("v2_site", "*"), ("v4_survey", "")])
def test_a_sweep_stars_no_surface_behind_walls_with_no_survey(name, star):
    table = Table("noise_dbm", [-90, -80], ["proposed", "bare"])
    site = irsjax.load_design(FIXTURES / f"design_{name}.json").result["site"]
    table.settings |= {"site": site, "schemes": {"bare": "no_irs"}}
    figure = plot_table(table, "ergodic_rate", None, None, None)
    assert [text.get_text() for text in figure.legends[0].texts] == ["Proposed", f"bare{star}"]
    assert figure.get_supxlabel().startswith("* Walls shade") == bool(star)
