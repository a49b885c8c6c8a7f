"""Monte Carlo over whole channel matrices, or over a user's samples."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels import matrices
from irsjax.channels.gaussian import channel_model
from irsjax.channels.sampled import Model, SampleModel, check_model, estimate_samples
from irsjax.channels.scenario import Scenario
from irsjax.evaluation.reports import Report, Trial, pick_objective, theorem_1_bound
from irsjax.evaluation.transmission import Calibration, check_calibration, rule_uncertainty
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.safe import in_precision, ratio, real_dtype, safe_sqrt, scaled
from irsjax.objectives import means
from irsjax.objectives.means import Objective, beamformed, check_objective
from irsjax.surface.phases import as_v

CHANNELS = ("gaussian", "physical")
# Matrix entries drawn at once. This, and not the sample count, sets the memory.
_CHUNK_ENTRIES = 2**18
_MOST_CHUNK_SLOTS = 1024
_MOST_CALIBRATION_SLOTS = 10**7
_LEAST_OUTAGE = 1e-12


class OutageWarning(UserWarning):
    """A rate rule succeeded in fewer slots than it promised."""


def simulate(
    key: Array,
    scenario: Scenario | Model,
    v: Array,
    samples: int = 10_000,
    channel: str = "gaussian",
    *,
    objective: Objective = "er",
    calibration: Calibration | None = None,
) -> Trial:
    """Measure every figure on random slots, with standard errors.

    Args:
        key: a JAX key.
        scenario: a `Scenario`, or a model. Channel samples are each used as they are, as often
            as it takes to make `samples` slots, with fresh estimation noise each time.
        v: the phases.
        samples: the number of slots. Memory does not grow with it.
        channel: "gaussian" for the paper's independent estimate and error, or "physical" for
            true Rician products with linear MMSE estimates, which needs a `Scenario`.
        objective: which figure `objective_value` holds.
        calibration: the result of `calibrate`, for the `exact` rule.

    Outside jit, a rule that misses ρ by more than sampling error raises an `OutageWarning`.
    """
    model, links = _source(scenario, channel)
    samples = check_count("samples", samples, 2, limits.MAX_SAMPLES)
    check_objective(objective)
    check_calibration(calibration)
    key, v = draws.key_words(key), as_v(v, model.irs_shape)
    passes = None
    if isinstance(model, SampleModel):
        noiseless = not is_traced(model.csi) and not (model.csi.cascaded or model.csi.direct)
        passes = 1 if noiseless else -(-samples // model.num_samples)
    trial = _simulate(key, model, links, v, np.int32(samples), calibration, objective, passes)
    if not is_traced(trial):
        host = jax.device_get(trial)
        for rule in host.missed_rules():
            advice = "; calibrate it" if rule == "exact" and calibration is None else ""
            warnings.warn(
                f"rule {rule} succeeded in {host.success_probability[rule]:.4f} of slots, "
                f"below its target of {host.target_success:.6g}{advice}",
                OutageWarning,
                stacklevel=2,
            )
    return trial


def _source(source: Scenario | Model, channel: str) -> tuple[Model, Scenario | None]:
    """The model, and the scenario if its physical links are to be drawn."""
    check_choice("channel", channel, CHANNELS)
    model = channel_model(source) if isinstance(source, Scenario) else source
    check_model(model)
    if isinstance(model, SampleModel):
        return model, None
    matrices.check_matrix_size(model.num_elements, model.num_antennas)
    if channel == "gaussian":
        return model, None
    if not isinstance(source, Scenario):
        raise ValueError("channel 'physical' needs a Scenario: a model lacks the separate links")
    return model, source


def _slot_drawer(
    key: Array, model: Model, links: Scenario | None, v: Array
) -> tuple[int, Callable[[Array], tuple[Array, Array]]]:
    """A chunk's size, and a function from a chunk's number to its slots' x and |ew|² − x."""
    if isinstance(model, SampleModel):
        n = terms.reflected_power(v)
        return model.num_samples, lambda chunk: beamformed(
            *estimate_samples(draws.subkey(key, chunk), model, v, n)
        )
    size = _CHUNK_ENTRIES // ((model.num_elements + 1) * model.num_antennas)
    size = min(max(size, 1), _MOST_CHUNK_SLOTS)

    def draw(key: Array) -> tuple[matrices.Channel, matrices.Channel]:
        if links is None:
            return matrices.draw_estimate(key, model), matrices.draw_error(key, model)
        return matrices.physical_estimate(key, links, model)

    def slots(chunk: Array) -> tuple[Array, Array]:
        drawn = jax.vmap(draw)(draws.subkey(key, chunk * size + jnp.arange(size)))
        return beamformed(*(scaled(matrices.effective(c, v), model.amplitude_scale) for c in drawn))

    return size, slots


def _outcomes(
    model: Model, v: Array, calibration: Calibration | None, x: Array, excess: Array
) -> Report:
    """What happened in each slot, as a report of arrays."""
    n = terms.reflected_power(v)
    interference = terms.interference(model.interferers, v, n)
    g0 = {
        rule: function(x, rule_uncertainty(model, n, rule, calibration))
        for rule, function in terms.RULES.items()
    }
    rates = {rule: terms.rate(g0[rule].power, interference) for rule in terms.GOODPUT_RULES}
    success = {
        rule: ((excess >= -g0[rule].margin) | (g0[rule].power <= 0)).astype(real_dtype())
        for rule in rates
    }
    return Report(
        objective_value=jnp.zeros_like(x),
        objective_values={rule: ratio(g.power, interference) for rule, g in g0.items()},
        ergodic_rate=terms.rate(jnp.maximum(x + excess, 0), interference),
        ergodic_rate_bound=jnp.zeros_like(x),
        goodput={rule: (1 - model.csi.outage) * rate for rule, rate in rates.items()},
        success_probability=success,
        throughput={rule: rate * success[rule] for rule, rate in rates.items()},
    )


@functools.partial(jax.jit, static_argnames=("objective", "passes"))
def _simulate(
    key: Array,
    model: Model,
    links: Scenario | None,
    v: Array,
    samples: Array,
    calibration: Calibration | None,
    objective: Objective,
    passes: int | None,
) -> Trial:
    """`passes` over channel samples is static, so that gradients pass through their loop."""
    model = in_precision(model)
    size, slots = _slot_drawer(key, model, links, v)
    figures: Any = jax.tree.structure(_layout())

    def table(chunk: Array) -> Array:
        return jnp.stack(jax.tree.leaves(_outcomes(model, v, calibration, *slots(chunk))))

    empty = jnp.zeros(figures.num_leaves, real_dtype())
    start = (empty[0], empty, empty)
    if passes is not None:
        # Slots that share a channel are not independent, so each sample's are averaged first.
        total = lax.fori_loop(
            0, passes, lambda i, t: t + table(i), jnp.outer(empty, jnp.ones(size))
        )
        count, mean, variance = _merge(start, total / passes, jnp.ones(size, bool))
    else:

        def add(chunk: Array, moments: tuple) -> tuple:
            return _merge(moments, table(chunk), chunk * size + jnp.arange(size) < samples)

        count, mean, variance = lax.fori_loop(0, (samples + size - 1) // size, add, start)
    report = figures.unflatten(list(mean))
    # One sample says nothing of the spread.
    spread = jnp.where(count > 1, safe_sqrt(ratio(variance, count - 1)), jnp.nan)
    error = figures.unflatten(list(spread))

    er = report.objective_values["er"]
    report = report.replace(ergodic_rate_bound=theorem_1_bound(er))
    error = error.replace(ergodic_rate_bound=error.objective_values["er"] / (1 + er) / math.log(2))
    if callable(objective):
        report = report.replace(objective_value=means.value(objective, model, v))
    else:
        report = report.replace(objective_value=pick_objective(objective, report))
        error = error.replace(objective_value=pick_objective(objective, error))
    return Trial(
        **vars(report),
        standard_error=error,
        samples=jnp.asarray(size if isinstance(model, SampleModel) else samples),
        target_success=1 - model.csi.outage,
    )


def _layout() -> Report:
    zero: Any = 0
    by_rule = dict.fromkeys(terms.GOODPUT_RULES, zero)
    return Report(zero, dict.fromkeys(terms.RULES, zero), zero, zero, by_rule, by_rule, by_rule)


def _merge(moments: tuple, values: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Add the wanted columns to a running (count, mean, variance), without cancellation."""
    count, mean, variance = moments
    added = wanted.sum(dtype=real_dtype())
    new_mean = jnp.where(wanted[None], values, 0).sum(axis=1) / added
    new_variance = (jnp.where(wanted[None], values - new_mean[:, None], 0) ** 2).sum(axis=1) / added
    share, shift = added / (count + added), new_mean - mean
    variance = variance + share * (new_variance - variance + (1 - share) * shift**2)
    return count + added, mean + share * shift, variance


def calibrate(
    key: Array,
    scenario: Scenario | Model,
    v: Array,
    samples: int = 40_000,
    channel: str = "physical",
) -> Calibration:
    """The nominal outage at which the `exact` rule delivers ρ on a non-Gaussian channel.

    Each slot's received power is turned into its probability under the Gaussian model. A slot
    fails when that is below the nominal outage, so the (1 − ρ) order statistic restores ρ on
    average over slots. The arguments are as for `simulate`, whose draws differ even for one key.
    """
    model, links = _source(scenario, channel)
    samples = check_count("samples", samples, 2, _MOST_CALIBRATION_SLOTS)
    if not is_traced(model.csi.outage) and (samples + 1) * float(model.csi.outage) < 1 - 1e-6:
        raise ValueError(
            f"samples must be at least {math.ceil(1 / float(model.csi.outage)):,} to calibrate "
            f"for this success_probability, got {samples:,}"
        )
    found = _calibrate(draws.key_words(key), model, links, as_v(v, model.irs_shape), samples)
    if not is_traced(found) and found.nominal_outage < 1.01 * _LEAST_OUTAGE < model.csi.outage:
        warnings.warn(
            "the channel is too far from Gaussian to calibrate: even a nominal outage of "
            f"{_LEAST_OUTAGE:g} misses success_probability",
            OutageWarning,
            stacklevel=2,
        )
    return found


@functools.partial(jax.jit, static_argnames="samples")
def _calibrate(
    key: Array, model: Model, links: Scenario | None, v: Array, samples: int
) -> Calibration:
    model = in_precision(model)
    size, slots = _slot_drawer(draws.subkey(key, np.uint32(2**32 - 1)), model, links, v)
    error = terms.uncertainty(model.csi, terms.reflected_power(v)).error

    def levels(chunk: Array) -> Array:
        x, excess = slots(chunk)
        return terms.outage_given_estimate(x, terms.G0(x + excess, -excess), error)

    ordered = jnp.sort(lax.map(levels, jnp.arange(-(-samples // size))).ravel())
    rank = jnp.floor(model.csi.outage * (len(ordered) + 1)).astype(jnp.int32)
    nominal = jnp.clip(ordered[jnp.clip(rank - 1, 0, len(ordered) - 1)], _LEAST_OUTAGE, 1 - 1e-6)
    return Calibration(jnp.where(error > 0, nominal, model.csi.outage))
