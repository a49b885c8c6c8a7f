"""Unbiased mini-batch estimates of the objectives, for ideal elements."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irsjax import terms
from irsjax.channels.gaussian import draw_scalars, mirrored, scalar_power
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.protocol import Draw, Model
from irsjax.channels.users import AnyModel, check_model
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import abs2, in_precision
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.surface.phases import as_v

# Scalar draws up to this count are made before the loop, where they vectorise best.
_MOST_DRAWN_AHEAD = 2**18


class Estimator(NamedTuple):
    """Each user's objective, estimated from one iteration's draws."""

    draws: Any  # one entry for each iteration, along the leading axis
    value: Callable[[Array, Any], Array]  # of v and one iteration's entry


def estimator(
    key: Array,
    objective: Objective,
    model: AnyModel,
    iterations: int,
    batch_size: int | None,
    sampler: str = "scalar",
) -> Estimator:
    """Mini-batches of `batch_size` slots; None means the exact objective at every iteration."""
    antennas, size = model.num_antennas, batch_size or 0

    def keys() -> Array:
        return draws.subkey(key, jnp.arange(iterations))

    def of(entries: Any, estimate: Callable[[Model, Array, Any], Array]) -> Estimator:
        return Estimator(entries, lambda v, entry: model.map(lambda one: estimate(one, v, entry)))

    if not size:
        return of(None, lambda one, v, _: means.user_value(objective, one, v, ideal=True))
    if callable(objective):
        return of(keys(), lambda one, v, k: means.user_value(objective, one.resampled(k, size), v))
    name = objective
    if not model.gaussian:
        return of(keys(), lambda one, v, k: means.drawn_mean(name, one, Draw(k, size), v, True))

    def mean_value(stats: terms.Statistics, x: Array) -> Array:
        if name == "ergodic_rate":
            known = stats._replace(scatter=jnp.zeros_like(stats.scatter))
            each = jax.vmap(lambda power: means.expected_value(name, known._replace(los=power), 1))
            return each(x.ravel()).mean()
        return means.slot_mean(name, x, stats.interference, stats.uncertainty)

    alone: Any = model
    shared = None if model.user_shape else terms.statistics_of_phases(alone)

    def from_scalars(one: Model, v: Array, scalars: tuple[Array, Array]) -> Array:
        stats = shared(v) if shared else terms.statistics(one, v, ideal=True)
        return mean_value(stats, scalar_power(stats.los, stats.scatter, *mirrored(*scalars, size)))

    def from_matrices(one: Model, v: Array, key: Array) -> Array:
        x = abs2(one.slots(Draw(key, size), v, ideal=True)[0]).sum(axis=-1)
        return mean_value(terms.statistics(one, v, ideal=True), x)

    if sampler == "matrix":
        check_matrix_size(model.num_elements, antennas, size)
        return of(keys(), from_matrices)
    if iterations * size <= _MOST_DRAWN_AHEAD:
        return of(draw_scalars(key, iterations, size, antennas), from_scalars)
    return of(keys(), lambda one, v, k: from_scalars(one, v, draw_scalars(k, 1, size, antennas)))


def sampled_objective(
    key: Array, model: AnyModel, v: Array, objective: Objective = "er", batch_size: int = 10
) -> Array:
    """The objective's mean over one mini-batch of slots, as `SSCA.step` takes it.

    As in the paper, ‖v‖² is held at N. For unit-modulus v the estimate and its gradient along the
    unit circle are unbiased. Several users have one value each.
    """
    check_model(model)
    size = check_count("batch_size", batch_size, 1, limits.MAX_BATCH_SIZE)
    draws.check_key(key)
    return _sampled(key, model, as_v(v, model.irs_shape), means.check_objective(objective), size)


@functools.partial(jax.jit, static_argnames=("objective", "size"))
def _sampled(key: Array, model: AnyModel, v: Array, objective: Objective, size: int) -> Array:
    batches = estimator(draws.key_words(key), objective, in_precision(model), 1, size)
    return batches.value(v, jax.tree.map(lambda entries: entries[0], batches.draws))
