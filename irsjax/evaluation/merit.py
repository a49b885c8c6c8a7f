"""Every figure of merit by quadrature, and the link budget."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY, Model
from irsjax.channels.users import AnyModel, check_model, served
from irsjax.evaluation.reports import Report, Trial, theorem_1_bound, with_objective
from irsjax.evaluation.simulation import simulate
from irsjax.evaluation.sum_rates import as_sum_rate, measure_together
from irsjax.evaluation.transmission import (
    Calibration,
    check_serving,
    for_each_user,
    or_uncalibrated,
    rule_uncertainty,
)
from irsjax.numerics.programs import program
from irsjax.numerics.quadrature import power_nodes
from irsjax.numerics.records import Record
from irsjax.numerics.safe import in_precision, ratio
from irsjax.objectives import means
from irsjax.objectives.means import Objective, check_objective
from irsjax.objectives.together import check_together
from irsjax.surface.phases import as_v

_USERS_AT_ONCE = 256


def evaluate(
    model: AnyModel,
    v: Array,
    objective: Objective = "er",
    *,
    calibration: Calibration | None = None,
    serve: str | None = None,
    weights: Any = None,
) -> Any:
    """The rates, goodputs and true success probabilities of the phases v.

    On a channel model they come from quadrature, with no sampling noise. On channel samples they
    are means, and the result is a `Trial`. v may have any modulus: zeros stand for no IRS.
    `objective` picks the figure that `objective_value` holds: pass `design.objective` to compare
    it with a design's own value or bound. With several users, each figure has an axis of users.

    With serve="together", or a model that is served so, the result is `MeasuredRates`: each user's
    `ergodic_rate`, and the `sum_rate` for `weights`, or else for the model's own.
    """
    model = served(model, None, serve, weights)
    if check_serving(model, serve, weights, calibration):
        check_together(model, check_objective(objective))
        if model.user_shape:
            return measure_together(FIXED_KEY, model, v)
        return as_sum_rate(evaluate(model, v), weights)
    if not model.gaussian:
        return _measure(model, v, objective, calibration)
    own = objective if callable(check_objective(objective)) else None
    report = _evaluate(model, as_v(v, model.irs_shape), or_uncalibrated(model, calibration), own)
    return with_objective(report, objective)


def _measure(
    model: AnyModel, v: Array, objective: Objective, calibration: Calibration | None
) -> Trial:
    """Means over slots, with the closed form of `er` where the model has one."""
    trial = simulate(FIXED_KEY, model, v, objective=objective, calibration=calibration)
    if not model.exact_mean:
        return trial

    def with_er(report: Any, er: Array, bound: Array) -> Any:
        return report.replace(
            objective_value=er if objective == "er" else report.objective_value,
            objective_values=report.objective_values | {"er": er},
            ergodic_rate_bound=bound,
        )

    er, bound, zero = _exact_er(model, as_v(v, model.irs_shape))
    trial = trial.replace(standard_error=with_er(trial.standard_error, zero, zero))
    return with_er(trial, er, bound)


@program()
def _exact_er(model: AnyModel, v: Array) -> tuple[Array, Array, Array]:
    er = in_precision(model).map(lambda one: means.user_value("er", one, v))
    return er, theorem_1_bound(er), jnp.zeros_like(er)


@program("own")
def _evaluate(model: AnyModel, v: Array, calibration: Calibration, own: Any) -> Report:
    """`own` is the user's own objective, or None for `er`."""
    return in_precision(model).map(
        lambda one, calibration: _by_quadrature(one, v, calibration, own),
        for_each_user(model, calibration),
        batch_size=_USERS_AT_ONCE,
    )


def _by_quadrature(model: Model, v: Array, calibration: Calibration, own: Any) -> Report:
    stats, antennas, rules = terms.statistics(model, v), model.num_antennas, terms.GOODPUT_RULES
    assumed = [rule_uncertainty(model, v, rule, calibration) for rule in rules]
    # The rules go through each step together, which keeps the compiled program small.
    kinks = jnp.stack([terms.threshold(rule, u) for rule, u in zip(rules, assumed, strict=True)])
    x, weights = jax.vmap(lambda kink: power_nodes(stats.los, stats.scatter, antennas, kink))(kinks)
    each = [terms.RULES[rule](x[i], assumed[i]) for i, rule in enumerate(rules)]
    g0 = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    failure = terms.outage_given_estimate(x, g0, stats.uncertainty.error)
    rates = terms.rate(g0.power, stats.interference)
    slots = jnp.stack([ratio(g0.power, stats.interference), rates, failure, rates * (1 - failure)])
    sinr, rate, outage, throughput = (slots * weights[None]).sum(axis=-1)

    def by_rule(values: Array) -> dict[str, Array]:
        return dict(zip(rules, values, strict=True))

    er = means.expected_value("er", stats, antennas)
    return Report(
        objective_value=er if own is None else means.value(own, model, v),
        objective_values={"er": er, **by_rule(sinr)},
        ergodic_rate=means.expected_value("ergodic_rate", stats, antennas),
        ergodic_rate_bound=theorem_1_bound(er),
        goodput=by_rule((1 - model.csi.outage) * rate),
        success_probability=by_rule(1 - outage),
        throughput=by_rule(throughput),
    )


class LinkBudget(Record):
    """Mean received powers, in dB above the noise. A path that is absent has −∞."""

    direct_db: Array  # P₀ E‖h‖²
    reflected_db: Array  # P₀ E‖vᴴG‖²
    interference_db: Array  # Σₖ Pₖ gₖ(v)


def link_budget(model: AnyModel, v: Array) -> LinkBudget:
    """Where the received power comes from, which shows whether the IRS matters."""
    check_model(model)
    return _link_budget(model, as_v(v, model.irs_shape))


@program()
def _link_budget(model: AnyModel, v: Array) -> LinkBudget:
    def one(model: Model) -> LinkBudget:
        link, antennas = model.signal, model.num_antennas
        direct = link.los_power(jnp.zeros_like(v)) + antennas * link.direct_scatter
        reflected = link.replace(offset=None).los_power(v)
        reflected += antennas * link.reflected(v) * link.cascaded_scatter
        powers = jnp.stack([direct, reflected, terms.g_k(model.interferers, v).sum()])
        return LinkBudget(*(10 * jnp.log10(powers)))

    return in_precision(model).map(one)
