"""One objective from those of an ensemble's members. `shares` are weights that sum to 1.

A call reduces the last axis, in NumPy where its arguments are NumPy's.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.numerics.safe import real_dtype, tiny
from irsjax.surface.arrays import namespace

TAIL_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Reduction:
    """That of one value, which is the value itself."""

    name: ClassVar[str | None] = None
    # The order of the power mean that it is, or is nearest to. 0 is the geometric mean.
    order: ClassVar[float] = 0.0
    # Whether a member's negative value can make it negative, so that it has no logarithm.
    signed: ClassVar[bool] = True
    # The shares of a run after which `level` passes to its next stage.
    stages: ClassVar[tuple[float, ...]] = ()

    def __call__(self, values: Array, shares: Array) -> Array:
        return values

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        """A smooth surrogate for its logarithm, for a solver to maximise."""
        return signed_log(self(values, shares))

    def smooth(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        """The same in the objective's own units."""
        if self.signed:
            return self(values, shares)
        level, zero = self.level(values, shares, stage), math.log(tiny())
        return jnp.where(level < zero, -1, 1) * jnp.exp(zero + jnp.abs(level - zero))


class Mean(Reduction):
    """Σ wᵤ fᵤ."""

    name, order = "mean", 1.0

    def __call__(self, values: Array, shares: Array) -> Array:
        return (shares * namespace(values, shares).where(shares > 0, values, 0)).sum(axis=-1)


class Fair(Reduction):
    """Π fᵤ^wᵤ: proportional fairness (Kelly, 1997)."""

    name, signed = "fair", False

    def __call__(self, values: Array, shares: Array) -> Array:
        xp, least = namespace(values, shares), Worst()(values, shares)
        logs = xp.log(xp.where((shares > 0) & (values > 0), values, 1))
        return xp.where(least <= 0, 0, xp.exp((shares * logs).sum(axis=-1)) + 0 * least)

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        return (shares * signed_log(jnp.where(shares > 0, values, 1))).sum()


class Worst(Reduction):
    """min fᵤ. A solver maximises (Σ wᵤ fᵤ^−p)^(−1/p), whose sharpness p grows by stages."""

    name, order, signed = "worst", -math.inf, False
    stages = (0.33, 0.57, 0.8)
    # The last is within ln(U)/400 of the minimum: 0.05 dB for 100 users.
    _SHARPNESS = np.array([4.0, 20, 100, 400])

    def __call__(self, values: Array, shares: Array) -> Array:
        xp, counted = namespace(values, shares), shares > 0
        least = xp.where(counted, values, np.inf).min(axis=-1)
        # With no member counted, the shares sum to 0, or to NaN if the weights were out of range.
        return xp.where(counted.any(axis=-1), least, 0 * shares.sum(axis=-1))

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        counted, sharpness = shares > 0, jnp.asarray(self._SHARPNESS, real_dtype())[stage]
        logs = signed_log(jnp.where(counted, values, 1))
        least = lax.stop_gradient(jnp.where(counted, logs, logs.max()).min())
        total = (shares * jnp.exp(sharpness * jnp.where(counted, least - logs, 0))).sum()
        return least - jnp.log(total + tiny()) / sharpness


@dataclasses.dataclass(frozen=True)
class Tail(Fair):
    """The geometric mean of the lowest `share` α: the conditional value at risk of ln f.

    That is max over t of t − E[(t − ln f)₊]/α (Rockafellar and Uryasev, 2000). A solver maximises
    `Fair` first, and then this with a softplus for the kink, whose sharpness grows by stages.
    """

    share: float = TAIL_SHARE

    name, order = "tail", -math.inf
    stages = (0.3, 0.6, 0.9)
    _SHARPNESS = np.array([4.0, 4, 8, 24])

    def __call__(self, values: Array, shares: Array) -> Array:
        xp, (values, shares) = namespace(values, shares), ascending(values, shares)
        kept = xp.clip(self.share - (xp.cumsum(shares, axis=-1) - shares), 0, shares)
        return Fair()(values, normalised(kept))

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        sharpness = jnp.asarray(self._SHARPNESS, real_dtype())[stage]
        logs = signed_log(jnp.where(shares > 0, values, 1))
        fixed, weights = lax.stop_gradient((logs, shares))

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            low = (weights * jax.nn.sigmoid(sharpness * (middle - fixed))).sum() < self.share
            return jnp.where(low == np.array([True, False]), middle, ends)

        # At the best t the derivative in t is zero, so t needs no gradient.
        t = lax.fori_loop(0, 24, halve, jnp.stack([fixed.min() - 5, fixed.max() + 5])).mean()
        shortfall = (shares * jax.nn.softplus(sharpness * (t - logs))).sum() / sharpness
        fair = super().level(values, shares, stage)
        return jnp.where(jnp.equal(stage, 0), fair, t - shortfall / self.share)


REDUCTIONS: Mapping[str, Reduction] = {str(kind.name): kind() for kind in (Fair, Mean, Worst, Tail)}


def reduction_of(combine: str, tail_share: float) -> Reduction:
    return Tail(tail_share) if combine == "tail" else REDUCTIONS[combine]


def ascending(values: Array, weights: Array) -> tuple[Array, Array]:
    """Both, in the order of the values along the last axis."""
    xp = namespace(values, weights)
    order = xp.argsort(values, axis=-1)
    return xp.take_along_axis(values, order, -1), xp.take_along_axis(weights, order, -1)


def normalised(weights: Array) -> Array:
    """Weights that sum to 1 along the last axis, unless they are all 0."""
    total = weights.sum(axis=-1, keepdims=True)
    return weights / namespace(weights).where(total > 0, total, 1)


def signed_log(x: Array) -> Array:
    """ln x, mirrored at zero so that it goes on falling for a user's objective that is negative."""
    log = jnp.log(jnp.abs(x) + tiny())
    return jnp.where(x < 0, 2 * math.log(tiny()) - log, log)
