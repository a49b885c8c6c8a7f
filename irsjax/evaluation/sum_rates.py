"""The rates of users who are served at once, as means over slots."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.protocol import Draw
from irsjax.channels.users import AnyModel, Users, as_weights
from irsjax.evaluation.moments import count_passes, mean_and_error
from irsjax.evaluation.reports import MeasuredRates, Rates, Report
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import in_precision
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
    key, v = draws.key_words(key), as_v(v, model.irs_shape)
    return _measure(key, model, v, samples, count_passes(model, samples), users.user_shape)


@functools.partial(jax.jit, static_argnames=("samples", "passes", "user_shape"))
def _measure(
    key: Array,
    users: Users,
    v: Array,
    samples: int,
    passes: int | None,
    user_shape: tuple[int, ...],
) -> MeasuredRates:
    users, size = in_precision(users), together.chunk_slots(users)

    def table(chunk: Array) -> Array:
        rates = together.true_rates(Draw.chunk(key, users, size, chunk), users, v)
        return jnp.vstack([together.sum_rate(rates, users.weights), rates.T])

    def figures(column: Array) -> Rates:
        return Rates(column[0], column[1:].reshape(user_shape), column[0], {})

    mean, error = mean_and_error(table, (users.num_users + 1, size), samples, passes)
    return MeasuredRates(
        **vars(figures(mean)),
        standard_error=figures(error),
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
