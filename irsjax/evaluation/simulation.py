"""Monte Carlo over whole channel matrices, or over a user's samples."""

import warnings

import jax
import numpy as np
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import AnyModel, Ensemble, ensemble_of
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.source import CHANNELS, Source, checked_source
from irsjax.channels.users import Weights
from irsjax.controls.control import IDEAL
from irsjax.evaluation.transmission import Calibration, nominal_outage, problem_for_figures
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision
from irsjax.objectives.making import as_phases
from irsjax.problem import Measuring, Objective, P, Problem
from irsjax.report import Report


class OutageWarning(UserWarning):
    """A rate rule succeeded in fewer slots than it promised."""


def simulate(
    key: Array,
    scenario: Source | AnyModel,
    v: Array,
    samples: int = 10_000,
    channel: str | None = None,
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
            true Rician products with linear MMSE estimates. By default, a site's is physical,
            a scenario's is gaussian, and a model's is the one that it was built for.
        objective: which figure `objective_value` holds.
        calibration: the result of `calibrate`, for the `exact` rule.
        serve: as for `evaluate`, as is `weights`. Several users give each figure an axis.

    Outside jit, a rule that misses ρ by more than sampling error raises an `OutageWarning`.
    """
    problem = problem_for_figures(model_to_draw(scenario, channel), objective, serve, weights)
    samples = check_count("samples", samples, 2, limits.MAX_SAMPLES)
    report = measure(key, problem, as_phases(problem, v), samples, calibration)
    return warn_of_outage(report, calibration is not None)


def measure(
    key: Array,
    problem: Problem,
    v: Phases,
    samples: int | None,
    calibration: Calibration | None = None,
    *,
    quick: bool = False,
    with_rules: bool = True,
) -> Report:
    """A problem's report on so many slots, or on none if it is `exact`. See `Measuring`."""
    users = problem.ensemble
    how = Measuring(nominal_outage(problem, calibration), with_rules=with_rules)
    if samples is not None:
        if problem.source is not None:
            raise ValueError("an Objective draws its own slots; use evaluate")
        check_drawable(users)
        effort = problem.effort
        how = how.replace(
            slots=np.int32(samples),
            fixed_slots=samples if is_traced((problem, v)) else None,
            chunk=min(samples, effort.quick_chunk_slots) if quick else effort.chunk_slots,
            passes=_count_passes(users, samples),
            quick=quick,
        )
    report = _report(draws.key_words(key), shared_by_objectives(problem), v, how)
    return for_objective(report if with_rules else report.without_rules(), problem.objective)


@program()
def _report(key: Array, problem: Problem, v: Phases, how: Measuring) -> Report:
    return in_precision(problem).outcomes(key, v, how.replace(nominal=in_precision(how.nominal)))


def _count_passes(users: Ensemble, slots: int) -> int | None:
    """The passes over its samples that make so many slots, or None if it has none."""
    if users.num_samples is None:
        return None
    errors = (users.models.csi.cascaded, users.models.csi.direct)
    repeats = not is_traced(errors) and not np.any(errors)
    return 1 if repeats else -(-slots // users.num_samples)


def warn_of_outage(report: Report, calibrated: bool) -> Report:
    """Warn of each rule that a concrete report shows to miss ρ, and return the report."""
    for rule in () if is_traced(report) else jax.device_get(report).missed_rules():
        success = np.asarray(report.success_probability[rule])
        advice = "; calibrate it" if rule == "exact" and not calibrated else ""
        whose = f" for one user, and {np.mean(success):.4f} for all" * (success.size > 1)
        warnings.warn(
            f"rule {rule} succeeded in {np.min(success):.4f} of slots{whose}, below its target of "
            f"{np.max(np.asarray(report.target_success)):.6g}{advice}",
            OutageWarning,
            stacklevel=3,
        )
    return report


def shared_by_objectives(problem: P) -> P:
    """The problem whose one compiled report serves every built-in objective and every control."""
    objective = problem.objective if callable(problem.objective) else "er"
    return problem.replace(objective=objective, control=IDEAL)


def for_objective(report: Report, objective: Objective) -> Report:
    """That report, with a built-in objective's value in place of `er`'s."""
    if callable(objective) or objective == "er":
        return report
    error = report.standard_error and for_objective(report.standard_error, objective)
    return report.replace(objective_value=report.value_of(objective), standard_error=error)


def model_to_draw(source: Source | AnyModel, channel: str | None) -> Ensemble:
    """The model whose slots are those of this channel. None is the source's or the model's own."""
    if isinstance(source, Source):
        users = checked_source(source).ensemble(channel)
    elif channel is None:
        users = ensemble_of(source)
    else:
        users = ensemble_of(source).on(check_choice("channel", channel, CHANNELS))
        if (channel, users.channel) == ("physical", "gaussian"):
            raise ValueError(
                "channel 'physical' needs a Scenario or a Site: this model lacks the separate links"
            )
    check_drawable(users)
    return users


def check_drawable(users: Ensemble) -> None:
    """Refuse a model whose single slot would not fit in memory."""
    if users.num_samples is None and users.models.slot_entries > limits.MAX_MATRIX_ENTRIES:
        check_matrix_size(users.num_elements, users.num_antennas)
