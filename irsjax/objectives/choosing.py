"""Users in turn who each take the best of a codebook's patterns."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.codebook import Codebook, Steered
from irsjax.channels.ensemble import Ensemble
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.safe import complex_dtype, in_precision
from irsjax.objectives.batches import Estimator, Sampling
from irsjax.objectives.in_turn import InTurn
from irsjax.objectives.problem import Problem
from irsjax.surface.phases import as_v

NO_BOUND = "no bound is known for a codebook"


def best_entry(member: Ensemble, patterns: Array) -> Array:
    """Which of the patterns, (K, N), gives one user or place the best mean SINR."""
    member, patterns = lax.stop_gradient((member, patterns))
    return jax.vmap(InTurn(member).value)(patterns).argmax()


@program()
def entries(users: Ensemble, codebook: Codebook) -> Array:
    """Each user's or place's `best_entry`."""
    users, patterns = in_precision((users, codebook.v))
    size = at_once(patterns.size)
    return users.map(lambda member: best_entry(member, patterns), batch_size=size)


def _set_best(patterns: Array, member: Ensemble) -> Ensemble:
    pattern = patterns[best_entry(member, patterns)]
    return member.transform_at(Steered.of, pattern)


def _steer(ensemble: Ensemble, patterns: Array) -> Ensemble:
    return ensemble.transform_users(jax.tree_util.Partial(_set_best, patterns))


@program()
def _steer_once(ensemble: Ensemble, patterns: Array) -> Ensemble:
    return _steer(*in_precision((ensemble, patterns)))


def taking(model: Ensemble, v: Array | Codebook) -> tuple[Ensemble, Array]:
    """A model and checked phases that every figure can take. A codebook goes into the model."""
    if not isinstance(v, Codebook):
        return model, as_v(v, model.irs_shape)
    if model.serve == "together":
        raise ValueError("users served together share one pattern, so they take no codebook")
    if jnp.ndim(v.v) != 2 or v.v.shape[1] != model.num_elements:
        raise ValueError(f"a codebook must have shape (K, {model.num_elements}), got {v.v.shape}")
    ones = cast(Array, np.ones(model.num_elements, complex_dtype()))
    return _steer_once(model, v.v), ones


def taken(problem: Problem, v: Array | Codebook) -> tuple[Problem, Array]:
    """`taking`, for a problem. An `Objective` gets any array as it is."""
    if problem.source is not None:
        if isinstance(v, Codebook):
            raise ValueError("an Objective takes an array, not a Codebook")
        return problem, jnp.asarray(v) + 0j
    ensemble, v = taking(problem.ensemble, v)
    return problem.replace(ensemble=ensemble), v


class Choosing(InTurn):
    """Its v is all the patterns in a row. Each step of a solver is also one of Lloyd's method."""

    @property
    def fresh(self) -> bool:
        return True

    @property
    def unprovable(self) -> str:
        return NO_BOUND

    def _chosen(self, v: Array) -> tuple[Problem, Array]:
        patterns = v.reshape(-1, self.ensemble.num_elements)
        chosen = InTurn(_steer(self.ensemble, patterns), self.objective, self.control)
        return chosen, jnp.ones_like(patterns[0])

    def values(self, v: Array) -> Array:
        chosen, ones = self._chosen(v)
        return chosen.values(ones)

    def estimator(self, key: Array, sampling: Sampling) -> Estimator:
        def value(v: Array, entry: object) -> Array:
            chosen, ones = self._chosen(v)
            return chosen.estimator(key, sampling).value(ones, entry)

        return Estimator(super().estimator(key, sampling).draws, value)
