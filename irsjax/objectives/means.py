"""The objectives' values: means over the slots."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY, Draw, Model
from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import check_choice
from irsjax.numerics.programs import program
from irsjax.numerics.quadrature import mean_capacity, power_nodes
from irsjax.numerics.safe import abs2, in_precision, ratio, real_dtype, safe_sqrt, scaled
from irsjax.objectives import together
from irsjax.objectives.combination import combined, users_at_once
from irsjax.surface.phases import as_v
from irsjax.terms import Statistics, Uncertainty

Objective = str | Callable[[Any, Array], Array]

# The paper's objectives, P₀E[g₀]/I, are named after their rule. The rest are true mean rates.
RULE_OF: Mapping[str, str] = {
    **{rule: rule for rule in terms.RULES},
    "ergodic_rate": "er",
    **{f"goodput_{rule}": rule for rule in terms.GOODPUT_RULES},
}
OBJECTIVES = tuple(RULE_OF)


def check_objective(objective: Objective) -> Objective:
    """A built-in objective's name, or a function of (model, v)."""
    return objective if callable(objective) else check_choice("objective", objective, OBJECTIVES)


def slot_value(name: str, x: Array, interference: Array, u: Uncertainty) -> Array:
    """γ(x) = P₀g₀/I, or for a goodput ρ log₂(1 + γ): what one slot adds to the objective."""
    power = terms.RULES[RULE_OF[name]](x, u).power
    if name in terms.RULES:
        return ratio(power, interference)
    return (1 - u.outage) * terms.rate(power, interference)


def slot_mean(name: str, x: Array, interference: Array, u: Uncertainty) -> Array:
    """The mean of `slot_value`. Where that is linear in g₀, it takes only one division."""
    if name in terms.RULES:
        return ratio(terms.RULES[name](x, u).power.mean(), interference)
    return slot_value(name, x, interference, u).mean()


def expected_value(name: str, stats: Statistics, num_antennas: int) -> Array:
    """A built-in objective under the Gaussian model (Problems 3, 7 and 10, or a true rate)."""
    los, scatter, interference, u = stats
    if name == "er":
        return slot_value(name, los + num_antennas * scatter, interference, u)
    if name == "ergodic_rate":
        los, scatter, error = (ratio(power, interference) for power in (los, scatter, u.error))
        return mean_capacity(los, scatter, error, num_antennas)
    x, weights = power_nodes(los, scatter, num_antennas, terms.threshold(RULE_OF[name], u))
    return weights @ slot_value(name, x, interference, u)


def beamformed(estimate: Array, error: Array) -> tuple[Array, Array]:
    """For w = êᴴ/‖ê‖: the estimated power x = |êw|², and by how much |ew|² exceeds it.

    The excess is formed from the error, so that it survives rounding however small that is.
    """
    x = abs2(estimate).sum(axis=-1)
    root = safe_sqrt(x)
    along = scaled((error * estimate.conj()).sum(axis=-1), ratio(1.0, root))
    along = jnp.where(x > 0, along, error[..., 0])
    return x, 2 * root * along.real + abs2(along)


def drawn_mean(name: str, model: Model, draw: Draw, v: Array, ideal: bool = False) -> Array:
    """A built-in objective as a mean over drawn slots."""
    x, excess = beamformed(*model.slots(draw, v, ideal))
    interference = terms.interference(model.interferers, v, ideal)
    if name == "ergodic_rate":
        return terms.rate(x + excess, interference).mean()
    u = terms.uncertainty(model.csi, model.reflected(v, ideal))
    return slot_mean(name, x, interference, u)


def user_value(objective: Objective, model: Model, v: Array, ideal: bool = False) -> Array:
    """One user's objective: in closed form where it has one, else a mean over fixed slots."""
    if callable(objective):
        result = jnp.asarray(objective(model, v))
        if result.shape != () or jnp.iscomplexobj(result):
            raise ValueError(
                f"objective must return one real number, got {result.dtype} of shape {result.shape}"
            )
        return result.astype(real_dtype())
    if model.gaussian or (objective == "er" and model.exact_mean):
        return expected_value(objective, terms.statistics(model, v, ideal), model.num_antennas)
    return drawn_mean(objective, model, Draw(jnp.asarray(FIXED_KEY)), v, ideal)


def value(objective: Objective, model: AnyModel, v: Array, ideal: bool = False) -> Array:
    """The objective at v. That of several users is the combination of theirs.

    Users served together have the mean of their weighted sum rate.
    """
    if model.serve == "together":
        together.check_together(model, objective)
        if model.user_shape != (1,):
            return together.mean_sum_rate(model, v, ideal)
        alone = model.map(lambda one: user_value("ergodic_rate", one, v, ideal))
        return together.sum_rate(alone, model.weights)  # type: ignore[union-attr]
    each = model.map(
        lambda one: user_value(objective, one, v, ideal), batch_size=users_at_once(model)
    )
    return combined(model, each)


def objective_value(
    model: AnyModel,
    v: Array,
    objective: Objective = "er",
    *,
    combine: str | None = None,
    serve: str | None = None,
    weights: Any = None,
) -> Array:
    """The objective at v, such as P₀E[g₀]/I, with no sampling noise on a Gaussian model.

    The arguments are as for `design_phases`. v may have any modulus. With serve="together" it is
    the mean of Σ weight·rate, in bit/s/Hz.
    """
    model = together.serving(model, combine, serve, weights)
    return _objective_value(model, as_v(v, model.irs_shape), check_objective(objective))


@program("objective")
def _objective_value(model: AnyModel, v: Array, objective: Objective) -> Array:
    return value(objective, in_precision(model), v)
