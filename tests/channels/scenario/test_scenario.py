import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irsjax
from irsjax.channels.scenario.source import FIELDS, invalid

ALONE = {"bs_xy_m": [[0, 0]], "arrival_rad": [0.5, 0.5], "departure_rad": [1, 1]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"success_probability": 1}, r"success_probability must be in \(0, 1\)"),
        ({"success_probability": 0}, "success_probability"),
        ({"delta_direct": 1.01}, r"delta_direct must be in \[0, 1\]"),
        ({"delta_cascaded": -0.1}, "delta_cascaded"),
        ({"rician_bs_irs": [1, -1, 1]}, "rician_bs_irs.*got -1"),
        ({"user_xy_m": (600, 0)}, "user_xy_m is on top of a BS"),
        ({"user_xy_m": (300, -20)}, "user_xy_m is on top of irs_xy_m"),
        ({"irs_xy_m": (0, 0)}, "irs_xy_m is on top of a BS"),
        ({"power_dbm": [30, 30]}, "power_dbm must be one number for each BS"),
        ({"power_dbm": -math.inf}, "power_dbm must be finite"),
        ({"power_dbm": 250}, "the limit is 200 dB"),
        ({"bs_xy_m": [[0, 0], [500, 0]]}, "arrival_rad"),
        ({"bs_xy_m": [[0, 0], [600]]}, "bs_xy_m has rows of unequal length"),
        ({"bs_xy_m": []}, "bs_xy_m"),
        ({"bs_xy_m": np.ones((258, 2))}, "257 interferers; the limit is 256"),
        ({"user_xy_m": (1, 2, 3)}, "user_xy_m must be one pair"),
        ({"noise_dbm": "loud"}, "noise_dbm must hold real numbers"),
        ({"noise_dbm": True}, "noise_dbm must hold real numbers"),
        ({"noise_dbm": [-90, 5]}, "noise_dbm must be one number"),
        ({"noise_dbm": None}, "noise_dbm"),
        ({"N": 16}, "did you mean 'num_elements'"),
        ({"K": 1}, "did you mean 'rician'"),
        ({"noise_db": -90}, "did you mean 'noise_dbm'"),
        ({"irs_shape": (513, 512)}, "the limit is 262,144"),
        ({"bs_shape": (65, 64)}, "the limit is 4,096"),
        ({"irs_shape": (0, 4)}, "irs_shape"),
        ({"irs_shape": (2.5, 4)}, "irs_shape"),
        ({"irs_shape": 8}, r"irs_shape must be \(rows, columns\)"),
        ({"delta_units": "db"}, "delta_units"),
        ({"delta_units": "absolute", "delta_cascaded": 1e-6}, "absolute delta_cascaded.*at most"),
    ],
)
def test_bad_input_names_the_field_in_one_line(changes, words):
    with pytest.raises(ValueError, match=words) as error:
        irsjax.preset("near_irs", **changes)
    assert "\n" not in str(error.value)


def having(name):
    """The default scenario, with pilots if the field is one of theirs."""
    pilots = {"coherence_symbols": 400, "pilot_power_dbm": 10, "pilots": 200}
    return irsjax.preset(**pilots if name in pilots else {})


@pytest.mark.parametrize("name", FIELDS)
def test_nan_is_refused_in_every_field(name):
    with pytest.raises(ValueError, match=f"{name} must be in .* got nan"):
        irsjax.preset(**{name: getattr(having(name), name) * np.nan})


def test_unknown_preset():
    with pytest.raises(ValueError, match="did you mean 'near_irs'"):
        irsjax.preset("near-irs")


def test_frozen_and_round_trip():
    scenario = irsjax.preset("paper", rician_irs_user=math.inf)
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.noise_dbm = 0
    with pytest.raises(ValueError, match="read-only"):
        scenario.power_dbm[0] = 0
    assert irsjax.Scenario(**scenario.to_dict()) == scenario
    assert jax.tree.map(lambda leaf: leaf, scenario) == scenario != irsjax.preset("paper")


def test_one_value_serves_every_bs():
    assert irsjax.preset(power_dbm=[27]).power_dbm.tolist() == [27, 27, 27]
    assert irsjax.preset(**ALONE).rician_bs_irs.tolist() == [10]


def test_the_first_few_bss_keep_their_fields():
    for count in (1, 2):
        fewer = irsjax.preset(bs_xy_m=irsjax.preset().bs_xy_m[:count])
        np.testing.assert_array_equal(fewer.arrival_rad, irsjax.preset().arrival_rad[:count])


def test_paper_preset_has_the_stated_distances():
    s = irsjax.preset("paper")
    np.testing.assert_allclose(np.linalg.norm(s.bs_xy_m - s.user_xy_m, axis=1), 200 * 3**0.5)
    assert np.linalg.norm(s.irs_xy_m - s.user_xy_m) == pytest.approx(20 + 100 * 3**0.5)


def test_values_are_checked_after_a_pytree_operation():
    with pytest.raises(ValueError, match="must be in"):
        irsjax.channel_model(jax.tree.map(lambda leaf: -leaf, irsjax.preset()))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from(list(FIELDS)), st.sampled_from([-1, 0, 0.5, 1, 300, 600, math.inf, math.nan])
)
def test_the_batch_check_agrees_with_the_constructor(name, value):
    base = having(name)
    changed = np.full_like(getattr(base, name), value)
    batch = base.unchecked(vars(base) | {name: np.stack([getattr(base, name), changed])})
    try:
        base.replace(**{name: changed})
        refused = False
    except ValueError:
        refused = True
    assert invalid(batch).tolist() == [False, refused]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4))
def test_phases_round_trip_into_range(phases):
    v = irsjax.from_phases(np.array(phases))
    wrapped = np.asarray(irsjax.to_phases(v), float)
    assert ((wrapped >= 0) & (wrapped < 2 * np.pi)).all()
    np.testing.assert_allclose(np.exp(1j * wrapped), np.exp(1j * np.array(phases)), atol=1e-5)
    np.testing.assert_allclose(v, np.exp(-1j * np.array(phases)), atol=1e-5)


def test_spacing_may_be_a_pair():
    pair = irsjax.preset(spacing_wavelengths=(0.2, 0.4))
    assert irsjax.Scenario(**pair.to_dict()) == pair
    assert irsjax.preset().to_dict()["spacing_wavelengths"] == 0.5
    (azimuth, elevation), (rows, columns) = (0.3, 0.8), np.indices((2, 3))
    turns = np.sin(elevation) * (0.2 * rows * np.cos(azimuth) + 0.4 * columns * np.sin(azimuth))
    found = jax.jit(irsjax.steering_vector, static_argnums=1)(
        np.array([azimuth, elevation]), (2, 3), pair.spacing_wavelengths
    )
    np.testing.assert_allclose(found, np.exp(2j * np.pi * turns).ravel(), atol=1e-6)
    with pytest.raises(ValueError, match="one number, or a pair"):
        irsjax.preset(spacing_wavelengths=(0.2, 0.4, 0.5))
