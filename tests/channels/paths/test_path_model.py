import os
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from known import MANY_USERS
from members import of_each
from path_tables import FIELDS, site_with, table, whole_channel
from scipy import stats

from irsjax import ChannelData, design_phases, evaluate, sample_model, terms
from irsjax.channels.model import FIXED_KEY, Draw
from irsjax.channels.paths import table as plain
from irsjax.channels.paths.checks import PathWarning
from irsjax.channels.paths.table import Paths
from irsjax.channels.site.source import Site
from irsjax.channels.source import channel_model
from irsjax.files.paths.reading import read_paths
from irsjax.objectives.making import objective_value

V = np.exp(-0.1j * np.arange(16) ** 2)
DELTAS = {"delta_cascaded": 0.4, "delta_direct": 0.6}
SLOTS = 20_000


def edited(keep=slice(None), column=0, change=lambda x: x, origin=None):
    paths = table()
    values = paths.values.copy()
    values[:, column] = change(values[:, column])
    keep = keep(paths) if callable(keep) else keep
    return Paths(paths.links[keep], values[keep], paths.num_users, origin)


def brute_rows(site, bs, user, slots=()):
    turns = np.exp(2j * np.pi * np.random.default_rng(bs).random((*slots, len(site.paths))))
    cascaded, direct = whole_channel(site, bs, user, turns if slots else None)
    snr_db = site.base_stations[bs].power_dbm - site.noise_dbm
    return (V.conj() @ cascaded + direct) * 10 ** (snr_db / 20)


def power(rows):
    return (abs(np.asarray(rows)) ** 2).sum(axis=-1)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


@jax.jit
def closed_forms(model):
    def one(user):
        links = (user.signal, user.estimated)
        means = [x.los_power(V) + user.num_antennas * x.scatter_power(V) for x in links]
        return *means, terms.g_k(user.interferers, V)

    return of_each(model, one)


@jax.jit
def drawn(model):
    return of_each(
        model, lambda one, u: one.sampler(V)(Draw(FIXED_KEY, SLOTS, user=u)), np.arange(3)
    )


def test_random_phases_have_the_law_of_brute_force_draws():
    site = site_with(**DELTAS)
    model = channel_model(site)
    signal, estimated, leaked = map(np.asarray, closed_forms(model))
    estimate, error = map(np.asarray, drawn(model))
    for user in range(3):
        brute, true = power(brute_rows(site, 0, user, (SLOTS,))), power(estimate + error)[user]
        assert_mean(brute, signal[user])
        assert_mean(true, signal[user])
        assert stats.ks_2samp(brute, true).pvalue > 1e-3
        assert_mean(power(estimate[user]), estimated[user])
        assert_mean(power(brute_rows(site, 1, user, (SLOTS,))) / 4, leaked[user, 0])


def test_whole_matrices_are_those_behind_the_slots():
    site, draw = site_with(**DELTAS), Draw(FIXED_KEY, 4000, 7)
    model = jax.device_get(channel_model(site)).user(1)
    both = jax.jit(lambda one: (one.draw_many(draw), one.sampler(V)(draw)))(model)
    (estimate, error), slots = jax.device_get(both)
    rows = [(V.conj() @ x.cascaded + x.direct) * model.amplitude_scale for x in (estimate, error)]
    np.testing.assert_allclose(sum(rows), sum(slots), atol=1e-4 * abs(sum(slots)).max())
    assert stats.ks_2samp(power(rows[1]), power(slots[1])).pvalue > 1e-3
    # As for samples, the error has the share δ² of each link's variance.
    for known, unknown, delta in zip(estimate, error, DELTAS.values(), strict=True):
        share = power(unknown).mean() / power(known + unknown).mean()
        assert share == pytest.approx(delta**2, rel=0.05)


def test_users_in_one_slot_share_only_the_incoming_phases():
    # Each has one path from one surface, so the power depends on the incoming phases alone.
    def keep(paths):
        kinds, first = paths.links[:, 0], paths.ranks() == 0
        near = paths.numbers("surface") == 0
        return near & ((kinds == plain.INCOMING) | first)

    twins = FIELDS | {"users": [FIELDS["users"][2]] * 3}
    paths = table(twins)
    paths = Paths(paths.links[keep(paths)], paths.values[keep(paths)], 3)
    site = site_with(paths, surfaces=[FIELDS["surfaces"][0] | {"shape": [4, 4]}], users=[])
    rows = np.asarray(drawn(channel_model(site))[0])
    np.testing.assert_allclose(power(rows[0]), power(rows[1]), rtol=1e-3)
    assert power(rows[0]).std() > 0.1 * power(rows[0]).mean()
    assert abs(np.mean(rows[0, :, 0] * rows[1, :, 0].conj())) < 0.03 * power(rows[0, :, :1]).mean()


def test_traced_phases_give_one_channel(precision):
    site = site_with(path_phases="traced")
    model = channel_model(site)
    amplitudes = jax.jit(lambda users: of_each(users, lambda one: one.signal.amplitudes(V)))(model)
    expected = np.array([brute_rows(site, 0, user) for user in range(3)])
    tolerance = 1e-4 if precision == 32 else 1e-9
    np.testing.assert_allclose(amplitudes, expected, rtol=tolerance)
    leaked = [[power(brute_rows(site, 1, user)) / 4] for user in range(3)]
    np.testing.assert_allclose(closed_forms(model)[2], leaked, rtol=tolerance)


def test_lines_of_sight_in_free_space_are_the_sites_own_model():
    steady = dict.fromkeys(("rician_direct", "rician_bs_irs", "rician_irs_user"), np.inf)
    # A direct link as weak as the cascade shows their relative phase.
    wall = {"from_m": [5, -1], "to_m": [5, 1.6], "loss_db": 55}
    own = closed_forms(channel_model(Site(**FIELDS, **steady, walls=[wall])))
    paths = table(floor=False)
    traced = closed_forms(channel_model(site_with(paths, path_phases="traced")))
    np.testing.assert_allclose(traced[0], own[0], rtol=2e-3)


def test_stacked_sites_share_the_table_and_keep_the_phase_in_float32():
    far = FIELDS | {"base_stations": [dict(station) for station in FIELDS["base_stations"]]}
    far["base_stations"][0] |= {"position_m": [-30_000, -20_000, 900], "power_dbm": 90}
    site = Site(**far, paths=table(far), path_phases="traced")
    sites = [site, site.replace(**{"surfaces[0].facing_deg[0]": -130, "noise_dbm": -90})]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *sites)
    assert stacked.paths is site.paths
    found = jax.jit(jax.vmap(lambda one: closed_forms(one.build(np.float32(0.05)))[0]))(stacked)
    expected = [[power(brute_rows(one, 0, user)) for user in range(3)] for one in sites]
    np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_a_user_with_no_path_is_kept():
    with pytest.warns(PathWarning, match=r"none reaches 1 of the 3 users \(user2\)"):
        model = channel_model(site_with(edited(lambda paths: paths.numbers("user") != 2)))
    signal = closed_forms(model)[0]
    np.testing.assert_allclose(signal[:2], closed_forms(channel_model(site_with()))[0][:2])
    assert signal[2] == 0
    assert not np.any(drawn(model)[0][2])


@pytest.mark.parametrize(
    ("paths", "changes", "message"),
    [
        (None, {"base_stations": FIELDS["base_stations"][:1]}, "those of bs1 are left out"),
        (None, {"surfaces": FIELDS["surfaces"][:1]}, "those of surface1 are left out"),
        (edited(lambda paths: paths.numbers("bs") != 1), {}, "none leaves bs1"),
        (edited(lambda paths: paths.numbers("surface") != 1), {}, "no path from bs0 to surface1"),
        (edited(change=lambda x: x + 30), {}, "30 dB stronger than free space.*dBm"),
        (edited(column=2, change=lambda x: x / 2), {}, "bs0 to surface0 is 4.95 m long.* 9.899 m"),
        (edited(column=4, change=np.negative), {}, "departure of the line of sight from bs0"),
        (None, {"users": FIELDS["users"][::-1]}, "their order"),
        (edited(origin=plain.Origin(frequency_hz=3.5e9)), {}, "traced at 3.5e.09 Hz"),
        (None, {"path_phases": "traced", "delta_direct": 0.1}, "delta_direct do nothing"),
    ],
)
def test_mistakes_that_only_the_site_shows(paths, changes, message):
    with pytest.warns(PathWarning, match=message):
        site = site_with(paths, **changes)
    with warnings.catch_warnings(action="error"):
        site.replace(noise_dbm=-90)


def test_a_sound_site_is_quiet_until_its_surface_turns_away():
    with warnings.catch_warnings(action="error"):
        site = site_with(edited(change=lambda x: x + 15))
    with pytest.warns(PathWarning, match=r"surfaces\[0\] faces away from all"):
        site.replace(**{"surfaces[0].facing_deg[0]": 70})


@pytest.mark.parametrize(
    ("paths", "changes", "message"),
    [
        (edited(lambda paths: paths.numbers("bs") != 0), {}, "none leaves bs0"),
        (edited(lambda paths: paths.links[:, 0] != 0), {}, "no path from bs0 to surface0"),
        (edited(lambda paths: paths.links[:, 0] != 1), {}, "no path from surface0 to any user"),
        (None, {"noise_dbm": -300}, r"base_stations\[0\]"),
        (Paths(table().links, table().values, 10**7), {"users": []}, "users"),
    ],
)
def test_paths_that_give_no_model_are_refused(paths, changes, message):
    with pytest.raises(ValueError, match=message):
        site_with(paths, **changes)


@pytest.mark.filterwarnings("ignore:paths. those of bs1")
@pytest.mark.parametrize("name", ["canyon", "factory"])
@pytest.mark.slow
def test_real_traces_have_their_reference_figures(name):
    folder = Path(os.environ.get("IRSJAX_TEST_DATA", "missing"))
    if not (folder / f"{name}.csv").exists():
        pytest.skip("IRSJAX_TEST_DATA does not hold the traces")
    case = MANY_USERS[name]
    model = channel_model(Site(**case["site"], paths=read_paths(folder / f"{name}.csv")))
    v = np.exp(-0.1j * np.arange(model.num_elements) ** 2)
    each = np.asarray(jax.jit(lambda m: of_each(m, lambda one: objective_value(one, v)))(model))
    found = {"fair": stats.gmean(each), "worst": each.min(), "first_user": each[0]}
    assert len(each) == case["num_users"]
    assert found == pytest.approx(case["chirp_er"], rel=1e-4)


@pytest.mark.slow
def test_a_design_is_scored_as_on_samples_of_its_channel():
    site = site_with(**DELTAS)
    model = jax.device_get(channel_model(site)).user(0)
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 4000, len(site.paths))))
    serving, other = (whole_channel(site, bs, 0, turns[bs]) for bs in range(2))
    data = ChannelData(
        serving[0],
        direct=serving[1],
        interferer_cascaded=other[0][:, None],
        interferer_direct=other[1][:, None],
    )
    samples = sample_model(data, power_dbm=[20, -35], noise_dbm=-100, **DELTAS)
    v = design_phases(FIXED_KEY, model, certify=False).v
    ours, theirs = (jax.device_get(evaluate(one, v)) for one in (model, samples))
    assert ours.objective_value > 1.5 * objective_value(model, V)
    assert ours.objective_value == pytest.approx(theirs.objective_value, rel=0.05)
    assert ours.ergodic_rate == pytest.approx(theirs.ergodic_rate, rel=0.03)
    assert ours.goodput["gp2"] == pytest.approx(theirs.goodput["gp2"], rel=0.05)
