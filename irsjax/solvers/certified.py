"""The global optimum, with a proof of how close it is."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.controls.control import IDEAL
from irsjax.numerics.checks import check_count, check_number
from irsjax.numerics.safe import abs2, phasor, precise, ratio, unit
from irsjax.problem import Problem, relaxed, with_fixed_norm
from irsjax.proofs import bounds, cuts
from irsjax.proofs.forms import count_rows
from irsjax.proofs.rank_one import RankOne
from irsjax.solvers.polish import polish

_SETTLED = 3e-4  # a search's gap below this is that of its own grid and tolerances
_RIDGE = 1e-5  # on a curvature of order 1, for elements that reflect nothing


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


def obstacle(problem: Problem) -> str | None:
    """Why this solver does not apply, or None where it does."""
    if math.prod(problem.ensemble.user_shape) > 1 and problem.source is None:
        return "it designs for one user"
    return bounds.obstacle(problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve(problem: Problem, solver: Certified) -> tuple[Array, Array]:
    """The best unit phasors of a `folded` problem with no `obstacle`, and their upper bound."""
    model = problem.ensemble.first()
    dual = bounds.dual(model, str(problem.objective), IDEAL)
    found = cuts.search(dual, solver.rounds, solver.tolerance)
    v = found.v
    # Without interferers, the aligned phases of a rank-one signal are the best.
    if solver.restarts and (count_rows(model.interferers) or type(dual) is not RankOne):
        # The relaxed value is no goal where the search stopped well short of its own cuts.
        goal = found.relaxed_value * (1 - solver.tolerance + found.gap * (found.gap > _SETTLED))
        v = polish(dual, found, goal, solver.restarts)
    if len(v) > model.num_elements:
        v = unit(v[:-1] * v[-1].conj())
    return v, bounds.widened(cuts.upper_bound(dual, found), IDEAL)


@solve.defjvp
# This rule is traced later than the design, outside its `program`.
@precise
def _implicit_jvp(solver: Certified, primals: tuple, tangents: tuple) -> tuple:
    """How the optimum moves, from the implicit function theorem on ∇F = 0 in the angles."""
    (problem,), (v, bound) = primals, solve(*primals, solver)
    scale = ratio(float(len(v)), lax.stop_gradient(problem.value(v)))

    def gradient(angles: Array, problem: Problem) -> Array:
        smooth = with_fixed_norm(relaxed(problem))
        return jax.grad(lambda angles: scale * smooth.value(v * phasor(angles)))(angles)

    model = problem.ensemble.first()
    zero = jnp.zeros_like(v.real)
    forcing = jax.jvp(lambda problem: gradient(zero, problem), primals, tangents)[1]
    hessian = jax.linearize(lambda angles: gradient(angles, problem), zero)[1]
    # Without a direct link's mean, turning every phase together changes nothing: pin that down.
    offsets = (link.offset for link in (model.estimated, model.interferers))
    free_turn = sum(abs2(offset).sum() for offset in offsets if offset is not None) == 0

    def curvature(angles: Array) -> Array:
        return _RIDGE * angles - hessian(angles) + free_turn * angles.mean()

    def conjugate_gradient(product: Callable, vector: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(product, vector, tol=1e-6, maxiter=500)[0]

    # Called bare, cg cannot be transposed here, which reverse mode needs.
    turn = lax.custom_linear_solve(curvature, forcing, conjugate_gradient, symmetric=True)
    return (v, bound), (1j * v * turn, jnp.zeros_like(bound))
