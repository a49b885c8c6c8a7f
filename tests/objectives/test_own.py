"""A user's own objective and surface: their results, their limits and their faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsjax
from irsjax.numerics.gradients import without_gradient

KEY = jax.random.key(0)
BASE = irsjax.preset(irs_shape=(3, 2), bs_shape=(2, 1))
MODEL = irsjax.channel_model(BASE)


def parts(key, source, v):
    """On the unit circle, the best mean real part for a mean imaginary part of 0.6 is 0.8."""
    return {"real": v.real.mean() + 0.1 * jax.random.normal(key), "imag": v.imag.mean()}


TILTED = irsjax.Objective(parts, at_least={"imag": 0.6}, slots=32)
FREE = irsjax.Control(lambda v: {"z": v}, lambda p: p["z"] / abs(p["z"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "optax", "hardware": FREE},
        {"solver": irsjax.SSCA(batch_size=8), "group": "row"},
    ],
    ids=["ssca", "optax on a control", "batches on groups"],
)
def test_a_limit_is_met_at_the_known_optimum(options):
    design = irsjax.design_phases(KEY, BASE, TILTED, **options)
    assert design.constraints_met and design.optimality_gap is None
    assert "own objective" in design.no_certificate_reason
    assert design.v.real.mean() == pytest.approx(0.8, abs=3e-3)
    report = irsjax.evaluate(BASE, design.v, TILTED)
    assert report.own_figures["real"] == pytest.approx(float(design.objective_value), abs=1e-6)
    assert report.standard_error.objective_value == pytest.approx(0.1 / 16, rel=0.2)


@pytest.mark.slow
def test_a_limit_out_of_reach_is_reported_on_two_states():
    with pytest.warns(irsjax.ShortfallWarning, match="misses a constraint"):
        design = irsjax.design_phases(KEY, BASE, TILTED, hardware=irsjax.Hardware(phase_bits=1))
    assert not design.constraints_met
    np.testing.assert_allclose(design.v, 1, atol=1e-6)


@pytest.mark.slow
def test_a_control_under_a_built_in_objective_reaches_the_certified_optimum(tmp_path):
    design = irsjax.design_phases(KEY, MODEL, hardware=FREE)
    assert irsjax.certify(MODEL, design.v).optimality_gap < 1e-3
    np.testing.assert_allclose(FREE.build(design.parameters), design.v, atol=1e-6)
    assert "own control" in design.no_certificate_reason
    with pytest.raises(ValueError, match="cannot hold a Control"):
        irsjax.save_design(tmp_path / "design.json", design, BASE)


def rows(key, source, v):
    return abs(v)


def outage(key, source, v):
    return v.real.sum() > 0


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (irsjax.Objective(rows), {}, r"'rows' must return one real number.*\(6,\)"),
        (irsjax.Objective(outage), {}, "'outage' has no gradient"),
        (irsjax.Objective(parts, "rael"), {}, "did you mean 'real'"),
        (irsjax.Objective(parts, at_most={"img": 1}), {}, "did you mean 'imag'"),
        (irsjax.Objective(lambda *_: {"=1+1": 0.0}), {}, "must name its figures"),
        (irsjax.Objective(lambda k, s, v: {"status": v.real[0]}), {}, "its own 'status'"),
        (TILTED, {"combine": "mean"}, "no effect on an Objective"),
        (TILTED, {"rule": "gp2"}, "no rate rule"),
        (TILTED, {"channel": "gaussian"}, "channel has no effect"),
        ("er", {"hardware": irsjax.Control(abs, jnp.diag)}, r"shape \(6, 6\)"),
        ("er", {"hardware": irsjax.Control(lambda v: jnp.arange(6), abs)}, "no gradient"),
        ("er", {"hardware": FREE, "group": "row"}, "group has no effect"),
    ],
)
def test_faults_are_named_before_any_work(objective, options, message):
    with pytest.raises(ValueError, match=message):
        irsjax.sweep(KEY, BASE, {"noise_dbm": [-100]}, objective, **options)


def into_numpy(model, v):
    found = np.zeros(1)
    found[0] = v.real[0]
    return found.sum()


@pytest.mark.parametrize(
    "objective",
    [
        lambda model, v: np.abs(v).sum(),
        lambda model, v: 1.0 if v.real[0] > 0 else 0.0,
        into_numpy,
        irsjax.Objective(lambda key, source, v: np.abs(v).sum()),
        irsjax.Objective(parts, lambda means: np.log(means["real"])),
    ],
)
def test_numpy_in_an_objective_is_refused_in_our_words(objective):
    for call in (
        lambda: irsjax.design_phases(KEY, MODEL, objective),
        lambda: irsjax.objective_value(MODEL, np.ones(6), objective),
        lambda: irsjax.evaluate(MODEL, np.ones(6), objective),
    ):
        with pytest.raises(ValueError, match=r"must work under jax\.jit: use jax\.numpy"):
            jax.eval_shape(call)


@pytest.mark.parametrize(
    ("start", "build", "who"), [(np.angle, jnp.exp, "start"), (jnp.angle, np.exp, "build")]
)
def test_numpy_in_a_control_is_refused_in_our_words(start, build, who):
    with pytest.raises(ValueError, match=rf"Control's {who}.* use jax\.numpy"):
        irsjax.design_phases(KEY, MODEL, hardware=irsjax.Control(start, build))


def test_a_function_of_one_model_says_that_it_sees_each_user_alone():
    def design(users):
        return irsjax.design_phases(KEY, users, lambda model, v: v.real.sum(), "certified")

    with pytest.warns(UserWarning, match="once for each user"), pytest.raises(ValueError):
        design(irsjax.Users([MODEL, MODEL], [1, 1]))


def test_only_the_part_without_a_gradient_raises():
    @jax.jit
    def both(x):
        return x**2, without_gradient("the search", jax.lax.stop_gradient(x), x)

    assert jax.grad(lambda x: jax.vmap(both)(x)[0].sum())(jnp.ones(1)) == 2
    assert jax.grad(lambda x: jax.lax.map(both, x)[0].sum())(jnp.ones(1)) == 2
    assert np.isnan(jax.jacfwd(both)(1.0)[1])
    with pytest.raises(ValueError, match="the search has no gradient"):
        jax.grad(lambda x: both(x)[1])(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figure", "name"),
    [
        (lambda model: irsjax.per_slot(KEY, model).ergodic_rate, "per_slot"),
        (lambda model: irsjax.design_phases(KEY, model).objective_upper_bound, "upper_bound"),
    ],
)
def test_searches_and_proofs_have_no_gradient(figure, name):
    with pytest.raises(ValueError, match=f"{name} has no gradient"):
        jax.eval_shape(jax.grad(lambda source: figure(irsjax.channel_model(source))), BASE)
