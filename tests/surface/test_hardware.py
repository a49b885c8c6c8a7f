import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle, random_scenario
from scipy import optimize

import irsjax
from irsjax import Hardware, PhaseDependentAmplitude
from irsjax.objectives.making import make_problem

KEY = jax.random.key(0)
MEASURED = Hardware(states=[1, 10 ** (-5 / 20) * np.exp(1j * np.radians(92))])


def design(scenario, hardware, objective="er"):
    model = irsjax.channel_model(scenario)
    return irsjax.design_phases(KEY, model, objective, hardware=hardware, certify=False)


def every_pattern(hardware, size):
    return np.array(list(itertools.product(hardware.coefficients.conj(), repeat=size)))


def amplitude(phases):
    return 0.8 * ((np.sin(phases - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2


@pytest.mark.parametrize(
    ("bits", "floor"), [(1, 33.7), (2, 43.5), pytest.param(3, 49.3, marks=pytest.mark.slow)]
)
def test_phase_bits_beat_rounding(bits, floor):
    result = design(irsjax.preset(), Hardware(phase_bits=bits))
    assert result.objective_value >= floor
    assert result.objective_value == pytest.approx(Oracle(irsjax.preset()).er(result.v), rel=1e-5)
    np.testing.assert_allclose(
        result.phases_rad, result.state_indices * 2 * np.pi / 2**bits, atol=1e-6
    )
    expected = 10 * np.log10(50.2906 / float(result.objective_value))
    assert result.hardware_loss_db == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("hardware", "shape", "objective"),
    [
        (Hardware(phase_bits=1), (4, 4), "er"),
        (Hardware(phase_bits=2, amplitude=PhaseDependentAmplitude()), (2, 4), "er"),
        (MEASURED, (2, 7), "gp1"),
        (MEASURED, (2, 3), "gp2"),
    ],
    ids=["1_bit", "2_lossy_bits", "measured_gp1", "enumerated"],
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_small_surfaces_match_exhaustive_search(hardware, shape, objective):
    rng, patterns = np.random.default_rng(0), every_pattern(hardware, np.prod(shape))
    score = jax.jit(jax.vmap(lambda m, v: make_problem(m, objective).value(v), (None, 0)))
    for trial in range(12):
        scenario = random_scenario(rng, shape, (2, 2), 3)
        scenario = scenario.replace(user_xy_m=(200, rng.uniform(1, 8)))
        oracle, result = Oracle(scenario), design(scenario, hardware, objective)
        if objective == "er":
            best = oracle.er(patterns).max()
        else:
            best = oracle.figures(
                patterns[score(irsjax.channel_model(scenario), patterns).argmax()], objective
            )[0]
        assert result.objective_value == pytest.approx(best, rel=1e-4, abs=1e-8), trial
        np.testing.assert_allclose(
            result.v.conj(), hardware.coefficients[result.state_indices.ravel()], atol=1e-6
        )


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_large_surface_has_the_known_loss(bits):
    scenario = irsjax.preset(
        irs_shape=(48, 48), bs_xy_m=[[0, 0]], arrival_rad=[0.21, 0.93], departure_rad=[1, 1]
    )
    expected = -20 * np.log10(np.sinc(2.0**-bits))
    assert design(scenario, Hardware(phase_bits=bits)).hardware_loss_db == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.slow
def test_phase_dependent_amplitude_is_a_local_optimum_and_beats_ignoring_it():
    scenario, hardware = irsjax.preset(), Hardware(amplitude=PhaseDependentAmplitude())
    oracle, result = Oracle(scenario), design(scenario, hardware)

    def er(phases):
        return oracle.er(amplitude(phases) * np.exp(-1j * phases))

    phases = np.asarray(result.phases_rad, float).ravel()
    np.testing.assert_allclose(abs(result.v), amplitude(phases), atol=1e-5)
    assert result.objective_value == pytest.approx(er(phases), rel=1e-5)
    assert er(optimize.minimize(lambda p: -er(p), phases).x) <= er(phases) * (1 + 1e-3)
    ideal = np.asarray(design(scenario, None).phases_rad, float).ravel()
    assert er(phases) > max(er(ideal + turn) for turn in np.linspace(0, 6.3, 64))
    assert result.state_indices is None


def test_a_users_objective_on_states():
    wanted = np.random.default_rng(1).integers(0, 4, 16)

    def closeness(model, v):
        return (v * jnp.exp(0.5j * np.pi * wanted)).real.sum()

    result = design(irsjax.preset(irs_shape=(4, 4)), Hardware(phase_bits=2), closeness)
    np.testing.assert_array_equal(result.state_indices.ravel(), wanted)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "either states"),
        ({"phase_bits": 0}, "phase_bits must be a whole number from 1 to 8"),
        ({"phase_bits": 1, "states": [1, -1]}, "either states"),
        ({"states": [1]}, "2 to 256"),
        ({"states": [1, 2]}, "modulus at most 1"),
        ({"states": [1, np.nan]}, "finite"),
        ({"states": "1,-1"}, "list of complex numbers"),
        ({"amplitude": 0.2}, "PhaseDependentAmplitude"),
    ],
)
def test_bad_hardware(settings, words):
    with pytest.raises(ValueError, match=words):
        Hardware(**settings)
