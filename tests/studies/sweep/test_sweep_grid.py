"""Axes, points and the text of --vary. Nothing here compiles."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irsjax
from irsjax.channels.scenario.source import FIELDS
from irsjax.commands.vary_flags import parse_vary
from irsjax.studies.sweep import runner
from irsjax.studies.sweep.grid import Grid

BASE = irsjax.preset()
repeatable = settings(derandomize=True, deadline=None, max_examples=60)


@pytest.mark.parametrize(
    ("name", "value", "changes"),
    [
        ("rician", np.inf, {"rician_bs_irs": np.inf, "rician_irs_user": np.inf}),
        ("delta_cascaded + delta_direct", 0.5, {"delta_cascaded": 0.5, "delta_direct": 0.5}),
        (("irs_x_m", "user_x_m"), 5, {"irs_xy_m": (5, -20), "user_xy_m": (5, 0)}),
        ("irs_xy_m[-1]", 7, {"irs_xy_m": (300, 7)}),
        ("irs_xy_m", (1, 2), {"irs_xy_m": (1, 2)}),
        ("power_dbm", 9, {"power_dbm": 9}),
        ("power_dbm", (1, 2, 3), {"power_dbm": (1, 2, 3)}),
        ("interferer_power_dbm", 9, {"power_dbm": (30, 9, 9)}),
        ("arrival_rad", (1, 2), {"arrival_rad": (1, 2)}),
        ("bs_xy_m[:,1]", 4, {"bs_xy_m": [(0, 4), (600, 4), (300, 4)]}),
        ("bs_xy_m[1][0]", 4, {"bs_xy_m": [(0, 0), (4, 0), BASE.bs_xy_m[2]]}),
        ("irs_side+bs_side", 3, {"irs_shape": (3, 3), "bs_shape": (3, 3)}),
        ("irs_shape[1]", 3, {"irs_shape": (8, 3)}),
        ("delta_units", "relative", {}),
    ],
)
def test_an_axis_sets_what_it_names(name, value, changes):
    grid = Grid(BASE, {name: [value]})
    grid.check(1)
    fields = vars(grid.batch(0, np.zeros(2, int)))
    point = irsjax.Scenario(**fields | {x: fields[x][1] for x in FIELDS if fields[x] is not None})
    assert point == BASE.replace(**changes)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"noise": [1]}, "did you mean 'noise_dbm'"),
        ({"noise_dbm": []}, "one or more"),
        ({"noise_dbm": -90}, "a list"),
        ({"noise_dbm": ["-90"]}, "real numbers"),
        ({"noise_dbm": [np.nan]}, "at noise_dbm=nan"),
        ({"noise_dbm[0]": [1]}, "picks nothing"),
        ({"power_dbm[3]": [1]}, "count from 0"),
        ({"power_dbm(1)": [1]}, "cannot parse"),
        ({"power_dbm": [(1, 2)]}, "one number or 3 numbers"),
        ({"irs_xy_m": [1, 2]}, r"irs_xy_m\[0\] takes one coordinate"),
        ({"irs_xy_m": [(1, 2), (3,)]}, "unequal length"),
        ({"irs_shape": [4, 8]}, "irs_side"),
        ({"irs_side": [2.5]}, "whole numbers"),
        ({"irs_side": [4, 600]}, "at irs_side=600: irs_shape 600x600 is too large"),
        ({"delta_units": ["relative", "absolute"]}, "at delta_units=absolute: absolute delta"),
        ({"irs_side+noise_dbm": [4]}, "unlike fields"),
        ({"delta": [0], "delta_direct": [0]}, "delta and delta_direct both set"),
        ({"irs_xy_m": [(1, 2)], "irs_y_m": [0]}, "both set irs_xy_m"),
        ({"delta+delta_direct": [0]}, "twice"),
        ({"irs_x_m": [290, 300], "irs_y_m": [-9, 0]}, "at irs_x_m=300, irs_y_m=0: .*on top of"),
        ({"irs_x_m": range(10**4), "irs_y_m": range(10**4)}, "100,000,000 rows"),
        ({3: [1]}, "named by a field"),
        ([("noise_dbm", [1])], "vary must map"),
    ],
)
def test_a_bad_grid_is_refused_in_one_line(vary, message):
    with pytest.raises(ValueError, match=message) as caught:
        Grid(BASE, vary).check(1)
    assert "\n" not in str(caught.value)


def test_the_last_of_a_million_points_is_checked_in_little_memory():
    vary = {"irs_x_m": np.linspace(100, 300, 1000), "irs_y_m": np.linspace(-50, 0, 1000)}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="at irs_x_m=300, irs_y_m=0"):
            Grid(BASE, vary).check(1)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@repeatable
@given(st.permutations(["irs_side", "bs_side", "noise_dbm", "blockage_db"]), st.data())
def test_results_land_on_the_axes_in_the_order_given(names, data):
    vary = {name: np.arange(1, data.draw(st.integers(2, 4))) for name in names}
    grid, points = Grid(BASE, vary), []
    for group in range(grid.num_groups):
        batch = grid.batch(group, np.arange(grid.group_size))
        seen = vars(batch) | {"irs_side": batch.irs_shape[0], "bs_side": batch.bs_shape[0]}
        points.append(np.stack(np.broadcast_arrays(*map(seen.get, names)), axis=-1))
    expected = np.stack(np.meshgrid(*vary.values(), indexing="ij"), axis=-1)
    np.testing.assert_array_equal(grid.arrange(np.array(points)), expected)


@repeatable
@given(st.lists(st.booleans(), min_size=1, max_size=60), st.integers(1, 5), st.integers(1, 4))
def test_chunks_are_whole_blocks_that_cover_what_is_missing(wanted, block, blocks):
    spans = list(runner._spans(np.array(wanted), block, block * blocks))
    needed = {i // block for i, missing in enumerate(wanted) if missing}
    assert [i for span in spans for i in span] == [
        i for i in range(len(wanted)) if i // block in needed
    ]
    assert all(span.start % block == 0 and len(span) <= block * blocks for span in spans)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("noise_dbm=-110:-90:5", [-110, -105, -100, -95, -90]),
        ("delta=0:0.4:5", [0, 0.1, 0.2, 0.3, 0.4]),
        ("delta=1e-3:1:4:log", [0.001, 0.01, 0.1, 1]),
        ("delta=0.3", [0.3]),
        ("rician=0:2:3, 10, inf", [0, 1, 2, 10, np.inf]),
        ("noise_dbm=[-100 -90]", [-100, -90]),
        ("reflection_rad[0]=0:pi:2", [0, np.pi]),
        ("irs_shape=8x8,16X4", [[8, 8], [16, 4]]),
        ("irs_side=4:8:3", [4, 6, 8]),
        ("irs_xy_m=300,-20;250,-10", [[300, -20], [250, -10]]),
        ("irs_xy_m=(300, -20), (250, -10)", [[300, -20], [250, -10]]),
        ("irs_xy_m=[300 -20; 250 -10]", [[300, -20], [250, -10]]),
        ("irs_xy_m=[[300,-20]]", [[300, -20]]),
        ("power_dbm=30,27,-inf;", [[30, 27, -np.inf]]),
        ("bs_xy_m=0,0,1,1;0,0,2,2", [[[0, 0], [1, 1]], [[0, 0], [2, 2]]]),
        ("bs_xy_m[:,0]=1,2,3,4;", [[1, 2, 3, 4]]),
        ("delta_units=relative,absolute", ["relative", "absolute"]),
        ("delta=0:1:6", [0, 0.2, 0.4, 0.6, 0.8, 1]),
        ("blockage_db=0:1:11", [n / 10 for n in range(11)]),
        ("power_dbm=1 W, 100mW, 0", [30, 20, 0]),
        ("power_dbm=1mW:1W:4:log", [0, 10, 20, 30]),
        ("rician=-10dB:20dB:4", [0.1, 1, 10, 100]),
        ("rician=0:20:3dB", [1, 10, 100]),
        ("rician=[0 10 20] dB", [1, 10, 100]),
        ("reflection_rad[0]=0:90°:3", [0, np.pi / 4, np.pi / 2]),
        ("irs_x_m=100m:0.3km:3", [100, 200, 300]),
        ("irs_xy_m=[1 2; 3 4] km", [[1000, 2000], [3000, 4000]]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_vary_text(text, values):
    (parsed,) = parse_vary([text]).values()
    assert parsed.tolist() == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("power_dbm=0:5:30", "write 0:30:7$"),
        ("power_dbm=-10:4:30", "write -10:30:11$"),
        ("irs_side=4:4:16", "write 4:16:4$"),
        ("irs_x_m=100:50:400", "write 100:400:7$"),
        ("arrival_rad[:,0]=0:90:4", "beyond 2π"),
        ("reference_loss_db=-30,-20", "is a loss"),
    ],
)
def test_a_likely_slip_in_vary_is_warned_of(text, words):
    with pytest.warns(UserWarning, match=words):
        parse_vary([text])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("noise_dbm=-110:5:-90", "write -110:-90:5$"),
        ("rician=0,10,20dB", "last number only"),
        ("power_dbm=1W:40dBm:3", "both ends in decibels"),
        ("irs_x_m=1ft:2ft:2", "m, mm, cm or km"),
    ],
)
def test_doubtful_vary_text_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_vary([text])


@pytest.mark.parametrize(("names", "schemes"), [(["irs_x_m", "irs_y_m"], 1), (["irs_x_m"], 2)])
def test_huge_axes_are_refused_before_they_take_memory(names, schemes):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 20,000,000"):
            parse_vary([f"{name}=-900:-1:20000000" for name in names], schemes)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:noise_dbm")
@repeatable
@given(st.floats(-1e20, 1e20), st.floats(-1e20, 1e20), st.integers(2, 40))
def test_a_range_is_linspace(start, stop, count):
    values = parse_vary([f"noise_dbm={start!r}:{stop!r}:{count}"])["noise_dbm"]
    assert (values[0], values[-1]) == (start, stop)
    atol = 1e-13 * max(abs(start), abs(stop))
    np.testing.assert_allclose(values, np.linspace(start, stop, count), rtol=0, atol=atol)


@repeatable
@given(st.sampled_from(["delta", "irs_shape", "bs_xy_m"]), st.text("01.,;:x[]() -", max_size=9))
def test_any_vary_text_is_a_grid_or_one_line(name, text):
    try:
        grid = Grid(BASE, parse_vary([f"{name}={text}"]))
    except ValueError as error:
        assert "\n" not in str(error) and (name in str(error) or "--vary" in str(error))
    else:
        assert grid.num_groups * grid.group_size >= 1
