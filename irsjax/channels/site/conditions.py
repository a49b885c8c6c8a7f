"""What a site leaves unknown: where in an area the user is, and how things were really mounted.

A condition is one mounting and one place, and gives one model. Several places share each mounting,
and so its links from the BSs to the surfaces, which cost the most to work out.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels import stacks
from irsjax.channels.ensemble import (
    PLACES_EACH,
    Ensemble,
    T,
    ensemble_of,
    stored_part,
    with_users_axis,
)
from irsjax.channels.model import FIXED_KEY, Model
from irsjax.channels.site.mounting import drifts, mounted, spread
from irsjax.numerics import draws
from irsjax.numerics.checks import check_index
from irsjax.numerics.programs import program
from irsjax.numerics.records import static
from irsjax.numerics.safe import real_dtype
from irsjax.numerics.types import Key, PerMember

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

MOST_MOUNTINGS = 32  # in one round
# Where each place costs its slots too, more mountings are worth having.
_PLACES_WITH_SLOTS = 4


class Conditions(Ensemble, kw_only=True):
    """The models of a site with an area that has no grid, or with a tolerance.

    It holds only those of the site as it is stated: of one user, which tells the kind and the sizes
    of them all, or of all the users if they are served together. Solvers and scores `sample` it.

    The own members of users in turn are `rounds` samples, which are drawn again for each use. By
    default they are 1,024, and give a mean rate to about 1%. Its `weights` are those of the listed
    users, and None for an area's every place.
    """

    site: "Site"
    outage: Array
    key: Key
    physical: bool | None = static(default=None)  # as for `Site.build`
    rounds: int = static(default=16)
    count: int = static(default=64)  # the most in each
    places: int = static(default=_PLACES_WITH_SLOTS)
    changes: tuple[tuple, ...] = static(default=())  # the arguments of each `changed`, in order

    sampled = True

    @classmethod
    def of(cls, site: "Site", outage: Array, physical: bool | None) -> Self:
        """Those of a site's tolerances, for its users, or for all of an area without a grid."""
        site = site.centred()
        weights: Any = None if site.area and site.area.points is None else site.user_weights
        stated = vars(_stated(site, outage, physical, 1)) | {"weights": weights}
        return cls(**stated, site=site, outage=outage, key=FIXED_KEY, physical=physical)

    def round_shape(self, count: int, places: int = PLACES_EACH) -> tuple[int, int]:
        """The mountings of a `sample`, and the places under each."""
        listed, moves = count if self.weights is None else self.weights.shape[-1], drifts(self.site)
        if self.serve == "together":
            return min(max(count // listed, 1), MOST_MOUNTINGS), listed
        places = min(places if moves else count, listed, count)
        return min(count // places, MOST_MOUNTINGS) if moves or places < count else 1, places

    def sample(self, key: Key, count: int, places: int = PLACES_EACH) -> Ensemble:
        """Each member has the site's law, and together they spread evenly."""
        mountings, places = self.round_shape(count, places)
        u = spread(key, 0, mountings * places, 3).reshape(places, mountings, 3).swapaxes(0, 1)
        if self.weights is not None and places == len(self.weights):
            u = jnp.broadcast_to(jnp.arange(places), u.shape[:2])
        elif self.weights is not None:
            u = _picked(self.weights, u[..., 0])

        def users(places: Array, number: Array) -> Ensemble:
            site = mounted(self.site, places, key, (number, mountings))
            found = self._with_changes(ensemble_of(site.build(self.outage, self.physical)))
            return with_users_axis(found).replace(weights=None)

        found = jax.vmap(users)(u, jnp.arange(mountings))
        return found.replace(
            axes=found.axes._replace(mountings=mountings),
            weights=self._weights(places),
            **{name: vars(self)[name] for name in ("combine", "serve", "tail_share")},
        )

    def _with_changes(self, users: Ensemble) -> Ensemble:
        for change in self.changes:
            users = users.changed(*change)
        return users

    def _weights(self, places: int) -> Array:
        """Those of a mounting's places. Users that are drawn by their weights then count alike."""
        everyone = self.weights is not None and places == len(self.weights)
        return jnp.asarray(self.weights) if everyone else jnp.ones(places, real_dtype())

    @property
    def _in_turn(self) -> bool:
        return self.serve != "together"

    @property
    def _own_shape(self) -> tuple[int, int, int]:
        return self.rounds, *self.round_shape(self.count, self.places)

    def _round(self, index: Array | int) -> Ensemble:
        return self.sample(draws.subkey(jnp.asarray(self.key), index), self.count, self.places)

    @property
    def user_shape(self) -> tuple[int, ...]:
        return (math.prod(self._own_shape),) if self._in_turn else super().user_shape

    def probabilities(self) -> PerMember:
        if not self._in_turn:
            return super().probabilities()
        rounds, mountings, places = self._own_shape
        return jnp.tile(self._weights(places), rounds * mountings)

    def over_rounds(self, function: Callable[..., T], *each: Any) -> T:
        if not self._in_turn:
            return function(stored_part(self), *each)
        shape = (self.rounds, self.user_shape[0] // self.rounds)
        each = jax.tree.map(lambda x: jnp.reshape(x, (*shape, *x.shape[1:])), each)
        body = jax.checkpoint(lambda own: function(self._round(own[0]), *own[1]))
        found = lax.map(body, (jnp.arange(self.rounds), each))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)

    def user(self, index: Any) -> Any:
        if not self._in_turn:
            return stored_part(self).user(index)
        check_index("user", index, count := self.user_shape[0])
        number, member = divmod(index % count, count // self.rounds)
        return self._round(number).user(member)

    def changed(self, function: Callable[..., Model], *options: Hashable) -> Self:
        stated = stored_part(self).changed(function, *options)
        return self.replace(**vars(stated), changes=(*self.changes, (function, *options)))

    def served(self, **changes: Any) -> Ensemble:
        if changes.get("combine") == "worst":
            raise ValueError(
                "combine='worst' has no meaning over a whole area or a tolerance, where one null "
                "sets the minimum; use 'tail'"
            )
        found = self.replace(**changes)
        if found._in_turn or found.axes.users is not None:
            return found
        if found.weights is None:
            raise ValueError("serve='together' needs to know its users; list them, or give points")
        stated = _stated(self.site, self.outage, self.physical, len(found.weights))
        stated = self._with_changes(with_users_axis(stated))
        return found.replace(**{x: vars(stated)[x] for x in ("models", "axes", "drift", "shared")})


@program("physical", "count")
def _stated(site: "Site", outage: Array, physical: bool | None, count: int) -> Ensemble:
    return ensemble_of(mounted(site, jnp.arange(count), None, None).build(outage, physical))


def _picked(weights: Array, uniform: Array) -> Array:
    """The users on whom numbers in [0, 1) fall, if each has a stretch as long as its share."""
    total = jnp.cumsum(weights)
    return jnp.searchsorted(total, uniform * total[-1] * (1 - 1e-6), side="right")


def subsample(members: Ensemble, key: Key, count: int) -> Ensemble:
    """About `count` of a sample's conditions, spread over its mountings, with the same law."""
    (all_mountings, places, _), weights = members.axes, members.weights
    assert all_mountings and places and weights is not None
    kept = min(places, max(count // all_mountings, _PLACES_WITH_SLOTS))
    mountings = min(all_mountings, max(count // kept, 1))
    first = stacks.take(members, members.shared_along("mountings"), np.s_[:mountings])
    first = first.replace(axes=members.axes._replace(mountings=mountings))
    if kept == places:
        return first

    def few(users: Ensemble, index: Array) -> Ensemble:
        return stacks.take(users.replace(weights=None), users.shared, index)

    # They are picked by their weights, and then count alike.
    picked = _picked(weights, spread(key, 0, mountings * kept, 1).reshape(kept, mountings).T)
    found = first.map_mountings(few, picked)
    return found.replace(axes=first.axes._replace(users=kept), weights=jnp.ones(kept, real_dtype()))
