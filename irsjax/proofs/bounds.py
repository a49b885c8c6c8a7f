"""Which proof a model has, and what it proves."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from irsjax.channels.link import Link
from irsjax.channels.protocol import Model
from irsjax.channels.users import AnyModel
from irsjax.numerics.safe import epsilon
from irsjax.objectives.means import Objective
from irsjax.proofs import cuts, many, states
from irsjax.proofs.forms import MOST_ROWS, count_rows, is_white, stays_thin
from irsjax.proofs.rank_one import RankOne
from irsjax.proofs.relaxation import Relaxation
from irsjax.proofs.score import moduli_of
from irsjax.surface.hardware import Hardware

ROUNDS, TOLERANCE = 16, 1e-5
# The most elements for a proof with N × N matrices. That for one user factorises many more.
MOST_DENSE_ELEMENTS, MOST_DENSE_ELEMENTS_OF_MANY = 2048, 4096
# The most products in forming such a matrix, or in one step for many users' correlated scatter.
_MOST_PRODUCTS, _MOST_STEP_PRODUCTS = 2**37, 2**29
_MOST_RANK_ONE_ROWS = 256


class Proof(NamedTuple):
    """An upper bound, and the best feasible value that its search came across, if any."""

    bound: Array
    attained: Array | None


class _Shape(NamedTuple):
    """What decides the proof. It is static, so finding it computes nothing."""

    users: int
    size: int
    signal: Link
    interferers: Link

    @property
    def rank_one(self) -> bool:
        white = self.signal.white and is_white(self.interferers)
        few = count_rows(self.interferers) <= _MOST_RANK_ONE_ROWS
        return self.users == 1 and self.signal.rank == 1 and white and few


_SHAPES: dict[tuple, _Shape] = {}


def _shape(model: AnyModel) -> _Shape:
    leaves, tree = jax.tree.flatten(model)
    # Even a cached `eval_shape` takes longer than a small proof.
    key = (tree, *[getattr(leaf, "shape", ()) for leaf in leaves])
    if (shape := _SHAPES.get(key)) is None:
        links = _links.eval_shape(model)
        shape = _SHAPES[key] = _Shape((*model.user_shape, 1)[0], model.num_elements, *links)
    return shape


@jax.jit
def _links(model: Any) -> tuple[Link, Link]:
    one = model.user(0) if model.user_shape else model
    return one.estimated, one.interferers


def obstacle(model: AnyModel, objective: Objective) -> str | None:
    """Why no bound is known or affordable, or None where there is one."""
    if callable(objective):
        return "nothing is known of how a user's own objective depends on the phases"
    if model.serve == "together":
        return "no bound is known on the sum rate of users served together"
    shape = _shape(model)
    if objective != "er":
        if shape.users > 1:
            return "for several users, only 'er' has a bound"
        if not model.gaussian:
            return "on channel samples and traced paths, only 'er' has a bound"
        if not shape.signal.white:
            return "with correlated scatter, only 'er' has a bound"
    return None if shape.rank_one else _too_large(shape, getattr(model, "combine", "worst"))


def _too_large(shape: _Shape, combine: str) -> str | None:
    links = [shape.signal, shape.interferers][: 2 if shape.users == 1 or combine == "worst" else 1]
    white, size = all(map(is_white, links)), shape.size
    rows = shape.users * max(map(count_rows, links))
    if stays_thin(rows, size + 1, white):
        return None
    cause = f"means of rank above {MOST_ROWS} in all" if white else "correlated scatter"
    most = MOST_DENSE_ELEMENTS if shape.users == 1 else MOST_DENSE_ELEMENTS_OF_MANY
    if size > most:
        return f"with {cause}, the proof needs N × N matrices, and stops at {most:,} elements"
    if shape.users > 1 and shape.signal.outgoing is not None:
        rows = shape.users * len(shape.signal.outgoing)
    slow = not white and shape.users * size**2 > _MOST_STEP_PRODUCTS
    if slow or rows * size**2 > _MOST_PRODUCTS:
        return f"the proof would take too long for so many users or samples at {size:,} elements"
    return None


def kind(model: AnyModel, hardware: Hardware | None) -> str:
    """What the bound covers: "ideal", "hardware" or "relaxed"."""
    if hardware is None:
        return "ideal"
    if (coefficients := hardware.coefficients) is None:
        return "hardware" if hardware.lossless else "relaxed"
    shape = _shape(model)
    offset = shape.signal.offset is not None or shape.interferers.offset is not None
    rows = count_rows(shape.interferers)
    own = shape.rank_one and states.angles(coefficients, shape.size, rows, offset)
    return "hardware" if own else "relaxed"


def alone(model: Any) -> Model:
    """The model of the only user."""
    return model.user(0) if model.user_shape else model


def problem(model: Model, objective: str, hardware: Hardware | None = None) -> Any:
    """The quickest way to cuts that are tight for one user's model."""
    moduli, shape = moduli_of(hardware), _shape(model)
    if hardware and hardware.coefficients is not None and kind(model, hardware) == "hardware":
        return states.States(model, objective, moduli, hardware.coefficients)
    # `RankOne` would let an interferer's direct mean shrink like an element.
    fixed = shape.interferers.offset is not None and count_rows(shape.interferers)
    return (RankOne if shape.rank_one and not fixed else Relaxation)(model, objective, moduli)


def widened(bound: Array, hardware: Hardware | None = None) -> Array:
    """The bound, plus an allowance for quadrature and rounding in the objective itself.

    States within 1e-6 of unit modulus count as lossless, so hardware always has the wider one.
    """
    return bound * (1 + (2e-5 if epsilon() > 1e-10 or hardware else 1e-7))


def prove(
    model: Any, objective: str, hardware: Hardware | None = None, rounds: int = ROUNDS
) -> Proof:
    """The bound for a model without an `obstacle`. It carries no gradient."""
    model = lax.stop_gradient(model)
    if model.user_shape > (1,):
        return Proof(widened(many.upper_bound(model, moduli_of(hardware)), hardware), None)
    posed = problem(alone(model), objective, hardware)
    # The commonest case has a program of half the size.
    if objective == "er" and type(posed) is RankOne:
        bound, value = posed.mean_bound()
    else:
        found = cuts.search(posed, rounds, TOLERANCE)
        bound, value = cuts.upper_bound(posed, found), found.value
    attains = posed.attains and kind(model, hardware) != "relaxed"
    return Proof(widened(bound, hardware), value if attains else None)
