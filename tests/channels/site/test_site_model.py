"""A site's model against an independent one, closed forms, measurements and brute force."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import MANY_USERS, ONE_USER
from members import of_each
from site_oracle import LIGHT, TEWES_DB, YARD, Oracle

from irsjax import channel_model, preset, terms
from irsjax.channels.matrices import effective
from irsjax.channels.model import Draw
from irsjax.channels.site.source import Site
from irsjax.channels.source import draw_links

pytestmark = pytest.mark.filterwarnings("ignore::irsjax.FacingWarning")
V = np.exp(2j * np.pi * np.random.default_rng(0).random(8)) * np.linspace(0.6, 1, 8)
KEY = np.array([0, 7], np.uint32)
SCATTERING = ["white", "isotropic"]


@jax.jit
def powers(model, v):
    """S, the scatter, I and the error."""

    def one(one):
        stats = terms.statistics(one, v)
        return stats.los, one.signal.scatter_power(v), stats.interference, stats.uncertainty.error

    return of_each(model, one)


def expected(site, user, v=V):
    own, *others = (Oracle(site, bs, user) for bs in range(len(site.base_stations)))
    error = own.scatter(v) @ [site.delta_cascaded**2, site.delta_direct**2]
    interference = 1 + sum(other.power(v) for other in others)
    return np.sum(abs(own.mean(v)) ** 2), own.scatter(v).sum(), interference, error


def check(site, rtol):
    wanted = np.transpose([expected(site, user) for user in range(2)])
    np.testing.assert_allclose(powers(channel_model(site), V), wanted, rtol=rtol)


@pytest.mark.parametrize("scattering", SCATTERING)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**31), rician=st.sampled_from([0, 0.5, 20, np.inf]))
def test_random_sites_match_whole_matrices(scattering, seed, rician):
    site, rng = Site(**YARD, scattering=scattering), np.random.default_rng(seed)
    spreads = {"position_m": 3, "facing_deg": 40, "gain_dbi": 3}
    changes = {
        name: value + rng.normal(size=value.shape) * spreads[field]
        for name, value in site.entries().items()
        if (field := name.partition(".")[2]) in spreads
    }
    link = rng.choice(["direct", "bs_irs", "irs_user"])
    check(site.replace(**changes, **{f"rician_{link}": rician}), 2e-4)


def test_float32_keeps_the_phase_at_long_range_and_in_map_coordinates():
    site = Site(**YARD).replace(
        frequency_hz=140e9, noise_dbm=-150, **{"base_stations[0].position_m": (-3000, -200, 30)}
    )
    shift = np.array([500_000, 5_000_000, 0])
    moved = {
        name: value + shift[: len(value)]
        for name, value in site.entries().items()
        if name.endswith(("position_m", "from_m", "to_m"))
    }
    check(site.replace(**moved), 2e-4)


def test_users_share_the_side_of_the_bs():
    leaves = jax.tree.leaves(jax.eval_shape(lambda: channel_model(preset("office"))))
    assert max(leaf.size for leaf in leaves) == 70 * 1024


def chirp(model):
    return np.exp(-0.1j * np.arange(model.num_elements) ** 2)


def mean_sinr(model, v):
    los, scatter, interference, error = map(np.asarray, powers(model, v))
    return (los + model.num_antennas * (scatter - error) + error) / interference


@pytest.mark.parametrize("precision", [32, pytest.param(64, marks=pytest.mark.slow)], indirect=True)
def test_reference_sites(precision):
    rtol = 1e-4 if precision == 64 else 2e-3
    for name, case in ONE_USER.items():
        model = channel_model(Site.from_dict(case["site"]))
        v = chirp(model)
        found = [*powers(model, v)[:3], mean_sinr(model, v), mean_sinr(model, 0 * v)]
        np.testing.assert_allclose(found, [*case["chirp"], case["no_irs_er"]], rtol, err_msg=name)


def test_reference_office(precision):
    case, model = MANY_USERS["office"], channel_model(preset("office"))
    assert preset("office") == Site.from_dict(case["site"])
    er = mean_sinr(model, chirp(model))
    found = {"fair": np.exp(np.log(er).mean()), "worst": er.min(), "first_user": er[0]}
    assert found == pytest.approx(case["chirp_er"], rel=1e-4)


def bench(station, user, frequency_hz, shape, spacing_m, power_dbm=0, gain_dbi=0):
    """One antenna at each end, and a surface at the origin that faces +x, without scatter."""
    return Site(
        frequency_hz=frequency_hz,
        noise_dbm=0,
        base_stations=[{"position_m": station, "power_dbm": power_dbm, "gain_dbi": gain_dbi}],
        surfaces=[
            {"position_m": (0, 0, 0), "facing_deg": (0, 0), "shape": shape, "spacing_m": spacing_m}
        ],
        users=[{"position_m": user, "gain_dbi": gain_dbi}],
        rician_bs_irs=np.inf,
        rician_irs_user=np.inf,
    )


def at(distance, angle_deg):
    return distance * np.cos(np.radians(angle_deg)), distance * np.sin(np.radians(angle_deg)), 0


def cascade(site):
    link = jax.device_get(channel_model(site).signal)
    return link.los[0] * link.outgoing[0]


def test_far_field_form():
    u = cascade(bench(at(300, -20), at(200, 55), 5e9, (16, 16), (0.013, 0.02)))
    cosines = np.cos(np.radians(20)) * np.cos(np.radians(55))
    wanted = (0.013 * 0.02 * 256) ** 2 * cosines / (4 * np.pi * 300 * 200) ** 2
    np.testing.assert_allclose(abs(u).sum() ** 2, wanted, rtol=1e-4)


def test_a_large_surface_is_a_mirror():
    wavelength = LIGHT / 30e9
    u = cascade(bench(at(0.4, -25), at(0.6, 25), 30e9, (400, 400), 0.4 * wavelength))
    image = wavelength / (4 * np.pi * 1.0) * np.exp(-2j * np.pi * 1.0 / wavelength)
    # A taper takes away the edges' diffraction, which dies only slowly with the size.
    taper = np.exp(-(np.linspace(-1.6, 1.6, 400) ** 6))
    # What remains is the stationary phase's next term, of the order of λ/(2πd).
    assert abs(taper @ u.reshape(400, 400) @ taper / image - 1) < wavelength / (2 * np.pi * 0.4)


def test_measured_board_with_nothing_fitted():
    turns = np.exp(1j * np.linspace(0, np.pi, 720))[:, None]

    def best_db(first, second):
        site = bench(at(first, 0), at(second, 45), 5.375e9, (16, 16), (0.013, 0.02), 16.83, 16.82)
        return 20 * np.log10(abs((turns * cascade(site)).real).sum(axis=1).max())

    excess = np.subtract(
        [[best_db(a, b) for a in (1, 1.5, 2, 3, 5, 7)] for b in (1, 2, 3)], TEWES_DB
    )
    assert abs(excess).max() < 2.2 and abs(excess[1:, 1:]).max() < 0.9
    assert excess.mean() == pytest.approx(0.88, abs=0.01)


def agree(first, second):
    """Draws have the mean of other draws, or a stated one, to 4.5 standard errors."""
    second = np.atleast_1d(second)
    error = np.sqrt(sum(np.var(x, axis=0) / len(x) for x in (first, second)))
    assert np.all(abs(first.mean(axis=0) - second.mean(axis=0)) < 4.5 * error)


@jax.jit
def drawn(model):
    """Each user's estimates and errors, from `slots` and from whole matrices."""

    def one(one, user):
        draw = Draw(KEY, 20_000, 20_000, user)
        whole = [effective(part, V) * one.amplitude_scale for part in one.draw_many(draw)]
        return one.sampler(V)(draw._replace(user=None)), one.sampler(V)(draw), whole

    return of_each(model, one, np.arange(2, dtype=np.uint32))


@pytest.mark.parametrize("scattering", SCATTERING)
@pytest.mark.parametrize("channel", ["gaussian", "physical"])
@pytest.mark.slow
def test_slots_have_the_moments_of_brute_force(channel, scattering):
    site = Site(**YARD, scattering=scattering)
    oracle, (_, scatter, _, error) = Oracle(site), expected(site, 0)
    brute = oracle.rows(V, 20_000, np.random.default_rng(1)) - oracle.mean(V)
    agree((abs(brute) ** 2).mean(axis=1), scatter)
    for estimates, errors in jax.device_get(drawn(channel_model(site, channel))):
        spread = estimates[0] + errors[0] - oracle.mean(V)
        agree(spread, 0)
        agree((abs(spread) ** 2).mean(axis=1), scatter)
        agree((abs(errors[0]) ** 2).mean(axis=1), error)
        agree(errors[0] * (spread - errors[0]).conj(), 0)
        if channel == "physical":
            agree(abs(spread) ** 4, abs(brute) ** 4)
            agree(spread[:, 0] * spread[:, 1].conj(), brute[:, 0] * brute[:, 1].conj())


@pytest.mark.slow
def test_users_in_one_slot_share_only_the_scatter_of_h():
    twins = Site(**YARD).replace(users=YARD["users"][:1] * 2)
    oracle = Oracle(twins)
    common = oracle.snr * (1 - oracle.a) * oracle.b * abs(V * oracle.g) ** 2 @ abs(oracle.h) ** 2
    for channel, wanted in (("gaussian", 0), ("physical", common.mean())):
        for estimates, errors in jax.device_get(drawn(channel_model(twins, channel)))[1:]:
            first, second = estimates + errors - oracle.mean(V)
            agree((first * second.conj()).mean(axis=1), wanted)


def test_links_are_in_true_units_and_every_bs_has_the_same_g():
    site = Site(**YARD).replace(rician_bs_irs=np.inf, rician_direct=np.inf)
    first, last = (draw_links(KEY, site, bs) for bs in (0, 2))
    np.testing.assert_array_equal(first.irs_user, last.irs_user)
    for links, oracle in ((first, Oracle(site, 0, 1)), (last, Oracle(site, 2, 1))):
        np.testing.assert_allclose(links.bs_irs, oracle.h, rtol=1e-4)
        np.testing.assert_allclose(links.direct[1], oracle.direct, rtol=1e-4)


@pytest.mark.slow
def test_gradients_vmap_and_no_new_program_when_nodes_move(float64):
    site, traces = Site(**YARD, scattering="isotropic"), []
    site = site.replace(users=site.users[:1])

    def total(site):
        traces.append(None)
        return sum(powers(channel_model(site), V))

    edges = {"surfaces[0].facing_deg[0]": 90, "walls[0].loss_db": np.inf, "rician_direct": 0}
    behind = site.replace(rician_bs_irs=np.inf, **edges)
    slopes = jax.jit(jax.vmap(jax.grad(total)))
    found = slopes(jax.tree.map(lambda *x: np.stack(x), site, behind))
    slopes(jax.tree.map(lambda *x: np.stack(x), behind, site))
    assert len(traces) == 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    for name in (
        *("surfaces[0].position_m", "surfaces[1].facing_deg", "surfaces[0].spacing_m"),
        *("base_stations[0].facing_deg", "base_stations[1].position_m", "users[0].position_m"),
    ):
        value, slope = site.entries()[name], found.entries()[name][0]
        for index, step in enumerate(1e-6 * np.eye(len(value))):
            up, down = (sum(expected(site.replace(**{name: value + x}), 0)) for x in (step, -step))
            assert slope[index] == pytest.approx((up - down) / 2e-6, rel=1e-3, abs=1e-4), name
