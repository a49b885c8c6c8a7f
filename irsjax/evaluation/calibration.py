"""Tune the `exact` rule to a channel that is not Gaussian."""

import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.model import Draw, Model
from irsjax.channels.pilots import under
from irsjax.channels.source import Source
from irsjax.evaluation.simulation import OutageWarning, model_to_draw
from irsjax.evaluation.transmission import Calibration, check_rule
from irsjax.numerics import draws
from irsjax.numerics.checks import check_count, is_traced
from irsjax.numerics.chunks import CACHE, at_once
from irsjax.numerics.safe import in_precision, precise
from irsjax.objectives.making import as_phases, make_problem
from irsjax.objectives.means import beamformed
from irsjax.problem import Objective, Problem

MOST_CALIBRATION_SLOTS = 10**7
_LEAST_OUTAGE = 1e-12


def calibrate(
    key: Array,
    scenario: Source | AnyModel,
    v: Phases,
    samples: int = 40_000,
    channel: str | None = "physical",
    *,
    objective: Objective = "er",
) -> Calibration:
    """The nominal outage at which the `exact` rule delivers ρ on a non-Gaussian channel.

    Each slot's received power is turned into its probability under the Gaussian model. A slot
    fails when that is below the nominal outage, so the (1 − ρ) order statistic restores ρ on
    average over slots.

    Args:
        key: a JAX key. `simulate` draws other slots from the same one.
        scenario: as for `simulate`, as is `channel`, which is "physical" unless it is given.
        v: the phases, (N,).
        samples: the number of slots.
        objective: the one that the calibration will be used with. It matters only with pilots,
            whose best number follows the objective's rate rule.
    """
    model = model_to_draw(scenario, channel)
    problem = make_problem(model, objective).replace(objective="er")
    check_calibrable(problem)
    samples = check_count("samples", samples, 2, MOST_CALIBRATION_SLOTS)
    outages = model.models.csi.outage
    outage = None if is_traced(outages) else float(np.max(outages))
    if outage and (samples + 1) * outage < 1 - 1e-6:
        raise ValueError(
            f"samples must be at least {math.ceil(1 / outage):,} to calibrate "
            f"for this success_probability, got {samples:,}"
        )
    found = _calibrate(draws.key_words(key), problem, as_phases(problem, v), samples)
    if not is_traced(found) and np.min(found.nominal_outage) < 1.01 * _LEAST_OUTAGE < (outage or 0):
        warnings.warn(
            "the channel is too far from Gaussian to calibrate: even a nominal outage of "
            f"{_LEAST_OUTAGE:g} misses success_probability",
            OutageWarning,
            stacklevel=2,
        )
    return found


def check_calibrable(problem: Problem) -> None:
    """Refuse a problem that no calibration applies to."""
    check_rule(problem, "exact", calibrated=True)
    if problem.ensemble.sampled:
        raise ValueError("calibration is for one mounting and place, and cannot cover conditions")


@functools.partial(jax.jit, static_argnames="samples")
@precise
def _calibrate(key: Array, problem: Problem, v: Array, samples: int) -> Calibration:
    key, size = draws.subkey(key, np.uint32(2**32 - 1)), problem.effort.chunk_slots
    return in_precision(problem.ensemble).map_users(
        lambda user: _order_statistic(key, user, v, samples, size), batch_size=at_once(CACHE)
    )


def _order_statistic(key: Array, user: Ensemble, v: Array, samples: int, size: int) -> Calibration:
    """A band has one, from the slots of all its parts."""

    def of_part(model: Model, v: Array) -> tuple[Array, Array]:
        model = under(model, v)
        error, rows = terms.uncertainty_of(model, v).error, model.sampler(v)

        def levels(chunk: Array) -> Array:
            x, excess = beamformed(*rows(Draw.chunk(key, model, size, chunk)))
            return terms.outage_given_estimate(x, terms.G0(x + excess, -excess), error)

        return lax.map(levels, jnp.arange(-(-samples // size))), error

    (found, errors), outage = user.map(of_part, v), user.first().csi.outage
    ordered = jnp.sort(found.ravel())
    rank = jnp.floor(outage * (len(ordered) + 1)).astype(jnp.int32)
    nominal = jnp.clip(ordered[jnp.clip(rank - 1, 0, len(ordered) - 1)], _LEAST_OUTAGE, 1 - 1e-6)
    return Calibration(jnp.where(errors.max() > 0, nominal, outage))
