"""Stochastic successive convex approximation: the paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, check_number
from irsjax.numerics.safe import (
    abs2,
    complex_dtype,
    phasor,
    ratio,
    real_dtype,
    safe_sqrt,
    scaled,
    unit,
)
from irsjax.numerics.types import Usual
from irsjax.solvers.curvature import Curvature, Diagonal, Known, Learned, first_curvature, turned
from irsjax.solvers.goal import Goal

Schedule = float | Callable[[Array], Array]

_MOST_STARTS = 1024
# The paper gives no L, T or step sizes. These reach 98% of the optimum on the reference cases.
PAPERS_BATCH = 10
_CONSTANT_ITERATIONS, _NOISY_ITERATIONS = 300, 200
_AVERAGING_DECAY, _STEP_DECAY = 0.55, 0.6
# Over conditions, c₁ is a mean of the last ten slopes, and steps fall evenly from 1 rad to nothing.
# The first steps shake off poor optima: from 0.15 rad, the office's tail ends 3 dB lower.
_FRESH_AVERAGING = 0.1
_USUAL_ITERATIONS = Usual(60)


class SSCAState(NamedTuple):
    """What SSCA carries from one iteration to the next."""

    v: Array  # (N,)
    c0: Array  # running mean of γ; one for each user, if there are many
    c1: Array  # (N,): running mean of ∂γ/∂v*, or where τ adapts, of that of γ's logarithm
    tau: Array
    scale: Array  # the first |c₀| that was not zero, for an objective of unknown size
    iteration: Array
    curvature: Curvature | None  # what the surrogate has beside τ


@dataclasses.dataclass(frozen=True, eq=False)
class SSCA:
    """Algorithm 1, by default with a surrogate that follows the objective's curvature.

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
        literal: run it as printed: τ is constant (None takes the first mean|c₁|), and iterates
            stay inside the unit disc until the end.
        history: record the objective at each iteration in `Design.history`.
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
            checked["iterations"] = _CONSTANT_ITERATIONS
        elif self.draws:
            checked["iterations"] = Usual(max(self.iterations, _NOISY_ITERATIONS))
        for name, most in (("batch_size", limits.MAX_BATCH_SIZE), ("starts", _MOST_STARTS)):
            if getattr(self, name) is not None:
                checked[name] = check_count(name, getattr(self, name), 1, most)
        if self.batch_size is None and self.sampler == "matrix":
            checked["batch_size"] = PAPERS_BATCH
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

        `design_phases` gives the shape of γ, and says whether it knows the objective's curvature.
        """
        v, zero = jnp.asarray(v, complex_dtype()), jnp.zeros((), real_dtype())
        c0 = jnp.zeros(user_shape, real_dtype())
        curvature = first_curvature(len(v), known) if self.adaptive else None
        return SSCAState(v, c0, jnp.zeros_like(v), zero, zero, jnp.zeros((), jnp.int32), curvature)

    def step(
        self, state: SSCAState, objective: Callable[[Array], Array]
    ) -> tuple[SSCAState, Array]:
        """One iteration, where `objective(v)` is this iteration's mini-batch mean of γ.

        c₀ ← (1−ρₜ) c₀ + ρₜ γ
        c₁ ← (1−ρₜ) c₁ + ρₜ ∂γ/∂v*
        v moves ωₜ of the way to the maximum of a concave surrogate that has the slope c₁.

        Returns the new state and γ.
        """
        goal = objective if isinstance(objective, Goal) else Goal(objective)
        t = (state.iteration + 1).astype(real_dtype())
        step, usual = self._constant_step, (t**-_AVERAGING_DECAY, t**-_STEP_DECAY)
        if isinstance(state.curvature, Diagonal):
            falling = jnp.maximum(1 - (t - 1) / self.iterations, 0)
            step, usual = _diagonal_step, (jnp.full_like(t, _FRESH_AVERAGING), falling)
        elif self.adaptive:
            step, usual = _adaptive_step, (2 / (t + 1), jnp.ones_like(t))
        rho, omega = map(_scheduled, (self.averaging_decay, self.step_decay), (t, t), usual)
        new, gamma = step(state, goal, rho, omega)
        return new._replace(iteration=state.iteration + 1), goal.total(gamma)

    def result(self, state: SSCAState) -> Array:
        """The state's phases, on the unit circle."""
        return unit(state.v)

    def _constant_step(
        self, state: SSCAState, goal: Goal, rho: Array, omega: Array
    ) -> tuple[SSCAState, Array]:
        """v ← (1−ωₜ) v + ωₜ (τv + c₁)/|τv + c₁| (Theorem 5)."""
        gamma, c0, slope_of = _observe(state, goal, rho)
        c1 = scaled(state.c1, 1 - rho) + scaled(slope_of(goal.total), rho)
        tau = safe_sqrt(abs2(c1)).mean() if self.tau is None else jnp.full_like(rho, self.tau)
        tau = jnp.where(state.tau > 0, state.tau, tau)
        target = unit(state.v + scaled(c1, ratio(1.0, tau)), state.v)
        v = state.v + scaled(target - state.v, omega)
        return state._replace(v=v if self.literal else unit(v), c0=c0, c1=c1, tau=tau), gamma


def _observe(state: SSCAState, goal: Goal, rho: Array) -> tuple[Array, Array, Callable]:
    """This batch's γ, the new c₀, and the way to ∂f/∂v* for a function f of c₀.

    The users' gradients are weighted by f's slope at c₀, which keeps f outside the expectation.
    """
    gamma, pullback = jax.vjp(goal.values, state.v)
    c0 = state.c0 + rho * (gamma - state.c0)
    return gamma, c0, lambda f: scaled(pullback(jax.grad(f)(c0))[0].conj(), 0.5)


def _diagonal_step(
    state: SSCAState, goal: Goal, rho: Array, omega: Array
) -> tuple[SSCAState, Array]:
    """Turn each element by ωₜ times its own c₁/τ. Each batch's slope counts at unit size."""
    assert isinstance(state.curvature, Diagonal)
    gamma, c0, slope_of = _observe(state, goal, jnp.where(state.iteration == 0, 1, rho))
    scale = _scale(state, goal, c0)
    slope = jnp.nan_to_num(_slope(slope_of(lambda c0: goal.merit_of(c0, scale)), state.v))
    slope = ratio(slope, jnp.abs(slope).max())
    slope = ratio(slope, safe_sqrt((slope**2).mean()))
    mean = (1 - rho) * _slope(state.c1, state.v) + rho * slope
    turn, curvature = state.curvature.propose(slope, mean, state.iteration + 1.0)
    v = unit(state.v * phasor(omega * turn))
    c1 = scaled(1j * v, mean / 2)  # carried along with the phases
    return state._replace(v=v, c0=c0, c1=c1, scale=scale, curvature=curvature), gamma


def _adaptive_step(
    state: SSCAState, goal: Goal, rho: Array, omega: Array
) -> tuple[SSCAState, Array]:
    """Try the surrogate's maximum, and keep it if the stand-in for the objective rose there.

    The stand-in is this batch's objective, moved to have the value c₀ and the slope c₁ at v. It
    carries both means along to the new phases, so they never lag, and whatever has no randomness,
    as the interference has none, stays exact in them.
    """
    curvature = state.curvature
    assert isinstance(curvature, Known | Learned), "the state must come from this solver's init"
    if goal.exact:
        # The means are the objective itself, so the first iteration only has to find them.
        gamma, bias = state.c0, None
        blind = (state.iteration == 0) | goal.changed
    else:
        rho = jnp.where(state.iteration == 0, 1, rho)
        gamma, c0, slope_of = _observe(state, goal, rho)
        state = state._replace(c0=c0, scale=_scale(state, goal, c0))
        seen = slope_of(lambda c0: goal.merit_of(c0, state.scale))
        bias = scaled(state.c1 - seen, jnp.where(goal.changed, 0, 1 - rho))
        state, blind = state._replace(c1=seen + bias), jnp.zeros((), bool)

    slope = _slope(state.c1, state.v)
    turn, tau = curvature.propose(goal.leakage, state.v, slope, state.tau)
    turn = jnp.where(blind, 0, omega * turn)
    v = turned(state.v, turn)

    def stand_in(v: Array) -> tuple[Array, tuple[Array, Array]]:
        c0 = goal.values(v) if goal.exact else _carried(state.c0, gamma, goal.values(v))
        scale = _scale(state, goal, c0)
        return goal.merit_of(c0, scale), (c0, scale)

    (merit, (c0, scale)), gradient = jax.value_and_grad(stand_in, has_aux=True)(v)
    c1, rise = scaled(gradient.conj(), 0.5), merit - goal.merit_of(state.c0, scale)
    if bias is not None:
        c1, rise = c1 + bias, rise + 2 * (bias.conj() * (v - state.v)).real.sum()
    kept, tau, curvature = curvature.judge(turn, slope, _slope(c1, v), rise, tau)
    moved = (v, c0, c1, scale)
    v, c0, c1, scale = (
        jnp.where(kept | blind, new, old)
        for new, old in zip(moved, (state.v, state.c0, state.c1, state.scale), strict=True)
    )
    state = SSCAState(v, c0, c1, tau, scale, state.iteration, curvature)
    return state, jnp.where(blind, c0, gamma)


def _slope(c1: Array, v: Array) -> Array:
    """The gradient in the angles of v."""
    return 2 * (c1.imag * v.real - c1.real * v.imag)


def _scale(state: SSCAState, goal: Goal, c0: Array) -> Array:
    if goal.merit is not None:
        return state.scale
    return jnp.where(state.scale > 0, state.scale, lax.stop_gradient(jnp.abs(goal.total(c0))))


def _carried(c0: Array, before: Array, after: Array) -> Array:
    """c₀ + after − before to first order, but as a ratio where all three are positive."""
    positive = (c0 > 0) & (before > 0) & (after > 0)
    mean, old, new = (jnp.where(positive, x, 1) for x in (c0, before, after))
    return jnp.where(positive, mean * ratio(new, old) ** ratio(old, mean), c0 + (after - before))


def _scheduled(schedule: Schedule | None, t: Array, usual: Array) -> Array:
    if schedule is None:
        return usual
    return jnp.asarray(schedule(t) if callable(schedule) else t**-schedule, t.dtype)
