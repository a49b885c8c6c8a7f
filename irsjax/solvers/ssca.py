"""Stochastic successive convex approximation: the paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, check_number
from irsjax.numerics.safe import abs2, complex_dtype, ratio, real_dtype, safe_sqrt, scaled, unit

Schedule = float | Callable[[Array], Array]

_FIRST_STEP = 0.08
_TAU_MEMORY = 0.95
_MOST_CHANGE = 0.07


class SSCAState(NamedTuple):
    """What SSCA carries from one iteration to the next."""

    v: Array  # (N,)
    c0: Array  # running mean of γ
    c1: Array  # (N,): running mean of ∂γ/∂v*
    tau: Array  # the τ of the last step
    peak: Array  # the largest |c₀| so far, which sets the objective's scale
    iteration: Array


@dataclasses.dataclass(frozen=True)
class SSCA:
    """Algorithm 1, by default with a τ that needs no tuning and iterates of unit modulus.

    Attributes:
        iterations: T.
        batch_size: L, the slots drawn in each iteration.
        tau: the surrogate's curvature, in units of the objective. None adapts it to c₁.
        averaging_decay: the a in ρₜ = t^−a, or ρₜ as a function of t = 1, 2, ….
        step_decay: the same for ωₜ. None falls linearly from 0.08 to 0 where τ adapts, and is
            t^−0.6 where τ is constant.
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
    step_decay: Schedule | None = None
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
        if not callable(self.averaging_decay):
            checked["averaging_decay"] = check_number("averaging_decay", self.averaging_decay, 0, 1)
        if self.step_decay is not None and not callable(self.step_decay):
            checked["step_decay"] = check_number("step_decay", self.step_decay, 0, 1)
        vars(self).update(checked)

    def init(self, v: Array) -> SSCAState:
        """The state before the first iteration, with c₀ = 0 and c₁ = 0."""
        v, zero = jnp.asarray(v, complex_dtype()), jnp.zeros((), real_dtype())
        return SSCAState(v, zero, jnp.zeros_like(v), zero, zero, jnp.zeros((), jnp.int32))

    def step(
        self, state: SSCAState, objective: Callable[[Array], Array]
    ) -> tuple[SSCAState, Array]:
        """One iteration, where `objective(v)` is this iteration's mini-batch mean of γ.

        c₀ ← (1−ρₜ) c₀ + ρₜ γ
        c₁ ← (1−ρₜ) c₁ + ρₜ ∂γ/∂v*
        v̄ = (τv + c₁)/|τv + c₁|    (Theorem 5)
        v ← (1−ωₜ) v + ωₜ v̄

        Where τ adapts, v̄ uses only the part of c₁ along the unit circle, since the radial part
        would merely shorten the step. Returns the new state and γ.
        """
        t = (state.iteration + 1).astype(real_dtype())
        rho, omega = _step_size(self.averaging_decay, t), self._omega(t)
        gamma, gradient = jax.value_and_grad(objective)(state.v)
        c0 = state.c0 + rho * (gamma - state.c0)
        c1 = scaled(state.c1, 1 - rho) + scaled(gradient.conj(), rho / 2)
        peak = jnp.maximum(state.peak, jnp.abs(c0))
        if self._adaptive:
            along = (c1 * state.v.conj()).imag
            tau = _adaptive_tau(state.tau, peak, along, omega)
            target = unit(state.v * lax.complex(jnp.ones_like(along), ratio(along, tau)))
        else:
            tau = safe_sqrt(abs2(c1)).mean() if self.tau is None else jnp.full_like(c0, self.tau)
            tau = jnp.where(state.tau > 0, state.tau, tau)
            target = unit(state.v + scaled(c1, ratio(1.0, tau)), state.v)
        v = state.v + scaled(target - state.v, omega)
        v = v if self.literal else unit(v)
        return SSCAState(v, c0, c1, tau, peak, state.iteration + 1), gamma

    def result(self, state: SSCAState) -> Array:
        """The state's phases, on the unit circle."""
        return unit(state.v)

    @property
    def _adaptive(self) -> bool:
        return self.tau is None and not self.literal

    def _omega(self, t: Array) -> Array:
        if self.step_decay is None and self._adaptive:
            return _FIRST_STEP * jnp.maximum(self.iterations + 1 - t, 1) / self.iterations
        return _step_size(0.6 if self.step_decay is None else self.step_decay, t)


def _adaptive_tau(last: Array, peak: Array, along: Array, omega: Array) -> Array:
    """The τ for the part of c₁ that lies along the unit circle.

    Its root mean square makes a step about ω radians, whatever the objective's units. τ falls
    only slowly, and is raised where the step would change the objective by more than a few per
    cent. Both keep the iterates from jumping out of a narrow interference null.
    """
    # Scaled before squaring, since a clamped objective can be far below 1e-20.
    size = jnp.where(peak > 0, peak, 1)
    power = (ratio(along, size) ** 2).sum()
    typical = size * safe_sqrt(power / len(along))
    cautious = size * power * (2 / _MOST_CHANGE * omega)
    return jnp.maximum(jnp.maximum(typical, cautious), _TAU_MEMORY * last)


def _step_size(schedule: Schedule, t: Array) -> Array:
    return jnp.asarray(schedule(t) if callable(schedule) else t**-schedule, t.dtype)
