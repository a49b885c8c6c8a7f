"""A control: P parameters, each one that its `elements` can take, and the pattern that they build.

A new kind gives `init` and `build`. Every solver, sweep and report then takes it as its `hardware`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import Ensemble
from irsjax.numerics.safe import complex_dtype
from irsjax.numerics.types import Grid, Parameters, V
from irsjax.surface.elements import Elements, Moduli


@dataclasses.dataclass(frozen=True)
class Control:
    """A control is static: it is part of a compiled program, so it must be hashable."""

    elements: Elements = dataclasses.field(default_factory=Elements)

    # Why a bound, or any method that needs the links in the parameters, does not apply. It is None
    # for a control that has a `fold`.
    obstacle: ClassVar[str | None] = "nothing is known of what a user's own control can set"
    # Whether the objective has so many kinks that it takes Adam-like steps even on listed users.
    rugged: ClassVar[bool] = False

    def init(self, v: V) -> Parameters:
        """The parameters that come nearest to v, whatever the elements can do."""
        raise NotImplementedError

    def build(self, parameters: Parameters) -> Phases:
        """The pattern that these parameters set."""
        raise NotImplementedError

    @property
    def states(self) -> np.ndarray | None:
        """The reflection coefficients that a parameter can have, if they are few."""
        return self.elements.states

    @property
    def moduli(self) -> Moduli:
        """The range of |vₙ|."""
        return Moduli(0.0, 1.0)

    @property
    def group(self) -> str | None:
        """How a result records which elements share a parameter."""
        return None

    def on(self, surfaces: tuple[Grid, ...]) -> Self:
        """The control on surfaces of these shapes."""
        return self

    def starts(self, users: Ensemble, candidates: Callable[[Ensemble], Array]) -> Array:
        """Rows of parameters to start from. `candidates` gives rows of good v for an ensemble."""
        return jax.vmap(self.init)(candidates(users))

    def fold(self, users: Ensemble) -> Ensemble:
        """The models of a surface with one element for each parameter, if there is no obstacle."""
        raise NotImplementedError

    def nearest(self, v: V) -> Any:
        """The nearest pattern that can be set."""
        return self.build(self.elements.nearest(self.init(v)))

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        """Whether v may lie outside what a bound covers, beyond a saved pattern's rounding."""
        return np.True_

    def record(self, parameters: Parameters) -> Any:
        """What a design keeps of its parameters, beside their pattern."""
        return None


class Elementwise(Control):
    """Each element has a parameter of its own, which is its v."""

    obstacle = None

    def init(self, v: V) -> Parameters:
        return v

    def build(self, parameters: Parameters) -> Phases:
        return parameters

    @property
    def moduli(self) -> Moduli:
        return self.elements.moduli

    def fold(self, users: Ensemble) -> Ensemble:
        return users

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        return self.elements.excludes(v)


IDEAL = Elementwise()


def with_elements(control: Control, elements: Elements) -> Control:
    return dataclasses.replace(control, elements=elements)


def abstract_v(control: Control, size: int) -> jax.ShapeDtypeStruct:
    """The shape of the patterns that it builds for so many elements."""
    v = jax.ShapeDtypeStruct((size,), complex_dtype())
    return jax.eval_shape(control.nearest, v) if control.obstacle else v
