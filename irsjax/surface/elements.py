"""What an element can be set to: any phase, a phase with its loss, or one of a few states."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.checks import is_traced
from irsjax.numerics.safe import abs2, complex_dtype, scaled, unit
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude, check_hardware

# Continuous phases are searched on this many states first. A step of 11° costs under 0.02 dB.
_SEARCH_GRID = 32
# Softened states' log odds between neighbours, at first and at last.
_WARMEST, _COLDEST = 2.0, 40.0


class Moduli(NamedTuple):
    """The range of |vₙ|."""

    least: float = 1.0
    most: float = 1.0

    @property
    def lossy(self) -> bool:
        return self.least < 1


@dataclasses.dataclass(frozen=True)
class Elements:
    """Ideal ones, which take any phase with no loss. Every other kind overrides some of this."""

    hardware: Hardware | None = None  # how a result records them

    # Whether a solver must cool them by `softened`, step by step.
    annealed: ClassVar[bool] = False

    @property
    def relaxed(self) -> "Elements":
        """The smooth ones that a solver designs for, before its result is fitted to these."""
        return Elements()

    @property
    def moduli(self) -> Moduli:
        return Moduli()

    @property
    def states(self) -> np.ndarray | None:
        """The reflection coefficients conj(vₙ) that an element can have, if they are few."""
        return None

    @property
    def grid(self) -> np.ndarray | None:
        """The coefficients to search after the relaxed design, or None where that is the design."""
        return self.states

    def nearest(self, v: Array) -> Array:
        """The nearest values that can be set, for an array of any shape."""
        return self.softened(unit(v))

    def softened(self, phasors: Array, progress: Array | float = 1.0) -> Array:
        """A smooth function of unit phasors, which tends to `nearest` as progress nears 1."""
        return phasors

    def indices(self, v: Array) -> Array | None:
        """The number of each value's nearest state, if there are states."""
        return None

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        """Whether v cannot be set, beyond the rounding of a saved pattern."""
        xp = jnp if is_traced(v) else np
        return xp.abs(xp.abs(v) - 1).max() > 1e-5


class LossyPhases(Elements):
    """Any phase, at the amplitude that goes with it."""

    hardware: Hardware

    @property
    def _amplitude(self) -> PhaseDependentAmplitude:
        assert self.hardware.amplitude is not None
        return self.hardware.amplitude

    @property
    def moduli(self) -> Moduli:
        return Moduli(self._amplitude.minimum, 1.0)

    @property
    def grid(self) -> np.ndarray:
        return self.hardware.on_grid(_SEARCH_GRID)

    def softened(self, phasors: Array, progress: Array | float = 1.0) -> Array:
        return scaled(phasors, self._amplitude(-jnp.angle(phasors)))

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        xp, amplitude = jnp if is_traced(v) else np, self._amplitude
        # An element that is off has no phase.
        wanted = xp.where(v == 0, amplitude.minimum, amplitude.curve(xp, -xp.angle(v)))
        return abs(abs(v) - wanted).max() > 1e-3


class FewStates(Elements):
    """One of a few reflection coefficients."""

    hardware: Hardware

    @property
    def states(self) -> np.ndarray:
        return np.asarray(self.hardware.coefficients)

    @property
    def moduli(self) -> Moduli:
        sizes = abs(self.states)
        least, most = sizes.min().item(), sizes.max().item()
        return Moduli() if self.hardware.lossless else Moduli(least, most)

    def indices(self, v: Array) -> Array:
        return self._gaps(v).argmin(axis=-1)

    def nearest(self, v: Array) -> Array:
        return jnp.asarray(self._values)[self.indices(v)]

    def softened(self, phasors: Array, progress: Array | float = 1.0) -> Array:
        """The states' mean under a softmax that cools: deterministic annealing (Rose, 1998)."""
        widest = np.sort(self._gaps(self._values))[:, 1].max()
        coldness = _WARMEST * (_COLDEST / _WARMEST) ** progress / widest
        return jax.nn.softmax(-coldness * self._gaps(phasors), axis=-1) @ self._values

    def excludes(self, v: Array | np.ndarray) -> Array | np.bool_:
        return self._gaps(v).min(axis=-1).max() > 1e-8

    def _gaps(self, v: Any) -> Any:
        """The squared distance of each value from each state, along a new last axis."""
        return abs2(v[..., None] - self._values.reshape(*[1] * v.ndim, -1))

    @property
    def _values(self) -> np.ndarray:
        return self.states.conj().astype(complex_dtype())


class Annealed(Elements):
    """Real elements as smooth ones, for a solver that softens them."""

    annealed = True

    @property
    def relaxed(self) -> Elements:
        return self

    @property
    def moduli(self) -> Moduli:
        return elements_of(self.hardware).moduli

    def softened(self, phasors: Array, progress: Array | float = 1.0) -> Array:
        return elements_of(self.hardware).softened(phasors, progress)

    def nearest(self, v: Array) -> Array:
        return elements_of(self.hardware).nearest(v)


def elements_of(hardware: Hardware | None) -> Elements:
    """None stands for ideal elements."""
    check_hardware(hardware)
    if hardware is None:
        return Elements()
    return LossyPhases(hardware) if hardware.coefficients is None else FewStates(hardware)
