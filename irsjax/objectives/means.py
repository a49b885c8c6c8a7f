"""The objectives' values: means over the slots."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from irsjax import terms
from irsjax.channels.band import flat_sinr
from irsjax.channels.model import FIXED_KEY, SOLVED_AS_GAUSSIAN, Draw, Model
from irsjax.numerics.checks import check_choice, name_of, own_code
from irsjax.numerics.quadrature import mean_capacity, power_nodes
from irsjax.numerics.safe import abs2, precise, ratio, real_dtype, safe_sqrt, scaled
from irsjax.numerics.types import PerMember, PerModel
from irsjax.problem import Objective
from irsjax.terms import Statistics, Uncertainty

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


def has_rule(objective: Objective) -> bool:
    """Whether its value is one of a rate rule's figures."""
    return not callable(objective) and RULE_OF[objective] != "er"


def over_band(objective: Objective, values: PerModel) -> PerMember:
    """An objective's values in the sub-bands as one: an SINR's flat one, or else their mean."""
    sinr = not callable(objective) and objective in terms.RULES
    return flat_sinr(values) if sinr else values.mean(axis=-1)


def has_closed_form(objective: Objective, channel: str) -> bool:
    """Whether a user's objective on this channel follows from the statistics, with no slots."""
    return channel in SOLVED_AS_GAUSSIAN or (objective == "er" and channel != "samples")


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


@precise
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


def drawn_mean(name: str, model: Model, draw: Draw, v: Array) -> Array:
    """A built-in objective as a mean over drawn slots."""
    x, excess = beamformed(*model.sampler(v)(draw))
    interference = terms.interference(model.interferers, v)
    if name == "ergodic_rate":
        return terms.rate(x + excess, interference).mean()
    u = terms.uncertainty_of(model, v)
    return slot_mean(name, x, interference, u)


def user_value(objective: Objective, model: Model, v: Array) -> Array:
    """One user's objective: in closed form where it has one, else a mean over fixed slots."""
    if callable(objective):
        with own_code(f"the objective {name_of(objective)}"):
            result = jnp.asarray(objective(model, v))
        if result.shape != () or jnp.iscomplexobj(result):
            raise ValueError(
                f"objective must return one real number, got {result.dtype} of shape "
                f"{result.shape} from {name_of(objective)}"
            )
        return result.astype(real_dtype())
    if has_closed_form(objective, model.channel):
        return expected_value(objective, terms.statistics(model, v), model.num_antennas)
    return drawn_mean(objective, model, Draw(jnp.asarray(FIXED_KEY)), v)
