"""The solvers by name, and their defaults."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import check_choice, show
from irsjax.solvers.certified import Certified
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.ssca import SSCA, Usual

Solver = SSCA | Certified | Optax

SOLVERS: Mapping[str, Solver] = {"ssca": SSCA(), "certified": Certified(), "optax": Optax()}
# Optax takes no mini-batches unless it is told to, and a mean over all slots is dear.
_OPTAX_FOR_SLOTS = Optax(iterations=1000, batch_size=64)


def resolve_solver(solver: Any, model: AnyModel | None = None) -> Solver:
    """A solver object, from one, from its name, or from a bare optax optimiser.

    With a model, the defaults that depend on it are filled in.
    """
    solver = _as_solver(solver, model)
    if model is None or not (isinstance(solver, SSCA) and isinstance(solver.iterations, Usual)):
        return solver
    return dataclasses.replace(solver, iterations=Usual(_iterations(model)))


def _iterations(model: Any) -> int:
    """What the model needs. `SSCA` itself raises that for a noisy or a constant surrogate."""
    if model.user_shape in ((), (1,)):
        return SSCA.iterations if model.gaussian else 100
    if model.serve == "together":
        return SSCA.iterations
    return 300 if model.combine == "worst" else 100


def _as_solver(solver: Any, model: AnyModel | None) -> Solver:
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
    drawn = model is not None and (not model.gaussian or model.serve == "together")
    return _OPTAX_FOR_SLOTS if name == "optax" and drawn else SOLVERS[name]
