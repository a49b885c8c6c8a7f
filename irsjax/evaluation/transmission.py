"""What the BS does in each slot: a closed-form beamformer and rate (Theorems 2 to 4)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.matrices import Channel, effective
from irsjax.channels.sampled import Model, check_model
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
    model: Model, n: Array, rule: str, calibration: Calibration | None
) -> terms.Uncertainty:
    """The uncertainty that a rule works with. Only `exact` is calibrated; the rest are bounds."""
    u = terms.uncertainty(model.csi, n)
    if rule == "exact" and calibration is not None:
        return u._replace(outage=jnp.asarray(calibration.nominal_outage, u.outage.dtype))
    return u


def check_calibration(calibration: Calibration | None) -> None:
    """Refuse anything but None or a Calibration with a probability in it."""
    if calibration is None:
        return
    if not isinstance(calibration, Calibration):
        raise ValueError(f"calibration must come from calibrate, got {type(calibration).__name__}")
    outage = calibration.nominal_outage
    if not is_traced(outage) and not 0 < float(outage) < 1:
        raise ValueError(f"calibration.nominal_outage must be in (0, 1), got {outage}")


def transmit(
    model: Model,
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
        rule: "gp1", "gp2" or "exact". "er" gives the rate at the mean received power, which
            carries no promise for one slot.
        calibration: the result of `calibrate`, for the `exact` rule.
    """
    check_model(model)
    check_choice("rule", rule, terms.RULES)
    check_calibration(calibration)
    if calibration is not None and rule != "exact":
        raise ValueError(f"calibration applies to rule='exact' only, got rule={rule!r}")
    v, channel = as_v(v, model.irs_shape), _as_estimate(estimate, model)
    known: Any = channel
    if isinstance(v, np.ndarray) and all(isinstance(part, np.ndarray) for part in channel):
        # Copying the matrices into JAX would take longer than reducing them where they are.
        with np.errstate(all="ignore"):
            known = effective(channel, v)
    slot, finite = _transmit(model, v, known, rule, calibration)
    if not is_traced(finite) and not finite:
        raise ValueError("estimate must be finite, but holds NaN, infinity or a huge value")
    return slot


def _as_estimate(estimate: Any, model: Model) -> Channel:
    shape = (model.num_elements, model.num_antennas)
    wanted = f"estimate must be (cascaded, direct) of shapes (..., {shape[0]}, {shape[1]}) "
    wanted += f"and (..., {shape[1]})"
    if not isinstance(estimate, tuple | list) or len(estimate) != 2:
        raise ValueError(f"{wanted}, got {type(estimate).__name__}")
    cascaded, direct = (part if hasattr(part, "shape") else np.asarray(part) for part in estimate)
    if cascaded.shape[-2:] != shape or direct.shape != (*cascaded.shape[:-2], shape[1]):
        raise ValueError(f"{wanted}, got {cascaded.shape} and {direct.shape}")
    return Channel(cascaded, direct)


@functools.partial(jax.jit, static_argnames="rule")
def _transmit(
    model: Model, v: Array, estimate: Any, rule: str, calibration: Calibration | None
) -> tuple[Slot, Array]:
    model = in_precision(model)
    row = effective(estimate, v) if isinstance(estimate, Channel) else estimate
    row = scaled(row, model.amplitude_scale)
    x, n = abs2(row).sum(axis=-1), terms.reflected_power(v)
    matched = scaled(row.conj(), ratio(1.0, safe_sqrt(x))[..., None])
    first_antenna = jnp.broadcast_to(jnp.arange(model.num_antennas) == 0, row.shape)
    g0 = terms.RULES[rule](x, rule_uncertainty(model, n, rule, calibration))
    slot = Slot(
        beamformer=jnp.where(x[..., None] == 0, first_antenna, matched),
        rate=terms.rate(g0.power, terms.interference(model.interferers, v, n)),
    )
    return slot, jnp.isfinite(x).all()
