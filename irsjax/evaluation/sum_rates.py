"""The rates of users who are served at once, as means over slots."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.users import AnyModel, Users, as_weights
from irsjax.evaluation.reports import MeasuredRates, Rates, Report, merge_moments, standard_error
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_count, is_traced
from irsjax.numerics.safe import in_precision, real_dtype
from irsjax.objectives import together
from irsjax.surface.phases import as_v


def measure_together(
    key: Array, users: AnyModel, v: Array, samples: int | None = None
) -> MeasuredRates:
    """The rates that the true channels give beamformers made from each slot's estimates.

    Args:
        key: a JAX key.
        users: a model with its users' weights.
        v: the phases.
        samples: the number of slots, or None for as many as `objective_value` takes. Memory does
            not grow with it. Channel samples are each used as often as it takes to make that
            many slots, with fresh estimation noise each time.
    """
    model = together.serving(users, serve="together")
    together.check_together(model)
    size = together.chunk_slots(model)
    samples = size if samples is None else check_count("samples", samples, 2, limits.MAX_SAMPLES)
    errors = (model.csi.cascaded, model.csi.direct)
    repeats = model.num_samples and not is_traced(errors) and not np.any(errors)
    chunks = 1 if repeats else -(-samples // size)
    key, v = draws.key_words(key), as_v(v, model.irs_shape)
    return _measure(key, model, v, np.int32(samples), chunks, users.user_shape)


@functools.partial(jax.jit, static_argnames=("chunks", "user_shape"))
def _measure(
    key: Array, users: Users, v: Array, samples: Array, chunks: int, user_shape: tuple[int, ...]
) -> MeasuredRates:
    users, size = in_precision(users), together.chunk_slots(users)

    def table(chunk: Array) -> Array:
        rates = together.true_rates(together.chunk_draw(key, users, chunk), users, v)
        return jnp.vstack([together.sum_rate(rates, users.weights), rates.T])

    def add(chunk: Array, moments: tuple) -> tuple:
        return merge_moments(moments, table(chunk), chunk * size + jnp.arange(size) < samples)

    def figures(column: Array) -> Rates:
        return Rates(column[0], column[1:].reshape(user_shape), column[0], {})

    empty = jnp.zeros((users.num_users + 1, size), real_dtype())
    start = (empty[0, 0], empty[:, 0], empty[:, 0])
    if users.num_samples:
        # Slots that share a channel are not independent, so each sample's are averaged first.
        total = lax.fori_loop(0, chunks, lambda i, total: total + table(i), empty)
        count, mean, variance = merge_moments(start, total / chunks, jnp.ones(size, bool))
    else:
        count, mean, variance = lax.fori_loop(0, chunks, add, start)
    return MeasuredRates(
        **vars(figures(mean)),
        standard_error=figures(standard_error(variance, count)),
        samples=jnp.asarray(users.num_samples or samples),
    )


def as_sum_rate(report: Report, weights: Any) -> MeasuredRates:
    """One user's report as that of users served together. Quadrature has no samples or error."""
    weight = as_weights(weights, 1)[0]

    def figures(rate: Any) -> Rates:
        return Rates(weight * rate, rate, weight * rate, {})

    error = getattr(report, "standard_error", None)
    return MeasuredRates(
        **vars(figures(report.ergodic_rate)),
        standard_error=figures(error.ergodic_rate if error else 0 * report.ergodic_rate),
        samples=getattr(report, "samples", jnp.asarray(0)),
    )
