"""The report on some phases, and their link budget."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.model import FIXED_KEY
from irsjax.channels.source import Source, as_ensemble
from irsjax.channels.users import Weights
from irsjax.evaluation.simulation import (
    measure,
    warn_of_outage,
)
from irsjax.evaluation.transmission import Calibration, problem_for_figures
from irsjax.numerics.programs import program
from irsjax.numerics.records import Record
from irsjax.numerics.safe import in_precision
from irsjax.objectives.figures import link_powers
from irsjax.objectives.in_turn import InTurn
from irsjax.objectives.making import as_phases
from irsjax.objectives.own import OwnObjective
from irsjax.problem import Objective, Problem
from irsjax.report import OF_A_USER, Report


def evaluate(
    model: AnyModel | Source,
    v: Array,
    objective: Objective = "er",
    *,
    calibration: Calibration | None = None,
    serve: str | None = None,
    weights: Weights = None,
) -> Report:
    """The rates, goodputs and true success probabilities of some phases.

    On the Gaussian channel they come from quadrature, with no sampling noise. On any other, such as
    a site's, they are means over slots that are always the same, and have a `standard_error`.

    Args:
        model: any model. With several users, each figure has an axis of them. An `Objective`
            takes a `Scenario` or a `Site`, and its report has only its own figures.
        v: (N,), of any modulus: zeros stand for no IRS. Or a `Codebook`.
        objective: the figure that `objective_value` holds. A design's own value and bound are
            those of `objective_value`, which on the physical channel agrees only for "er".
        calibration: the result of `calibrate`, for the `exact` rule.
        serve: "together" gives each user's `ergodic_rate` and the `sum_rate`, and no goodput.
        weights: (U,), for that sum rate, in place of the model's own.
    """
    model = model if isinstance(objective, OwnObjective) else as_ensemble(model)
    problem = problem_for_figures(model, objective, serve, weights)
    report = report_on(problem, as_phases(problem, v), calibration)
    warn_of_outage(report, calibration is not None)
    if problem.source is not None:
        return report
    return with_users(report, cast(Ensemble, model).user_shape)


def report_on(
    problem: Problem,
    v: Phases,
    calibration: Calibration | None = None,
    key: Array = FIXED_KEY,
    slots: int | None = None,
    with_rules: bool = True,
) -> Report:
    """`evaluate` for a problem, with no warning. Any slots are the same ones by default."""
    slots = None if problem.traits.exact else slots or problem.effort.report_slots
    return measure(key, problem, v, slots, calibration, quick=True, with_rules=with_rules)


def with_users(report: Report, user_shape: tuple[int, ...]) -> Report:
    """The report without the axis that a plain model gets when it is served "together"."""
    if user_shape or not report.ergodic_rate.shape:
        return report
    parts = {name: getattr(report, name) for name in ("standard_error", "slow", "gain_error")}
    parts = {name: with_users(part, user_shape) for name, part in parts.items() if part}
    each = {name: getattr(report, name) for name in OF_A_USER}
    return report.replace(**jax.tree.map(lambda x: x.reshape(user_shape), each), **parts)


class LinkBudget(Record):
    """Mean received powers, in dB above the noise. A path that is absent has −∞."""

    direct_db: Array  # P₀ E‖h‖²
    reflected_db: Array  # P₀ E‖vᴴG‖²
    interference_db: Array  # Σₖ Pₖ gₖ(v)


def link_budget(model: AnyModel | Source, v: Array) -> LinkBudget:
    """Where the received power comes from, which shows whether the IRS matters.

    Args:
        model: any model. With several users, each figure has an axis of them.
        v: (N,), of any modulus.
    """
    model = as_ensemble(model)
    return _link_budget(model, as_phases(InTurn(model), v))


@program()
def _link_budget(users: Ensemble, v: Phases) -> LinkBudget:
    powers = in_precision(users).map(link_powers, v)
    return LinkBudget(**{f"{name}_db": 10 * jnp.log10(x.mean(-1)) for name, x in powers.items()})
