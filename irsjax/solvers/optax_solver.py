"""Any optax optimiser, on the phase angles."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.numerics import limits
from irsjax.numerics.checks import check_count, show
from irsjax.numerics.safe import real_dtype, tiny
from irsjax.surface.phases import from_phases, to_phases


class OptaxState(NamedTuple):
    """What the Optax solver carries from one iteration to the next."""

    phases_rad: Array  # (N,)
    optimizer: Any
    scale: Array  # the size of the first objective that was not zero


@dataclasses.dataclass(frozen=True)
class Optax:
    """Gradient ascent on the phase angles.

    The optimiser sees a loss whose gradient is of order one for each angle, whatever the
    objective's units, so the usual learning rates and epsilons apply. Line searches such as
    that of `optax.lbfgs` work too.

    Attributes:
        optimizer: an optax optimiser. None is Adam, its rate falling from 0.1 along a cosine.
        iterations: the number of steps.
        batch_size: slots drawn in each iteration. None uses the exact objective: quadrature on
            a model, and every sample on samples.
        history: record the objective at each iteration in `Design.history`.
    """

    optimizer: Any = None
    iterations: int = 500
    _: dataclasses.KW_ONLY
    batch_size: int | None = None
    history: bool = False
    sampler: ClassVar[str] = "scalar"

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(
                f"optimizer must be an optax optimiser, such as optax.adam(0.1), "
                f"got {show(self.optimizer)}"
            )
        vars(self)["iterations"] = check_count(
            "iterations", self.iterations, 1, limits.MAX_ITERATIONS
        )
        if self.batch_size is not None:
            vars(self)["batch_size"] = check_count(
                "batch_size", self.batch_size, 1, limits.MAX_BATCH_SIZE
            )

    def _transformation(self) -> Any:
        import optax

        if self.optimizer is not None:
            return optax.with_extra_args_support(self.optimizer)
        return optax.adam(optax.cosine_decay_schedule(0.1, self.iterations), b2=0.99)

    def init(self, v: Array) -> OptaxState:
        """The state before the first iteration."""
        phases = to_phases(v)
        return OptaxState(phases, self._transformation().init(phases), jnp.zeros((), real_dtype()))

    def step(
        self, state: OptaxState, objective: Callable[[Array], Array]
    ) -> tuple[OptaxState, Array]:
        """One step on `objective(v)`. Returns the new state, and the objective before the step."""
        size = len(state.phases_rad)

        def score(phases: Array) -> Array:
            return objective(from_phases(phases))

        value, pullback = jax.vjp(score, state.phases_rad)
        scale = jnp.where(state.scale > tiny(), state.scale, lax.stop_gradient(jnp.abs(value)))

        def shaped(value: Array) -> Array:
            relative = value / jnp.where(scale > tiny(), scale, 1)
            # A monotone map keeps the exact objective's optimum, but would bias a mini-batch.
            return -size * (jnp.arcsinh(relative) if self.batch_size is None else relative)

        loss, slope = jax.value_and_grad(shaped)(value)
        (gradient,) = pullback(slope)
        updates, optimizer = self._transformation().update(
            gradient,
            state.optimizer,
            state.phases_rad,
            value=loss,
            grad=gradient,
            value_fn=lambda phases: shaped(score(phases)),
        )
        return OptaxState(state.phases_rad + updates, optimizer, scale), value

    def result(self, state: OptaxState) -> Array:
        """The state's phases, as v."""
        return from_phases(state.phases_rad)
