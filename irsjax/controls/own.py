"""A surface of the user's own, whose parameters are any pytree."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from irsjax.controls.control import Control
from irsjax.numerics.checks import name_of, own_code, show
from irsjax.numerics.safe import complex_dtype, phasor, ratio, real_dtype
from irsjax.numerics.types import Grid, Parameters, V
from irsjax.surface.elements import Moduli

OwnParameters = Any  # a pytree of real or complex arrays

# The solvers turn phasors, so each real parameter is the stereographic projection of one:
# x = _REACH·tan(θ/2). With 4, dx/dθ stays within a factor of 3.5 over two whole turns of a phase.
_REACH = 4.0


@dataclasses.dataclass(frozen=True)
class OwnControl:
    """Your own kind of surface, for the `hardware` argument of SSCA or Optax.

    Its parameters are free, so `build` must meet the surface's own rules for any of them. They
    should be of order one, as angles and logarithms are.

    Args:
        start: from passive phases v, (N,), to the parameters that act most like them: any pytree
            of real or complex arrays. The solver starts there, and baselines go through it.
        build: from those parameters to the one array that the objective gets as its v. A built-in
            objective needs (N,), and an `Objective` takes any shape.
    """

    start: Callable[[Array], OwnParameters]
    build: Callable[[OwnParameters], Array]

    # A result records neither for it.
    hardware: ClassVar[None] = None
    group: ClassVar[None] = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function):
                raise ValueError(f"a Control's {name} must be a function, got {show(function)}")

    def parameters(self, phasors: Array, size: int) -> OwnParameters:
        """Those for which a solver's unit phasors stand, on a surface of `size` elements."""
        like = jax.eval_shape(self._started, jax.ShapeDtypeStruct((size,), complex_dtype()))
        unravel = ravel_pytree(jax.tree.map(lambda x: _real_parts(jnp.zeros_like(x)), like))[1]
        parts = unravel(_REACH * ratio(phasors.imag, jnp.abs(phasors) + phasors.real))
        return jax.tree.map(lambda x: jax.lax.complex(*x) if len(x) == 2 else x[0], parts)

    def _started(self, v: V) -> OwnParameters:
        with own_code(who := f"the Control's start, {name_of(self.start)},"):
            found = self.start(v)
        leaves = jax.tree.leaves(found)
        if not leaves or not all(_is_continuous(leaf) for leaf in leaves):
            kinds = [str(getattr(leaf, "dtype", type(leaf).__name__)) for leaf in leaves]
            raise ValueError(
                f"{who} must return real or complex arrays, "
                f"since whole numbers have no gradient; got {kinds}"
            )
        return jax.tree.map(jnp.asarray, found)

    def _built(self, parameters: OwnParameters) -> Array:
        with own_code(who := f"the Control's build, {name_of(self.build)},"):
            found = self.build(parameters)
        if not isinstance(found, Array | np.ndarray):
            raise ValueError(f"{who} must return one array, got {type(found).__name__}")
        return jnp.asarray(found, complex_dtype())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Free(Control):
    """The control of an `OwnControl`, with one unit phasor for each of its real numbers."""

    own: OwnControl
    size: int = 0  # the elements

    def __post_init__(self) -> None:
        if self.elements.hardware is not None:
            raise ValueError("bits and states cannot be set on a Control; its build must make them")

    def init(self, v: V) -> Parameters:
        flat = ravel_pytree(jax.tree.map(_real_parts, self.own._started(v)))[0]
        return phasor(2 * jnp.arctan(flat.astype(real_dtype()) / _REACH))

    def build(self, parameters: Parameters) -> Array:
        return self.own._built(self.record(parameters))

    @property
    def moduli(self) -> Moduli:
        return Moduli(0.0, math.inf)

    def on(self, surfaces: tuple[Grid, ...]) -> Self:
        return dataclasses.replace(self, size=sum(map(math.prod, surfaces)))

    def nearest(self, v: V) -> Array:
        return self.own._built(self.own._started(v))

    def record(self, parameters: Parameters) -> OwnParameters:
        return self.own.parameters(parameters, self.size)


def _is_continuous(leaf: object) -> bool:
    numbers = Array | np.ndarray | np.number | float | complex
    return isinstance(leaf, numbers) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _real_parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag] if jnp.iscomplexobj(x) else [x])
