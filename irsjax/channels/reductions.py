"""One objective from those of an ensemble's members. `shares` are weights that sum to 1."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.numerics.safe import real_dtype, tiny


@dataclasses.dataclass(frozen=True)
class Reduction:
    """That of one value, which is the value itself."""

    name: ClassVar[str | None] = None
    # The order of the power mean that it is, or is nearest to. 0 is the geometric mean.
    order: ClassVar[float] = 0.0
    # Whether a member's negative value can make it negative, so that it has no logarithm.
    signed: ClassVar[bool] = True
    # The runs and the iterations in each after which more gained under 0.05 dB on the test sites.
    starts: ClassVar[int] = 1
    iterations: ClassVar[int] = 60
    # The shares of a run after which `level` passes to its next stage.
    stages: ClassVar[tuple[float, ...]] = ()

    def __call__(self, values: Array, shares: Array) -> Array:
        return values

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        """A smooth stand-in for its logarithm, for a solver to climb."""
        return signed_log(self(values, shares))

    def smooth(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        """The same in the objective's own units."""
        if self.signed:
            return self(values, shares)
        level, zero = self.level(values, shares, stage), math.log(tiny())
        return jnp.where(level < zero, -1, 1) * jnp.exp(zero + jnp.abs(level - zero))


class Mean(Reduction):
    """Σ wᵤ fᵤ."""

    name, order, starts, iterations = "mean", 1.0, 8, 100

    def __call__(self, values: Array, shares: Array) -> Array:
        return (shares * jnp.where(shares > 0, values, 0)).sum()


class Fair(Reduction):
    """Π fᵤ^wᵤ: proportional fairness (Kelly, 1997)."""

    name, signed, starts, iterations = "fair", False, 8, 100

    def __call__(self, values: Array, shares: Array) -> Array:
        least = Worst()(values, shares)
        logs = jnp.log(jnp.where((shares > 0) & (values > 0), values, 1))
        return jnp.where(least <= 0, 0, jnp.exp((shares * logs).sum()) + 0 * least)

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        return (shares * signed_log(jnp.where(shares > 0, values, 1))).sum()


class Worst(Reduction):
    """min fᵤ. A solver climbs (Σ wᵤ fᵤ^−p)^(−1/p), whose sharpness p grows by stages."""

    name, order, signed, starts, iterations = "worst", -math.inf, False, 12, 300
    stages = (0.33, 0.57, 0.8)
    # The last is within ln(U)/400 of the minimum: 0.05 dB for 100 users.
    _SHARPNESS = np.array([4.0, 20, 100, 400])

    def __call__(self, values: Array, shares: Array) -> Array:
        counted = shares > 0
        return jnp.where(counted.any(), jnp.where(counted, values, jnp.inf).min(), 0)

    def level(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        counted, sharpness = shares > 0, jnp.asarray(self._SHARPNESS, real_dtype())[stage]
        logs = signed_log(jnp.where(counted, values, 1))
        least = lax.stop_gradient(jnp.where(counted, logs, logs.max()).min())
        total = (shares * jnp.exp(sharpness * jnp.where(counted, least - logs, 0))).sum()
        return least - jnp.log(total + tiny()) / sharpness


REDUCTIONS: Mapping[str, Reduction] = {"fair": Fair(), "mean": Mean(), "worst": Worst()}


def signed_log(x: Array) -> Array:
    """ln x, mirrored at zero so that it goes on falling for a user's objective that is negative."""
    log = jnp.log(jnp.abs(x) + tiny())
    return jnp.where(x < 0, 2 * math.log(tiny()) - log, log)
