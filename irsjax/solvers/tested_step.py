"""The step of the Gauss–Newton and L-BFGS surrogates, which is kept only if the objective rose."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics.safe import ratio, scaled, unit
from irsjax.solvers.goal import Goal
from irsjax.solvers.ssca import SSCAState, observe
from irsjax.surface.phases import angle_gradient


def step_sizes(t: Array) -> tuple[Array, Array]:
    """ρₜ and ωₜ. The means move with v, so old draws stay useful, and no step needs damping."""
    return 2 / (t + 1), jnp.ones_like(t)


def step(state: SSCAState, goal: Goal, rho: Array, omega: Array) -> tuple[SSCAState, Array]:
    """Try the surrogate's maximum, and keep it if a proxy for the objective rose there.

    The proxy is this batch's objective, moved to have the value c₀ and the gradient c₁ at v. It
    carries both means along to the new phases, so they never lag, and whatever has no randomness,
    as the interference has none, stays exact in them.
    """
    curvature = state.curvature
    assert curvature is not None, "the state must come from this solver's init"
    if goal.exact:
        # The means are the objective itself, so the first iteration only has to find them.
        gamma, bias = state.c0, None
        blind = (state.iteration == 0) | goal.changed
    else:
        rho = jnp.where(state.iteration == 0, 1, rho)
        gamma, c0, gradient_of = observe(state, goal, rho)
        state = state._replace(c0=c0, scale=goal.scale(c0, state.scale))
        seen = gradient_of(lambda c0: goal.merit_of(c0, state.scale))
        bias = scaled(state.c1 - seen, jnp.where(goal.changed, 0, 1 - rho))
        state, blind = state._replace(c1=seen + bias), jnp.zeros((), bool)

    before = angle_gradient(state.c1, state.v)
    move, tau = curvature.propose(goal.leakage, state.v, before, state.tau)
    move = jnp.where(blind, 0, omega * move)
    # Each phase advances by 2 atan(move/2), which needs no sine.
    v = unit(state.v * lax.complex(1 - move * move / 4, move))

    def proxy(v: Array) -> tuple[Array, tuple[Array, Array]]:
        c0 = goal.values(v) if goal.exact else _carried(state.c0, gamma, goal.values(v))
        scale = goal.scale(c0, state.scale)
        return goal.merit_of(c0, scale), (c0, scale)

    (merit, (c0, scale)), gradient = jax.value_and_grad(proxy, has_aux=True)(v)
    c1, gain = scaled(gradient.conj(), 0.5), merit - goal.merit_of(state.c0, scale)
    if bias is not None:
        c1, gain = c1 + bias, gain + 2 * (bias.conj() * (v - state.v)).real.sum()
    kept, tau, curvature = curvature.judge(move, before, angle_gradient(c1, v), gain, tau)
    moved = (v, c0, c1, scale)
    v, c0, c1, scale = (
        jnp.where(kept | blind, new, old)
        for new, old in zip(moved, (state.v, state.c0, state.c1, state.scale), strict=True)
    )
    state = SSCAState(v, c0, c1, tau, scale, state.iteration, curvature)
    return state, jnp.where(blind, c0, gamma)


def _carried(c0: Array, before: Array, after: Array) -> Array:
    """c₀ + after − before to first order, but as a ratio where all three are positive."""
    positive = (c0 > 0) & (before > 0) & (after > 0)
    mean, old, new = (jnp.where(positive, x, 1) for x in (c0, before, after))
    return jnp.where(positive, mean * ratio(new, old) ** ratio(old, mean), c0 + (after - before))
