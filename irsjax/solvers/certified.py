"""The global optimum, with a proof of how close it is."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels.protocol import Model
from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import check_count, check_number
from irsjax.numerics.safe import abs2, phasor, ratio, unit
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.proofs import bounds, cuts
from irsjax.proofs.forms import count_rows
from irsjax.proofs.rank_one import RankOne
from irsjax.solvers.polish import polish


@dataclasses.dataclass(frozen=True, kw_only=True)
class Certified:
    """A deterministic solver for one user, wherever there is a bound.

    Attributes:
        tolerance: the relative improvement that is no longer worth seeking.
        rounds: the most dual problems to solve.
        restarts: the most local searches to run, where the dual's own phases fall short.
    """

    tolerance: float = bounds.TOLERANCE
    rounds: int = bounds.ROUNDS
    restarts: int = 12

    def __post_init__(self) -> None:
        vars(self).update(
            tolerance=check_number("tolerance", self.tolerance, 0, 0.5),
            rounds=check_count("rounds", self.rounds, 1, 1000),
            restarts=check_count("restarts", self.restarts, 0, 10_000),
        )


def obstacle(model: AnyModel, objective: Objective) -> str | None:
    """Why this solver does not apply, or None where it does."""
    if model.user_shape > (1,):
        return "it designs for one user"
    return bounds.obstacle(model, objective)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve(model: Model, objective: str, solver: Certified) -> tuple[Array, Array]:
    """The best phases, and the upper bound."""
    problem = bounds.problem(model, objective)
    found = cuts.search(problem, solver.rounds, solver.tolerance)
    v = found.v
    # Without interferers, the aligned phases of a rank-one signal are the best.
    if solver.restarts and (count_rows(model.interferers) or type(problem) is not RankOne):
        # The relaxed value is no goal where the search stopped well short of its own cuts.
        goal = found.relaxed_value * (1 - solver.tolerance + found.gap * (found.gap > 3e-4))
        v = polish(problem, found, goal, solver.restarts)
    if len(v) > model.num_elements:
        v = unit(v[:-1] * v[-1].conj())
    return v, bounds.widened(cuts.upper_bound(problem, found))


@solve.defjvp
def _solve_jvp(objective: str, solver: Certified, primals: Any, tangents: Any) -> Any:
    # This rule is traced later than the design, outside its `program`.
    with jax.default_matmul_precision("highest"):
        return _implicit_jvp(objective, solver, primals, tangents)


def _implicit_jvp(objective: str, solver: Certified, primals: Any, tangents: Any) -> Any:
    """How the optimum moves, from the implicit function theorem on ∇F = 0 in the angles."""
    (model,), (model_tangent,) = primals, tangents
    v, bound = solve(model, objective, solver)
    size = model.num_elements
    scale = ratio(float(size), lax.stop_gradient(means.value(objective, model, v)))

    def slope(angles: Array, model: Model) -> Array:
        def score(angles: Array) -> Array:
            return scale * means.value(objective, model.held(), v * phasor(angles))

        return jax.grad(score)(angles)

    zero = jnp.zeros_like(v.real)
    forcing = jax.jvp(lambda m: slope(zero, m), (model,), (model_tangent,))[1]
    hessian = jax.linearize(lambda angles: slope(angles, model), zero)[1]
    # Without a direct link's mean, turning every phase together changes nothing: pin that down.
    offsets = (link.offset for link in (model.estimated, model.interferers))
    free_turn = sum(abs2(offset).sum() for offset in offsets if offset is not None) == 0

    def curvature(angles: Array) -> Array:
        return 1e-5 * angles - hessian(angles) + free_turn * angles.mean()

    def conjugate_gradient(product: Any, vector: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(product, vector, tol=1e-6, maxiter=500)[0]

    # Called bare, cg cannot be transposed here, which reverse mode needs.
    turn = lax.custom_linear_solve(curvature, forcing, conjugate_gradient, symmetric=True)
    return (v, bound), (1j * v * turn, jnp.zeros_like(bound))
