"""What the BS does in each slot: a beamformer and a rate (Theorems 2 to 4), or several of each."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax import terms
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.matrices import Channel, as_estimate, cascade_shape, effective
from irsjax.channels.source import Source, as_ensemble
from irsjax.channels.users import Weights
from irsjax.numerics.checks import check_choice, is_traced
from irsjax.numerics.programs import program
from irsjax.numerics.records import Record
from irsjax.numerics.safe import in_precision, nan_unless, real_dtype
from irsjax.objectives import in_turn, together
from irsjax.objectives.making import make_problem
from irsjax.problem import Objective, Problem
from irsjax.surface.phases import as_v


class Slot(Record):
    """One slot's transmission, or one for each of a batch of estimates."""

    beamformer: Array  # (..., M), of unit norm; users served together share that norm
    rate: Array  # (...), in bit/s/Hz


class Calibration(Record):
    """The outage to ask of `exact`, under the paper's law, so that another channel delivers ρ."""

    nominal_outage: Array  # one number, or one for each user


def check_calibration(calibration: Calibration | None) -> None:
    """Refuse anything but None or a Calibration with probabilities in it."""
    if calibration is None:
        return
    if not isinstance(calibration, Calibration):
        raise ValueError(f"calibration must come from calibrate, got {type(calibration).__name__}")
    outage = calibration.nominal_outage
    if not is_traced(outage) and not np.all((np.asarray(outage) > 0) & (np.asarray(outage) < 1)):
        raise ValueError(f"calibration.nominal_outage must be in (0, 1), got {outage}")


def check_rule(problem: Problem, rule: str | None, calibrated: bool = False) -> str | None:
    """The rate rule to send by, where None asks for the usual. Refuses what has no effect."""
    if who := problem.traits.ruleless:
        if calibrated:
            raise ValueError(
                f"{who} takes no calibration: it is for the exact rule of users served in turn"
            )
        if rule is not None:
            raise ValueError(
                f"{who} takes no rate rule, got {rule!r}: the rules are for users served in turn"
            )
        return None
    rule = check_choice("rule", "gp2" if rule is None else rule, terms.RULES)
    if calibrated and rule != "exact":
        raise ValueError(f"calibration applies to rule='exact' only, got rule={rule!r}")
    return rule


def nominal_outage(problem: Problem, calibration: Calibration | None) -> ArrayLike | None:
    """The checked outage that each user's calibration asks of the `exact` rule."""
    if calibration is None:
        return None
    check_rule(problem, "exact", calibrated=True)
    check_calibration(calibration)
    outage, users = calibration.nominal_outage, problem.ensemble.user_shape
    if jnp.shape(outage) not in ((), users):
        raise ValueError(f"calibration has shape {jnp.shape(outage)}, but the users have {users}")
    if is_traced(outage):
        outage = nan_unless((outage > 0) & (outage < 1), outage)
    return (jnp if is_traced(outage) else np).broadcast_to(outage, users).astype(real_dtype())


def problem_for_figures(
    model: AnyModel | Source, objective: Objective, serve: str | None, weights: Weights
) -> Problem:
    """The problem of a call that returns each user's own figures, which no weight changes."""
    problem = make_problem(model, objective, serve=serve, weights=weights)
    if weights is not None and problem.traits.per_member:
        raise ValueError("weights need serve='together' here: users in turn have their own figures")
    return problem


def transmit(
    model: AnyModel | Source,
    v: Array,
    estimate: Channel | tuple[ArrayLike, ArrayLike],
    rule: str | None = None,
    calibration: Calibration | None = None,
    *,
    serve: str | None = None,
    weights: Weights = None,
) -> Slot:
    """The beamformer w = êᴴ/‖ê‖ and the rate log₂(1 + P₀g₀/I) for an estimated channel.

    Args:
        model: the statistics that the phases were designed for.
        v: the surface's phases, (N,).
        estimate: (Ĝ, ĥᴴ), of shapes (..., N, M) and (..., M), as linear amplitudes that include
            path loss. Then ê = vᴴĜ + ĥᴴ. Where ê is zero, w is the first antenna alone.
            With several users, the last of the leading axes is theirs.
        rule: "gp1", "gp2" (the default) or "exact". "er" gives the rate at the mean received
            power, which carries no promise for one slot.
        calibration: the result of `calibrate`, for the `exact` rule.
        serve: "together" sends to all the users at once, with beamformers from WMMSE that share
            the power. Their rates count the estimation error as noise, and follow no rule.
        weights: (U,), the users' weights in that sum rate, in place of the model's own.
    """
    problem = problem_for_figures(model := as_ensemble(model), "er", serve, weights)
    if model.sampled and problem.traits.per_member:
        raise ValueError("transmit needs one mounting and place; give a condition, model.user(i)")
    rule = check_rule(problem, rule, calibration is not None)
    v, nominal = as_v(v, model.irs_shape), nominal_outage(problem, calibration)
    channel = as_estimate(estimate, cascade_shape(model))
    slot = _transmit(problem.ensemble, v, channel, nominal, rule, len(model.user_shape))
    if not is_traced(slot) and not np.isfinite(slot.rate).all():
        raise ValueError("estimate must be finite, but holds NaN, infinity or a huge value")
    return slot


@program("rule", "user_axes")
def _transmit(
    users: Ensemble,
    v: Array,
    estimate: Channel,
    nominal: Array | None,
    rule: str | None,
    user_axes: int,
) -> Slot:
    users, rows, nominal = in_precision((users, effective(estimate, v), nominal))
    slots = rows.shape[: rows.ndim - 1 - user_axes]
    each = rows.reshape(*slots, *users.user_shape, rows.shape[-1])
    if rule is None:
        beamformers, rates = together.send(users, v, each)
    else:
        beamformers, rates = in_turn.send(users, v, each, rule, nominal)
    return Slot(beamformers.reshape(rows.shape), rates.reshape(rows.shape[:-1]))
