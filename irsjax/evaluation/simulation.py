"""Monte Carlo over whole channel matrices, or over a user's samples."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.protocol import Draw, Model
from irsjax.channels.source import Source, channel_model, physical_model
from irsjax.channels.users import AnyModel, check_model
from irsjax.evaluation.moments import count_passes, mean_and_error
from irsjax.evaluation.reports import Report, Trial, theorem_1_bound, with_objective
from irsjax.evaluation.sum_rates import measure_together
from irsjax.evaluation.transmission import (
    Calibration,
    check_serving,
    for_each_user,
    or_uncalibrated,
    rule_uncertainty,
)
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.safe import in_precision, ratio, real_dtype
from irsjax.objectives import means
from irsjax.objectives.means import Objective, beamformed, check_objective
from irsjax.objectives.together import check_together, serving
from irsjax.surface.phases import as_v

CHANNELS = ("gaussian", "physical")
# Matrix entries drawn at once. This, and not the sample count, sets the memory.
_CHUNK_ENTRIES = 2**18
_MOST_CHUNK_SLOTS = 1024
USERS_AT_ONCE = 16


class OutageWarning(UserWarning):
    """A rate rule succeeded in fewer slots than it promised."""


def simulate(
    key: Array,
    scenario: Source | AnyModel,
    v: Array,
    samples: int = 10_000,
    channel: str = "gaussian",
    *,
    objective: Objective = "er",
    calibration: Calibration | None = None,
    serve: str | None = None,
    weights: Any = None,
) -> Any:
    """Measure every figure on random slots, with standard errors.

    Args:
        key: a JAX key.
        scenario: a `Scenario`, a `Site` or a model. Channel samples are each used as they are, as
            often as it takes to make `samples` slots, with fresh estimation noise each time.
        v: the phases.
        samples: the number of slots. Memory does not grow with it.
        channel: "gaussian" for the paper's independent estimate and error, or "physical" for
            true Rician products with linear MMSE estimates, which needs one of the first two.
        objective: which figure `objective_value` holds.
        calibration: the result of `calibrate`, for the `exact` rule.
        serve: as for `evaluate`, as is `weights`. Several users give each figure an axis.

    Outside jit, a rule that misses ρ by more than sampling error raises an `OutageWarning`.
    """
    model = serving(model_to_draw(scenario, channel), None, serve, weights)
    samples = check_count("samples", samples, 2, limits.MAX_SAMPLES)
    check_objective(objective)
    if check_serving(model, serve, weights, calibration):
        check_together(model, objective)
        return measure_together(key, model, v, samples)
    key, v = draws.key_words(key), as_v(v, model.irs_shape)
    passes = count_passes(model, samples)
    own, given = objective if callable(objective) else None, or_uncalibrated(model, calibration)
    trial = _simulate(key, model, v, np.int32(samples), given, own, passes)
    trial = with_objective(trial, objective)
    if not is_traced(trial):
        host = jax.device_get(trial)
        for rule in host.missed_rules():
            advice = "; calibrate it" if rule == "exact" and calibration is None else ""
            warnings.warn(
                f"rule {rule} succeeded in {np.min(host.success_probability[rule]):.4f} of slots"
                f"{' for one user' * bool(model.user_shape)}, below its target of "
                f"{np.max(host.target_success):.6g}{advice}",
                OutageWarning,
                stacklevel=2,
            )
    return trial


def model_to_draw(source: Source | AnyModel, channel: str) -> AnyModel:
    """The model whose slots are those of this channel."""
    physical = check_choice("channel", channel, CHANNELS) == "physical"
    if isinstance(source, Source):
        model = physical_model(source) if physical else channel_model(source)
    else:
        check_model(model := source)
        if physical and model.gaussian:
            raise ValueError(
                "channel 'physical' needs a Scenario or a Site: a model lacks the separate links"
            )
    check_drawable(model)
    return model


def check_drawable(model: AnyModel) -> None:
    """Refuse a model whose single slot would not fit in memory."""
    if model.num_samples is None and model.slot_entries > limits.MAX_MATRIX_ENTRIES:
        check_matrix_size(model.num_elements, model.num_antennas)


def chunk_size(model: AnyModel) -> int:
    """The slots of one user that are drawn at once."""
    return model.num_samples or min(max(_CHUNK_ENTRIES // model.slot_entries, 1), _MOST_CHUNK_SLOTS)


def _outcomes(
    model: Model, v: Array, calibration: Calibration | None, x: Array, excess: Array
) -> Report:
    """What happened in each slot, as a report of arrays."""
    interference = terms.interference(model.interferers, v)
    g0 = {
        rule: function(x, rule_uncertainty(model, v, rule, calibration))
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


@functools.partial(jax.jit, static_argnames=("own", "passes"))
def _simulate(
    key: Array,
    model: AnyModel,
    v: Array,
    samples: Array,
    calibration: Calibration,
    own: Any,
    passes: int | None,
) -> Trial:
    """`own` is the user's own objective, or None. A static `passes` lets gradients through."""
    return in_precision(model).map(
        lambda one, calibration: _trial(key, one, v, samples, calibration, own, passes),
        for_each_user(model, calibration),
        batch_size=USERS_AT_ONCE,
    )


def _trial(
    key: Array,
    model: Model,
    v: Array,
    samples: Array,
    calibration: Calibration,
    own: Any,
    passes: int | None,
) -> Trial:
    size = chunk_size(model)
    figures: Any = jax.tree.structure(_layout())

    def table(chunk: Array) -> Array:
        slots = beamformed(*model.slots(Draw.chunk(key, model, size, chunk), v))
        return jnp.stack(jax.tree.leaves(_outcomes(model, v, calibration, *slots)))

    moments = mean_and_error(table, (figures.num_leaves, size), samples, passes)
    report, error = (figures.unflatten(list(column)) for column in moments)

    er = report.objective_values["er"]
    report = report.replace(ergodic_rate_bound=theorem_1_bound(er))
    error = error.replace(ergodic_rate_bound=error.objective_values["er"] / (1 + er) / math.log(2))
    if own is None:
        report = report.replace(objective_value=er)
        error = error.replace(objective_value=error.objective_values["er"])
    else:
        report = report.replace(objective_value=means.value(own, model, v))
    return Trial(
        **vars(report),
        standard_error=error,
        samples=jnp.asarray(model.num_samples or samples),
        target_success=1 - model.csi.outage,
    )


def _layout() -> Report:
    zero: Any = 0
    by_rule = dict.fromkeys(terms.GOODPUT_RULES, zero)
    return Report(zero, dict.fromkeys(terms.RULES, zero), zero, zero, by_rule, by_rule, by_rule)
