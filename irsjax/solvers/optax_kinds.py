"""One way to call every optax optimiser, whatever it asks for and wherever it keeps its answer."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from types import UnionType
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState


def _states(state: OptState, kind: type | UnionType) -> list:
    """The parts of an optimiser's state that are of this kind."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def init(optimizer: GradientTransformation, phases: Array) -> tuple[OptState, Array | None]:
    """The optimiser's state, and its slow phases if it has any."""
    import optax

    both = optax.LookaheadParams.init_synced(phases)
    # Only its state shows a lookahead. Any other optimiser may refuse a pair of arrays.
    with contextlib.suppress(TypeError, AttributeError, ValueError):
        if isinstance(state := optimizer.init(both), optax.LookaheadState):
            return state, phases
    return optimizer.init(phases), None


def compares_losses(state: OptState) -> bool:
    """Whether it watches the loss over many steps, which must then have a fixed origin."""
    import optax

    return bool(_states(state, optax.contrib.ReduceLROnPlateauState))


def update(
    optimizer: GradientTransformation,
    state: OptState,
    phases: tuple[Array, Array | None],
    found: tuple[Array, Array],
    loss: Callable[[Array], Array],
) -> tuple[Array, OptState, Array | None]:
    """The next phases, state and slow phases. `found` is the loss and its gradient."""
    import optax

    (fast, slow), (value, gradient) = phases, found
    parameters = fast if slow is None else optax.LookaheadParams(fast, slow)
    step = optax.with_extra_args_support(optimizer).update
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    if _states(state, optax.contrib.SophiaState):
        extras["obj_fn"] = loss  # a line search would refuse it
    if _states(state, optax.contrib.SAMState):
        extras = {"grad_fn": lambda phases, _: jax.grad(loss)(phases)}  # it takes nothing else
    if _states(state, optax.contrib.MomoState | optax.contrib.MomoAdamState):
        # The loss is measured from an estimate of its minimum already, and a second one stalls it.
        state = optax.tree_utils.tree_set(state, lb=jnp.zeros_like(value))
    moves, state = step(gradient, state, parameters, **extras)
    if any(jnp.shape(move) != fast.shape for move in jax.tree.leaves(moves)):
        raise TypeError("it takes the angles for a batch of examples")
    moved = optax.apply_updates(parameters, moves)
    return (moved, state, None) if slow is None else (moved.fast, state, moved.slow)


def answer(state: OptState, phases: Array, slow: Array | None) -> Array:
    """The phases that it stands by, which need not be those where it takes the next gradient."""
    import optax

    for part in _states(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(part, phases)
    for part in _states(state, optax.contrib.SAMState):
        if part.cache is not None:
            return jnp.where(part.steps_since_sync == 0, phases, part.cache)
    return phases if slow is None else slow
