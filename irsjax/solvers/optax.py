"""Any optax optimiser, on the phase angles."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics import limits
from irsjax.numerics.checks import check_count, is_traced, show
from irsjax.numerics.safe import abs2, complex_dtype, real_dtype, tiny
from irsjax.solvers import optax_kinds
from irsjax.surface.phases import from_phases, to_phases

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

# How far below the best loss so far the target lies, for each element: at first, and at least.
_FIRST_MARGIN, _LEAST_MARGIN = 0.05, 1e-6
# The trial is on the default surface, with an interferer whose null takes a few steps to find.
_SIZE, _LEAKAGE = 64, 0.01
_MOST_STEPS = 20_000  # a longer run is not judged, since its trial would be a wait of its own
_ENOUGH = 0.985  # leaves room for the jitter of a constant learning rate


class OptaxState(NamedTuple):
    """What the Optax solver carries from one iteration to the next."""

    phases_rad: Array  # (N,)
    optimizer: OptState
    scale: Array  # the size of the first objective that was not zero
    slow_phases_rad: Array | None  # `optax.lookahead`'s second set
    best_phases_rad: Array  # of the exact objective, so far
    best_loss: Array
    leading: Array  # whether the last step began at the best phases
    margin: Array


@dataclasses.dataclass(frozen=True)
class Optax:
    """Gradient ascent on the phase angles.

    The optimiser sees a loss whose gradient is of order one for each angle, whatever the
    objective's units, so the usual learning rates and epsilons apply. The loss is measured from
    a target a little below the best so far, for those that take its minimum to be 0. An optimiser
    is first tried on a small problem: one that cannot work is refused, and one that falls short
    draws a warning.

    Attributes:
        optimizer: an optax optimiser. None is Adam, its rate falling from 0.1 along a cosine.
        iterations: the number of steps.
        batch_size: slots drawn in each iteration. None uses the exact objective: quadrature on
            a model, and every sample on samples.
        history: record the objective at each iteration in `Design.history`.
    """

    optimizer: GradientTransformation | None = None
    iterations: int = 500
    _: dataclasses.KW_ONLY
    batch_size: int | None = None
    history: bool = False
    sampler: ClassVar[str] = "scalar"
    starts: ClassVar[None] = None

    def __post_init__(self) -> None:
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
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
        if self.optimizer is not None:
            check_optimizer(self)

    def _transformation(self) -> GradientTransformation:
        import optax

        if self.optimizer is not None:
            return self.optimizer
        return optax.adam(optax.cosine_decay_schedule(0.1, self.iterations), b2=0.99)

    def init(self, v: Array) -> OptaxState:
        """The state before the first iteration."""
        phases, zero = to_phases(v), jnp.zeros((), real_dtype())
        inner, slow = optax_kinds.init(self._transformation(), phases)
        return OptaxState(
            phases, inner, zero, slow, phases, zero + jnp.inf, zero == 0, zero + _FIRST_MARGIN
        )

    def step(
        self, state: OptaxState, objective: Callable[[Array], Array]
    ) -> tuple[OptaxState, Array]:
        """One step on `objective(v)`. Returns the new state, and the objective before the step."""
        size = len(state.phases_rad)
        exact = self.batch_size is None and getattr(objective, "exact", True)

        def score(phases: Array) -> Array:
            return objective(from_phases(phases))

        value, pullback = jax.vjp(score, state.phases_rad)
        scale = jnp.where(state.scale > tiny(), state.scale, lax.stop_gradient(jnp.abs(value)))

        def shaped(value: Array) -> Array:
            relative = value / jnp.where(scale > tiny(), scale, 1)
            # A monotone map keeps the exact objective's optimum, but would bias a mini-batch.
            return -size * (jnp.arcsinh(relative) if exact else relative)

        loss, by_value = jax.value_and_grad(shaped)(value)
        (gradient,) = pullback(by_value)
        state = self._noted(
            state, lax.stop_gradient(loss), exact, getattr(objective, "changed", False)
        )
        target = state.best_loss - size * state.margin
        if optax_kinds.compares_losses(state.optimizer):
            target = jnp.full_like(target, -10 * size)
        phases, inner, slow = optax_kinds.update(
            self._transformation(),
            state.optimizer,
            (state.phases_rad, state.slow_phases_rad),
            (loss - target, gradient),
            lambda phases: shaped(score(phases)) - target,
        )
        moved = {"phases_rad": phases, "optimizer": inner, "slow_phases_rad": slow}
        return state._replace(scale=scale, **moved), value

    def _noted(
        self, state: OptaxState, loss: Array, exact: bool, changed: Array | bool
    ) -> OptaxState:
        """The state with this loss on record. The margin follows how often records fall."""
        if not exact:
            # Mini-batches cannot be compared, so the margin falls by a schedule.
            fall = (_LEAST_MARGIN / _FIRST_MARGIN) ** (1 / self.iterations)
            return state._replace(best_loss=loss, margin=state.margin * fall)
        record = (loss < state.best_loss) | changed
        # It holds steady where 7 steps in 10 set a record.
        margin = state.margin * jnp.where(record, 1.1, 0.8)
        return state._replace(
            best_phases_rad=jnp.where(record, state.phases_rad, state.best_phases_rad),
            best_loss=jnp.where(record, loss, state.best_loss),
            leading=record | (loss <= state.best_loss + _LEAST_MARGIN * len(state.phases_rad)),
            margin=jnp.clip(margin, _LEAST_MARGIN, _FIRST_MARGIN),
        )

    def result(self, state: OptaxState) -> Array:
        """The optimiser's phases as v, or the best that it passed if it has since fallen back."""
        last = optax_kinds.answer(state.optimizer, state.phases_rad, state.slow_phases_rad)
        sound = state.leading & jnp.isfinite(last).all()
        return from_phases(jnp.where(sound, last, state.best_phases_rad))


class OptimizerWarning(UserWarning):
    """An optimiser falls short on a problem that the default one solves."""


def check_optimizer(solver: Optax) -> None:
    """Refuse an `Optax` whose optimiser fails or goes the wrong way, and warn if it is slow."""
    try:
        found = _trial(solver)
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise ValueError(f"the optimizer cannot work on one vector of angles: {reason}") from None
    if is_traced(found) or solver.iterations > _MOST_STEPS:
        return
    share, rose, set_off_well = map(float, found)
    if not rose and not set_off_well:
        raise ValueError(
            "the optimizer does not lower its loss; give it a learning_rate above 0, or chain it "
            "with optax.scale_by_learning_rate"
        )
    if not share >= _ENOUGH:
        warnings.warn(
            f"the optimizer reaches {100 * share:.3g}% of the optimum of a small test problem in "
            f"{solver.iterations} steps, so its designs may be poor; try another learning rate "
            "(about 0.03 suits most), more iterations, or Optax()",
            OptimizerWarning,
            stacklevel=4,
        )


def _sinr(v: Array) -> Array:
    """It is at most 1, and reaches that where the phases are equal, which nulls the interferer."""
    leaked = (v * np.resize([1, 1j, -1, -1j], _SIZE).astype(v.dtype)).sum()
    return abs2(v.mean()) / (1 + _LEAKAGE * abs2(leaked))


@functools.partial(jax.jit, static_argnums=0)
def _trial(solver: Optax) -> tuple[Array, Array, Array]:
    """The share of the optimum reached, whether it ever rose, and whether it set off uphill."""
    angles = 3 + 0.7 * np.sin(np.arange(_SIZE) ** 2)
    start = jnp.asarray(np.exp(-1j * angles), complex_dtype())

    def advance(state: OptaxState, _: None) -> tuple[OptaxState, tuple[Array, Array]]:
        moved, value = solver.step(state, _sinr)
        gradient = jax.grad(lambda angles: _sinr(jnp.exp(-1j * angles)))(state.phases_rad)
        return moved, (value, (gradient * (moved.phases_rad - state.phases_rad)).sum())

    steps = min(solver.iterations, _MOST_STEPS)
    state, (values, gains) = lax.scan(advance, solver.init(start), length=max(steps, 4))
    first_move = gains[(gains != 0).argmax()]
    return _sinr(solver.result(state)), (values > values[0]).any(), first_move > 0
