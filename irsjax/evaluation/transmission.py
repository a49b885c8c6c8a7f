"""What the BS does in each slot: a beamformer and a rate (Theorems 2 to 4), or several of each."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from irsjax import terms
from irsjax.channels.matrices import Channel, as_estimate, cascade_shape, effective
from irsjax.channels.protocol import Model
from irsjax.channels.users import AnyModel, served
from irsjax.numerics.checks import check_choice, is_traced
from irsjax.numerics.records import Record
from irsjax.numerics.safe import abs2, in_precision, ratio, safe_sqrt, scaled
from irsjax.objectives.together import check_together
from irsjax.objectives.wmmse import user_rates, wmmse
from irsjax.surface.phases import as_v


class Slot(Record):
    """One slot's transmission, or one for each of a batch of estimates."""

    beamformer: Array  # (..., M), of unit norm; users served together share that norm
    rate: Array  # (...), in bit/s/Hz


class Calibration(Record):
    """The outage to ask of the `exact` rule so that a non-Gaussian channel delivers ρ."""

    nominal_outage: Array


def rule_uncertainty(
    model: Model, v: Array, rule: str, calibration: Calibration | None
) -> terms.Uncertainty:
    """The uncertainty that a rule works with. Only `exact` is calibrated; the rest are bounds."""
    u = terms.uncertainty(model.csi, model.reflected(v))
    if rule == "exact" and calibration is not None:
        return u._replace(outage=jnp.asarray(calibration.nominal_outage, u.outage.dtype))
    return u


def or_uncalibrated(model: AnyModel, calibration: Calibration | None) -> Calibration:
    """The calibration, or one that changes nothing, so that both share one compiled program."""
    return calibration or Calibration(model.csi.outage)


def for_each_user(model: AnyModel, calibration: Calibration | None) -> Calibration | None:
    """The calibration with an entry for each user. One number stands for all."""
    shape = jnp.shape(calibration.nominal_outage) if calibration else ()
    if shape not in ((), model.user_shape):
        raise ValueError(f"calibration has shape {shape}, but the users have {model.user_shape}")
    return jax.tree.map(lambda outage: jnp.broadcast_to(outage, model.user_shape), calibration)


def check_calibration(calibration: Calibration | None) -> None:
    """Refuse anything but None or a Calibration with probabilities in it."""
    if calibration is None:
        return
    if not isinstance(calibration, Calibration):
        raise ValueError(f"calibration must come from calibrate, got {type(calibration).__name__}")
    outage = calibration.nominal_outage
    if not is_traced(outage) and not np.all((np.asarray(outage) > 0) & (np.asarray(outage) < 1)):
        raise ValueError(f"calibration.nominal_outage must be in (0, 1), got {outage}")


def check_serving(model: AnyModel, serve: str | None, weights: Any, calibration: Any) -> bool:
    """Whether the users are served together. Refuses what would then, or else, have no effect."""
    together = (serve or model.serve) == "together"
    if together and calibration is not None:
        raise ValueError("serve='together' takes no calibration: it has no rate rule to calibrate")
    if not together and weights is not None:
        raise ValueError("weights need serve='together' here: users in turn have their own figures")
    check_calibration(calibration)
    return together


def transmit(
    model: AnyModel,
    v: Array,
    estimate: Channel | tuple[Any, Any],
    rule: str | None = None,
    calibration: Calibration | None = None,
    *,
    serve: str | None = None,
    weights: Any = None,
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
        weights: the users' weights in that sum rate, in place of the model's own.
    """
    send, levels, v, conjugate, shape = _recall(model, v, rule, calibration, serve, weights)
    cascaded, direct = as_estimate(estimate, shape)
    if type(cascaded) is type(direct) is type(conjugate) is np.ndarray:
        # Copying the matrices into JAX would take longer than reducing them where they are.
        slot = send(levels, _rows(conjugate, cascaded, direct))
    else:
        slot = send(levels, (Channel(cascaded, direct), v))
    if not isinstance(slot.rate, Tracer) and not math.isfinite(np.asarray(slot.rate).sum()):
        raise ValueError("estimate must be finite, but holds NaN, infinity or a huge value")
    return slot


@np.errstate(all="ignore")
def _rows(conjugate: np.ndarray, cascaded: np.ndarray, direct: np.ndarray) -> np.ndarray:
    return conjugate @ cascaded + direct


class _Plan(NamedTuple):
    """All of `transmit` that does not depend on the slot."""

    send: Callable[[Array, Any], Slot]
    levels: Array  # from `_levels`
    v: Any
    conjugate: Any
    shape: tuple[int, ...]  # of one slot's cascade


# Each model's last plan. Checking the arguments and passing a whole model to a compiled function
# take several times as long as one slot's arithmetic, and slots come one after another.
_PLANS: weakref.WeakKeyDictionary[Any, tuple[Any, _Plan]] = weakref.WeakKeyDictionary()


def _recall(
    model: AnyModel, v: Any, rule: Any, calibration: Any, serve: Any, weights: Any
) -> _Plan:
    try:
        outage = None if calibration is None else calibration.nominal_outage
        call = (
            _content(v),
            rule,
            _content(outage),
            serve,
            _content(weights),
            jax.enable_x64.value,
        )
        last, plan = _PLANS.get(model, (None, None))
        if call == last:
            return plan  # type: ignore[return-value]
    except (AttributeError, TypeError, ValueError):
        call = None  # Something is traced, or is about to be refused.
    plan = _plan(model, v, rule, calibration, serve, weights)
    if call and not is_traced(plan.levels):
        _PLANS[model] = call, plan
    return plan


def _content(value: Any) -> Any:
    """What tells an array from every other, even one changed in place."""
    if value is None:
        return None
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _plan(model: AnyModel, v: Any, rule: Any, calibration: Any, serve: Any, weights: Any) -> _Plan:
    model = served(model, None, serve, weights)
    if check_serving(model, serve, weights, calibration):
        if rule is not None:
            raise ValueError(
                f"serve='together' takes no rate rule, got {rule!r}: "
                "the rules are for users served in turn"
            )
        check_together(model)
    else:
        rule = check_choice("rule", "gp2" if rule is None else rule, terms.RULES)
        if calibration is not None and rule != "exact":
            raise ValueError(f"calibration applies to rule='exact' only, got rule={rule!r}")
    v = as_v(v, model.irs_shape)
    return _Plan(_sender(rule), _levels(model, v, calibration), v, v.conj(), cascade_shape(model))


@jax.jit
def _levels(model: Any, v: Array, calibration: Calibration | None) -> Array:
    """Each user's amplitude scale, weight, I and `Uncertainty`, along a first axis."""

    def one(model: Model, weight: Array, calibration: Calibration | None) -> Array:
        u = rule_uncertainty(model, v, "exact", calibration)
        return jnp.stack(
            [model.amplitude_scale, weight, terms.interference(model.interferers, v), *u]
        )

    weights = in_precision(model.weights if model.user_shape else 1.0)
    return in_precision(model).map(one, weights, for_each_user(model, calibration)).T


@functools.cache
def _sender(rule: str | None) -> Callable[[Array, Any], Slot]:
    """The compiled slot for a rule, or for users served together. A static argument is slower."""

    def alone(levels: Array, rows: Array) -> Slot:
        x = abs2(rows).sum(axis=-1)
        matched = scaled(rows.conj(), ratio(1.0, safe_sqrt(x))[..., None])
        first_antenna = jnp.broadcast_to(jnp.arange(rows.shape[-1]) == 0, rows.shape)
        g0 = terms.RULES[str(rule)](x, terms.Uncertainty(*levels[3:]))
        beamformer = jnp.where(x[..., None] == 0, first_antenna, matched)
        return Slot(beamformer, terms.rate(g0.power, levels[2]))

    def send(levels: Array, rows: Any) -> Slot:
        rows = in_precision(effective(*rows) if isinstance(rows, tuple) else rows)
        scale = levels[0] * (1 if rule else lax.rsqrt(levels[2] + levels[3]))
        rows = scaled(rows, jnp.broadcast_to(scale[..., None], rows.shape))
        if rule is None:
            slot = _together(rows, levels[1])
        else:
            axes: Any = Slot(-2, -1)  # type: ignore[arg-type]
            slot = (alone if levels.ndim == 1 else jax.vmap(alone, (1, -2), axes))(levels, rows)
        return slot.replace(rate=jnp.where(jnp.isfinite(abs2(rows).sum(-1)), slot.rate, jnp.nan))

    return jax.jit(send)


def _together(rows: Array, weights: Array) -> Slot:
    """One user's rows and weight have no axis of users."""
    each = rows if weights.ndim else rows[..., None, :]
    beamformers = wmmse(each, weights.ravel())
    rates = user_rates(each, beamformers)
    return Slot(beamformers.reshape(rows.shape), rates.reshape(rows.shape[:-1]))
