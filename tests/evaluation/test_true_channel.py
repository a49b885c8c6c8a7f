"""Figures of the physical channel, against whole products in NumPy and closed forms."""

import json

import jax
import numpy as np
import pytest
from oracle import complex_normal
from path_tables import site_with
from scipy import integrate, stats
from site_oracle import Oracle

import irsjax

pytestmark = pytest.mark.filterwarnings("ignore::irsjax.OutageWarning")
KEY = jax.random.key(0)
HARDWARE = np.array([0.9, 0.5j, -0.7, 0])


def room(shape=(4, 4), antennas=(2, 2), user=(14, 8, 1.2), spacing=0.5, **changes):
    """The BS sees the surface well, and the user has almost nothing else."""
    surface = {"position_m": (14, 0, 2.5), "facing_deg": (120, 0), "shape": shape}
    return irsjax.Site(
        frequency_hz=28e9,
        noise_dbm=-84,
        base_stations=[{"position_m": (1, 1.5, 2.5), "shape": antennas, "power_dbm": 50}],
        surfaces=[surface | {"spacing_wavelengths": spacing}],
        users=[{"position_m": user}],
        walls=[{"from_m": (0, 3), "to_m": (12, 3), "loss_db": 90}],
        rician_bs_irs=100,
        rician_irs_user=0.1,
        delta_cascaded=0.3,
        delta_direct=0.3,
    ).replace(**changes)


def brute_force(site, v, count, rng):
    """Each slot's rate, the rate that the conditional law allows, and the estimated row."""
    o, shares = Oracle(site), np.array([site.delta_cascaded, site.delta_direct], float) ** 2
    (size, antennas), w, mean = o.h.shape, v.conj(), o.mean(v)
    white = site.scattering == "white"
    values, vectors = np.linalg.eigh(o.r) if not white else (None, None)
    root = None if white else vectors * np.sqrt(values.clip(0))

    def rician(los, share, slots):
        scatter = complex_normal(rng, slots, *los.shape)
        scatter = scatter if white else (scatter.reshape(-1, size) @ root.T).reshape(scatter.shape)
        return np.sqrt(share) * los + np.sqrt(1 - share) * abs(los) * scatter

    def products(slots):
        return (rician(o.h.T, o.a, slots) * rician(o.g[None], o.b, slots)) @ w

    first = np.concatenate([products(500) for _ in range(count // 500)])
    first = np.sqrt(o.snr) * (first - np.sqrt(o.a * o.b) * (w * o.g) @ o.h)
    direct = o.snr * (1 - o.c) * abs(o.direct) ** 2
    parts = first, np.sqrt(direct) * complex_normal(rng, count, antennas)
    noise = o.scatter(v) @ (shares * (1 - shares))
    kept = sum((1 - share) * part for share, part in zip(shares, parts, strict=True))
    kept += np.sqrt(noise) * complex_normal(rng, count, antennas)
    estimate, true = mean + kept, mean + sum(parts)
    beams = estimate.conj() / np.linalg.norm(estimate, axis=1, keepdims=True)
    power = allowed = abs((true * beams).sum(axis=1)) ** 2
    if noise > 0:
        of_g = (1 - o.b) * np.outer(w * abs(o.g), v * abs(o.g)) * o.r
        whole_g = of_g + o.b * np.outer(w * o.g, v * o.g.conj())
        own = (1 - o.a) * np.diag((((whole_g * o.r).T @ abs(o.h)) * abs(o.h)).sum(axis=0))
        laws = o.snr * (o.a * o.h.conj().T @ of_g.T @ o.h + own), np.diag(direct)
        x, y = (sum((1 - s) ** p * c for s, c in zip(shares, laws, strict=True)) for p in (1, 2))
        gain = np.linalg.solve(y + noise * np.eye(antennas), x)
        centre = abs(((mean + kept @ gain) * beams).sum(axis=1)) ** 2
        spread = ((beams.conj() @ (sum(laws) - x @ gain)) * beams).sum(axis=1).real
        # SciPy's quantile is slow. In amplitude, its distance from the centre soon levels off.
        grid, a = np.geomspace(0.01, 100, 200), np.sqrt(2 * centre / spread)
        offsets = np.sqrt(stats.ncx2.ppf(1 - site.success_probability, 2, grid**2)) - grid
        allowed = spread / 2 * (a + np.interp(a, grid, offsets)) ** 2
    return np.log2(1 + power), np.log2(1 + allowed), estimate


def random_site(seed, **layout):
    """With a mean SNR of 0 to 20 dB, and phases that are aligned, random or lossy."""
    rng = np.random.default_rng(seed)
    links = ("bs_irs", "irs_user", "direct")
    changes = {f"rician_{link}": rng.choice([0, 0, 0.3, 3, 100, np.inf]) for link in links}
    changes |= {f"delta_{link}": rng.choice([0, 0.1, 0.5, 0.9]) for link in ("cascaded", "direct")}
    changes["walls[0].loss_db"] = rng.choice([70, 200])
    site = room(**layout, **changes)
    o = Oracle(site)
    aligned = np.exp(1j * np.angle(o.g * o.h[:, 0]))
    v = [aligned, np.exp(2j * np.pi * rng.random(len(o.g))), rng.choice(HARDWARE, len(o.g))]
    v = v[seed % 3]
    excess_db = 10 * np.log10(o.power(v) * len(o.direct)) - rng.uniform(0, 20)
    return site.replace(noise_dbm=site.noise_dbm + excess_db), v, rng


def check(seed, count, **layout):
    site, v, rng = random_site(seed, **layout)
    carried, sent, _ = brute_force(site, v, count, rng)
    report, success = irsjax.evaluate(irsjax.channel_model(site), v), sent <= carried
    for found, slots, limit in (
        (report.ergodic_rate, carried, 0.01 * carried.mean()),
        (report.goodput["exact"], 0.95 * sent, 0.01 * 0.95 * sent.mean()),
        (report.success_probability["exact"], success, 0.01),
    ):
        assert abs(found - slots.mean()) <= limit + 2 * slots.std() / count**0.5, (seed, site)


def test_random_small_sites_match_whole_products():
    for seed in range(8):
        check(seed, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "seeds", "count"),
    [
        ({"antennas": (4, 4)}, 6, 20_000),
        ({"shape": (32, 32), "antennas": (1, 1)}, 3, 10_000),
        ({"shape": (6, 6), "scattering": "isotropic", "spacing": 0.125}, 6, 20_000),
    ],
)
def test_random_sites_match_whole_products(layout, seeds, count):
    for seed in range(seeds):
        check(100 + seed, count, **layout)


@pytest.mark.parametrize("delta", [1e-6, 0.3, 0.9])
def test_exact_delivers_where_the_antennas_fade_together(delta):
    site, v = room(delta_cascaded=delta, delta_direct=delta), np.ones(16)
    report = irsjax.evaluate(irsjax.channel_model(site), v)
    assert report.success_probability["exact"] == pytest.approx(0.95, abs=0.006)
    assert report.standard_error.ergodic_rate < 0.003 * report.ergodic_rate


def test_transmit_follows_the_conditional_law():
    site, v = room(), np.exp(1j * np.arange(16.0))
    _, sent, rows = brute_force(site, v, 500, np.random.default_rng(0))
    estimate = np.zeros((500, 16, 4), complex), rows / np.sqrt(Oracle(site).snr)
    slot = irsjax.transmit(irsjax.channel_model(site), v, estimate, "exact")
    np.testing.assert_allclose(slot.rate, sent, atol=5e-3)


@pytest.mark.slow
def test_the_channel_can_be_chosen_and_a_calibration_keeps_the_papers_law():
    site, v = room(), np.ones(16)
    true, paper = (irsjax.channel_model(site, name) for name in (None, "gaussian"))
    stated = irsjax.evaluate(paper, v)
    drawn = irsjax.simulate(KEY, true, v, 10_000, "gaussian")
    assert stated.standard_error is None
    assert abs(drawn.ergodic_rate - stated.ergodic_rate) < 4 * drawn.standard_error.ergodic_rate
    quick, whole = irsjax.evaluate(true, v), irsjax.simulate(KEY, site, v)
    assert abs(whole.ergodic_rate - quick.ergodic_rate) < 4 * whole.standard_error.ergodic_rate
    assert quick.ergodic_rate < 0.97 * stated.ergodic_rate
    assert quick.objective_value == pytest.approx(float(stated.objective_value), rel=1e-5)
    with pytest.warns(irsjax.OutageWarning, match="rule exact"):
        irsjax.evaluate(true, v, calibration=irsjax.Calibration(0.05))
    tuned = irsjax.evaluate(true, v, calibration=irsjax.calibrate(KEY, site, v))
    assert tuned.success_probability["exact"] == pytest.approx(0.95, abs=0.007)
    with pytest.raises(ValueError, match="channel"):
        irsjax.channel_model(site, "rician")


@pytest.mark.slow
def test_gradients_pass_through_a_physical_report(float64):
    model, angles = irsjax.channel_model(room(rician_bs_irs=3, rician_irs_user=3)), np.arange(16.0)

    @jax.jit
    @jax.value_and_grad
    def goodput(angles):
        return irsjax.evaluate(model, jax.numpy.exp(1j * angles)).goodput["exact"]

    step = 1e-5 * np.cos(angles)
    expected = float(goodput(angles + step)[0] - goodput(angles - step)[0]) / 2
    assert goodput(angles)[1] @ step == pytest.approx(expected, 1e-3)


@pytest.mark.slow
def test_per_slot_has_the_closed_form_of_rank_one():
    fields = {"bs_xy_m": [(0, 0)], "irs_shape": (4, 8), "blockage_db": 200, "rician_irs_user": 0}
    fields |= {"rician_bs_irs": np.inf, "delta_cascaded": 0, "delta_direct": 0}
    model = irsjax.channel_model(irsjax.preset("near_irs", **fields))
    gain = 16 * float(model.serving.cascaded_scatter)
    moduli = abs(complex_normal(np.random.default_rng(0), 20_000, 32))
    found = irsjax.per_slot(KEY, model, initial_v=np.ones(32))
    best = np.log2(1 + gain * moduli.sum(axis=1) ** 2).mean()
    assert found.ergodic_rate == pytest.approx(best, rel=0.005)
    slow = integrate.quad(lambda x: np.log2(1 + 32 * gain * x) * np.exp(-x), 0, 50)[0]
    assert found.slow.ergodic_rate == pytest.approx(slow, rel=0.01)
    paper = irsjax.per_slot(KEY, model, slots=32, channel="gaussian")
    assert paper.ergodic_rate < 0.75 * best


@pytest.mark.slow
def test_per_slot_gains_pi_squared_over_16_on_two_rayleigh_hops():
    """Björnson and Sanguinetti (2021): the SNR tends to N²π²/16 times one element's."""
    site = room((16, 16), (1, 1), rician_bs_irs=0, rician_irs_user=0, delta_cascaded=0)
    site = site.replace(delta_direct=0, **{"walls[0].loss_db": 300})
    one = Oracle(site).power(np.ones(256)) / 256
    wanted = one * (256 + 256 * 255 * np.pi**2 / 16)
    assert irsjax.per_slot(KEY, site).objective_value == pytest.approx(wanted, rel=0.015)


@pytest.mark.slow
def test_exact_delivers_on_held_out_samples_and_on_paths():
    rng = np.random.default_rng(0)
    cascaded = complex_normal(rng, 6000, 8, 1) * np.exp(1j * np.arange(8))
    levels = {"power_dbm": 0, "noise_dbm": 0, "delta_cascaded": 0.3}
    found = irsjax.design_from_samples(KEY, {"cascaded": cascaded}, holdout=0.8, **levels)
    assert found.report.success_probability["exact"] == pytest.approx(0.95, abs=0.01)
    paper = irsjax.evaluate(found.model, found.design.v, calibration=irsjax.Calibration(0.05))
    assert paper.success_probability["exact"] < 0.92
    model = irsjax.channel_model(site_with(delta_cascaded=0.5, delta_direct=0.5))
    success = irsjax.evaluate(model, np.ones(16)).success_probability["exact"]
    # A few paths are no Gaussian, and here the rule is too careful. These are of 500,000 slots.
    np.testing.assert_allclose(success, [0.9701, 0.9681, 0.9606], atol=0.005)


@pytest.mark.slow
def test_results_name_their_channel(cli, tmp_path, float64):
    (path := tmp_path / "room.json").write_text(json.dumps(room().to_dict()))
    true, paper = (
        json.loads(cli("design", f"--site={path}", "--objective=gp2", "--json", *flags)[1])
        for flags in ([], ["--channel=gaussian"])
    )
    assert (true["channel"], paper["channel"]) == ("physical", "gaussian")
    assert (true["format_version"], paper["format_version"]) == (3, 2)
    assert true["quadrature"]["objective_value"] == pytest.approx(paper["objective_value"])
    for result in (true, paper):
        table = irsjax.sweep(KEY, room(), {"noise_dbm": [-84]}, "gp2", channel=result["channel"])
        assert table.settings["channel"] == result["channel"]
        assert table["ergodic_rate"].item() == pytest.approx(result["ergodic_rate"], rel=1e-3)
        assert table["optimality_gap"].item() == pytest.approx(result["optimality_gap"], abs=1e-3)
    fields = ("--rician_irs_user=0", "--blockage_db=200", "--delta_cascaded=0", "--delta_direct=0")
    _, text, errors = cli("design", *fields)
    assert "On the physical channel the ergodic rate is" in errors
    assert text.startswith("The user gets") and "goodput" not in text
