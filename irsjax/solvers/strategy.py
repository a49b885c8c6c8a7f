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
from jax.typing import ArrayLike

from irsjax import terms
from irsjax.channels.protocol import FIXED_KEY
from irsjax.channels.reductions import signed_log
from irsjax.numerics import draws
from irsjax.numerics.chunks import MEMORY
from irsjax.numerics.safe import phasor, real_dtype, scaled, unit
from irsjax.objectives import means
from irsjax.objectives.batches import Estimator, Sampling
from irsjax.objectives.problem import Problem
from irsjax.solvers import start
from irsjax.solvers.curvature import Diagonal, leakage_rows
from irsjax.solvers.goal import Goal
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.ssca import PAPERS_BATCH, SSCA

# Up to this many samples, their whole mean costs less than the iterations that it saves.
_MOST_SAMPLES = 2048
# The runs where each is dear: with the paper's surrogate, or past this many users times elements.
_FEW_STARTS, _LARGE = 4, 2**21
# Amplitudes of the leakage for which starts are tried. A clamped objective needs more signal.
_NULL_DEPTHS = np.array([1, 0.1, 0.01, 0.001])
# The noise on the first run's start, which can be a saddle point: for a surrogate that adapts, and
# for one that does not. Then that on the second run's, which only keeps the start's direction.
_SLIGHT_RAD, _SOME_RAD, _MUCH_RAD = 0.03, 0.17, 1.7
# Twice as many of either gains under 0.05 dB for `fair` in the office, with or without tolerances.
_FRESH_ITERATIONS, _FRESH_MEMBERS = 400, 128
# Only a few members of each step are in a tail, so driving nulls out of an area takes longer. In
# the corridor these gain 0.6 to 1.2 dB over 400, and a second start then adds about 0.1 dB.
_TAIL_ITERATIONS = 1200


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How one solver goes about one problem."""

    problem: Problem
    solver: SSCA | Optax

    @classmethod
    def of(cls, problem: Problem, solver: SSCA | Optax) -> "Strategy":
        """The strategy for the problem's simplest and smooth form."""
        kind = FreshStrategy if problem.fresh else cls
        return kind(problem.simplest().relaxed(), solver)

    @property
    def adaptive(self) -> bool:
        """Whether the solver makes use of all that a `Goal` knows."""
        return isinstance(self.solver, SSCA) and self.solver.adaptive

    def steered(self, phasors: Array) -> Array:
        """The v for which the solver's own phasors stand."""
        return self.problem.control.steered(phasors, self.problem.ensemble.num_elements)

    @property
    def starts(self) -> int:
        """The number of runs."""
        users = self.problem.ensemble
        dear = not self.adaptive and self.batch_size is not None
        dear |= math.prod(users.user_shape) * users.num_elements > _LARGE
        return self.solver.starts or min(self.problem.starts, _FEW_STARTS if dear else 2**31)

    @property
    def iterations(self) -> int:
        """The iterations that SSCA needs."""
        return self.problem.iterations

    @property
    def runs_fit_together(self) -> bool:
        """Whether there is memory for every run's slots at once. Only their rows are new."""
        users = self.problem.ensemble
        if not users.num_samples or self.problem.closed_form:
            return True
        slots = math.prod(users.user_shape) * (self.batch_size or users.num_slots)
        return self.starts * slots * users.slot_entries <= 16 * MEMORY

    @property
    def batch_size(self) -> int | None:
        """The slots to draw in each iteration, or None to take the whole mean."""
        problem, solver, users = self.problem, self.solver, self.problem.ensemble
        if solver.batch_size is not None or not isinstance(solver, SSCA):
            return solver.batch_size
        if solver.draws:
            return PAPERS_BATCH if users.gaussian else 64
        if users.num_samples and problem.source is None:
            return None if users.num_samples <= _MOST_SAMPLES else _MOST_SAMPLES // 4
        return None if callable(problem.objective) or problem.closed_form else problem.batch_size

    @property
    def rough(self) -> "Strategy | None":
        """That for `er`, where only it has a closed form. Its best start is then refined."""
        problem, easier = self.problem, self.problem.replace(objective="er")
        drawn = not (callable(problem.objective) or problem.control.own or problem.closed_form)
        if not (self.adaptive and problem.starts > 1 and drawn and easier.closed_form):
            return None
        return type(self)(easier, SSCA(self.solver.iterations, starts=self.solver.starts))

    def idle_options(self) -> list[str]:
        """The solver's options that can have no effect on this problem."""
        solver, problem = self.solver, self.problem
        own, idle = callable(problem.objective), []
        if solver.sampler == "matrix" and (own or not problem.noiseless):
            idle.append("sampler")
        # A function of (model, v) draws nothing, unless it is given a mini-batch of samples.
        if own and not problem.ensemble.num_samples and problem.source is None:
            idle += ["batch_size"] * (solver.batch_size is not None and not idle)
            averages = isinstance(solver, SSCA) and solver.averaging_decay is not None
            idle += ["averaging_decay"] * (averages and self.adaptive)
        return idle

    def estimator(self, key: Array) -> Estimator:
        """Each iteration's draws, and the users' values on them."""
        sampling = Sampling(self.solver.iterations, self.batch_size, self.solver.sampler, True)
        packed = self.problem.replace(ensemble=self.problem.ensemble.packed())
        return packed.held().estimator(key, sampling)

    def init(self, v: Array) -> Any:
        """The solver's first state."""
        if not isinstance(self.solver, SSCA):
            return self.solver.init(v)
        return self.solver.init(v, user_shape=self.problem.value_shape, known=self._knows_curvature)

    def goals(self, estimator: Estimator) -> Callable[[Array, Any], Goal]:
        """The goal for an iteration's number, from 0, and its draws."""
        problem, reduction, shares = self.problem, self.problem.reduction, self.problem.shares()
        begins = (np.array(reduction.stages) * self.solver.iterations).astype(int)
        leakage = None
        if self._knows_curvature and (sole := problem.sole):
            leakage = leakage_rows(sole.interferers)

        def goal(t: Array, draw: Any) -> Goal:
            stage, changed = (
                ((t >= begins).sum(), (t == begins).any()) if len(begins) else (0, False)
            )
            total = functools.partial(reduction.smooth, shares=shares, stage=stage)
            merit: Callable[[Array], Array] | None
            merit = functools.partial(reduction.level, shares=shares, stage=stage)
            if callable(problem.objective) and reduction.signed:
                merit = None
            elif leakage is not None and problem.objective not in terms.RULES:
                merit = _log_sinr
            exact = self.batch_size is None

            def values(phasors: Array) -> Array:
                return estimator.value(self.steered(phasors), draw)

            return Goal(values, total, merit, exact, changed, leakage)

        return goal

    def first(self, key: Array, initial_v: Array | None) -> tuple[Array, Array, Array]:
        """The start, its objective, and each run's own first phases, (runs, N).

        The first run has a little noise, the second has much, and the rest are uniform.
        """
        runs = self.starts if initial_v is None else self.solver.starts or 1
        found = self._candidates() if initial_v is None else unit(initial_v)[None]
        found = jax.vmap(self.problem.control.phasors)(found)
        values = self.values(found)
        v = found[values.argmax() if len(found) > 1 else 0]
        least = 0 if initial_v is not None else _SLIGHT_RAD if self.adaptive else _SOME_RAD
        widths = np.array([least, _MUCH_RAD, *[np.pi] * runs], real_dtype())[:runs, None]
        noise = widths * (2 * draws.uniform(key, 2**31, (runs, len(v))) - 1)
        return v, values.max(), v[None] * phasor(noise)

    def values(self, phases: Array) -> Array:
        """The objective of each row of the solver's phasors."""
        phases = jax.vmap(self.steered)(phases)
        if self._tracks_value:
            whole = self.estimator(jnp.asarray(FIXED_KEY))
            return self._reduced(jax.vmap(lambda v: whole.value(v, None))(phases))
        return _lowest_for_nan(lax.map(self.problem.value, phases))

    def reached(self, states: Any, phases: Array) -> Array:
        """The objective of each run's result."""
        return self._reduced(states.c0) if self._tracks_value else self.values(phases)

    def _reduced(self, rows: Array) -> Array:
        return _lowest_for_nan(jax.vmap(self.problem.reduce)(rows))

    @property
    def _tracks_value(self) -> bool:
        """Whether c₀ is the objective itself, which then need not be compiled again."""
        return self.adaptive and self.batch_size is None

    @property
    def _knows_curvature(self) -> bool:
        """One model's built-in objective falls with its interference in a known way."""
        known = self.adaptive and not (callable(self.problem.objective) or self.problem.control.own)
        return known and self.problem.sole is not None

    def _candidates(self) -> Array:
        """The aligned phases, and from them those that also null one model's interferers."""
        model, objective = self.problem.sole, self.problem.objective
        aligned = start.aligned(self.problem.ensemble, 40 if model else 10)[None]
        if not (self.adaptive and model and model.interferers.los.size):
            return aligned

        def null(depth: ArrayLike) -> Array:
            return start.nulling(model, aligned[0], scaled(leakage_rows(model.interferers), depth))

        if not callable(objective) and means.RULE_OF[objective] == "er":
            return jnp.concatenate([aligned, null(1.0)[None]])
        return jnp.concatenate([aligned, jax.vmap(null)(_NULL_DEPTHS.astype(real_dtype()))])


class FreshStrategy(Strategy):
    """For an endless ensemble. Each iteration draws its own members, as it may draw slots.

    No member comes twice, so γ is their reduction, and c₀ one number.
    """

    @property
    def starts(self) -> int:
        """Long first steps leave the worst optima, so one run is enough."""
        return self.solver.starts or 1

    @property
    def iterations(self) -> int:
        in_tail = self.problem.ensemble.endless and self.problem.reduction.order < 0
        return _TAIL_ITERATIONS if in_tail else _FRESH_ITERATIONS

    @property
    def rough(self) -> None:
        return None

    @property
    def _tracks_value(self) -> bool:
        return False

    def estimator(self, key: Array) -> Estimator:
        """Only each iteration's key counts here."""
        return Estimator(draws.subkey(key, jnp.arange(self.solver.iterations)), lambda v, _: v)

    def init(self, v: Array) -> Any:
        state: Any = self.solver.init(v)
        return (
            state._replace(curvature=Diagonal(jnp.zeros_like(v.real))) if self.adaptive else state
        )

    def goals(self, estimator: Estimator) -> Callable[[Array, Any], Goal]:
        def goal(t: Array, key: Array) -> Goal:
            fixed = self._on_members(key)
            sampling = Sampling(1, self.batch_size, self.solver.sampler, True)
            slots = fixed.problem.held().estimator(draws.subkey(key, 1), sampling)
            whole = fixed.goals(slots)(t, jax.tree.map(lambda x: x[0], slots.draws))
            progress, control = t / self.solver.iterations, self.problem.control
            merit = signed_log if whole.merit else None
            return Goal(lambda v: whole(control.softened(v, progress)), merit=merit)

        return goal

    def values(self, phases: Array) -> Array:
        control = self.problem.control
        return super().values(phases if control.own else jax.vmap(control.nearest)(phases))

    def _candidates(self) -> Array:
        return self._on_members(jnp.asarray(FIXED_KEY))._candidates()

    def _on_members(self, key: Array) -> Strategy:
        drawn = self.problem.ensemble.drawn(key, _FRESH_MEMBERS)
        return Strategy(self.problem.replace(ensemble=drawn), self.solver)


def _lowest_for_nan(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _log_sinr(rate: Array) -> Array:
    """The logarithm of the SINR that gives this rate."""
    return signed_log(jnp.expm1(rate * np.log(2).item()))
