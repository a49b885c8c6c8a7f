"""Many users' models, as a program holds them. The library works on their `Ensemble`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels import stacks
from irsjax.channels.band import Band
from irsjax.channels.model import BATCHED, Model, Several
from irsjax.channels.reductions import REDUCTIONS, TAIL_SHARE
from irsjax.numerics.checks import check_choice, check_index, check_number, is_traced, show
from irsjax.numerics.records import static
from irsjax.numerics.safe import nan_unless, real_dtype

COMBINES = tuple(REDUCTIONS)
SERVES = ("in_turn", "together")
Weights = ArrayLike | Sequence[float] | None


class Users(Several):
    """Several users' models, with their weights. It goes wherever one model does.

    Args:
        each: a list of U models of one kind and size, or one model whose arrays have a leading
            axis of U.
        weights: (U,), at least 0.
        shared: the starts of the paths of arrays that lack that axis, such as ".serving.los".
        combine: how the objectives of users served in turn become one.
        serve: "in_turn" or "together".
        tail_share: the lowest share of the weights, which "tail" looks at.
    """

    each: Model | Band
    weights: Array
    shared: tuple[str, ...] = static(default=())
    combine: str = static(default="fair")
    serve: str = static(default="in_turn")
    tail_share: float = static(default=TAIL_SHARE)

    def __post_init__(self) -> None:
        if isinstance(self.each, list | tuple):
            weights = as_weights(self.weights, len(self.each))
            vars(self).update(each=_stacked(self.each), weights=weights)
        elif isinstance(self.weights, list | tuple):
            vars(self)["weights"] = as_weights(self.weights, len(self.weights))

    @classmethod
    def build(
        cls, model_of: Callable[[Any], Model], own: Any, weights: Array, shared: stacks.Shared
    ) -> Self:
        """`model_of` mapped over `own`. The `shared` arrays must not depend on its argument."""
        return cls(stacks.stack(model_of, own, shared), weights, shared)

    @property
    def models(self) -> Model:
        return self.each.each if isinstance(self.each, Band) else self.each

    @property
    def num_users(self) -> int:
        return self.weights.shape[-1]

    @property
    def user_shape(self) -> tuple[int, ...]:
        """The axis that each of its figures has."""
        return (self.num_users,)

    def user(self, index: int) -> Any:
        """One user's model."""
        check_index("user", index, self.num_users)
        return stacks.take(self.each, self.shared, index)


def check_model(model: object) -> None:
    """Refuse anything but one unbatched `Model`, `Band` or `Users`."""
    if isinstance(model, Model | Band):
        one, shape = (model.each, (model.size,)) if isinstance(model, Band) else (model, ())
        if jnp.shape(one.amplitude_scale) != shape:
            raise ValueError(BATCHED)
    elif isinstance(model, Users):
        _check_users(model)
    else:
        raise ValueError(
            "model must be a Scenario or a Site, or come from channel_model, fit_model or "
            f"sample_model, got {type(model).__name__}"
        )


def _check_users(users: Users) -> None:
    check_choice("combine", users.combine, COMBINES)
    check_choice("serve", users.serve, SERVES)
    if jnp.ndim(users.weights) != 1:
        raise ValueError(BATCHED)
    leaves, size = jax.tree.leaves_with_path(users.each), users.num_users
    counts = {jnp.shape(x)[:1] for path, x in leaves if not stacks.is_shared(path, users.shared)}
    if not isinstance(users.each, Model | Band) or counts != {(size,)}:
        raise ValueError(f"each must be a list of {size} models, one for each weight")


def _stacked(models: Sequence[Model]) -> Model:
    for model in models:
        if not getattr(model, "user_shape", ()):
            check_model(model)
    layouts = [(jax.tree.structure(m), list(map(jnp.shape, jax.tree.leaves(m)))) for m in models]
    if models[0].user_shape or any(layout != layouts[0] for layout in layouts):
        raise ValueError(
            "each must list single users' models of one kind, with the same surface, antennas "
            "and number of interferers"
        )
    xp = jnp if is_traced(models) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *models)


def as_weights(weights: Weights, count: int) -> Array:
    """Checked weights for `count` users. None weighs them alike."""
    weights = np.ones(count) if weights is None else weights
    array: Any = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights)
    if array.dtype.kind not in "iuf" or array.shape != (count,) or not count:
        numbers = "1 number" if count == 1 else f"{count} numbers"
        raise ValueError(f"weights must be {numbers}, one for each user, got {show(array)}")
    valid = (array.min() >= 0) & (array.max() > 0) & (array.max() < np.inf)
    if is_traced(array):
        return nan_unless(valid, array.astype(real_dtype()))
    if not valid:
        raise ValueError(f"weights must be finite, at least 0 and not all 0, got {show(array)}")
    return array.astype(real_dtype())


def check_tail_share(share: float) -> float:
    """Below a thousandth, a tail would rest on a few of the conditions that are drawn."""
    return check_number("tail_share", share, 1e-3, 1)
