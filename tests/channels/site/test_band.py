"""A band against separate sites, one at each of its frequencies."""

import json

import jax
import numpy as np
import path_tables
import pytest

import irsjax
from irsjax import Cell, ChannelData, Site, channel_model, objective_value
from irsjax.channels.site.slips import SiteWarning
from irsjax.commands.summary import summary
from irsjax.evaluation.score import score
from irsjax.objectives.making import make_problem
from irsjax.studies.result import Result

KEY = jax.random.key(0)
V = np.exp(-0.1j * np.arange(32) ** 2)
FIELDS = {
    "frequency_hz": 4e9,
    "bandwidth_hz": 6e8,
    "subbands": 3,
    "noise_dbm": -80,
    "delta_cascaded": 0.3,
    "delta_direct": 0.3,
    "rician_direct": 2,
    "base_stations": [
        {"position_m": (1, 1.5, 2.5), "shape": (1, 2), "power_dbm": 10},
        {"position_m": (20, 1.5, 2.5), "power_dbm": -20},
    ],
    "surfaces": [{"position_m": (8, 0, 2.5), "facing_deg": (110, 0), "shape": (4, 8)}],
    "walls": [{"from_m": (0, 3), "to_m": (6.5, 3), "loss_db": 30}],
    "users": [{"position_m": (7, 5, 1.2)}, {"position_m": (9, 6, 1.2), "name": "desk"}],
}
SITE = Site(**FIELDS)
CENTRES = (3.8e9, 4e9, 4.2e9)


def alone(site, frequency_hz):
    narrow = site.rigid().replace(bandwidth_hz=None, subbands=None, cell=None)
    return narrow.replace(frequency_hz=frequency_hz)


def flat(sinrs):
    return np.expm1(np.log1p(sinrs).mean(axis=0))


def each_user(model, v=V):
    return jax.jit(lambda model, v: make_problem(model).values(v))(model, v)


def circuit(frequency_hz, farads=(0.37e-12, 0.5e-12)):
    """Björnson's cell for the IEEE Signal Processing Cup 2021: (states, frequencies)."""
    jw = 2j * np.pi * np.atleast_1d(frequency_hz)[None]
    series = jw * 0.8e-9 + 1 / (jw * np.array(farads)[:, None]) + 1
    z = 1 / (1 / (jw * 2.8e-9) + 1 / series)
    return (z - 377) / (z + 377)


GRID = np.linspace(3.5e9, 4.5e9, 201)
CELL = Cell(GRID, 20 * np.log10(abs(circuit(GRID))), np.angle(circuit(GRID), deg=True))


@pytest.mark.parametrize("changes", [{}, {"surfaces[0].element_gain_dbi": 3}])
def test_an_sinr_is_the_flat_one_of_the_parts(changes):
    site = SITE.replace(**changes)
    parts = [each_user(channel_model(alone(site, f), "gaussian")) for f in CENTRES]
    np.testing.assert_allclose(each_user(channel_model(site, "gaussian")), flat(parts), rtol=1e-3)


@pytest.mark.slow
def test_rates_are_means_and_slots_agree_with_quadrature():
    model = channel_model(SITE, "gaussian")
    whole = irsjax.evaluate(model, V)
    parts = [irsjax.evaluate(channel_model(alone(SITE, f), "gaussian"), V) for f in CENTRES]
    np.testing.assert_allclose(whole.subband_rates.T, [x.ergodic_rate for x in parts], rtol=1e-3)
    goodput = np.mean([x.goodput["gp2"] for x in parts], axis=0)
    np.testing.assert_allclose(whole.goodput["gp2"], goodput, rtol=1e-3)
    drawn = irsjax.simulate(KEY, model, V, 4000)
    for name in ("objective_value", "ergodic_rate"):
        ours, exact, error = (getattr(x, name) for x in (drawn, whole, drawn.standard_error))
        assert np.all(abs(ours - exact) < 4 * error) and np.all(error < 0.02 * exact)


@pytest.mark.slow
def test_users_served_together_have_the_mean_of_the_parts():
    def total(site):
        return objective_value(channel_model(site, "gaussian"), V, serve="together")

    assert total(SITE) == pytest.approx(np.mean([total(alone(SITE, f)) for f in CENTRES]), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("phases", ["traced", "random"])
def test_paths_turn_with_their_delay_as_if_traced_again(phases):
    site = path_tables.site_with(path_phases=phases, bandwidth_hz=2e9, subbands=2)
    v, parts = V[:16], []
    for frequency_hz in (27.5e9, 28.5e9):
        table = path_tables.table(path_tables.FIELDS | {"frequency_hz": frequency_hz})
        narrow = site.rigid().replace(bandwidth_hz=None, subbands=None)
        again = narrow.replace(frequency_hz=frequency_hz, paths=table)
        parts.append(each_user(channel_model(again), v))
    np.testing.assert_allclose(each_user(channel_model(site), v), flat(parts), rtol=2e-3)


def test_the_default_count_follows_the_site_and_is_not_saved():
    site = SITE.replace(subbands=None, rician_direct=0)
    assert site.replace(bandwidth_hz=1e7).subbands == 1 < site.subbands
    assert site.subbands < site.replace(rician_direct=2).subbands
    assert "subbands" not in site.to_dict() and Site.from_dict(site.to_dict()) == site
    assert site.replace(bandwidth_hz=None).subbands is None
    with pytest.warns(SiteWarning, match="set subbands"):
        site.replace(rician_direct=2, **{"surfaces[0].position_m": (8, -200, 2.5)})


@pytest.mark.slow
def test_a_wide_panel_is_designed_against_squint(optimised):
    office = irsjax.preset("office")
    site = office.replace(
        base_stations=office.base_stations[:1],
        surfaces=[{"position_m": (14, 0, 2.5), "facing_deg": (90, 0), "shape": (32, 128)}],
        users=[{"position_m": (12.6, 4, 1.2)}],
        bandwidth_hz=2e9,
    )

    def level(v, count):
        return 10 * np.log10(objective_value(channel_model(site.replace(subbands=count)), v))

    assert level(np.exp(-0.1j * np.arange(4096.0) ** 2), 16) == pytest.approx(-9.02, abs=0.01)
    carrier = irsjax.aligned_phases(channel_model(site.replace(subbands=1)))
    assert level(carrier, 16) == pytest.approx(11.5, abs=0.1)
    v = irsjax.design_phases(KEY, channel_model(site)).v
    assert level(v, 16) > 18.1
    assert abs(level(v, site.subbands) - level(v, 2 * site.subbands)) < 0.05


def test_a_cell_gives_each_part_its_own_states():
    np.testing.assert_allclose(abs(CELL.at(np.array(4e9))), [0.954, 0.897], atol=1e-3)
    np.testing.assert_allclose(np.angle(CELL.at(np.array(4e9)), deg=True), [92.6, -89.2], atol=0.1)
    site, picks = SITE.replace(cell=CELL), (V.real > 0).astype(int)
    parts = [
        each_user(channel_model(alone(SITE, f), "gaussian"), circuit(f)[picks, 0].conj())
        for f in CENTRES
    ]
    model = channel_model(site, "gaussian")
    found = each_user(model, circuit(4e9)[picks, 0].conj())
    np.testing.assert_allclose(found, flat(parts), rtol=1e-3)
    np.testing.assert_allclose(each_user(model), each_user(channel_model(SITE, "gaussian")), 1e-5)
    with pytest.raises(ValueError, match="leave the hardware out"):
        make_problem(model, hardware=irsjax.Hardware(phase_bits=1))


@pytest.mark.slow
def test_no_one_change_of_state_betters_a_design_for_a_cell():
    """One state fades towards the band's edges, and another turns."""
    u = (GRID - 4e9) / 3e8
    cell = Cell(GRID, np.outer([0, -20, 0, 0], u**2), np.outer([0, 0, 0, 150], u) + 90 * np.c_[:4])
    model = channel_model(SITE.replace(users=SITE.users[:1], cell=cell), "gaussian")
    design = irsjax.design_phases(KEY, model)
    changes = np.vstack([step * np.eye(32, dtype=int) for step in (1, 2, 3)])
    others = np.conj(design.hardware.states)[(design.state_indices.ravel()[None] + changes) % 4]
    assert jax.vmap(lambda v: each_user(model, v))(others).max() < design.objective_value * 1.0001


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bandwidth_hz": 8e9}, "reaches 0 Hz"),
        ({"noise_figure_db": 7}, "both given"),
        ({"noise_dbm": None}, "noise_dbm is missing"),
        ({"bandwidth_hz": None}, "subbands needs bandwidth_hz"),
        ({"subbands": 0}, "subbands"),
        ({"cell": CELL, "bandwidth_hz": 1.2e9}, "does not span"),
        ({"cell": "cell.csv"}, "read_cell"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        Site(**FIELDS | changes)


def test_a_band_has_no_one_channel():
    model = channel_model(SITE, "gaussian")
    with pytest.raises(ValueError, match="sub-band"):
        irsjax.draw_estimate(KEY, model)
    with pytest.raises(ValueError, match="sub-band"):
        irsjax.transmit(model, V, (np.ones((2, 32, 2), complex), np.ones((2, 2), complex)))
    assert irsjax.certify(model, V) is None


@pytest.mark.slow
def test_a_run_in_an_engineers_units_is_saved_with_its_cell(tmp_path):
    changes = {"noise_figure_db": 7, "max_bits_per_hz": 1.45, "overhead": 0.2, "cell": CELL}
    site = SITE.replace(**changes)
    run = irsjax.run_design(site, channel="gaussian")
    result, noise = run.result, -174 + 10 * np.log10(6e8) + 7
    picks, rates, powers = np.ravel(result["state_indices"]), [], []
    for f in CENTRES:
        model = channel_model(alone(SITE, f).replace(noise_dbm=noise), "gaussian")
        v = circuit(f)[picks, 0].conj()
        rates.append(irsjax.evaluate(model, v).ergodic_rate)
        quiet = alone(SITE, f).replace(noise_dbm=0, power_dbm=[10, -np.inf])
        powers.append(each_user(channel_model(quiet, "gaussian"), v))
    assert np.min(rates) < 1.45 < np.max(rates)
    wanted = {
        "throughput_mbps": 600 * 0.8 * np.minimum(rates, 1.45).mean(axis=0),
        "received_dbm": 10 * np.log10(np.mean(powers, axis=0)),
    }
    for name, values in wanted.items():
        np.testing.assert_allclose([user[name] for user in result["users"]], values, rtol=2e-3)
        assert result["coverage"][name]["percentile"] == pytest.approx(values.min(), rel=2e-3)
    assert result["throughput_mbps"] == pytest.approx(wanted["throughput_mbps"].mean(), rel=2e-3)
    text = summary(Result.from_dict(result))
    assert text.index("Mbit/s") < text.index("desk") < text.index("Set-up")

    irsjax.save_design(tmp_path / "design.json", run)
    assert json.loads((tmp_path / "design.json").read_text())["format_version"] == 3
    assert irsjax.load_design(tmp_path / "design.json").scenario == site
    again = irsjax.run_evaluation(tmp_path / "design.json").result
    assert again["throughput_mbps"] == pytest.approx(result["throughput_mbps"], rel=1e-4)


@pytest.mark.slow
def test_a_few_slots_give_the_rate_of_many():
    site = SITE.replace(overhead=0.5)
    model = channel_model(site)
    spread = score(None, make_problem(model), {"": V}, radio=site.radio)[""]["throughput_mbps"]
    true = irsjax.simulate(KEY, model, V, 8000)
    assert np.all(
        abs(spread.values / 300 - true.ergodic_rate) < 4 * true.standard_error.ergodic_rate
    )


def test_every_kind_of_problem_takes_a_band():
    area = {"x_m": (7, 9), "y_m": (5, 6), "z_m": 1.2}
    site = SITE.replace(area=area, cell=CELL, **{"surfaces[0].facing_tolerance_deg": 1})
    model = jax.eval_shape(channel_model, site)
    assert (
        model.model_shape == (*model.user_shape, 3)
        and make_problem(model).control.states is not None
    )


def subcarriers(tmp_path):
    rng = np.random.default_rng(0)
    g, h = (rng.normal(size=(*shape, 2)) @ [1e-4, 1e-4j] for shape in ((3, 10, 6, 2), (10, 2)))
    np.savez(tmp_path / "ofdm.npz", G=g, direct=h)
    spec = "G:subcarrier,sample,element,antenna"
    return g, h, irsjax.read_channels(tmp_path / "ofdm.npz", cascaded=spec)


def test_a_subcarrier_axis_is_a_band(tmp_path):
    g, h, data = subcarriers(tmp_path)
    assert (data.num_samples, data.num_subcarriers, data.num_users) == (10, 3, None)
    np.testing.assert_array_equal(
        data.split(0.2, 0)[1].subcarrier(2).cascaded, ChannelData(g[2]).split(0.2, 0)[1].cascaded
    )
    snr = 1e7 * (abs(np.einsum("n,ksnm->ksm", V[:6].conj(), g) + h[None]) ** 2).sum(axis=-1)
    model = irsjax.sample_model(data, power_dbm=0, noise_dbm=-70)
    assert objective_value(model, V[:6]) == pytest.approx(flat(snr.mean(axis=1)), rel=1e-4)


@pytest.mark.slow
def test_subcarriers_are_designed_for_and_held_out_by_slot(tmp_path):
    g, h, data = subcarriers(tmp_path)
    run = irsjax.run_design(data, power_dbm=0, noise_dbm=-70, holdout=0.3)
    held = np.random.default_rng(0).permutation(10) < 3
    rows = np.einsum("n,ksnm->ksm", run.design.v.conj(), g[:, held]) + h[None, held]
    wanted = np.log2(1 + 1e7 * (abs(rows) ** 2).sum(axis=-1)).mean()
    assert run.result["ergodic_rate"] == pytest.approx(wanted, rel=1e-4)
