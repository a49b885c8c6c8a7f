"""Try an optimiser on a small problem whose optimum is known, before it meets a real one."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.checks import is_traced
from irsjax.numerics.safe import abs2, complex_dtype

# The default surface, with an interferer whose null takes a few steps to find.
_SIZE, _LEAKAGE = 64, 0.01
_MOST_STEPS = 20_000  # a longer run is not judged, since its trial would be a wait of its own
_ENOUGH = 0.985  # leaves room for the jitter of a constant learning rate


class OptimizerWarning(UserWarning):
    """An optimiser falls short on a problem that the default one solves."""


def check_optimizer(solver: Any) -> None:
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
def _trial(solver: Any) -> tuple[Array, Array, Array]:
    """The share of the optimum reached, whether it ever rose, and whether it set off uphill."""
    angles = 3 + 0.7 * np.sin(np.arange(_SIZE) ** 2)
    start = jnp.asarray(np.exp(-1j * angles), complex_dtype())

    def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        moved, value = solver.step(state, _sinr)
        slope = jax.grad(lambda angles: _sinr(jnp.exp(-1j * angles)))(state.phases_rad)
        return moved, (value, (slope * (moved.phases_rad - state.phases_rad)).sum())

    steps = min(solver.iterations, _MOST_STEPS)
    state, (values, gains) = lax.scan(advance, solver.init(start), length=max(steps, 4))
    first_move = gains[(gains != 0).argmax()]
    return _sinr(solver.result(state)), (values > values[0]).any(), first_move > 0
