"""The solver `SSCA`: its settings, and its choice among the surrogates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, check_number
from irsjax.numerics.safe import real_dtype, unit
from irsjax.numerics.types import Usual
from irsjax.solvers import adam, ssca, tested_step
from irsjax.solvers.gauss_newton import GaussNewton
from irsjax.solvers.goal import Goal
from irsjax.solvers.lbfgs import LBFGS
from irsjax.solvers.ssca import SSCAState

Schedule = float | Callable[[Array], Array]

_MOST_STARTS = 1024
_NOISY_ITERATIONS = 200
# It is a number, and not None, because a user's own scan takes its length from it.
_USUAL_ITERATIONS = Usual(60)
# What each surrogate but the paper's carries beside τ.
_CURVATURES: dict[str, Any] = {
    "gauss_newton": GaussNewton,
    "lbfgs": LBFGS,
    "adam": adam.Adam,
}


@dataclasses.dataclass(frozen=True, eq=False)
class SSCA:
    """SSCA, by default with a surrogate that follows the objective's curvature.

    That makes Gauss–Newton steps for one user, L-BFGS steps for listed users or an objective of
    your own, and Adam-like steps over conditions or for a codebook. `literal` is the paper's own.

    Attributes:
        iterations: T. Left out, it is raised for the models and settings that need more.
        batch_size: L, the slots drawn in each iteration. None leaves it to the model and the
            objective, and draws nothing where the mean is as cheap to take whole.
        starts: runs from different phases, of which the best is kept. None is 1 for one user.
        tau: a constant curvature, in units of the objective, for the paper's own surrogate.
        averaging_decay: the a in ρₜ = t^−a, or ρₜ as a function of t = 1, 2, …. None is 2/(t + 1)
            where τ adapts, and t^−0.55 where it is constant. To give it is to ask for mini-batches,
            as exact steps have nothing to average.
        step_decay: the same for ωₜ. None is 1 where τ adapts, and t^−0.6 where it is constant.
            Over conditions, ρₜ is 0.1 and ωₜ falls evenly from 1 to 0.
        sampler: "scalar" for the fast path, "matrix" for whole estimates. They agree in law.
        literal: run Algorithm 1 as printed: τ is constant (None takes the first mean|c₁|), and
            iterates stay inside the unit disc until the end.
        history: record each iteration's objective, c₀ and ‖c₁‖ in `Design.history`.
    """

    iterations: int = _USUAL_ITERATIONS
    batch_size: int | None = None
    _: dataclasses.KW_ONLY
    starts: int | None = None
    tau: float | None = None
    averaging_decay: Schedule | None = None
    step_decay: Schedule | None = None
    sampler: str = "scalar"
    literal: bool = False
    history: bool = False

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, ("scalar", "matrix"))
        checked: dict[str, float] = {}
        if not isinstance(self.iterations, Usual):
            checked["iterations"] = check_count(
                "iterations", self.iterations, 1, limits.MAX_ITERATIONS
            )
        elif not self.adaptive:
            checked["iterations"] = ssca.ITERATIONS
        elif self.draws:
            checked["iterations"] = Usual(max(self.iterations, _NOISY_ITERATIONS))
        for name, most in (("batch_size", limits.MAX_BATCH_SIZE), ("starts", _MOST_STARTS)):
            if getattr(self, name) is not None:
                checked[name] = check_count(name, getattr(self, name), 1, most)
        if self.batch_size is None and self.sampler == "matrix":
            checked["batch_size"] = ssca.BATCH_SIZE
        if self.tau is not None:
            checked["tau"] = check_number("tau", self.tau, 1e-30, 1e30)
        for name in ("averaging_decay", "step_decay"):
            if (decay := getattr(self, name)) is not None and not callable(decay):
                checked[name] = check_number(name, decay, 0, 1)
        vars(self).update(checked)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SSCA) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple:
        """A count that was left out may still be raised, so it differs from the same one given."""
        return *vars(self).values(), isinstance(self.iterations, Usual)

    @property
    def draws(self) -> bool:
        """Whether its settings ask for mini-batches, even where the whole mean is as cheap."""
        asked = self.batch_size is not None or self.averaging_decay is not None
        return asked or self.sampler == "matrix" or not self.adaptive

    @property
    def adaptive(self) -> bool:
        """Whether τ adapts, in place of the paper's constant."""
        return self.tau is None and not self.literal

    def init(self, v: Array, *, user_shape: tuple[int, ...] = (), known: bool = False) -> SSCAState:
        """The state before the first iteration, with c₀ = 0 and c₁ = 0.

        `user_shape` is that of γ. `known` takes Gauss–Newton steps in place of L-BFGS's.
        """
        algorithm = ("gauss_newton" if known else "lbfgs") if self.adaptive else "paper"
        return first_state(algorithm, v, user_shape)

    def step(
        self, state: SSCAState, objective: Callable[[Array], Array]
    ) -> tuple[SSCAState, Array]:
        """One iteration, where `objective(v)` is this iteration's mini-batch mean of γ.

        c₀ ← (1−ρₜ) c₀ + ρₜ γ
        c₁ ← (1−ρₜ) c₁ + ρₜ ∂γ/∂v*
        v moves ωₜ of the way to the maximum of a concave surrogate that has the gradient c₁.

        Returns the new state and γ.
        """
        goal = objective if isinstance(objective, Goal) else Goal(objective)
        t = (state.iteration + 1).astype(real_dtype())

        def sizes(usual: tuple[Array, Array]) -> list[Array]:
            return list(map(_scheduled, (self.averaging_decay, self.step_decay), (t, t), usual))

        if isinstance(state.curvature, adam.Adam):
            new, gamma = adam.step(state, goal, *sizes(adam.step_sizes(t, self.iterations)))
        elif self.adaptive:
            new, gamma = tested_step.step(state, goal, *sizes(tested_step.step_sizes(t)))
        else:
            rho, omega = sizes(ssca.step_sizes(t))
            new, gamma = ssca.step(state, goal, rho, omega, self.tau)
            new = new if self.literal else new._replace(v=unit(new.v))
        return new._replace(iteration=state.iteration + 1), goal.total(gamma)

    def result(self, state: SSCAState) -> Array:
        """The state's phases, on the unit circle."""
        return unit(state.v)


def first_state(algorithm: str, v: Array, user_shape: tuple[int, ...]) -> SSCAState:
    """The state before the first iteration, for the surrogate of this name."""
    curvature = _CURVATURES[algorithm].empty(len(v)) if algorithm in _CURVATURES else None
    return ssca.init(v, user_shape, curvature)


def _scheduled(schedule: Schedule | None, t: Array, usual: Array) -> Array:
    if schedule is None:
        return usual
    return jnp.asarray(schedule(t) if callable(schedule) else t**-schedule, t.dtype)
