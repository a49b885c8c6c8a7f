"""The paper's terms: gₖ and I for the interferers, and g₀ for each rate rule.

All are in the model's units, where the noise is 1 and each transmit power is folded in.
n is ‖v‖², or the like for scatter with a profile.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from irsjax.channels.band import NO_ONE_CHANNEL
from irsjax.channels.csi import CsiError
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.link import Link
from irsjax.channels.matrices import Channel, as_estimate, cascade_shape, effective
from irsjax.channels.model import Model
from irsjax.channels.pilots import under
from irsjax.channels.posterior import Posterior
from irsjax.channels.source import Source, as_ensemble
from irsjax.numerics.checks import check_choice
from irsjax.numerics.marcum import marcum_p, power_quantile
from irsjax.numerics.programs import program
from irsjax.numerics.safe import abs2, in_precision, ratio, safe_sqrt, scaled
from irsjax.surface.phases import as_v

T = TypeVar("T")

# Past this x/d, three terms of the exact rule's expansion are good to 1e-9.
_ASYMPTOTIC_RATIO = 45_000.0


def g_k(interferers: Link, v: Array) -> Array:
    """Pₖ gₖ(v) for each interferer, where gₖ = βₖ|vᴴuₖ|² + n σₖ² + αₖ₀ (Theorem 1)."""
    return interferers.los_power(v) + interferers.scatter_power(v)


def interference(interferers: Link, v: Array) -> Array:
    """I(v) = Σₖ Pₖ gₖ(v) + σ²."""
    return g_k(interferers, v).sum() + 1


class Uncertainty(NamedTuple):
    """What a slot's rate must allow for."""

    error: Array  # d = n d₁ + d₂
    radius: Array  # ε₁√n + ε₂
    outage: Array  # 1 − ρ
    onset: Array | float = 0.0  # √(n d₁) + √d₂, which has the one-sided slopes of √d where d is 0

    @property
    def deviation(self) -> Array:
        """√d."""
        onset = jnp.where((self.error <= 0) & (self.onset < 1e-15), self.onset, 0)
        return safe_sqrt(self.error) + (onset - lax.stop_gradient(onset))


def uncertainty(csi: CsiError, n: ArrayLike) -> Uncertainty:
    """The error of the effective channel for this n."""
    root = safe_sqrt(jnp.asarray(n, csi.outage.dtype))
    radius = csi.cascaded_radius * root + csi.direct_radius
    onset = csi.cascaded_deviation * root + csi.direct_deviation
    return Uncertainty(n * csi.cascaded + csi.direct, radius, csi.outage, onset)


def uncertainty_of(model: Model, v: Array) -> Uncertainty:
    """The error of a model's effective channel under the phases v."""
    return uncertainty(model.csi, model.reflected(v))


class Statistics(NamedTuple):
    """All that the phases change. Every figure of merit is a function of these."""

    los: Array  # S = ‖vᴴḠ₀‖²
    scatter: Array  # s², the variance of each entry of the estimated effective channel
    interference: Array  # I
    uncertainty: Uncertainty


def statistics(model: Model, v: Array) -> Statistics:
    """S, s², I and the error for phases v. Every model has E‖ê‖² = S + M s²."""
    return Statistics(
        model.estimated.los_power(v),
        model.estimated.scatter_power(v),
        interference(model.interferers, v),
        uncertainty_of(model, v),
    )


class G0(NamedTuple):
    """The signal power that a rule counts on, given the estimated power x."""

    power: Array  # g₀
    margin: Array  # x − g₀, formed without subtracting the two


def g0_er(x: Array, u: Uncertainty) -> G0:
    """g₀ = x + d, the mean received power (Theorem 1)."""
    return G0(x + u.error, jnp.broadcast_to(-u.error, x.shape))


def g0_gp1(x: Array, u: Uncertainty) -> G0:
    """g₀ = max(√x − ε₁√n − ε₂, 0)², the worst case in a bounded error set (Lemma 2)."""
    return _back_off(safe_sqrt(x), u.radius)


def g0_gp2(x: Array, u: Uncertainty) -> G0:
    """g₀ = max(x + d − √(2 ln(1/(1−ρ)) (d² + 2dx)), 0), from Bernstein's bound (Lemma 4)."""
    margin = u.deviation * safe_sqrt(-2 * jnp.log(u.outage)) * safe_sqrt(u.error + 2 * x) - u.error
    margin = jnp.where(margin < x, margin, x)
    return G0(x - margin, margin)


@jax.jit
def g0_exact(x: Array, u: Uncertainty) -> G0:
    """The g₀ with Q₁(√(2x/d), √(2g₀/d)) = ρ: the most that succeeds with probability ρ.

    For large x/d, with σ² = d/2 and z the normal (1−ρ)-quantile,
    √g₀ = √x + σ (z + σ/(2√x) − z σ²/(4x)), which also covers d = 0.
    """
    far = x >= _ASYMPTOTIC_RATIO * u.error
    noncentrality = ratio(jnp.where(far, 0, x), u.error)
    quantile = power_quantile(noncentrality, u.outage)
    root, sigma, z = safe_sqrt(x), u.deviation * 0.5**0.5, ndtri(u.outage)
    small = ratio(jnp.where(far, sigma, 0), root)
    expansion = _back_off(root, -sigma * (z + small / 2 - z * small * small / 4))
    return G0(
        jnp.where(far, expansion.power, u.error * quantile),
        jnp.where(far, expansion.margin, u.error * (noncentrality - quantile)),
    )


def _back_off(root: Array, amount: Array) -> G0:
    amount = jnp.where(amount < root, amount, root)
    return G0((root - amount) ** 2, amount * (2 * root - amount))


RULES: Mapping[str, Callable[[Array, Uncertainty], G0]] = {
    "er": g0_er,
    "gp1": g0_gp1,
    "gp2": g0_gp2,
    "exact": g0_exact,
}
GOODPUT_RULES = ("gp1", "gp2", "exact")


def matched(rows: Array) -> Array:
    """w = êᴴ/‖ê‖ for rows (..., M), or the first antenna alone where ê is zero (Theorem 2)."""
    x = abs2(rows).sum(axis=-1, keepdims=True)
    first_antenna = jnp.broadcast_to(jnp.arange(rows.shape[-1]) == 0, rows.shape)
    return jnp.where(x == 0, first_antenna, scaled(rows.conj(), ratio(1.0, safe_sqrt(x))))


def slot_rule(
    model: Model, v: Array, rule: str, nominal: Array | None = None
) -> Callable[[Array], G0]:
    """A rule's g₀ as a function of estimated rows (..., M), in the model's units.

    The model's `posterior_rules` use its `posterior`, and the others stay the paper's. With a
    calibration's `nominal` outage `exact` has the paper's law, which is what `calibrate` corrects.
    """
    model = under(model, v)
    u, law = uncertainty_of(model, v), None
    if rule == "exact" and nominal is not None:
        u = u._replace(outage=nominal)
    elif rule in model.posterior_rules:
        law = model.posterior(v)

    def g0(rows: Array) -> G0:
        x = abs2(rows).sum(axis=-1)
        return RULES[rule](x, u) if law is None else _g0_given(law, rule, rows, x, u)

    return g0


def _g0_given(law: Posterior, rule: str, rows: Array, x: Array, u: Uncertainty) -> G0:
    """A rule about the beamformed channel's conditional mean, with its conditional variance."""
    shift, variance = law.along(rows, matched(rows))
    excess = 2 * safe_sqrt(x) * shift.real + abs2(shift)
    radius = jnp.maximum(u.radius, safe_sqrt(-jnp.log(u.outage) * variance))
    u = u._replace(error=variance, radius=radius)
    power, margin = RULES[rule](jnp.maximum(x + excess, 0), u)
    return G0(power, margin - excess)


def threshold(rule: str, u: Uncertainty) -> ArrayLike:
    """The x up to which the rule's g₀ is zero."""
    if rule == "gp1":
        return u.radius**2
    if rule == "gp2":
        log = -jnp.log(u.outage)
        return u.error * jnp.where(log > 0.5, 2 * log - 1 + safe_sqrt(2 * log * (2 * log - 1)), 0)
    return 0.0


@jax.jit
def outage_given_estimate(x: Array, g0: G0, error: Array) -> Array:
    """P(|√x + e|² < g₀) = 1 − Q₁(√(2x/d), √(2g₀/d)) for e ~ CN(0, d)."""
    root, target, sigma = safe_sqrt(x), safe_sqrt(g0.power), safe_sqrt(error / 2)
    gap = -ratio(ratio(g0.margin, root + target), sigma)
    # Beyond this a, Q₁ depends on the gap alone.
    a = jnp.minimum(ratio(root, sigma), 1e8)
    b = jnp.where(a < 1e8, ratio(target, sigma), a + jnp.maximum(gap, -40))
    # At x = 0, the slope in x that √x has lost is put back.
    level = b * b / 2
    onset = jnp.where(x > 0, 0, level * jnp.exp(-level) * ratio(x, error))
    failure = marcum_p(a, b, jnp.where(x > 0, gap, b)) - onset
    return jnp.where((error > 0) & (g0.power > 0), failure, 0)


def rate(power: Array, interference: Array) -> Array:
    """log₂(1 + P₀g₀/I), in bit/s/Hz."""
    return jnp.log1p(ratio(power, interference)) / jnp.log(2.0)


def gk(model: AnyModel | Source, v: Array) -> Array:
    """Each interferer's mean power over the noise, Pₖ gₖ(v)/σ², of shape (K,).

    Args:
        model: any model. Several users add a leading axis.
        v: (N,), of any modulus.
    """
    model = as_ensemble(model)
    return _gk(model, as_v(v, model.irs_shape))


@program()
def _gk(model: Ensemble, v: Array) -> Array:
    return in_precision(model).map(lambda one, v: g_k(one.interferers, v), v).mean(axis=-2)


def g0(
    model: AnyModel | Source,
    v: Array,
    estimate: Channel | tuple[ArrayLike, ArrayLike],
    rule: str = "er",
) -> Array:
    """P₀g₀/σ²: the signal power over the noise that a rule counts on, for one slot's estimate.

    Args:
        model: any model.
        v: (N,).
        estimate: (Ĝ, ĥᴴ), of shapes (..., N, M) and (..., M), as `draw_estimate` gives it. With
            several users, the last of the leading axes is theirs.
        rule: "er", "gp1", "gp2" or "exact".
    """
    model = as_ensemble(model)
    v, channel = as_v(v, model.irs_shape), as_estimate(estimate, cascade_shape(model))
    return _g0(model, v, channel, check_choice("rule", rule, RULES))


@program("rule")
def _g0(model: Ensemble, v: Array, estimate: Channel, rule: str) -> Array:
    def one(model: Model, rows: Array) -> Array:
        return slot_rule(model, v, rule)(scaled(rows, model.amplitude_scale)).power[..., None]

    return over_rows(in_precision(model), one, effective(estimate, v))[..., 0]


def over_rows(users: Ensemble, function: Callable[..., T], rows: Array, *each: Array | None) -> T:
    """`function(model, rows, *each)` for rows (..., members, M), whose axes keep their order."""
    if users.axes.subbands:
        raise ValueError(NO_ONE_CHANNEL)
    front = tuple(range(len(users.user_shape)))
    back = tuple(axis - len(front) - 1 for axis in front)
    rows = jnp.moveaxis(rows, back, front)
    found = users.map_users(lambda user, *own: function(user.models, *own), rows, *each)
    return jax.tree.map(lambda part: jnp.moveaxis(part, front, back), found)
