"""Monte Carlo over whole channel matrices, or over a user's samples."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.ensemble import Ensemble, check_model
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.protocol import Draw
from irsjax.channels.source import Source, channel_model, physical_model
from irsjax.channels.users import Weights
from irsjax.evaluation.moments import count_passes, mean_and_error
from irsjax.evaluation.transmission import Calibration, nominal_outage, pose_for_figures
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.chunks import CACHE, at_once
from irsjax.numerics.safe import in_precision
from irsjax.objectives.means import Objective
from irsjax.objectives.problem import Problem
from irsjax.objectives.report import Report
from irsjax.surface.control import Control
from irsjax.surface.phases import as_v

CHANNELS = ("gaussian", "physical")
# Each turn's chunk of slots fills the cache.
TURNS_AT_ONCE = at_once(CACHE)


class OutageWarning(UserWarning):
    """A rate rule succeeded in fewer slots than it promised."""


def simulate(
    key: Array,
    scenario: Source | Ensemble,
    v: Array,
    samples: int = 10_000,
    channel: str = "gaussian",
    *,
    objective: Objective = "er",
    calibration: Calibration | None = None,
    serve: str | None = None,
    weights: Weights = None,
) -> Report:
    """Measure every figure on random slots, with standard errors.

    Args:
        key: a JAX key.
        scenario: a `Scenario`, a `Site` or a model. Channel samples are each used as they are, as
            often as it takes to make `samples` slots, with fresh estimation noise each time.
        v: the phases, (N,).
        samples: the number of slots. Memory does not grow with it.
        channel: "gaussian" for the paper's independent estimate and error, or "physical" for
            true Rician products with linear MMSE estimates, which needs one of the first two.
        objective: which figure `objective_value` holds.
        calibration: the result of `calibrate`, for the `exact` rule.
        serve: as for `evaluate`, as is `weights`. Several users give each figure an axis.

    Outside jit, a rule that misses ρ by more than sampling error raises an `OutageWarning`.
    """
    problem = pose_for_figures(model_to_draw(scenario, channel), objective, serve, weights)
    samples = check_count("samples", samples, 2, limits.MAX_SAMPLES)
    return measure(key, problem, as_v(v, problem.ensemble.irs_shape), samples, calibration)


def measure(
    key: Array,
    problem: Problem,
    v: Array,
    samples: int,
    calibration: Calibration | None = None,
    *,
    sharpen: bool = False,
) -> Report:
    """`simulate` for a problem. `sharpen` prefers a closed form wherever a figure has one."""
    check_drawable(problem.ensemble)
    key, nominal = draws.key_words(key), nominal_outage(problem, calibration)
    # One program serves every count, but only a loop of known length lets a gradient through.
    known = samples if is_traced((problem, v)) else None
    sizes = (np.int32(samples), known, count_passes(problem.ensemble, samples))
    report = _measure(key, shared_by_objectives(problem), v, nominal, *sizes, sharpen)
    if not is_traced(report):
        _warn_of_outage(jax.device_get(report), calibration is not None)
    return for_objective(report, problem.objective)


@functools.partial(jax.jit, static_argnames=("known", "passes", "sharpen"))
def _measure(
    key: Array,
    problem: Problem,
    v: Array,
    nominal: Array,
    samples: Array,
    known: int | None,
    passes: int | None,
    sharpen: bool,
) -> Report:
    def turn(problem: Problem, nominal: Array) -> Report:
        users, size = problem.ensemble, problem.chunk_slots

        def outcomes(chunk: Array) -> Report:
            return problem.outcomes(Draw.chunk(key, users, size, chunk), v, nominal)

        mean, error = mean_and_error(outcomes, known or samples, passes)
        count = jnp.asarray(users.num_samples or samples)
        report = problem.completed(mean.replace(standard_error=error, samples=count), v)
        return problem.measured(**vars(report))

    problem = in_precision(problem)
    report = problem.each_turn(turn, in_precision(nominal), batch_size=TURNS_AT_ONCE)
    return problem.sharpened(report, v) if sharpen else report


def _warn_of_outage(report: Report, calibrated: bool) -> None:
    for rule in report.missed_rules():
        success = report.success_probability[rule]
        advice = "; calibrate it" if rule == "exact" and not calibrated else ""
        warnings.warn(
            f"rule {rule} succeeded in {np.min(success):.4f} of slots"
            f"{' for one user' * success.ndim}, below its target of "
            f"{np.max(np.asarray(report.target_success)):.6g}{advice}",
            OutageWarning,
            stacklevel=4,
        )


def shared_by_objectives(problem: Problem) -> Problem:
    """The problem whose one compiled report serves every built-in objective and every control."""
    objective = problem.objective if callable(problem.objective) else "er"
    return problem.replace(objective=objective, control=Control())


def for_objective(report: Report, objective: Objective) -> Report:
    """That report, with a built-in objective's value in place of `er`'s."""
    if callable(objective) or objective == "er":
        return report
    error = report.standard_error and for_objective(report.standard_error, objective)
    return report.replace(objective_value=report.value_of(objective), standard_error=error)


def model_to_draw(source: Source | Ensemble, channel: str) -> Ensemble:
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


def check_drawable(model: Ensemble) -> None:
    """Refuse a model whose single slot would not fit in memory."""
    if model.num_samples is None and model.slot_entries > limits.MAX_MATRIX_ENTRIES:
        check_matrix_size(model.num_elements, model.num_antennas)
