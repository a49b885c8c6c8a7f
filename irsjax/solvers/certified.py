"""The global optimum, with a proof of how close it is."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import check_count, check_number
from irsjax.numerics.safe import phasor, ratio, unit
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.proofs import envelope
from irsjax.proofs.frontier import frontier
from irsjax.solvers.polish import polish


@dataclasses.dataclass(frozen=True, kw_only=True)
class Certified:
    """A deterministic solver for any built-in objective on a rank-one line of sight.

    Attributes:
        tolerance: the relative improvement that is no longer worth seeking.
        rounds: the most dual problems to solve.
        restarts: the most local searches to run, where the dual's own phases fall short.
    """

    tolerance: float = 1e-5
    rounds: int = 16
    restarts: int = 12

    def __post_init__(self) -> None:
        vars(self).update(
            tolerance=check_number("tolerance", self.tolerance, 0, 0.5),
            rounds=check_count("rounds", self.rounds, 1, 1000),
            restarts=check_count("restarts", self.restarts, 0, 10_000),
        )


def obstacle(model: AnyModel, objective: Objective) -> str | None:
    """Why no certificate applies, or None where one does."""
    if callable(objective):
        return "nothing is known of how a user's own objective depends on the phases"
    if model.serve == "together":
        return "no bound is known on the sum rate of users served together"
    if model.user_shape:
        return "there are several users"
    if not model.gaussian:
        return "channel samples have no rank-one line of sight"
    if (rank := model.signal.rank) != 1:
        return f"the serving line of sight has rank {rank}, not 1"
    links = (model.signal, model.interferers)
    if any(link.profile is not None or link.outgoing is not None for link in links):
        return "the scatter differs between elements"
    return None


def upper_bound(model: ChannelModel, objective: str) -> Array:
    """A value that no unit-modulus phases exceed. It carries no gradient."""
    problem, solver = frontier(lax.stop_gradient(model), objective), Certified()
    found = envelope.search(problem, solver.rounds, solver.tolerance)
    return envelope.upper_bound(problem, objective, found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve(model: ChannelModel, objective: str, solver: Certified) -> tuple[Array, Array]:
    """The best phases, and the upper bound."""
    problem = frontier(model, objective)
    found = envelope.search(problem, solver.rounds, solver.tolerance)
    v = found.v
    if len(problem.columns) and solver.restarts:
        goal = found.relaxed_value * (1 - solver.tolerance)
        v = polish(problem, v, found.value, goal, solver.restarts)
    if len(v) > model.num_elements:
        v = unit(v[:-1] * v[-1].conj())
    return v, envelope.upper_bound(problem, objective, found)


@solve.defjvp
def _solve_jvp(objective: str, solver: Certified, primals: Any, tangents: Any) -> Any:
    """How the optimum moves, from the implicit function theorem on ∇F = 0 in the angles."""
    (model,), (model_tangent,) = primals, tangents
    v, bound = solve(model, objective, solver)
    size = model.num_elements
    scale = ratio(float(size), lax.stop_gradient(means.value(objective, model, v)))

    def slope(angles: Array, model: ChannelModel) -> Array:
        def score(angles: Array) -> Array:
            return scale * means.value(objective, model, v * phasor(angles), ideal=True)

        return jax.grad(score)(angles)

    zero = jnp.zeros_like(v.real)
    forcing = jax.jvp(lambda m: slope(zero, m), (model,), (model_tangent,))[1]
    hessian = jax.linearize(lambda angles: slope(angles, model), zero)[1]
    # Without a direct link's mean, turning every phase together changes nothing: pin that down.
    free_turn = model.serving.offset is None and model.interferers.offset is None

    def curvature(angles: Array) -> Array:
        return 1e-5 * angles - hessian(angles) + free_turn * angles.mean()

    def conjugate_gradient(product: Any, vector: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(product, vector, tol=1e-6, maxiter=500)[0]

    # Called bare, cg cannot be transposed here, which reverse mode needs.
    turn = lax.custom_linear_solve(curvature, forcing, conjugate_gradient, symmetric=True)
    return (v, bound), (1j * v * turn, jnp.zeros_like(bound))
