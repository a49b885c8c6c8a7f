"""Many users: a batch of models that share the phases."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.csi import CsiError
from irsjax.channels.protocol import Model
from irsjax.numerics.checks import check_choice, is_traced, show
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import ratio, real_dtype

COMBINES = ("fair", "mean", "worst")
SERVES = ("in_turn", "together")


class Users(Record):
    """Several users' models, with their weights. It goes wherever one model does."""

    each: Model  # every array has a leading axis of users, but for those named in `shared`
    weights: Array  # (U,), as given
    shared: tuple[str, ...] = static(default=())  # paths such as ".serving.los", or their starts
    combine: str = static(default="fair")
    serve: str = static(default="in_turn")

    @classmethod
    def build(
        cls, model_of: Callable[[Any], Model], own: Any, weights: Array, shared: Sequence[str] = ()
    ) -> Self:
        """`model_of` mapped over `own`. The `shared` arrays must not depend on its argument."""
        first = jax.eval_shape(lambda own: model_of(jax.tree.map(lambda x: x[0], own)), own)
        each = jax.vmap(model_of, out_axes=_axes(first, tuple(shared)))(own)
        return cls(each, weights, tuple(shared))

    @property
    def num_users(self) -> int:
        return self.weights.shape[-1]

    @property
    def user_shape(self) -> tuple[int, ...]:
        """The axes that each figure has."""
        return (self.num_users,)

    def user(self, index: Any) -> Model:
        """One user's own model."""
        tree: Any
        leaves, tree = jax.tree.flatten(self.each)
        return tree.unflatten(
            [x[index] if own else x for x, own in zip(leaves, self._own(), strict=True)]
        )

    def map(self, function: Callable[..., Any], *each: Any, batch_size: int | None = None) -> Any:
        """`function(model, *each)` for every user, `batch_size` at a time to bound the memory."""
        if batch_size is None or batch_size >= self.num_users:
            axes = (_axes(self.each, self.shared), *[0] * len(each))
            return jax.vmap(function, axes)(self.each, *each)
        model = jax.tree.map(jnp.asarray, self)

        def chunk(index: Array) -> Any:
            part = model.replace(each=model.user(index), weights=model.weights[index])
            return part.map(function, *jax.tree.map(lambda x: jnp.asarray(x)[index], each))

        # The last chunk repeats the last user, so that one program serves every chunk.
        count = -(-self.num_users // batch_size)
        index = np.minimum(np.arange(count * batch_size), self.num_users - 1)
        found = lax.map(chunk, index.reshape(count, batch_size))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.num_users], found)

    def transform(self, function: Callable[[Any], Any]) -> Self:
        """The users of `function(model)`, where that returns a model of the same kind."""
        axes = _axes(jax.eval_shape(lambda users: function(users.user(0)), self), self.shared)
        mapped = jax.vmap(function, (_axes(self.each, self.shared),), axes)
        return self.replace(each=mapped(self.each))

    def thinned(self, most: int) -> Self:
        return self.transform(lambda model: model.thinned(most))

    def resampled(self, key: Array, size: int) -> Self:
        return self.transform(lambda model: model.resampled(key, size))

    def reached(self) -> Array:
        """Which users some phases bring any power."""
        return self.map(lambda model: model.signal.is_heard())

    def shares(self) -> Array:
        """The weights in a combination: they sum to 1 over the users that are reached."""
        weights = jnp.where(self.reached(), self.weights, 0)
        return ratio(weights, weights.sum())

    @property
    def csi(self) -> CsiError:
        return self.each.csi

    def __getattr__(self, name: str) -> Any:
        if name in _COMMON:
            return getattr(self.each, name)
        raise AttributeError(f"several users have no one {name!r}; model.user(u) is one's model")

    def _own(self) -> list[bool]:
        paths = jax.tree.leaves_with_path(self.each)
        return [not jax.tree_util.keystr(path).startswith(self.shared) for path, _ in paths]


# What all the users have in common. A model works these out from its arrays' last axes.
_COMMON = frozenset(
    ("irs_shape", "num_elements", "num_antennas", "num_samples", "num_slots", "slot_entries")
) | {"gaussian", "exact_mean"}

AnyModel = Model | Users


def _axes(model: Model, shared: tuple[str, ...]) -> Any:
    return jax.tree.map_with_path(
        lambda path, _: None if jax.tree_util.keystr(path).startswith(shared) else 0, model
    )


def check_model(model: AnyModel) -> None:
    """Refuse anything but one unbatched model."""
    if not isinstance(model, AnyModel):
        raise ValueError(
            f"model must come from channel_model, fit_model or sample_model, "
            f"got {type(model).__name__}"
        )
    batch = jnp.ndim(model.weights) - 1 if model.user_shape else jnp.ndim(model.amplitude_scale)  # type: ignore[union-attr]
    if batch:
        raise ValueError("model holds a batch of models; use jax.vmap")


def as_weights(weights: Any, count: int) -> Any:
    """Checked weights for `count` users. None weighs them alike."""
    weights = np.ones(count) if weights is None else weights
    array = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights)
    if array.dtype.kind not in "iuf" or array.shape != (count,):
        raise ValueError(f"weights must be {count} numbers, one for each user, got {show(array)}")
    if not is_traced(array) and not (np.isfinite(array).all() and array.min() >= 0 < array.max()):
        raise ValueError(f"weights must be finite, at least 0 and not all 0, got {show(array)}")
    return array.astype(real_dtype())


def served(
    model: AnyModel, combine: str | None = None, serve: str | None = None, weights: Any = None
) -> Any:
    """The checked model, with its users combined, served and weighted so. None changes nothing."""
    check_model(model)
    changes: dict[str, Any] = {}
    if combine is not None:
        changes["combine"] = check_choice("combine", combine, COMBINES)
    if serve is not None:
        changes["serve"] = check_choice("serve", serve, SERVES)
    if weights is not None:
        changes["weights"] = as_weights(weights, (*model.user_shape, 1)[0])
    if combine is not None and (serve or model.serve) == "together":
        raise ValueError("combine is for users served in turn; together maximises the sum rate")
    return model.replace(**changes) if model.user_shape else model
