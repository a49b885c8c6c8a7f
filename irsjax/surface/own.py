"""A surface of the user's own, whose parameters are any pytree."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from irsjax.numerics.checks import name_of, show
from irsjax.numerics.safe import complex_dtype, phasor, ratio, real_dtype
from irsjax.surface.control import Control, Moduli

Parameters = Any  # a pytree of real or complex arrays

# The solvers turn phasors, so each real parameter is the stereographic projection of one:
# x = _REACH·tan(θ/2). With 4, dx/dθ stays within a factor of 3.5 over two whole turns of a phase.
_REACH = 4.0


@dataclasses.dataclass(frozen=True)
class OwnControl(Control):
    """Your own kind of surface, for the `hardware` argument. SSCA or Optax climbs its parameters.

    They are free, so `build` must meet the surface's own rules for any of them. They should be
    of order one, as angles and logarithms are.

    Args:
        start: from passive phases v, (N,), to the parameters that act most like them: any pytree
            of real or complex arrays. The solver starts there, and baselines go through it.
        build: from those parameters to the one array that the objective gets as its v. A built-in
            objective needs (N,), and an `Objective` takes any shape.
    """

    start: Callable[[Array], Parameters]
    build: Callable[[Parameters], Array]

    own: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function):
                raise ValueError(f"a Control's {name} must be a function, got {show(function)}")

    @property
    def relaxed(self) -> Control:
        return self

    @property
    def moduli(self) -> Moduli:
        return Moduli(0.0, math.inf)

    def init(self, v: Array) -> Parameters:
        found = self.start(v)
        leaves = jax.tree.leaves(found)
        if not leaves or not all(_is_continuous(leaf) for leaf in leaves):
            kinds = [str(getattr(leaf, "dtype", type(leaf).__name__)) for leaf in leaves]
            raise ValueError(
                f"the Control's start, {name_of(self.start)}, must return real or complex arrays, "
                f"since whole numbers have no gradient; got {kinds}"
            )
        return jax.tree.map(jnp.asarray, found)

    def project(self, parameters: Parameters) -> Parameters:
        return parameters

    def coefficients(self, parameters: Parameters) -> Array:
        found = self.build(parameters)
        if not isinstance(found, Array | np.ndarray):
            raise ValueError(
                f"the Control's build, {name_of(self.build)}, must return one array, "
                f"got {type(found).__name__}"
            )
        return jnp.asarray(found, complex_dtype())

    def softened(self, phasors: Array, progress: Array) -> Array:
        return phasors

    def excludes(self, v: Array | np.ndarray) -> np.bool_:
        return np.True_

    def phasors(self, v: Array) -> Array:
        flat = ravel_pytree(jax.tree.map(_real_parts, self.init(v)))[0].astype(real_dtype())
        return phasor(2 * jnp.arctan(flat / _REACH))

    def parameters(self, phasors: Array, size: int) -> Parameters:
        like = jax.eval_shape(self.init, jax.ShapeDtypeStruct((size,), complex_dtype()))
        unravel = ravel_pytree(jax.tree.map(lambda x: _real_parts(jnp.zeros_like(x)), like))[1]
        parts = unravel(_REACH * ratio(phasors.imag, jnp.abs(phasors) + phasors.real))
        return jax.tree.map(lambda x: jax.lax.complex(*x) if len(x) == 2 else x[0], parts)

    def steered(self, phasors: Array, size: int) -> Array:
        return self.coefficients(self.parameters(phasors, size))


def _is_continuous(leaf: object) -> bool:
    numbers = Array | np.ndarray | np.number | float | complex
    return isinstance(leaf, numbers) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _real_parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag] if jnp.iscomplexobj(x) else [x])
