"""The solvers by name, and their defaults."""

from collections.abc import Mapping

from irsjax.channels.users import AnyModel
from irsjax.numerics.checks import check_choice, show
from irsjax.solvers.certified import Certified
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.ssca import SSCA

Solver = SSCA | Certified | Optax

SOLVERS: Mapping[str, Solver] = {"ssca": SSCA(), "certified": Certified(), "optax": Optax()}
# A sample's gradient is far noisier than a three-scalar draw's.
_SOLVERS_FOR_SAMPLES: Mapping[str, Solver] = {
    "ssca": SSCA(1000, 64, averaging_decay=0.3),
    "optax": Optax(iterations=1000, batch_size=64),
}


def resolve_solver(solver: str | Solver, model: AnyModel | None = None) -> Solver:
    """A solver object. A name stands for its defaults, which depend on the model."""
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str):
        raise ValueError(f"solver must be SSCA, Certified, Optax or a name, got {show(solver)}")
    default = SOLVERS[check_choice("solver", solver, SOLVERS)]
    return _SOLVERS_FOR_SAMPLES.get(solver, default) if model and not model.gaussian else default
