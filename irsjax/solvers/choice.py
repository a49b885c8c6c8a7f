"""The solvers by name, and their defaults."""

import dataclasses
from collections.abc import Mapping

import jax

from irsjax.numerics.checks import check_choice, show
from irsjax.numerics.types import Usual
from irsjax.problem import Problem
from irsjax.solvers.certified import Certified
from irsjax.solvers.optax import Optax
from irsjax.solvers.plan import plan, simplest
from irsjax.solvers.surrogates import SSCA

Solver = SSCA | Certified | Optax

SOLVERS: Mapping[str, Solver] = {
    "ssca": SSCA(),
    "paper": SSCA(literal=True),
    "certified": Certified(),
    "optax": Optax(),
}
# Optax takes no mini-batches unless it is told to, and a mean over all slots is dear.
_OPTAX_FOR_SLOTS = Optax(iterations=1000, batch_size=64)


def resolve_solver(solver: object, problem: Problem | None = None) -> Solver:
    """A solver object, from one, from its name, or from a bare optax optimiser.

    With a problem, the defaults that depend on it are filled in.
    """
    found = _as_solver(solver, problem)
    if problem is None or not (isinstance(found, SSCA) and isinstance(found.iterations, Usual)):
        return found
    return dataclasses.replace(found, iterations=Usual(simplest(problem).effort.iterations))


def algorithm_of(solver: Solver, problem: Problem) -> str:
    """The name of what this solver runs on this problem: one of `ALGORITHMS`."""
    if isinstance(solver, Certified):
        return "certified"
    found = []
    # Taking one model out of a batch would compile, and only its shapes count.
    jax.eval_shape(lambda problem: found.append(plan(problem, solver).algorithm), problem)
    return found[0]


def _as_solver(solver: object, problem: Problem | None) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if callable(getattr(solver, "init", None)) and callable(getattr(solver, "update", None)):
        return Optax(solver)
    if not isinstance(solver, str):
        raise ValueError(
            f"solver must be SSCA, Certified, Optax, an optax optimiser or a name, "
            f"got {show(solver)}"
        )
    name = check_choice("solver", solver, SOLVERS)
    drawn = problem is not None and not problem.traits.exact
    return _OPTAX_FOR_SLOTS if name == "optax" and drawn else SOLVERS[name]
