"""A bound on `er` for many users served in turn.

User u has fᵤ = aᵤ/Iᵤ, where aᵤ and Iᵤ are quadratic forms in ṽ = [v; 1] plus constants. Let Īᵤ be
the least that Iᵤ can be. For any p ≥ 0:

    mean:   Σ wᵤfᵤ ≤ Σ pᵤaᵤ for pᵤ = wᵤ/Īᵤ
    fair:   Π fᵤ^wᵤ ≤ Σ pᵤaᵤ · Π (wᵤ/(pᵤĪᵤ))^wᵤ, as the mean exceeds the geometric mean
    worst:  min fᵤ ≤ Σ pᵤaᵤ / Σ pᵤIᵤ

Each is one form, or one ratio, which `forms.limit` bounds. A good p and y come from climbing
the combination over matrices V of a few columns and unit rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.link import Link
from irsjax.channels.protocol import Model
from irsjax.channels.users import Users
from irsjax.numerics.safe import abs2, complex_dtype, ratio, real_dtype, safe_sqrt, scaled, tiny
from irsjax.proofs.forms import Form, count_rows, is_white, limit, row_norms, stays_thin, unit_rows
from irsjax.proofs.relaxation import element_scales, scattered
from irsjax.proofs.score import Moduli, score

# The steps that move p and V, and then those that settle V alone.
_STEPS = {"fair": (60, 10), "mean": (0, 70), "worst": (140, 20)}


class _Links(NamedTuple):
    """One link of each user. The arrays that they share have no axis of users."""

    link: Link
    axes: Any

    def map(self, function: Callable[..., Any], count: int, *each: Any) -> Any:
        return jax.vmap(function, (self.axes, *[0] * len(each)), axis_size=count)(self.link, *each)


def _gather(users: Users, link_of: Callable[[Model], Link]) -> _Links:
    """The users' links, where the BS's side stays one array if it is the same for all."""

    def gathered(axes: Any) -> Link:
        index = np.arange(users.num_users)
        return jax.vmap(lambda u: link_of(users.user(u)), out_axes=axes)(index)

    def axis(path: Any, _: Any) -> int | None:
        return None if jax.tree_util.keystr(path).endswith((".los", ".kernels")) else 0

    users = jax.tree.map(jnp.asarray, users)
    axes = jax.tree.map_with_path(axis, jax.eval_shape(lambda: link_of(users.user(0))))
    try:
        return _Links(gathered(axes), axes)
    except ValueError:
        return _Links(users.map(link_of), 0)


def _power(link: Link, v: Array) -> Array:
    """A link's form, summed over V's columns, in products that many users can share."""
    v, last = v[:-1].conj(), v[-1].conj()
    los = link.los.reshape(-1, len(v))
    if link.outgoing is None:
        amplitudes = (los @ v)[None]
    else:
        amplitudes = jnp.tensordot(link.outgoing, los.T[:, :, None] * v[:, None], 1)
    if link.offset is not None:
        amplitudes += link.offset.reshape(1, -1, 1) * last[None, None]
    power = (
        link.los_gain * abs2(amplitudes).sum(axis=(0, 2)).reshape(link.los.shape[:-1]).sum(-1)
    ).sum()
    if is_white(link):
        return power
    assert link.profile is not None
    kernels, factors = link.profile.kernels, link.profile.factors
    kernels = kernels * (v @ v.conj().T).reshape(*[1] * (kernels.ndim - 2), len(v), len(v))
    spread = jnp.einsum("...tnm,tm->...tn", kernels, factors.conj())
    return power + (link.cascaded_scatter * jnp.einsum("...tn,tn->...", spread, factors).real).sum()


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


def _mixture(links: _Links, weights: Array) -> Form:
    """Σ pᵤ times user u's form. A shared BS's side is multiplied in once, and not for each user."""
    link, count = links.link, len(weights)
    one = jax.eval_shape(lambda: links.map(lambda link: link, count))
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), one)
    size, rows = one.los.shape[-1], count_rows(one)
    thin = stays_thin(count * rows, size + 1, is_white(one))
    if thin or links.axes == 0 or link.outgoing is None:
        stacked = links.map(lambda link, p: scaled(link.rows(), jnp.sqrt(p)), count, weights)
        form = Form(stacked.reshape(-1, size + 1))
        if thin:
            return form
        matrix = form.dense()
    else:
        matrix = _shared_means(link, weights)
    if is_white(one):
        return Form(None, matrix)
    if links.axes == 0:
        each = links.map(lambda link, p: scaled(link.covariance(), p), count, weights)
        return Form(None, matrix + jnp.pad(each.sum(axis=0), (0, 1)))
    assert link.profile is not None
    gains = (link.cascaded_scatter.reshape(count, -1) * weights[:, None]).T
    factors = link.profile.factors.swapaxes(0, 1)
    kernels = link.profile.kernels.reshape(len(gains), *factors.shape[:1], size, size)
    for gain, own in zip(gains, kernels, strict=True):
        for factor, kernel in zip(factors, own, strict=True):
            matrix = matrix.at[:-1, :-1].add(kernel * _gram(factor, gain))
    return Form(None, matrix)


def _gram(rows: Array, weights: Array) -> Array:
    return scaled(rows, weights[:, None]).T @ rows.conj()


def _shared_means(link: Any, weights: Array) -> Array:
    """The mixture of the means, whose block in v is (Σᵤ pᵤ ggᴴ) ∘ (HHᴴ) for each BS."""
    count, paths, size = link.outgoing.shape
    los = link.los.reshape(-1, *link.los.shape[-2:])
    gains = link.los_gain.reshape(count, -1) * weights[:, None]

    def add(block: Array, bs: tuple[Array, Array]) -> tuple[Array, None]:
        users = _gram(link.outgoing.reshape(-1, size), jnp.repeat(bs[1], paths))
        return block + users * (bs[0].T @ bs[0].conj()), None

    block = lax.scan(add, jnp.zeros((size, size), complex_dtype()), (los, gains.T))[0]
    if link.offset is None:
        return jnp.pad(block, (0, 1))
    offset = link.offset.reshape(count, *los.shape[:2])
    weighted = scaled(offset.conj(), gains[..., None])
    edge = (jnp.einsum("ukr,un->krn", weighted, link.outgoing[:, 0]) * los).sum(axis=(0, 1))
    corner = (weighted * offset).sum().reshape(1, 1)
    return jnp.block([[block, edge[:, None]], [edge.conj()[None], corner]])


def _stiffness(link: Link) -> Array:
    """A diagonal that lies above the mean's form: √Bₙₙ Σₘ √Bₘₘ."""
    own = (abs2(link.los).sum(axis=-2) * link.los_gain[:, None]).sum(axis=0)
    own = own if link.outgoing is None else own * abs2(link.outgoing).sum(axis=0)
    direct = 0.0 if link.offset is None else (link.los_gain * abs2(link.offset).sum(axis=-1)).sum()
    roots = safe_sqrt(jnp.append(own, direct))
    return roots * roots.sum()


def upper_bound(users: Users, moduli: Moduli) -> Array:
    """A value that the users' combined `er` cannot exceed."""
    kind, count, shares = users.combine, users.num_users, users.shares()
    signals = _gather(users, lambda one: score(one, "er", moduli).signal)
    others = _gather(users, lambda one: one.interferers)
    constant, floor = users.map(lambda one: score(one, "er", moduli)[1:3])
    least = floor + others.map(_least_power, count)
    scales = element_scales(users.num_elements, moduli)
    counted = shares > 0
    exact = kind == "worst" and count_rows(users.user(0).interferers) > 0
    logs = jnp.log(jnp.where(counted, 1 if kind == "worst" else shares, 1))
    moving, settling = _STEPS[kind]

    def forms(v: Array) -> tuple[Array, Array]:
        v = scaled(v, scales[:, None])
        leaked = others.map(lambda link: _power(link, v), count) if exact else least - floor
        return constant + signals.map(lambda link: _power(link, v), count), floor + leaked

    stiffness = others.map(_stiffness, count) if exact else None

    def advance(i: Array, s: tuple) -> tuple:
        """The weighted Gerchberg-Saxton step: p is 1/√f at once, times a factor that drifts."""
        v, previous, drift, _, _, _ = s
        t = i.astype(real_dtype())
        ahead = unit_rows(v + scaled(v - previous, (0.7 if kind == "worst" else 0.8) * t / (t + 3)))
        (a, b), pull_back = jax.vjp(forms, ahead)
        half = jnp.log(a / b + tiny()) / 2 * (kind != "mean")
        if kind == "worst":
            lowest = jnp.where(counted, half, jnp.inf).min()
            change = -0.4 * jnp.minimum(half - lowest, 2)
        else:
            change = -0.3 * (half + drift)
        drift = jnp.where(i == 0, -half, drift + change * (i < moving))
        exponent = jnp.where(counted, logs + drift - half, -jnp.inf)
        p = jnp.where(counted, jnp.exp(jnp.maximum(exponent - exponent.max(), -60)), 0)
        p = ratio(p / b, (p * a / b).sum())
        price = ratio(1.0, (p * b).sum())
        pull = scaled(pull_back((p, -price * p))[0].conj(), 0.5)
        shift = 1e-12 + (price * (p @ stiffness)[:, None] if exact else 0)
        y = (pull * ahead.conj()).real.sum(axis=1)
        return unit_rows(pull + scaled(ahead, shift)), v, drift, p, price, y

    v, zero = scattered(len(scales)), jnp.zeros(count, real_dtype())
    start = (v, v, zero, zero, zero[0], row_norms(v))
    p, price, y = lax.fori_loop(0, moving + settling, advance, start)[3:]

    a = _mixture(signals, p).scaled(jnp.asarray(scales))
    b = _mixture(others, p).scaled(jnp.asarray(scales)) if exact else Form(v[:, :0].T)
    top, price = limit(a, b, price, y + 1e-5 / len(y), 2e-3, 0.0, moduli.lossy)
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
