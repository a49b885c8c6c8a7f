"""What a solver is given: its batches, its goal in each iteration, and its first phases."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax import terms
from irsjax.channels.users import AnyModel
from irsjax.numerics import draws
from irsjax.numerics.safe import real_dtype, scaled, tiny, unit
from irsjax.objectives import batches, means
from irsjax.objectives.combination import log_mean
from irsjax.objectives.means import Objective
from irsjax.solvers import start
from irsjax.solvers.curvature import leakage_rows, turned
from irsjax.solvers.goal import Goal
from irsjax.solvers.ssca import SSCA

_PAPERS_BATCH = 10
_MOST_SAMPLES = 2048
# The soft minimum's sharpness, and the share of the iterations after which each begins.
_SHARPNESS, _STAGES = np.array([4.0, 20, 100]), np.array([0.3, 0.6])
_NULLING_ROUNDS = 12
# Amplitudes of the leakage for which starts are tried. A clamped objective needs more signal.
_NULL_DEPTHS = np.array([1, 0.1, 0.01, 0.001])


@dataclasses.dataclass(frozen=True)
class Plan:
    """One run of a solver on a model. It holds no array of its own."""

    model: Any
    objective: Objective
    solver: Any

    @classmethod
    def of(cls, model: AnyModel, objective: Objective, solver: Any) -> "Plan":
        """The plan in which a batch of one user is that user."""
        if model.user_shape == (1,):
            objective = "ergodic_rate" if model.serve == "together" else objective
            model = model.user(0)  # type: ignore[union-attr]
        return cls(model, objective, solver)

    @property
    def adaptive(self) -> bool:
        """Whether the solver makes use of all that a `Goal` knows."""
        return isinstance(self.solver, SSCA) and self.solver.adaptive

    @property
    def starts(self) -> int:
        """The number of runs. Several users' objectives have many local maxima."""
        usual = 8 if self.model.serve == "together" else 4 if self.model.user_shape else 1
        return getattr(self.solver, "starts", None) or usual

    @property
    def batch_size(self) -> int | None:
        """The slots to draw in each iteration, or None to take the whole mean."""
        model, size = self.model, self.solver.batch_size
        if size is not None or not isinstance(self.solver, SSCA):
            return size
        if not self.adaptive:
            return _PAPERS_BATCH if model.gaussian else 64
        if model.num_samples:
            return None if model.num_samples <= _MOST_SAMPLES else _MOST_SAMPLES // 2
        if callable(self.objective) or batches.has_closed_form(self.objective, model):
            return None
        return 16 if model.user_shape else 64

    def estimator(self, key: Array) -> batches.Estimator:
        """Each iteration's draws, and the users' values on them."""
        solver = self.solver
        settings = (solver.iterations, self.batch_size, solver.sampler)
        return batches.estimator(key, self.objective, self.model, *settings, guided=True)

    def init(self, v: Array) -> Any:
        """The solver's first state."""
        if not isinstance(self.solver, SSCA):
            return self.solver.init(v)
        return self.solver.init(v, user_shape=self._value_shape, known=self._knows_curvature)

    def goals(self, estimator: batches.Estimator) -> Callable[[Any, Any], Goal]:
        """The goal for an iteration's number, from 0, and its draws."""
        model, objective = self.model, self.objective
        shares = model.shares() if self._value_shape else None
        leakage = leakage_rows(model.interferers) if self._knows_curvature else None
        begins = (_STAGES * self.solver.iterations).astype(int)
        exact, is_rate = self.batch_size is None, objective not in terms.RULES
        alone = (
            None if callable(objective) else _log_sinr if is_rate and leakage is not None else _log
        )

        def goal(t: Any, draw: Any) -> Goal:
            def values(v: Array) -> Array:
                return estimator.value(v, draw)

            if shares is None:
                return Goal(values, merit=alone, exact=exact, leakage=leakage)
            sharpness = jnp.asarray(_SHARPNESS, real_dtype())[(t >= begins).sum()]
            changed = model.combine == "worst" and (t == begins).any()

            def merit(each: Array) -> Array:
                return log_mean(model.combine, each, shares, sharpness)

            return Goal(values, lambda each: jnp.exp(merit(each)), merit, exact, changed)

        return goal

    def first(self, key: Array, initial_v: Array | None) -> tuple[Array, Array]:
        """The phases that the result must not fall below, and each run's own, (starts, N)."""
        model = self.model
        spreads = np.array([0.03 if self.adaptive else 0.1, *[1.0] * (self.starts - 1)])
        if initial_v is not None:
            v, spreads[0] = unit(initial_v), 0
        elif model.user_shape:
            v = start.aligned(model, 10)
        elif self.adaptive:
            v = self._best_null(start.aligned(model))
        else:
            v = start.aligned(model)
        noise = draws.uniform(key, 2**31, (self.starts, len(v))) - 0.5
        return v, turned(v[None], noise * (12**0.5 * spreads[:, None]).astype(real_dtype()))

    def values(self, phases: Array) -> Array:
        """The true objective of each row, with the lowest value for NaN."""
        found = jax.lax.map(lambda v: means.value(self.objective, self.model, v), phases)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self.model.user_shape if self.model.serve == "in_turn" else ()

    @property
    def _knows_curvature(self) -> bool:
        return self.adaptive and not (self.model.user_shape or callable(self.objective))

    def _best_null(self, aligned: Array) -> Array:
        def null(depth: Any) -> Array:
            rows = scaled(leakage_rows(self.model.interferers), depth)
            return start.nulling(self.model, aligned, rows, _NULLING_ROUNDS)

        several = callable(self.objective) or means.RULE_OF[self.objective] != "er"
        found = jax.vmap(null)(_NULL_DEPTHS.astype(real_dtype())) if several else null(1.0)[None]
        found = jnp.concatenate([aligned[None], found])
        return found[self.values(found).argmax()]


def _log(value: Array) -> Array:
    return jnp.log(value + tiny())


def _log_sinr(rate: Array) -> Array:
    """The logarithm of the SINR that gives this rate."""
    return _log(jnp.expm1(rate * np.log(2).item()))
