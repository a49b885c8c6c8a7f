"""The studies' ranges."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irsjax
from irsjax.studies.paper import studies


def test_the_ranges_of_the_paper_preset():
    plan = studies.plan(irsjax.preset("paper"))
    assert plan["irs_side"].values.tolist() == list(range(2, 17, 2))
    assert plan["irs_x_m"].values == pytest.approx(range(150, 451, 30))
    assert plan["user_distance_m"].values[[0, 5, -1]] == pytest.approx(
        3**0.5 * np.r_[100, 200, 300]
    )
    for scenario in plan["user_distance_m"].scenarios:
        to_bs_1, to_bs_2 = np.linalg.norm(scenario.bs_xy_m[1:] - scenario.user_xy_m, axis=1)
        assert to_bs_1 == pytest.approx(to_bs_2)
    assert {scenario.irs_xy_m[1] for scenario in plan["irs_x_m"].scenarios} == {-20}


def test_the_interferers_keep_their_rician_factors():
    study = studies.rician_db(irsjax.preset(rician_bs_irs=[1, 2, 3]))
    assert study.scenarios[-1].rician_bs_irs == pytest.approx([1000, 2, 3])
    assert study.scenarios[-1].rician_irs_user == pytest.approx(1000)


@pytest.mark.parametrize(("shape", "largest"), [((1, 1), 8), ((3, 50), 32), ((512, 512), 512)])
def test_the_sizes_follow_the_surface(shape, largest):
    assert studies.irs_side(irsjax.preset(irs_shape=shape)).values[-1] == largest


def test_places_on_another_node_are_left_out():
    scenario = irsjax.preset(user_xy_m=(500, 0), irs_xy_m=(400, 0))
    assert set(range(250, 751, 50)) - set(studies.user_distance_m(scenario).values) == {400, 600}
    assert set(range(200, 601, 40)) - set(studies.irs_x_m(scenario).values) == {600}


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(*[st.integers(-4, 4)] * 2), min_size=3, max_size=5, unique=True))
def test_any_layout_has_valid_studies_through_its_own_point(places):
    user, irs, *stations = 50.0 * np.array(places)
    scenario = irsjax.preset(
        user_xy_m=user, irs_xy_m=irs, bs_xy_m=stations, arrival_rad=(1, 1), departure_rad=(1, 1)
    )
    for study in (studies.user_distance_m(scenario), studies.irs_x_m(scenario)):
        assert scenario in study.scenarios
        assert (np.diff(study.values) > 0).all()


def test_a_study_that_leaves_the_limits_is_named():
    with pytest.raises(ValueError, match=r"study of irs_side .* the limit is 200 dB"):
        studies.plan(irsjax.preset(noise_dbm=-265))


def _model(scenario):
    return jax.device_get(irsjax.channel_model(scenario))


def _assert_same(actual, expected):
    for first, second in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-7, atol=0)


def test_absolute_errors_become_the_same_shares(float64):
    scenario = irsjax.preset(delta_units="absolute", delta_cascaded=1e-9, delta_direct=2e-7)
    _assert_same(_model(studies.with_relative_errors(scenario)), _model(scenario))
