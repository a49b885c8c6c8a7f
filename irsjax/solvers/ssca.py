"""Stochastic successive convex approximation: the paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irsjax import limits
from irsjax.checks import check_choice, check_count, check_number
from irsjax.numerics import abs2, complex_dtype, ratio, real_dtype, safe_sqrt, scaled, unit

Schedule = float | Callable[[Array], Array]


class SSCAState(NamedTuple):
    """What SSCA carries from one iteration to the next."""

    v: Array  # (N,)
    c0: Array  # running mean of γ
    c1: Array  # (N,): running mean of ∂γ/∂v*
    tau: Array  # the τ of the last step
    iteration: Array


@dataclasses.dataclass(frozen=True)
class SSCA:
    """Algorithm 1, by default with a τ that needs no tuning and iterates of unit modulus.

    Attributes:
        iterations: T.
        batch_size: L, the slots drawn in each iteration.
        tau: the surrogate's curvature, in units of the objective. None follows mean|c₁|.
        averaging_decay: the a in ρₜ = t^−a, or ρₜ as a function of t = 1, 2, ….
        step_decay: the same for ωₜ.
        sampler: "scalar" for the fast path, "matrix" for whole estimates. They agree in law.
        literal: run it as printed: τ is constant (None takes the first mean|c₁|), and iterates
            stay inside the unit disc until the end.
        history: record the objective at each iteration in `Design.history`.
    """

    iterations: int = 300
    batch_size: int = 10
    _: dataclasses.KW_ONLY
    tau: float | None = None
    averaging_decay: Schedule = 0.55
    step_decay: Schedule = 0.6
    sampler: str = "scalar"
    literal: bool = False
    history: bool = False

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, ("scalar", "matrix"))
        checked: dict[str, float] = {
            "iterations": check_count("iterations", self.iterations, 1, limits.MAX_ITERATIONS),
            "batch_size": check_count("batch_size", self.batch_size, 1, limits.MAX_BATCH_SIZE),
        }
        if self.tau is not None:
            checked["tau"] = check_number("tau", self.tau, 1e-30, 1e30)
        for name in ("averaging_decay", "step_decay"):
            if not callable(getattr(self, name)):
                checked[name] = check_number(name, getattr(self, name), 0, 1)
        vars(self).update(checked)

    def init(self, v: Array) -> SSCAState:
        """The state before the first iteration, with c₀ = 0 and c₁ = 0."""
        v, zero = jnp.asarray(v, complex_dtype()), jnp.zeros((), real_dtype())
        return SSCAState(v, zero, jnp.zeros_like(v), zero, jnp.zeros((), jnp.int32))

    def step(
        self, state: SSCAState, objective: Callable[[Array], Array]
    ) -> tuple[SSCAState, Array]:
        """One iteration, where `objective(v)` is this iteration's mini-batch mean of γ.

        c₀ ← (1−ρₜ) c₀ + ρₜ γ
        c₁ ← (1−ρₜ) c₁ + ρₜ ∂γ/∂v*
        v̄ = (τv + c₁)/|τv + c₁|    (Theorem 5)
        v ← (1−ωₜ) v + ωₜ v̄

        Returns the new state and γ.
        """
        t = (state.iteration + 1).astype(real_dtype())
        rho, omega = _step_size(self.averaging_decay, t), _step_size(self.step_decay, t)
        gamma, gradient = jax.value_and_grad(objective)(state.v)
        c0 = state.c0 + rho * (gamma - state.c0)
        c1 = scaled(state.c1, 1 - rho) + scaled(gradient.conj(), rho / 2)
        tau = safe_sqrt(abs2(c1)).mean() if self.tau is None else jnp.full_like(c0, self.tau)
        if self.literal:
            tau = jnp.where(state.tau > 0, state.tau, tau)
        target = unit(state.v + scaled(c1, ratio(1.0, tau)), state.v)
        v = state.v + scaled(target - state.v, omega)
        v = v if self.literal else unit(v, target)
        return SSCAState(v, c0, c1, tau, state.iteration + 1), gamma

    def result(self, state: SSCAState) -> Array:
        """The state's phases, on the unit circle."""
        return unit(state.v)


def _step_size(schedule: Schedule, t: Array) -> Array:
    return jnp.asarray(schedule(t) if callable(schedule) else t**-schedule, t.dtype)
