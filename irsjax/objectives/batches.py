"""Unbiased mini-batch estimates of each user's objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax import terms
from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.gaussian import draw_scalars, mirrored, scalar_power
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.model import FIXED_KEY, SOLVED_AS_GAUSSIAN, Draw, Model
from irsjax.numerics.chunks import CACHE
from irsjax.numerics.safe import abs2, ratio, safe_sqrt
from irsjax.objectives import means
from irsjax.objectives.means import has_closed_form
from irsjax.problem import Estimator, Objective, Sampling
from irsjax.terms import Statistics

# The share of `er`'s rate that guides a clamped objective: below rounding wherever that is not 0.
_TRACE = 1e-15
# Past this shift of z, a slot's weight exp(−shift²) leaves float32's range.
_MOST_SHIFT = 8.0


def estimator(key: Array, objective: Objective, users: Ensemble, sampling: Sampling) -> Estimator:
    """The estimator for users who are served in turn."""
    iterations, batch_size, sampler, guided = sampling
    antennas, size, keys = users.num_antennas, batch_size or 0, sampling.keys(key)

    def slots(key: Array | None) -> Draw:
        return Draw(jnp.asarray(FIXED_KEY)) if key is None else Draw(key, size)

    def of(estimate: Callable[[Model, Array, Any], Array], entries: Any = keys) -> Estimator:
        def value(v: Phases, entry: Any) -> Array:
            parts = users.map(lambda one, v: estimate(one, v, entry), v, smooth=guided)
            return means.over_band(objective, parts)

        return Estimator(entries, value)

    if callable(objective):
        return of(
            lambda one, v, k: means.user_value(
                objective, one.resampled(k, size) if size else one, v
            )
        )
    name = objective
    trace = _TRACE if guided and means.RULE_OF[name] != "er" else 0.0

    def traced(value: Array, power: Array, stats: Statistics) -> Array:
        return value + trace * terms.rate(power, stats.interference) if trace else value

    def from_slots(one: Model, v: Array, key: Array | None) -> Array:
        value = means.drawn_mean(name, one, slots(key), v)
        if not trace:
            return value
        return value + trace * jnp.log1p(means.drawn_mean("er", one, slots(key), v))

    if users.channel not in SOLVED_AS_GAUSSIAN and (
        size or not has_closed_form(name, users.channel)
    ):
        return of(from_slots)

    def of_statistics(entries: Any, estimate: Callable[..., Array]) -> Estimator:
        def value(one: Model, v: Array, entry: Any) -> Array:
            stats = terms.statistics(one, v)
            power = stats.los + antennas * stats.scatter
            return traced(estimate(one, stats, v, entry), power, stats)

        return of(value, entries)

    def from_scalars(_: Model, stats: Statistics, v: Array, entry: Any) -> Array:
        z, gamma = entry if ahead else draw_scalars(entry, 1, size, antennas)
        z, gamma = mirrored(z, gamma, size)
        z, weights = _aimed(name, stats, antennas, z) if trace else (z, 1.0)
        return _mean_value(name, stats, scalar_power(stats.los, stats.scatter, z, gamma), weights)

    def from_matrices(one: Model, stats: Statistics, v: Array, key: Array) -> Array:
        rows = one.on("gaussian").sampler(v)(slots(key))[0]
        return _mean_value(name, stats, abs2(rows).sum(axis=-1))

    if not size:
        return of_statistics(
            None, lambda _, stats, *__: means.expected_value(name, stats, antennas)
        )
    if sampler == "matrix":
        check_matrix_size(users.num_elements, antennas, size)
        return of_statistics(keys, from_matrices)
    # Scalar draws vectorise best before the loop.
    ahead = iterations * size <= CACHE
    entries = draw_scalars(key, iterations, size, antennas) if ahead else keys
    return of_statistics(entries, from_scalars)


def _mean_value(name: str, stats: Statistics, x: Array, weights: ArrayLike = 1.0) -> Array:
    """The objective's mean over slots of these estimated powers."""
    if name == "ergodic_rate":
        known = stats._replace(scatter=jnp.zeros_like(stats.scatter))
        each = jax.vmap(lambda power: means.expected_value(name, known._replace(los=power), 1))
        return each(x.ravel()).mean()
    return (weights * means.slot_value(name, x, stats.interference, stats.uncertainty)).mean()


def _aimed(name: str, stats: Statistics, antennas: int, z: Array) -> tuple[Array, Array]:
    """z, shifted until about half of the slots pass the threshold, and weights that undo the bias.

    The shift follows v, so the weights carry the steep rise of the chance of passing.
    """
    needed = terms.threshold(means.RULE_OF[name], stats.uncertainty)
    needed = safe_sqrt(needed - (antennas - 0.5) * stats.scatter) - safe_sqrt(stats.los)
    shift = jnp.clip(ratio(needed, safe_sqrt(stats.scatter)), 0, _MOST_SHIFT)
    return z + shift, jnp.exp(-shift * (2 * z + shift))
