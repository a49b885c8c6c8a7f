"""A bound on `er` for many users served in turn.

User u has fᵤ = aᵤ/Iᵤ, where aᵤ and Iᵤ are quadratic forms in ṽ = [v; 1] plus constants. Let Īᵤ be
the least that Iᵤ can be. For any p ≥ 0:

    mean:   Σ wᵤfᵤ ≤ Σ pᵤaᵤ for pᵤ = wᵤ/Īᵤ
    fair:   Π fᵤ^wᵤ ≤ Σ pᵤaᵤ · Π (wᵤ/(pᵤĪᵤ))^wᵤ, as the mean exceeds the geometric mean
    worst:  min fᵤ ≤ Σ pᵤaᵤ / Σ pᵤIᵤ

Each is one form, or one ratio, which `forms.limit` bounds. A good p and y come from climbing
the combination over matrices V of a few columns and unit rows (Burer and Monteiro, 2003).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels.link import Link
from irsjax.numerics.safe import abs2, ratio, real_dtype, safe_sqrt, scaled, tiny
from irsjax.problem import Problem
from irsjax.proofs.forms import Form, count_rows, limit, unit_rows
from irsjax.proofs.mixture import gather, mixture
from irsjax.proofs.relaxation import MOMENTUM, element_scales, scattered
from irsjax.proofs.score import score


class _Schedule(NamedTuple):
    """How p and V are found. A rough search only loosens the bound."""

    moving: int  # the steps that move p and V
    settling: int  # and then those that settle V alone, so that y suits the last p
    momentum: float  # of V while p moves
    rate: float  # the share of its error that ln p drifts by in a step


# `mean` has its p at once. That of `worst` follows a minimum, and needs more steps and damping.
SCHEDULES = {
    "fair": _Schedule(60, 10, 0.8, 0.3),
    "mean": _Schedule(0, 70, 0.8, 0.3),
    "worst": _Schedule(140, 50, 0.7, 0.5),
}
_MOST_LEAD = 2  # in ln √f over the worst user. Those further ahead lose weight no faster.
_LEAST_LOG_WEIGHT = -60  # keeps every p above float32's underflow
_MARGIN = 1.5e-3  # the first guess at y's relative error


def _moduli(link: Link) -> Array:
    """Each row's Σₙ|entry|, (..., rank), without the offset."""
    moduli = jnp.sqrt(abs2(link.los))
    if link.outgoing is None:
        return moduli.sum(axis=-1)
    pairs = jnp.einsum("...rn,qn->...qr", moduli, jnp.sqrt(abs2(link.outgoing)))
    return pairs.reshape(*link.los.shape[:-2], link.rank)


def _least_power(link: Link) -> Array:
    """What is left of the direct means if the surface cancels all that it can."""
    if link.offset is None:
        return jnp.zeros((), real_dtype())
    left = jnp.maximum(jnp.sqrt(abs2(link.offset)) * (1 - 1e-5) - _moduli(link), 0)
    return (link.los_gain * (left**2).sum(axis=-1)).sum()


def _stiffness(link: Link) -> Array:
    """A diagonal that lies above the mean's form: √Bₙₙ Σₘ √Bₘₘ."""
    own = (abs2(link.los).sum(axis=-2) * link.los_gain[:, None]).sum(axis=0)
    own = own if link.outgoing is None else own * abs2(link.outgoing).sum(axis=0)
    direct = 0.0 if link.offset is None else (link.los_gain * abs2(link.offset).sum(axis=-1)).sum()
    roots = safe_sqrt(jnp.append(own, direct))
    return roots * roots.sum()


def _single(x: Array) -> Array:
    return jnp.asarray(x, jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32)


def upper_bound(problem: Problem, effort: float = 1.0) -> Array:
    """A value that the users' combined `er` cannot exceed, after this share of the usual search."""
    users, moduli, (reduction, shares) = problem.ensemble, problem.control.moduli, problem.reducer()
    kind, count = str(reduction.name), len(shares)
    signals = gather(users, lambda one: score(one, "er", moduli).signal)
    others = gather(users, lambda one: one.interferers)
    constant, floor = users.map_users(lambda one: score(one.models, "er", moduli)[1:3])
    least = floor + others.map(_least_power)
    scales = element_scales(users.num_elements, moduli)
    counted = shares > 0
    exact = kind == "worst" and count_rows(others.one()) > 0
    logs = jnp.log(jnp.where(counted, 1 if kind == "worst" else shares, 1))
    moving, settling, inertia, rate = SCHEDULES[kind]
    moving, settling = round(effort * moving), round(effort * settling)

    # Any p and y give a bound, so without nulls to resolve their search may round.
    quick = jax.tree.map(_single, signals.link).packed()
    rough = signals._replace(link=quick)
    if quick.gram is not None and isinstance(signals.axes, Link):
        rough = rough._replace(axes=signals.axes.replace(gram=0))

    def forms(v: Array) -> tuple[Array, Array]:
        v = scaled(v, scales[:, None])
        if exact:
            return constant + signals.powers(v), floor + others.powers(v)
        return constant + rough.powers(_single(v)), least

    stiffness = others.map(_stiffness) if exact else jnp.zeros((count, 1))

    def advance(i: Array, s: tuple) -> tuple:
        """Weighted Gerchberg-Saxton (Di Leonardo et al., 2007): p is 1/√f, times a slow drift."""
        v, previous, drift, _, _, _ = s
        t = i.astype(real_dtype())
        momentum = jnp.where(i < moving, inertia, MOMENTUM) * t / (t + 3)
        ahead = unit_rows(v + scaled(v - previous, momentum))
        (a, b), pull_back = jax.vjp(forms, ahead)
        half = jnp.log(a / b + tiny()) / 2 * (kind != "mean")
        if kind == "worst":
            lowest = jnp.where(counted, half, jnp.inf).min()
            change = -rate * jnp.minimum(half - lowest, _MOST_LEAD)
        else:
            change = -rate * (half + drift)
        drift = jnp.where(i == 0, -half, drift + change * (i < moving))
        exponent = jnp.where(counted, logs + drift - half, -jnp.inf)
        p = jnp.where(
            counted, jnp.exp(jnp.maximum(exponent - exponent.max(), _LEAST_LOG_WEIGHT)), 0
        )
        p = ratio(p / b, (p * a / b).sum())
        # Where the interference is held at its least, its price has no effect.
        price = ratio(1.0, (p * b).sum()) if exact else s[4]
        pull = scaled(pull_back((p, -price * p))[0].conj(), 0.5)
        shift = 1e-12 + price * (p @ stiffness)[:, None]
        y = (pull * ahead.conj()).real.sum(axis=1)
        return unit_rows(pull + scaled(ahead, shift)), v, drift, p, price, y

    v, zero = jnp.asarray(scattered(len(scales))), jnp.zeros(count, real_dtype())
    start = (v, v, zero, zero, zero[0] + 1, jnp.ones(len(v), real_dtype()))
    p, price, y = lax.fori_loop(0, moving + settling, advance, start)[3:]

    a = mixture(signals, p).scaled(jnp.asarray(scales))
    b = mixture(others, p).scaled(jnp.asarray(scales)) if exact else Form(v[:, :0].T)
    top, price = limit(a, b, price, y + 1e-5 / len(y), _MARGIN, 0.0, moduli.lossy)
    # Both limits hold for Σ pᵤaᵤ. The second, from each entry's modulus, never fails.
    top, crude = top + p @ constant, a.cap() ** 2 * (1 + 1e-5) + p @ constant
    if exact:
        excess = top - price * (p @ floor)
        bound = price + ratio(jnp.maximum(excess, 0), p @ least)
        return jnp.fmin(bound, ratio(crude, p @ least))
    top = jnp.fmin(top, crude)
    if kind == "worst":
        return ratio(top, p @ least)
    factors = jnp.where(counted, ratio(shares, p * least), 1)
    if kind == "mean":
        return top * jnp.where(counted, factors, 0).max()
    return top * jnp.exp(shares @ jnp.log(factors)) * counted.any()
