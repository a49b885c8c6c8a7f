"""Models that share the phases, stacked on the axes (mounting, user, sub-band), with weights.

A member is one user under one mounting. Figures have one axis of members, mounting after mounting,
and one user alone has none.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels import stacks
from irsjax.channels.band import Band
from irsjax.channels.codebook import Codebook, Phases
from irsjax.channels.fading import on_channel
from irsjax.channels.link import Link, with_links
from irsjax.channels.model import BATCHED, SOLVED_AS_GAUSSIAN, Model, Several
from irsjax.channels.reductions import TAIL_SHARE, Reduction, reduction_of
from irsjax.channels.users import Users, check_model
from irsjax.numerics.checks import check_index
from irsjax.numerics.chunks import at_once
from irsjax.numerics.records import static
from irsjax.numerics.safe import ratio, real_dtype
from irsjax.numerics.types import Key, PerMember
from irsjax.surface.cell import Cell

T = TypeVar("T")

# Drawn members come in so many independent sections. The spread of a figure over them gives its
# standard error, to about an eighth.
SECTIONS = 32
# A mounting costs about as much as a dozen places, and adds less to the variance than they do.
PLACES_EACH = 16


class Axes(NamedTuple):
    """The length of each axis. One that is None is left out of the arrays and of the figures."""

    mountings: int | None = None
    users: int | None = None
    subbands: int | None = None


class Ensemble(Several):
    """What solvers, proofs and reports see of the channels.

    Attributes:
        models: every array has the leading `axes`.
        drift: with a `cell`, each state's v over its v at the carrier. It has those axes too.
        weights: (users,), the same under every mounting.
        shared: the starts of the paths of arrays that lack the users' axis. They are the BS's side
            of each link, such as ".models.serving.los".

    The rest are as for `Users` and `Band`.
    """

    models: Model
    axes: Axes = static(default=Axes())
    drift: Array | None = None
    weights: Array | None = None
    shared: stacks.Shared = static(default=())
    cell: Cell | None = static(default=None)
    combine: str = static(default="fair")
    serve: str = static(default="in_turn")
    tail_share: float = static(default=TAIL_SHARE)

    # Whether its members are only a sample of those that it stands for.
    sampled: ClassVar[bool] = False

    @property
    def user_shape(self) -> tuple[int, ...]:
        """The axis of members."""
        mountings, users, _ = self.axes
        return () if users is None else ((mountings or 1) * users,)

    @property
    def model_shape(self) -> tuple[int, ...]:
        """That, and any axis of sub-bands."""
        return (*self.user_shape, *filter(None, self.axes[2:]))

    @property
    def reduction(self) -> Reduction:
        """What makes one number of the members' objectives."""
        return reduction_of(self.combine, self.tail_share) if self.user_shape else Reduction()

    def probabilities(self) -> PerMember:
        """The members' weights, in proportion, with those that nothing reaches."""
        if self.weights is None:
            return jnp.ones((), real_dtype())
        return jnp.tile(self.weights, self.axes.mountings or 1)

    def sample(self, key: Key, count: int, places: int = PLACES_EACH) -> "Ensemble":
        """Up to `count` new members, `places` under each mounting, or itself if none are drawn."""
        return self

    def over_rounds(self, function: Callable[..., T], *each: Any) -> T:
        """`function(stored, *each)` on its members, a round at a time if it must draw them."""
        return function(self, *each)

    def map(
        self,
        function: Callable[..., T],
        v: Phases | None = None,
        *each: Any,
        entries: int | None = None,
        smooth: bool = False,
    ) -> T:
        """`function(model, v, *each)` for every model, along the axes (members, sub-bands).

        Args:
            function: it gets the v that its model sees: its user's best pattern of a codebook, as
                the cell gives that in its sub-band.
            v: the pattern or the codebook, if `function` needs one.
            *each: arrays with the axis of members.
            entries: about how many numbers one call holds, to bound the memory.
            smooth: as for `Cell.moved`.
        """

        def of_user(user: Ensemble, *own: Any) -> T:
            pattern = v.seen_by(user) if isinstance(v, Codebook) else v

            def part(model: Model, drift: Array | None) -> T:
                if user.cell is None or drift is None or pattern is None:
                    return function(model, pattern, *own)
                return function(model, user.cell.moved(pattern, drift, smooth), *own)

            if user.axes.subbands is None:
                return jax.tree.map(lambda x: jnp.asarray(x)[None], part(user.models, None))
            return jax.vmap(part)(user.models, user.drift)

        size = entries and at_once(entries * (self.axes.subbands or 1))
        return self.map_users(of_user, *each, batch_size=size)

    def map_users(self, function: Callable[..., T], *each: Any, batch_size: int | None = None) -> T:
        """`function(user, *each)` for the ensemble of each member alone, `batch_size` at a time."""

        def of_round(stored: Ensemble, *each: Any) -> T:
            mountings, users, _ = stored.axes
            if users is None:
                return function(stored, *each)
            if mountings is None:
                return stored._map_axis("users", function, each, batch_size)
            found = stored.map_mountings(
                lambda one, *own: one._map_axis("users", function, own, batch_size),
                *jax.tree.map(lambda x: x.reshape(mountings, users, *x.shape[1:]), each),
                batch_size=batch_size and max(batch_size // users, 1),
            )
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)

        return self.over_rounds(of_round, *each)

    def map_mountings(
        self, function: Callable[..., T], *each: Any, batch_size: int | None = None
    ) -> T:
        """`function(users, *each)` for the ensemble of each of its mountings alone."""
        return self._map_axis("mountings", function, each, batch_size)

    def _map_axis(
        self, axis: str, function: Callable[..., T], each: tuple, batch_size: int | None
    ) -> T:
        def one(part: Ensemble, *own: Any) -> T:
            return function(part._without(axis), *own)

        count = getattr(self.axes, axis)
        return stacks.map_stack(one, self, self.shared_along(axis), count, each, batch_size)

    def shared_along(self, axis: str) -> stacks.Shared:
        """The starts of the paths of the arrays that `stacks` must leave whole along an axis."""
        return (".weights", *self.shared) if axis == "users" else (".weights",)

    def _without(self, axis: str) -> Self:
        alone: dict[str, Any] = {"weights": None, "shared": ()} if axis == "users" else {}
        return self.replace(axes=self.axes._replace(**{axis: None}), **alone)

    def _at(self, axis: str, index: Any) -> Self:
        if getattr(self.axes, axis) is None:
            return self
        return stacks.take(self, self.shared_along(axis), index)._without(axis)

    def user(self, index: Any) -> Any:
        """One member's `Model`, or its `Band`."""
        check_index("user", index, count := math.prod(self.user_shape))
        mounting, user = divmod(index % count, self.axes.users or 1)
        return as_given(self._at("mountings", mounting)._at("users", user))

    def first(self) -> Model:
        """The first model, which has the kind and the sizes of them all."""
        stored = stored_part(self)
        return stored._at("mountings", 0)._at("users", 0)._at("subbands", 0).models

    @property
    def sole(self) -> Model | None:
        """Its one model, where it has no more."""
        alone = self.axes in (Axes(), Axes(users=1)) and not self.sampled
        return self.first() if alone else None

    def changed(self, function: Callable[..., Model], *options: Hashable) -> Self:
        """The ensemble of `function(model, *options)`. Shared arrays that it keeps stay shared."""
        shared: stacks.Shared = ()

        def change(model: Model) -> Model:
            return function(model, *options)

        def note_shared(model: Model) -> Model:
            nonlocal shared
            before, after = map(jax.tree.leaves_with_path, (model, found := change(model)))
            kept = {id(x) for path, x in before if stacks.is_shared(path, own)}
            shared = tuple(stacks.whole_path(path) for path, x in after if id(x) in kept)
            return found

        own = _moved(self.shared, ".models", "")
        mountings, users, subbands = self.axes
        mapped: Any = jax.vmap(change) if subbands else change
        if users:
            found = jax.eval_shape(lambda x: note_shared(x.first()), stored_part(self))
            mapped = jax.vmap(
                mapped, (stacks.in_axes(self.models, own),), stacks.in_axes(found, shared)
            )
        models = (jax.vmap(mapped) if mountings else mapped)(self.models)
        others = (path for path in self.shared if not path.startswith(".models"))
        return self.replace(models=models, shared=(*others, *_moved(shared, "", ".models")))

    def on(self, channel: str) -> Self:
        """The ensemble on another channel, where its models know that one. See `Model.on`."""
        other = self.channel != channel and self.channel in SOLVED_AS_GAUSSIAN
        return self.changed(on_channel, channel) if other else self

    def served(self, **changes: Any) -> "Ensemble":
        """The ensemble with a checked `serve`, `combine`, `tail_share` or `weights`.

        One user gains an axis only if it is served "together", where its weight counts.
        """
        if self.axes.users is not None:
            return self.replace(**changes)
        return with_users_axis(self).replace(**changes) if "together" in changes.values() else self


# What the public functions take as a model, and what `channel_model` returns.
AnyModel = Model | Band | Users | Ensemble


def ensemble_of(model: AnyModel) -> Ensemble:
    """The checked ensemble of a model, of the very same arrays."""
    if isinstance(model, Ensemble):
        if jnp.ndim(model.models.amplitude_scale) > sum(map(bool, model.axes)):
            raise ValueError(BATCHED)
        return model
    check_model(model)
    one = model.each if isinstance(model, Users) else model
    if isinstance(one, Band):
        found, own = Ensemble(one.each, Axes(subbands=one.size), one.drift, cell=one.cell), ".each"
    else:
        found, own = Ensemble(one), ""
    if not isinstance(model, Users):
        return found
    drift = [path for path in model.shared if own and ".drift.".startswith(path)]
    return found.replace(
        axes=found.axes._replace(users=model.num_users),
        shared=(*drift, *_moved(model.shared, own, ".models")),
        **{name: vars(model)[name] for name in _SERVICE},
    )


def as_given(ensemble: Ensemble) -> AnyModel:
    """The reverse of `ensemble_of`, for the user's own code."""
    mountings, users, subbands = ensemble.axes
    if mountings or ensemble.sampled:
        return ensemble
    one: Any = ensemble.models
    one = Band(one, subbands, ensemble.drift, ensemble.cell) if subbands else one
    if users is None:
        return one
    shared = tuple(path.replace(".models", ".each" * bool(subbands), 1) for path in ensemble.shared)
    return Users(one, shared=shared, **{name: vars(ensemble)[name] for name in _SERVICE})


_SERVICE = ("weights", "combine", "serve", "tail_share")


def _moved(shared: stacks.Shared, old: str, new: str) -> stacks.Shared:
    """The paths that lie under `old`, as they would lie under `new`."""
    return tuple(new + path.removeprefix(old) for path in shared if path.startswith(old))


def stored_part(ensemble: Ensemble) -> Ensemble:
    """The models that an ensemble holds, without any way to draw more."""
    return Ensemble(**{name: vars(ensemble)[name] for name in Ensemble.field_names()})


def with_users_axis(ensemble: Ensemble) -> Ensemble:
    """One user alone as the only one of some users."""
    if ensemble.axes.users is not None:
        return ensemble
    stacked, ones = jax.tree.map(lambda x: _array(x)[None], ensemble), np.ones(1, real_dtype())
    return stacked.replace(axes=ensemble.axes._replace(users=1), weights=ones)


def _array(x: Any) -> Any:
    """A concrete array in NumPy, where an index compiles nothing."""
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def reached(users: Ensemble) -> PerMember:
    """Which members some phases bring any power."""
    return users.map(lambda model, _: model.signal.is_heard()).any(axis=-1)


def shares(users: Ensemble, heard: PerMember | None = None) -> PerMember:
    """The weights in the reduction, which sum to 1 over the members that are `reached`."""
    if not users.user_shape:
        return jnp.ones((), real_dtype())
    weights = jnp.where(reached(users) if heard is None else heard, users.probabilities(), 0)
    return ratio(weights, weights.sum())


def thinned(users: Ensemble, most: int) -> Ensemble:
    """The ensemble on at most this many slots. See `Model.thinned`."""
    return users.changed(_thinned, most) if users.models.num_slots > most else users


def with_fixed_norm(users: Ensemble) -> Ensemble:
    """See `Model.with_fixed_norm`."""
    return users.changed(_with_fixed_norm)


def packed(users: Ensemble) -> Ensemble:
    """The same ensemble, for a search of many steps. See `Link.packed`."""
    return users.replace(models=with_links(users.models, Link.packed))


def _with_fixed_norm(model: Model) -> Model:
    return model.with_fixed_norm()


def _thinned(model: Model, most: int) -> Model:
    return model.thinned(most)
