"""Where the solvers start."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.alignment import aligned, is_beam, phases_of, pull
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import Model
from irsjax.numerics.safe import (
    abs2,
    ratio,
    real_dtype,
    safe_sqrt,
    scaled,
    unit,
)
from irsjax.objectives.means import has_rule
from irsjax.problem import Objective
from irsjax.solvers.gauss_newton import leakage_rows, solve_gram

# A start need only be rough, so it takes few rounds.
_MOST_ROUNDS = 64
# No element's weight in `nulling` falls below this share of the mean, or it could not come back.
_LEAST_WEIGHT = 1e-4
# Amplitudes of the leakage for which starts are tried. A clamped objective needs more signal.
_NULL_DEPTHS = np.array([1, 0.1, 0.01, 0.001])


def candidates(users: Ensemble, objective: Objective, with_nulls: bool) -> Array:
    """Rows of the aligned phases, and of those that also null one model's interferers."""
    model = users.sole
    first = aligned(users, 40 if model else 10)[None]
    if not (with_nulls and model and model.interferers.los.size):
        return first

    def null(depth: ArrayLike) -> Array:
        return nulling(model, first[0], scaled(leakage_rows(model.interferers), depth))

    if not (callable(objective) or has_rule(objective)):
        return jnp.concatenate([first, null(1.0)[None]])
    return jnp.concatenate([first, jax.vmap(null)(_NULL_DEPTHS.astype(real_dtype()))])


def nulling(model: Model, v: Array, leakage: Array) -> Array:
    """From the aligned phases v, ones that also keep `leakage_rows` small.

    With x = [v; 1], the mean SINR is stationary where x ∝ (diag w + BBᴴ)⁻¹ ∂S/∂x* for weights w
    that sum to 1. Each round solves that, and then moves weight to the entries that came out
    largest. Off the unit circle a null is exact at once, where steps along it would have to creep.
    """
    # Where no direct link has a mean, the last entry of x changes nothing.
    beam = is_beam(model.signal) and model.interferers.offset is None
    x, leakage = (v, leakage[:, :-1]) if beam else (jnp.append(v, 1), leakage)
    v = scaled(v, abs2(model.signal.los[0]) > 0) if beam else v  # Padding draws no weight.

    def improve(_: int, last: Array) -> Array:
        sizes = safe_sqrt(abs2(last))
        inverse = ratio(float(len(x)), sizes.sum())
        drawn = v if beam else pull(Ensemble(model), unit(scaled(last, inverse), x))
        root = lax.rsqrt(sizes * inverse + _LEAST_WEIGHT)
        rows = scaled(leakage.conj(), root[None])
        push = solve_gram(rows, 1 / len(x), (rows * scaled(drawn, root)[None]).sum(axis=-1))
        return drawn - (push[:, None] * leakage).sum(axis=0)

    # The larger the surface, the smaller the share of its signal that a deep null may keep.
    x = unit(lax.fori_loop(0, min(math.isqrt(len(v)), _MOST_ROUNDS), improve, x), x)
    return x if beam else phases_of(x)
