"""What a solver is given: its batches, its goal in each iteration, and its first phases."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY
from irsjax.channels.users import AnyModel
from irsjax.numerics import draws
from irsjax.numerics.safe import phasor, real_dtype, scaled, tiny, unit
from irsjax.objectives import batches, means
from irsjax.objectives.batches import has_closed_form
from irsjax.objectives.combination import combined, soft_combine, soft_level
from irsjax.objectives.means import Objective
from irsjax.solvers import start
from irsjax.solvers.curvature import leakage_rows
from irsjax.solvers.goal import Goal
from irsjax.solvers.ssca import SSCA

_PAPERS_BATCH = 10
_MOST_SAMPLES = 2048
_LARGE = 2**21  # users times elements
_ENTRIES_AT_ONCE = 2**26
# The soft minimum's sharpness, and the share of the iterations after which each begins.
_SHARPNESS, _STAGES = np.array([4.0, 20, 100, 400]), np.array([0.33, 0.57, 0.8])
# Amplitudes of the leakage for which starts are tried. A clamped objective needs more signal.
_NULL_DEPTHS = np.array([1, 0.1, 0.01, 0.001])


@dataclasses.dataclass(frozen=True)
class Plan:
    """One run of a solver on a model."""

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
        model, given = self.model, getattr(self.solver, "starts", None)
        if given or not model.user_shape:
            return given or 1
        dear = not self.adaptive and self.batch_size is not None
        if dear or model.num_users * model.num_elements > _LARGE:
            return 4
        return 12 if model.serve == "in_turn" and model.combine == "worst" else 8

    @property
    def runs_fit_together(self) -> bool:
        """Whether there is memory for every run's slots at once."""
        model = self.model
        if has_closed_form(self.objective, model) or not model.num_samples:
            return True
        slots = math.prod(model.user_shape) * (self.batch_size or model.num_slots)
        return self.starts * slots * model.slot_entries <= _ENTRIES_AT_ONCE

    @property
    def batch_size(self) -> int | None:
        """The slots to draw in each iteration, or None to take the whole mean."""
        model, size = self.model, self.solver.batch_size
        if size is not None or not isinstance(self.solver, SSCA):
            return size
        if not self.adaptive:
            return _PAPERS_BATCH if model.gaussian else 64
        if model.num_samples:
            return None if model.num_samples <= _MOST_SAMPLES else _MOST_SAMPLES // 4
        if callable(self.objective) or has_closed_form(self.objective, model):
            return None
        return 32 if model.serve == "together" else 64

    @property
    def rough(self) -> "Plan | None":
        """The plan for `er`, where only that has a closed form. Its best start is refined."""
        model, objective = self.model, self.objective
        drawn = not (callable(objective) or has_closed_form(objective, model))
        if not (self.adaptive and model.user_shape and drawn and has_closed_form("er", model)):
            return None
        return Plan(model, "er", SSCA(self.solver.iterations, starts=self.solver.starts))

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
        exact = self.batch_size is None
        alone: Any = None if callable(objective) else _log
        if leakage is not None and objective not in terms.RULES:
            alone = _log_sinr

        def goal(t: Any, draw: Any) -> Goal:
            def values(v: Array) -> Array:
                return estimator.value(v, draw)

            if shares is None:
                return Goal(values, merit=alone, exact=exact, leakage=leakage)
            sharpness = jnp.asarray(_SHARPNESS, real_dtype())[(t >= begins).sum()]
            changed = model.combine == "worst" and (t == begins).any()
            total, merit = (
                functools.partial(f, model.combine, shares=shares, sharpness=sharpness)
                for f in (soft_combine, soft_level)
            )
            signed = callable(objective) and model.combine == "mean"
            return Goal(values, total, None if signed else merit, exact, changed)

        return goal

    def first(self, key: Array, initial_v: Array | None) -> tuple[Array, Array, Array]:
        """The start, its objective, and each run's own first phases, (runs, N).

        The first run has a little noise, since the start can be a saddle point. The second has
        much, and the rest are uniform.
        """
        runs = self.starts if initial_v is None else getattr(self.solver, "starts", None) or 1
        found = self._candidates() if initial_v is None else unit(initial_v)[None]
        values = self.values(found)
        v = found[values.argmax() if len(found) > 1 else 0]
        least = 0 if initial_v is not None else 0.03 if self.adaptive else 0.17
        widths = np.array([least, 1.7, *[np.pi] * runs], real_dtype())[:runs, None]
        noise = widths * (2 * draws.uniform(key, 2**31, (runs, len(v))) - 1)
        return v, values.max(), v[None] * phasor(noise)

    def values(self, phases: Array) -> Array:
        """The objective of each row of phases."""
        if self._tracks_value:
            whole = self.estimator(jnp.asarray(FIXED_KEY))
            return self._scored(lambda v: whole.value(v, None), phases)
        return _lowest_for_nan(
            lax.map(lambda v: means.value(self.objective, self.model, v), phases)
        )

    def reached(self, states: Any, phases: Array) -> Array:
        """The objective of each run's result."""
        return self._scored(lambda c0: c0, states.c0) if self._tracks_value else self.values(phases)

    def _scored(self, each_user: Callable[[Array], Array], rows: Array) -> Array:
        def score(row: Array) -> Array:
            return combined(self.model, each_user(row)) if self._value_shape else each_user(row)

        return _lowest_for_nan(jax.vmap(score)(rows))

    @property
    def _tracks_value(self) -> bool:
        """Whether c₀ is the objective itself, which then need not be compiled again."""
        return self.adaptive and self.batch_size is None

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self.model.user_shape if self.model.serve == "in_turn" else ()

    @property
    def _knows_curvature(self) -> bool:
        return self.adaptive and not (self.model.user_shape or callable(self.objective))

    def _candidates(self) -> Array:
        model = self.model
        aligned = start.aligned(model, 10 if model.user_shape else 40)[None]
        if model.user_shape or not self.adaptive:
            return aligned

        def null(depth: Any) -> Array:
            rows = scaled(leakage_rows(model.interferers), depth)
            return start.nulling(model, aligned[0], rows)

        if not model.interferers.los.size:
            return aligned
        if not callable(self.objective) and means.RULE_OF[self.objective] == "er":
            return jnp.concatenate([aligned, null(1.0)[None]])
        return jnp.concatenate([aligned, jax.vmap(null)(_NULL_DEPTHS.astype(real_dtype()))])


def _lowest_for_nan(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _log(value: Array) -> Array:
    return jnp.log(value + tiny())


def _log_sinr(rate: Array) -> Array:
    """The logarithm of the SINR that gives this rate."""
    return _log(jnp.expm1(rate * np.log(2).item()))
