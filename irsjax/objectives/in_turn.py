"""Users who take turns, as in the paper: each has its own slots, beamformer and rate."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import Ensemble, reached, shares
from irsjax.channels.model import COMMON_SLOTS, SOLVED_AS_GAUSSIAN, Model
from irsjax.channels.reductions import Reduction, normalised
from irsjax.channels.site.conditions import Conditions
from irsjax.controls.control import IDEAL
from irsjax.numerics import draws
from irsjax.numerics.checks import is_traced
from irsjax.numerics.chunks import CACHE, MEMORY
from irsjax.numerics.programs import each_round, program
from irsjax.numerics.safe import abs2, in_precision, real_dtype, scaled
from irsjax.numerics.types import Key, PerMember, Scalar, V
from irsjax.objectives import batches, figures, means
from irsjax.problem import Estimator, Measuring, Problem, Sampling, Traits
from irsjax.report import Report, Trial

# Quadrature holds about this many numbers for one objective, and for a whole report.
_OBJECTIVE_ENTRIES, _REPORT_ENTRIES = 2**7, 2**14
_SLOT_ENTRIES = 2**8  # in the rate rules of one slot
# The conditions behind a value, which give a mean to about 0.05 dB; the fewest and the most rounds
# of them; and the stream of their keys.
_VALUED_MEMBERS, _ROUNDS, _VALUED = 2048, (4, 16), 2**30
_UNKNOWN = "nothing is known of how a user's own objective depends on the phases"


class InTurn(Problem):
    """The objective is the reduction of each member's own."""

    @property
    def traits(self) -> Traits:
        users, objective = self.ensemble, self.objective
        closed, combine = means.has_closed_form(objective, users.channel), users.reduction.name
        return Traits(
            search=combine or ("band" if users.axes.subbands else "one model"),
            unprovable=_UNKNOWN if callable(objective) else None,
            quadratures=int(objective != "er") if closed else None,
            per_member=True,
            exact=users.models.has_quadrature,
            powers=figures.POWERS,
            serve="in_turn" if users.user_shape else None,
            combine=combine,
        )

    def values(self, v: Phases, most_slots: int | None = None) -> PerMember:
        users, entries = self.ensemble, _OBJECTIVE_ENTRIES
        if users.channel not in SOLVED_AS_GAUSSIAN:
            entries = users.models.num_slots * users.num_antennas
        value = functools.partial(means.user_value, self.objective)
        parts = users.map(value, v, entries=max(entries, users.num_elements))
        return means.over_band(self.objective, parts)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.ensemble.user_shape

    def estimator(self, key: Key, sampling: Sampling) -> Estimator:
        return batches.estimator(key, self.objective, self.ensemble, sampling)

    def reducer(self) -> tuple[Reduction, Array]:
        return self.ensemble.reduction, shares(self.ensemble)

    def value(self, v: Phases) -> Scalar:
        """Over conditions it is of samples that are always the same."""
        users = self.ensemble
        if not isinstance(users, Conditions):
            return super().value(v)
        count, plain = self.effort.round_members, self.replace(control=IDEAL)

        def of_sample(index: Array) -> tuple[PerMember, PerMember]:
            members = users.sample(draws.numbered(users.key, _VALUED, index), count)
            return _weighted_values(plain.replace(ensemble=members), v)

        rounds = int(np.clip(_VALUED_MEMBERS // math.prod(users.round_shape(count)), *_ROUNDS))
        values, weights = each_round(of_sample, rounds, is_traced((users, v)))
        return users.reduction(values.ravel(), normalised(weights.ravel()))

    def outcomes(self, key: Key, v: Phases, how: Measuring) -> Report:
        users = self.ensemble
        if how.slots is not None:
            return self._measured(key, v, how)

        def exact(model: Model, v: V, nominal: Array | None) -> Report:
            return self._with_own(figures.by_quadrature(model, v, nominal, how), model, v)

        return self._of_band(users.map(exact, v, how.nominal, entries=_REPORT_ENTRIES))

    def _measured(self, key: Key, v: Phases, how: Measuring) -> Trial:
        users, count = self.ensemble, math.prod(self.ensemble.user_shape)
        own_variates = users.channel not in COMMON_SLOTS
        # Drawn conditions are independent of each other, and so must their slots be.
        apart = own_variates or users.sampled

        def part(model: Model, v: V, nominal: Array | None, number: Array) -> Report:
            own = draws.subkey(key, number) if apart else key
            return self._with_own(figures.by_slots(own, model, v, nominal, how), model, v)

        numbers = np.arange(count, dtype=np.uint32).reshape(users.user_shape)
        # Where the users share their variates, each one's chunk of slots fills the cache.
        entries = _SLOT_ENTRIES * how.chunk + 4 * users.num_elements * users.num_antennas
        entries = entries if own_variates and how.quick else MEMORY if own_variates else CACHE
        report = self._of_band(users.map(part, v, how.nominal, numbers, entries=entries))
        pooled = (
            count * jnp.asarray(how.slots, real_dtype()) if users.user_shape and apart else None
        )
        return Trial(**vars(report)).replace(pooled_samples=pooled)

    def _with_own(self, report: Report, model: Model, v: V) -> Report:
        """The report with the value of a function of (model, v), if that is the objective."""
        if not callable(self.objective):
            return report
        value, error = means.user_value(self.objective, model, v), report.standard_error
        error = error and error.replace(objective_value=jnp.zeros_like(value))
        return report.replace(objective_value=value, standard_error=error)

    def _of_band(self, parts: Report) -> Report:
        """Reports along a last axis of sub-bands, as one for each member."""
        if self.ensemble.axes.subbands is None:
            return jax.tree.map(lambda x: x[..., 0], parts)
        return figures.of_band(parts, callable(self.objective))


@program()
def _weighted_values(problem: InTurn, v: Phases) -> tuple[PerMember, PerMember]:
    problem, v = in_precision((problem, v))
    users = problem.ensemble
    return problem.values(v), users.probabilities() * reached(users)


def send(
    users: Ensemble, v: V, rows: Array, rule: str, nominal: Array | None
) -> tuple[Array, Array]:
    """w = êᴴ/‖ê‖ and log₂(1 + P₀g₀/I), for estimated rows (..., members, M) (Theorems 2 to 4)."""

    def one(model: Model, rows: Array, nominal: Array | None) -> tuple[Array, Array]:
        rows = scaled(rows, model.amplitude_scale)
        power = terms.slot_rule(model, v, rule, nominal)(rows).power
        rate = terms.rate(power, terms.interference(model.interferers, v))
        sound = abs2(rows).sum(axis=-1) < jnp.inf
        return terms.matched(rows), jnp.where(sound, rate, jnp.nan)[..., None]

    beamformers, rates = terms.over_rows(users, one, rows, nominal)
    return beamformers, rates[..., 0]
