import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle, chirp, complex_normal, random_scenario

import irsjax
from irsjax import terms
from irsjax.channels.scenario.source import FIELDS

KEY = jax.random.key(0)
RULES = ("gp1", "gp2", "exact")


def assert_matches_oracle(scenario, v, tolerance):
    oracle, report = Oracle(scenario), irsjax.evaluate(irsjax.channel_model(scenario), v)
    assert report.objective_value == pytest.approx(oracle.er(v), rel=tolerance)
    assert report.ergodic_rate == pytest.approx(oracle.ergodic_rate(v), rel=tolerance)
    assert report.ergodic_rate_bound == pytest.approx(np.log2(1 + oracle.er(v)), rel=tolerance)
    for rule in RULES:
        found = [report.objective_values[rule], report.goodput[rule]]
        expected = oracle.figures(v, rule)
        np.testing.assert_allclose(found, expected[:2], rtol=tolerance, atol=1e-8)
        assert report.success_probability[rule] == pytest.approx(expected[2], abs=tolerance)


@pytest.mark.parametrize(("irs", "bs", "interferers"), [((8, 8), (4, 4), 2), ((2, 2), (1, 1), 4)])
def test_every_figure_matches_scipy(irs, bs, interferers, precision):
    rng = np.random.default_rng(1)
    for amplitude in (1, 1, 0.6, 0):
        scenario = random_scenario(rng, irs, bs, interferers)
        assert_matches_oracle(scenario, amplitude * chirp(math.prod(irs)), 1e-4)


def test_absolute_errors_blockage_and_spacing():
    scenario = irsjax.preset(
        delta_units="absolute",
        delta_cascaded=5e-9,
        delta_direct=1e-7,
        blockage_db=6,
        reference_loss_db=28,
        spacing_wavelengths=0.3,
    )
    assert_matches_oracle(scenario, chirp(64), 1e-4)


@pytest.mark.parametrize(("name", "rate"), [("paper", 2.17518), ("near_irs", 4.89607)])
def test_preset_rates(name, rate, precision):
    model = irsjax.channel_model(irsjax.preset(name))
    report = irsjax.evaluate(model, irsjax.aligned_phases(model))
    assert report.ergodic_rate == pytest.approx(rate, rel=1e-5)
    # In the paper preset the error is a millionth of the channel, which float32 must survive.
    assert report.success_probability["exact"] == pytest.approx(0.95, abs=1e-5)


def test_interference_and_theorem_1_match_brute_force_over_physical_links():
    rng, count = np.random.default_rng(2), 40_000
    scenario = random_scenario(rng, (2, 3), (1, 2), 3).replace(delta_cascaded=0, delta_direct=0)
    oracle, model, v = Oracle(scenario), irsjax.channel_model(scenario), chirp(6)
    cascaded, direct = oracle.links(rng, count)
    rows = np.einsum("n,sknm->skm", v.conj(), cascaded) + direct
    beams = complex_normal(rng, count, 3, 2)
    beams /= np.linalg.norm(beams, axis=-1, keepdims=True)
    leaked = abs((rows[:, 1:] * beams).sum(-1)) ** 2 * oracle.power[1:] / oracle.noise
    errors = abs(irsjax.gk(model, v) - leaked.mean(0)) / leaked.std(0) * count**0.5
    assert errors.max() < 4
    sinr = (abs(rows[:, 0]) ** 2).sum(-1) * oracle.power[0] / oracle.terms(v)[3]
    report = irsjax.evaluate(model, v)
    assert abs(2**report.ergodic_rate_bound - 1 - sinr.mean()) < 4 * sinr.std() / count**0.5
    assert np.log2(1 + sinr).mean() < report.ergodic_rate_bound


def test_link_budget():
    scenario = irsjax.preset("paper")
    oracle, model = Oracle(scenario), irsjax.channel_model(scenario)
    v = irsjax.aligned_phases(model)
    budget, (los, *_, interference, _) = irsjax.link_budget(model, v), oracle.terms(v)
    watts = [16 * oracle.direct[0], los + 16 * 64 * oracle.scatter[0], interference - oracle.noise]
    expected = 10 * np.log10(np.array(watts) / oracle.noise)
    np.testing.assert_allclose(jax.tree.leaves(budget), expected, atol=1e-3)


@jax.jit
def everything(scenario, phases):
    """Every figure, and its gradient with respect to every field and phase."""

    def total(scenario, phases):
        report = irsjax.evaluate(irsjax.channel_model(scenario), irsjax.from_phases(phases))
        return sum(jax.tree.leaves(report))

    return jax.value_and_grad(total, (0, 1))(scenario, phases)


EDGES = [
    {"delta_cascaded": 0, "delta_direct": 0},
    {"delta_cascaded": 1, "delta_direct": 1},
    {"delta_cascaded": 1e-12, "delta_direct": 1e-12},
    {"rician_bs_irs": 0, "rician_irs_user": 0},
    {"rician_bs_irs": math.inf, "rician_irs_user": math.inf},
    {"blockage_db": math.inf},
    {"blockage_db": math.inf, "rician_bs_irs": math.inf, "rician_irs_user": math.inf},
    {"rician_irs_user": 0, "delta_cascaded": 1, "delta_direct": 1},
    {"success_probability": 1e-6},
    {"success_probability": 1 - 1e-12},
    {"noise_dbm": -220},
    {"noise_dbm": 60},
]
SINGLE = {"irs_shape": (1, 1), "bs_shape": (1, 1), "bs_xy_m": [[0, 0]]}
SINGLE |= {"arrival_rad": [0.5, 0.5], "departure_rad": [1, 1]}


@pytest.mark.parametrize(
    ("base", "precision"),
    [(SINGLE, 32), ({}, 32), ({}, 64)],
    ids=["1x1_alone", "float32", "float64"],
    indirect=["precision"],
)
@pytest.mark.slow
def test_values_and_gradients_are_finite_at_the_edges(base, precision):
    for edge in EDGES:
        scenario = irsjax.preset(**base, **edge)
        phases = 0.1 * np.arange(math.prod(scenario.irs_shape)) ** 2
        for path, leaf in jax.tree.leaves_with_path(everything(scenario, phases)):
            assert np.isfinite(leaf).all(), (edge, path)


@pytest.mark.slow
def test_gradients_match_finite_differences(float64):
    scenario, phases = irsjax.preset(), 0.1 * np.arange(64) ** 2
    by_field, by_phase = everything(scenario, phases)[1]
    rng = np.random.default_rng(3)
    for name in FIELDS.keys() & scenario.to_dict().keys() - {"blockage_db"}:
        value = getattr(scenario, name)
        step = 1e-6 * rng.normal(size=value.shape)
        up, down = (
            everything(scenario.replace(**{name: value + s}), phases)[0] for s in (step, -step)
        )
        assert (getattr(by_field, name) * step).sum() == pytest.approx(
            float(up - down) / 2, rel=1e-3, abs=1e-12
        ), name
    step = 1e-6 * rng.normal(size=64)
    up, down = (everything(scenario, phases + s)[0] for s in (step, -step))
    assert by_phase @ step == pytest.approx(float(up - down) / 2, rel=1e-4)


def test_changing_a_traced_field_does_not_recompile():
    def run(**changes):
        model = irsjax.channel_model(irsjax.preset(**changes))
        design = irsjax.design_phases(KEY, model, certify=False)
        return irsjax.evaluate(model, design.v).ergodic_rate

    first, compiled, place = run(), [], jnp.array([290.0, 0.0])

    def listen(event, *_, **__):
        compiled.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        others = [run(noise_dbm=-90), run(power_dbm=20), run(user_xy_m=place)]
        others.append(run(success_probability=np.float32(0.9), rician_bs_irs=[1, 2, math.inf]))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert all(other != first for other in others)
    assert not compiled


def test_transmit_is_the_closed_form(precision):
    rng, scenario = np.random.default_rng(4), irsjax.preset()
    oracle, model = Oracle(scenario), irsjax.channel_model(scenario)
    v = np.asarray(irsjax.aligned_phases(model))
    cascaded, direct = (part[:, 0] for part in oracle.links(rng, 5))
    cascaded[0] = direct[0] = 0
    row = np.einsum("n,snm->sm", v.conj(), cascaded) + direct
    x, (_, _, d, interference, n) = (abs(row) ** 2).sum(-1), oracle.terms(v)
    for rule in ("er", *RULES):
        slot = irsjax.transmit(model, v, (cascaded, direct), rule=rule)
        on_device = irsjax.transmit(model, v, (jnp.asarray(cascaded), direct), rule=rule)
        np.testing.assert_allclose(on_device.rate, slot.rate, rtol=1e-5)
        expected = np.log2(1 + oracle.power[0] * oracle.g0(rule, x, d, n) / interference)
        np.testing.assert_allclose(slot.rate, expected, rtol=1e-5)
        np.testing.assert_allclose(np.linalg.norm(slot.beamformer, axis=-1), 1, rtol=1e-6)
        np.testing.assert_allclose((row * slot.beamformer).sum(-1), np.sqrt(x), rtol=1e-5, atol=0)


def test_a_zero_estimate_has_finite_gradients():
    model, zero = irsjax.channel_model(irsjax.preset()), np.zeros((64, 16), complex)

    def total(v, cascaded):
        slots = [irsjax.transmit(model, v, (cascaded, cascaded[0]), rule) for rule in terms.RULES]
        return sum(slot.rate + slot.beamformer.real.sum() for slot in slots)

    assert all(
        np.isfinite(part).all() for part in jax.jit(jax.grad(total, (0, 1)))(chirp(64), zero)
    )


def test_bad_arguments():
    model, v = irsjax.channel_model(irsjax.preset()), chirp(64)
    estimate = (np.zeros((64, 16)), np.zeros(16))
    for call, words in [
        (lambda: irsjax.evaluate("paper", v), "model must be .* or come from channel_model"),
        (lambda: irsjax.evaluate(model, v[:10]), r"v must have shape \(64,\)"),
        (lambda: irsjax.evaluate(model, v * np.nan), "v must be finite"),
        (lambda: irsjax.evaluate(model, np.angle(v)), "from_phases"),
        (lambda: irsjax.evaluate(model, v, "gp3"), "unknown objective"),
        (lambda: irsjax.transmit(model, v, estimate, "best"), "unknown rule"),
        (lambda: irsjax.transmit(model, v, (estimate[0].T, estimate[1])), "estimate must be"),
        (lambda: irsjax.transmit(model, v, (estimate[0] * np.nan, estimate[1])), "finite"),
        (lambda: irsjax.transmit(model, v, estimate, "gp1", irsjax.Calibration(0.1)), "exact"),
        (lambda: irsjax.transmit(model, v, estimate, "exact", irsjax.Calibration(2)), "outage"),
        (lambda: irsjax.design_phases(0, model), "key must be one JAX key"),
        (lambda: irsjax.design_phases(KEY, model, solver="sca"), "did you mean 'ssca'"),
        (
            lambda: irsjax.simulate(KEY, model.replace(rician=None), v, channel="physical"),
            "needs a Scenario",
        ),
        (lambda: irsjax.simulate(KEY, model, v, samples=1), "samples must be"),
        (lambda: irsjax.calibrate(KEY, irsjax.preset(), v, samples=10), "at least 20"),
        (lambda: irsjax.draw_estimate(KEY, "paper"), "model must be a Scenario or a Site, or come"),
        (lambda: irsjax.no_certificate_reason(model, "typo"), "unknown objective"),
        (lambda: irsjax.design_phases(KEY, model, solver="certified", initial_v=v), "no effect"),
        (lambda: irsjax.SSCA(iterations=0), "iterations"),
        (lambda: irsjax.SSCA(tau=-1), "tau"),
        (lambda: irsjax.Optax("adam"), "optax optimiser"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
