"""What the BS does in each slot: a closed-form beamformer and rate (Theorems 2 to 4)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.matrices import Channel, as_estimate, effective
from irsjax.channels.protocol import Model
from irsjax.channels.users import AnyModel, check_model
from irsjax.numerics.checks import check_choice, is_traced
from irsjax.numerics.records import Record
from irsjax.numerics.safe import abs2, in_precision, ratio, safe_sqrt, scaled
from irsjax.surface.phases import as_v


class Slot(Record):
    """One slot's transmission, or one for each of a batch of estimates."""

    beamformer: Array  # (..., M), of unit norm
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


def transmit(
    model: AnyModel,
    v: Array,
    estimate: Channel | tuple[Any, Any],
    rule: str = "gp2",
    calibration: Calibration | None = None,
) -> Slot:
    """The beamformer w = êᴴ/‖ê‖ and the rate log₂(1 + P₀g₀/I) for an estimated channel.

    Args:
        model: the statistics that the phases were designed for.
        v: the surface's phases, (N,).
        estimate: (Ĝ, ĥᴴ), of shapes (..., N, M) and (..., M), as linear amplitudes that include
            path loss. Then ê = vᴴĜ + ĥᴴ. Where ê is zero, w is the first antenna alone.
            With several users, the last of the leading axes is theirs.
        rule: "gp1", "gp2" or "exact". "er" gives the rate at the mean received power, which
            carries no promise for one slot.
        calibration: the result of `calibrate`, for the `exact` rule.
    """
    check_model(model)
    check_choice("rule", rule, terms.RULES)
    check_calibration(calibration)
    if calibration is not None and rule != "exact":
        raise ValueError(f"calibration applies to rule='exact' only, got rule={rule!r}")
    v, channel = as_v(v, model.irs_shape), as_estimate(estimate, model)
    known: Any = channel
    if isinstance(v, np.ndarray) and all(isinstance(part, np.ndarray) for part in channel):
        # Copying the matrices into JAX would take longer than reducing them where they are.
        with np.errstate(all="ignore"):
            known = effective(channel, v)
    slot, finite = _transmit(model, v, known, rule, calibration)
    if not is_traced(finite) and not finite:
        raise ValueError("estimate must be finite, but holds NaN, infinity or a huge value")
    return slot


@functools.partial(jax.jit, static_argnames="rule")
def _transmit(
    model: AnyModel, v: Array, estimate: Any, rule: str, calibration: Calibration | None
) -> tuple[Slot, Array]:
    def one(model: Model, row: Array, calibration: Calibration | None) -> Slot:
        row = scaled(row, model.amplitude_scale)
        x = abs2(row).sum(axis=-1)
        matched = scaled(row.conj(), ratio(1.0, safe_sqrt(x))[..., None])
        first_antenna = jnp.broadcast_to(jnp.arange(model.num_antennas) == 0, row.shape)
        g0 = terms.RULES[rule](x, rule_uncertainty(model, v, rule, calibration))
        rate = terms.rate(g0.power, terms.interference(model.interferers, v))
        beamformer = jnp.where(x[..., None] == 0, first_antenna, matched)
        return Slot(beamformer, jnp.where(jnp.isfinite(x), rate, jnp.nan))

    rows = effective(estimate, v) if isinstance(estimate, Channel) else estimate
    rows = jnp.moveaxis(rows, -2, 0) if model.user_shape else rows
    slot = in_precision(model).map(one, rows, for_each_user(model, calibration))
    if model.user_shape:
        slot = Slot(jnp.moveaxis(slot.beamformer, 0, -2), jnp.moveaxis(slot.rate, 0, -1))
    return slot, jnp.isfinite(slot.rate).all()
