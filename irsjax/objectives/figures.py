"""One user's figures of merit: their means by quadrature, or over drawn slots.

`nominal` is the outage that a calibration asks of the `exact` rule, or None without one.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.band import flat_sinr
from irsjax.channels.model import COMMON_SLOTS, Draw, Model
from irsjax.channels.pilots import under
from irsjax.numerics.checks import is_traced
from irsjax.numerics.moments import mean_and_error
from irsjax.numerics.quadrature import power_nodes
from irsjax.numerics.safe import abs2, product, ratio, real_dtype
from irsjax.objectives import means
from irsjax.problem import Measuring
from irsjax.report import Report
from irsjax.terms import GOODPUT_RULES, RULES, Uncertainty

T = TypeVar("T")

# A control that varies by less than this share of its mean is mostly rounding error.
_STEADY = 3e-3
# The names in `link_powers`, and those in `mean_powers`.
LINK_POWERS = ("direct", "reflected", "interference")
POWERS = (*LINK_POWERS, "snr", "sinr", "er")


def theorem_1_bound(er: Array) -> Array:
    """log₂(1 + P₀E[g₀]/I), which bounds the ergodic rate where the error is Gaussian or absent."""
    return jnp.log1p(er) / math.log(2)


def _assumed(u: Uncertainty, rule: str, nominal: Array | None) -> Uncertainty:
    return u._replace(outage=nominal) if rule == "exact" and nominal is not None else u


def link_powers(model: Model, v: Array) -> dict[str, Array]:
    """The mean powers over the noise: P₀E‖h‖², P₀E‖vᴴG‖² and Σₖ Pₖgₖ(v)."""
    link, antennas = model.signal, model.num_antennas
    scatter = antennas * link.reflected(v) * link.cascaded_scatter
    return {
        "direct": link.direct_power(antennas),
        "reflected": link.replace(offset=None).los_power(v) + scatter,
        "interference": terms.g_k(model.interferers, v).sum(),
    }


def mean_powers(model: Model, v: Array) -> dict[str, Array]:
    """`link_powers`, P₀E‖e‖² over the noise and over I, and `er` where it has a closed form."""
    found, snr = link_powers(model, v), model.signal.power(v, model.num_antennas)
    found |= {"snr": snr, "sinr": snr / (found["interference"] + 1)}
    if _er_is_known(model):
        found["er"] = means.user_value("er", model, v)
    return found


def _er_is_known(model: Model) -> bool:
    """With pilots it is what the slots deliver, and a solver's closed form is only near that."""
    return means.has_closed_form("er", model.channel) and model.training is None


def _if_wanted(how: Measuring, function: Callable[[], T], placeholder: T) -> T:
    """The rate rules' part of a report, which is its dearest."""
    if not is_traced(how.with_rules):
        return function() if how.with_rules else placeholder
    return jax.lax.cond(how.with_rules, function, lambda: placeholder)


def by_quadrature(model: Model, v: Array, nominal: Array | None, how: Measuring) -> Report:
    """The figures of a Gaussian model, for the objective `er` and each rate rule."""
    model = under(model, v)
    stats, antennas = terms.statistics(model, v), model.num_antennas
    er, ergodic = (means.expected_value(name, stats, antennas) for name in ("er", "ergodic_rate"))
    blank = jnp.zeros((4, len(GOODPUT_RULES)), er.dtype)
    sinr, rate, outage, throughput = _if_wanted(
        how, lambda: _rules_by_quadrature(stats, antennas, nominal), blank
    )

    def by_rule(values: Array) -> dict[str, Array]:
        return dict(zip(GOODPUT_RULES, values, strict=True))

    return Report(
        objective_value=er,
        objective_values={"er": er, **by_rule(sinr)},
        ergodic_rate=ergodic,
        ergodic_rate_bound=theorem_1_bound(er),
        goodput=by_rule((1 - model.csi.outage) * rate),
        success_probability=by_rule(1 - outage),
        throughput=by_rule(throughput),
    ).net(model.overhead)


def _rules_by_quadrature(stats: terms.Statistics, antennas: int, nominal: Array | None) -> Array:
    """The mean SINR, rate, outage and throughput of each rule, (4, rules)."""
    assumed = {rule: _assumed(stats.uncertainty, rule, nominal) for rule in GOODPUT_RULES}
    # The rules go through each step together, which keeps the compiled program small.
    kinks = jnp.stack([terms.threshold(rule, u) for rule, u in assumed.items()])
    x, weights = jax.vmap(lambda kink: power_nodes(stats.los, stats.scatter, antennas, kink))(kinks)
    each = [RULES[rule](x[i], u) for i, (rule, u) in enumerate(assumed.items())]
    g0 = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    failure = terms.outage_given_estimate(x, g0, stats.uncertainty.error)
    rates = terms.rate(g0.power, stats.interference)
    slots = jnp.stack([ratio(g0.power, stats.interference), rates, failure, rates * (1 - failure)])
    return (slots * weights[None]).sum(axis=-1)


def by_slots(key: Array, model: Model, v: Array, nominal: Array | None, how: Measuring) -> Report:
    """The same figures as means over slots, with their errors."""
    closed, model = _er_is_known(model), under(model, v)
    outcomes = _in_slots(model, v, nominal, how)
    rows, known = (model.on("reduced") if how.quick else model).sampler(v), None
    if how.quick and model.channel not in COMMON_SLOTS:
        known = jnp.stack([x.power(v, model.num_antennas) for x in (model.estimated, model.signal)])

    def chunk(index: Array) -> Report:
        estimate, error = rows(Draw.chunk(key, model, how.chunk, index))
        found = outcomes(estimate, error)
        if known is None:
            return found
        return controlled(found, abs2(jnp.stack([estimate, estimate + error])).sum(axis=-1), known)

    assert how.slots is not None
    mean, error = mean_and_error(chunk, how.fixed_slots or how.slots, how.passes)
    er, spread = mean.objective_value, error.objective_value
    if how.quick and closed:
        er, spread = means.user_value("er", model, v), jnp.zeros_like(spread)

    def with_er(report: Report, er: Array, bound: Array) -> Report:
        values = report.objective_values | {"er": er}
        return report.replace(objective_value=er, objective_values=values, ergodic_rate_bound=bound)

    report = with_er(mean, er, theorem_1_bound(er)).replace(
        standard_error=with_er(error, spread, spread / (1 + er) / math.log(2)),
        samples=jnp.asarray(model.num_samples or how.slots),
        target_success=1 - model.csi.outage,
    )
    return report.net(model.overhead)


def of_band(parts: Report, own: bool) -> Report:
    """Reports along a last axis of sub-bands, as one. They meet the same draws, so errors add.

    `own` says that the objective is the user's own, whose mean is taken, and not an SINR.
    """

    def sinrs(report: Report) -> Report:
        return Report(None if own else report.objective_value, report.objective_values)  # type: ignore[arg-type]

    def with_sinrs(report: Report, found: Report) -> Report:
        value = report.objective_value if own else found.objective_value
        return report.replace(objective_value=value, objective_values=found.objective_values)

    def flat(report: Report) -> Report:
        return jax.tree.map(flat_sinr, report)

    mean = jax.tree.map(lambda x: x.mean(axis=-1), parts.replace(samples=None))
    mean = with_sinrs(mean, flat(sinrs(parts))).replace(subband_rates=parts.ergodic_rate)
    if parts.standard_error is None or mean.standard_error is None or parts.samples is None:
        return mean
    errors = jax.jvp(flat, (sinrs(parts),), (sinrs(parts.standard_error),))[1]
    errors = with_sinrs(mean.standard_error, errors)
    return mean.replace(standard_error=errors, samples=parts.samples[..., 0])


def _in_slots(
    model: Model, v: Array, nominal: Array | None, how: Measuring
) -> Callable[[Array, Array], Report]:
    """What happens in slots, as a function of their estimated rows and errors, (slots, M)."""
    interference = terms.interference(model.interferers, v)
    g0_of = {rule: terms.slot_rule(model, v, rule, nominal) for rule in RULES}

    def outcomes(estimate: Array, error: Array) -> Report:
        x, excess = means.beamformed(estimate, error)
        blank = dict.fromkeys(GOODPUT_RULES, terms.G0(x, x))
        g0 = _if_wanted(how, lambda: {rule: g0_of[rule](estimate) for rule in blank}, blank)
        g0 |= {"er": g0_of["er"](estimate)}
        rates = {rule: terms.rate(g0[rule].power, interference) for rule in GOODPUT_RULES}
        success = {
            rule: ((excess >= -g0[rule].margin) | (g0[rule].power <= 0)).astype(real_dtype())
            for rule in rates
        }
        success = {rule: jnp.where(jnp.isnan(r), r, success[rule]) for rule, r in rates.items()}
        values = {rule: ratio(g.power, interference) for rule, g in g0.items()}
        return Report(
            objective_value=values["er"],
            objective_values=values,
            ergodic_rate=terms.rate(jnp.maximum(x + excess, 0), interference),
            goodput={rule: (1 - model.csi.outage) * rate for rule, rate in rates.items()},
            success_probability=success,
            throughput={rule: rate * success[rule] for rule, rate in rates.items()},
        )

    return outcomes


def controlled(slots: Report, powers: Array, expected: Array) -> Report:
    """The slots' figures, less what `powers` (K, slots) explain by straying from their means (K,).

    This is the method of control variates, by least squares. Each half of the slots takes the
    other's slopes, since its own would give a bias that no mean over users could remove.
    Successes are left as counts.
    """
    strays = ratio(powers - expected[:, None], expected[:, None])
    leaves, tree = jax.tree.flatten(slots.replace(success_probability={}))
    values = jnp.stack(leaves)
    halves = (np.arange(powers.shape[1]) % 2 == np.arange(2)[:, None]).astype(real_dtype())
    shares = halves / np.maximum(halves.sum(axis=1, keepdims=True), 1)
    centred = strays[None] - product("hs,is->hi", shares, strays)[..., None]
    weighted = centred * shares[:, None]
    spread = product("his,hjs->hij", weighted, centred) + _STEADY**2 * jnp.eye(len(powers))[None]
    together = product("his,fs->hif", weighted, values - values.mean(axis=1, keepdims=True))
    others = halves[::-1, None] * strays[None]
    values -= product("hif,his->fs", jnp.linalg.solve(spread, together), others)
    return jax.tree.unflatten(tree, values).replace(success_probability=slots.success_probability)
