"""Which proof a problem has, and what it proves."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.link import Link
from irsjax.channels.model import SOLVED_AS_GAUSSIAN, Model
from irsjax.controls.control import IDEAL, Control
from irsjax.numerics.checks import is_traced
from irsjax.numerics.programs import program
from irsjax.numerics.safe import epsilon, in_precision
from irsjax.problem import Problem, folded
from irsjax.proofs import cuts, many, states, statistical
from irsjax.proofs.forms import MOST_ROWS, count_rows, is_white, stays_thin
from irsjax.proofs.rank_one import RankOne
from irsjax.proofs.relaxation import Relaxation

# The most cuts, and the relative gap that ends the search sooner: about float32's own error.
ROUNDS, TOLERANCE = 16, 1e-5
# The most elements for a proof with N × N matrices. That for one user factorises many more.
MOST_DENSE_ELEMENTS, MOST_DENSE_ELEMENTS_OF_MANY = 2048, 4096
# The most products in forming such a matrix, or in one step for many users' correlated scatter.
# Past either, a proof takes minutes.
_MOST_PRODUCTS, _MOST_STEP_PRODUCTS = 2**37, 2**29
# The users' sides of all the links. A proof holds five times as much, which must fit in 4 GB.
_MOST_BYTES = 7 * 10**8
_MOST_RANK_ONE_ROWS = 256  # its Newton steps solve a system of twice this size


class Proof(NamedTuple):
    """An upper bound, and the best feasible value that its search came across, if any."""

    bound: Array
    attained: Array | None


class _Shape(NamedTuple):
    """What decides the proof. It is static, so finding it computes nothing."""

    models: int
    size: int
    signal: Link
    interferers: Link

    @classmethod
    def of(cls, ensemble: Ensemble, control: Control = IDEAL) -> "_Shape":
        signal, interferers = _links.eval_shape(ensemble, control)
        return cls(math.prod(ensemble.model_shape), signal.los.shape[-1], signal, interferers)

    @property
    def rank_one(self) -> bool:
        white = self.signal.white and is_white(self.interferers)
        few = count_rows(self.interferers) <= _MOST_RANK_ONE_ROWS
        return self.models == 1 and self.signal.rank == 1 and white and few

    def has_cuts_for(self, coefficients: np.ndarray | None) -> bool:
        """Whether these states have affordable cuts of their own."""
        if coefficients is None or not self.rank_one:
            return False
        offset = self.signal.offset is not None or self.interferers.offset is not None
        return bool(states.angles(coefficients, self.size, count_rows(self.interferers), offset))


@functools.partial(jax.jit, static_argnames="control")
def _links(ensemble: Ensemble, control: Control) -> tuple[Link, Link]:
    model = control.fold(Ensemble(ensemble.first())).models
    return model.estimated, model.interferers


def obstacle(problem: Problem) -> str | None:
    """Why no bound is known or affordable, or None where there is one."""
    if reason := problem.traits.unprovable or problem.control.obstacle:
        return reason
    if problem.ensemble.axes.subbands:
        return "no bound is known over the sub-bands of a band, or for a cell's table"
    shape, name = _Shape.of(problem.ensemble, problem.control), problem.traits.combine
    several = shape.models > 1 or problem.ensemble.sampled
    if problem.ensemble.sampled:
        if name != "fair":
            return "over conditions, only 'fair' has a bound"
        shape = shape._replace(models=statistical.sample_size(problem.ensemble))
    if several and name not in many.SCHEDULES:
        return f"a bound is known only for the combinations {', '.join(many.SCHEDULES)}"
    if problem.objective != "er":
        if several:
            return "for several users, only 'er' has a bound"
        if problem.ensemble.channel not in SOLVED_AS_GAUSSIAN:
            return "on channel samples and traced paths, only 'er' has a bound"
        if not shape.signal.white:
            return "with correlated scatter, only 'er' has a bound"
    return None if shape.rank_one else _too_large(shape, not several or name == "worst")


def _too_large(shape: _Shape, with_interferers: bool) -> str | None:
    links = [shape.signal, shape.interferers][: 1 + with_interferers]
    white, size = all(map(is_white, links)), shape.size
    own = shape.signal.outgoing
    if own is not None and shape.models * own.size * own.dtype.itemsize > _MOST_BYTES:
        return "the bound would take too much memory for so many users, paths and elements"
    rows = shape.models * max(map(count_rows, links))
    if stays_thin(rows, size + 1, white):
        return None
    cause = f"means of rank above {MOST_ROWS} in all" if white else "correlated scatter"
    most = MOST_DENSE_ELEMENTS if shape.models == 1 else MOST_DENSE_ELEMENTS_OF_MANY
    if size > most:
        return f"with {cause}, the bound needs N × N matrices, and stops at {most:,} elements"
    if shape.models > 1 and shape.signal.outgoing is not None:
        rows = shape.models * len(shape.signal.outgoing)
    slow = not white and shape.models * size**2 > _MOST_STEP_PRODUCTS
    if slow or rows * size**2 > _MOST_PRODUCTS:
        return f"the bound would take too long for so many users or samples at {size:,} elements"
    return None


def kind(ensemble: Ensemble, control: Control) -> str:
    """What the bound covers: "ideal", "hardware", "relaxed", or for conditions "statistical"."""
    if ensemble.sampled:
        return "statistical"
    if control.elements.grid is None:
        return "ideal"
    if control.states is None:
        return "relaxed" if control.moduli.lossy else "hardware"
    return "hardware" if _Shape.of(ensemble, control).has_cuts_for(control.states) else "relaxed"


def dual(model: Model, objective: str, control: Control) -> RankOne | Relaxation:
    """The quickest way to cuts that are tight for one model."""
    shape, moduli = _Shape.of(Ensemble(model)), control.moduli
    if control.states is not None and shape.has_cuts_for(control.states):
        return states.States(model, objective, moduli, control.states)
    # `RankOne` would let an interferer's direct mean shrink like an element.
    fixed = shape.interferers.offset is not None and count_rows(shape.interferers)
    return (RankOne if shape.rank_one and not fixed else Relaxation)(model, objective, moduli)


def widened(bound: Array, control: Control) -> Array:
    """The bound, plus an allowance for quadrature and rounding in the objective itself.

    States within 1e-6 of unit modulus count as lossless, so hardware always has the wider one.
    """
    return bound * (1 + (2e-5 if epsilon() > 1e-10 or control.elements.grid is not None else 1e-7))


def prove(problem: Problem, rounds: int = ROUNDS) -> Proof:
    """The bound for a problem without an `obstacle`. It carries no gradient."""
    problem = lax.stop_gradient(problem) if is_traced(problem) else problem
    if problem.ensemble.sampled:
        return Proof(statistical.upper_bound(problem), None)
    return _of_listed(problem, rounds)


@program("rounds")
def _of_listed(problem: Problem, rounds: int) -> Proof:
    problem = folded(in_precision(problem))
    control = problem.control
    if (model := problem.ensemble.sole) is None:
        return Proof(widened(many.upper_bound(problem), control), None)
    relaxation = dual(model, str(problem.objective), control)
    found = cuts.search(relaxation, rounds, TOLERANCE)
    attains = relaxation.attains and kind(problem.ensemble, control) != "relaxed"
    return Proof(
        widened(cuts.upper_bound(relaxation, found), control), found.value if attains else None
    )
