"""Unbiased mini-batch estimates of the objectives, for ideal elements."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax import terms
from irsjax.channels.gaussian import draw_scalars, mirrored, scalar_power
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.protocol import FIXED_KEY, Draw, Model
from irsjax.channels.users import AnyModel, check_model
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import abs2, in_precision, ratio, safe_sqrt
from irsjax.objectives import means, together
from irsjax.objectives.means import Objective
from irsjax.surface.phases import as_v
from irsjax.terms import Statistics

# Scalar draws up to this count are made before the loop, where they vectorise best.
_MOST_DRAWN_AHEAD = 2**18
_TRACE = 1e-15
_MOST_SHIFT = 8.0


class Estimator(NamedTuple):
    """Each user's objective, estimated from one iteration's draws."""

    draws: Any  # one entry for each iteration, along the leading axis
    value: Callable[[Array, Any], Array]  # of v and one iteration's entry


def has_closed_form(objective: Objective, model: AnyModel) -> bool:
    """Whether ideal elements' objective follows from the statistics, with no slots."""
    return model.serve == "in_turn" and (model.gaussian or (objective == "er" and model.exact_mean))


def estimator(
    key: Array,
    objective: Objective,
    model: AnyModel,
    iterations: int,
    batch_size: int | None,
    sampler: str = "scalar",
    *,
    guided: bool = False,
) -> Estimator:
    """Mini-batches of `batch_size` slots; None means the exact objective at every iteration.

    A clamped objective is flat where no slot passes its threshold. `guided` adds a trace of `er`,
    which shows a solver the way out, and aims the scalar draws at the slots that count.
    """
    antennas, size = model.num_antennas, batch_size or 0
    keys = draws.subkey(key, jnp.arange(iterations)) if size else None

    def slots(key: Array | None) -> Draw:
        return Draw(jnp.asarray(FIXED_KEY)) if key is None else Draw(key, size)

    def of(estimate: Callable[[Model, Array, Any], Array]) -> Estimator:
        return Estimator(keys, lambda v, key: model.map(lambda one: estimate(one, v, key)))

    if model.serve == "together":
        users: Any = model
        whole = None if size else together.fixed_draw(users)
        return Estimator(keys, lambda v, k: together.batch_value(whole or slots(k), users, v, True))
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
        value = means.drawn_mean(name, one, slots(key), v, ideal=True)
        if not trace:
            return value
        return value + trace * jnp.log1p(means.drawn_mean("er", one, slots(key), v, ideal=True))

    if not model.gaussian and (size or not has_closed_form(name, model)):
        return of(from_slots)

    def of_statistics(entries: Any, estimate: Callable[..., Array]) -> Estimator:
        def value(v: Array, entry: Any) -> Array:
            def of_user(one: Model) -> Array:
                stats = terms.statistics(one, v, ideal=True)
                power = stats.los + antennas * stats.scatter
                return traced(estimate(one, stats, v, entry), power, stats)

            return model.map(of_user)

        return Estimator(entries, value)

    def from_scalars(_: Model, stats: Statistics, v: Array, entry: Any) -> Array:
        z, gamma = entry if ahead else draw_scalars(entry, 1, size, antennas)
        z, gamma = mirrored(z, gamma, size)
        z, weights = _aimed(name, stats, antennas, z) if trace else (z, 1.0)
        return _mean_value(name, stats, scalar_power(stats.los, stats.scatter, z, gamma), weights)

    def from_matrices(one: Model, stats: Statistics, v: Array, key: Array) -> Array:
        return _mean_value(name, stats, abs2(one.slots(slots(key), v, ideal=True)[0]).sum(axis=-1))

    if not size:
        return of_statistics(
            None, lambda _, stats, *__: means.expected_value(name, stats, antennas)
        )
    if sampler == "matrix":
        check_matrix_size(model.num_elements, antennas, size)
        return of_statistics(keys, from_matrices)
    ahead = iterations * size <= _MOST_DRAWN_AHEAD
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


def sampled_objective(
    key: Array, model: AnyModel, v: Array, objective: Objective = "er", batch_size: int | None = 10
) -> Array:
    """The objective's mean over one mini-batch of slots, as `SSCA.step` takes it.

    As in the paper, ‖v‖² is held at N. For unit-modulus v the estimate and its gradient along the
    unit circle are unbiased. Several users have one value each.
    """
    check_model(model)
    size = check_count(
        "batch_size", 10 if batch_size is None else batch_size, 1, limits.MAX_BATCH_SIZE
    )
    draws.check_key(key)
    return _sampled(key, model, as_v(v, model.irs_shape), means.check_objective(objective), size)


@functools.partial(jax.jit, static_argnames=("objective", "size"))
def _sampled(key: Array, model: AnyModel, v: Array, objective: Objective, size: int) -> Array:
    batches = estimator(draws.key_words(key), objective, in_precision(model), 1, size)
    return batches.value(v, jax.tree.map(lambda entries: entries[0], batches.draws))
