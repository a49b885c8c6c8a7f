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
from irsjax.channels.site.checks import check_sampled_size, mounting_entries
from irsjax.channels.site.mounting import drifts, mounted, spread
from irsjax.numerics import draws
from irsjax.numerics.checks import check_index
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.records import static
from irsjax.numerics.safe import in_precision, real_dtype
from irsjax.numerics.types import Key, PerMember

if TYPE_CHECKING:
    from irsjax.channels.site.source import Site

MOST_MOUNTINGS = 32  # in one round
_ROUND_ENTRIES = 2**23  # on the BSs' side of its links, and on the users'
# Where each place costs its slots too, more mountings are worth having.
_PLACES_WITH_SLOTS = 4
# The rounds of its own members, and the most in each: 1,024 give a mean rate to about 1%.
OWN_ROUNDS, _IN_AN_OWN_ROUND = 16, 64


class Conditions(Ensemble, kw_only=True):
    """The models of a site with an area that has no grid, or with a tolerance.

    It holds only those of the site as it is stated: of one user, which tells the kind and the sizes
    of them all, or of all the users if they are served together. Solvers and scores `sample` it.

    A figure of each member, such as `evaluate` gives for users in turn, is of samples from its
    `key` that are drawn again for each use. Its `weights` are those of the listed users, and None
    for an area's every place.
    """

    site: "Site"
    outage: Array
    key: Key
    physical: bool = static(default=True)  # as for `Site.build`
    changes: tuple[tuple, ...] = static(default=())  # the arguments of each `changed`, in order

    sampled = True

    @classmethod
    def of(cls, site: "Site", outage: Array, physical: bool) -> Self:
        """Those of a site's tolerances, for its users, or for all of an area without a grid."""
        check_sampled_size(site)
        site = site.centred()
        weights: Any = None if site.gridless else site.user_weights
        stated = vars(_stated(site, outage, physical, 1)) | {"weights": weights}
        return cls(**stated, site=site, outage=outage, key=FIXED_KEY, physical=physical)

    def round_shape(self, count: int, places: int = PLACES_EACH) -> tuple[int, int]:
        """The mountings of a `sample`, and the places under each. Large arrays get fewer."""
        listed, moves = count if self.weights is None else self.weights.shape[-1], drifts(self.site)
        most = at_once(mounting_entries(self.site), MOST_MOUNTINGS, _ROUND_ENTRIES)
        count = at_once(self.num_elements * (self.axes.subbands or 1), count, _ROUND_ENTRIES)
        if self.serve == "together":
            return min(max(count // listed, 1), most), listed
        places = min(max(places, count // most) if moves else count, listed, count)
        return min(count // places, most) if moves or places < count else 1, places

    def sample(self, key: Key, count: int, places: int = PLACES_EACH) -> Ensemble:
        """Each member has the site's law, and together they spread evenly."""
        (mountings, places), recipe = self.round_shape(count, places), (self.physical, self.changes)
        found = _sample(key, self.site, self.outage, self.weights, mountings, places, *recipe)
        return found.replace(
            **{name: vars(self)[name] for name in ("combine", "serve", "tail_share")}
        )

    @property
    def _in_turn(self) -> bool:
        return self.serve != "together"

    @property
    def _own_shape(self) -> tuple[int, int, int]:
        return OWN_ROUNDS, *self.round_shape(_IN_AN_OWN_ROUND, _PLACES_WITH_SLOTS)

    def _round(self, index: Array | int) -> Ensemble:
        key = draws.subkey(jnp.asarray(self.key), index)
        return self.sample(key, _IN_AN_OWN_ROUND, _PLACES_WITH_SLOTS)

    @property
    def user_shape(self) -> tuple[int, ...]:
        return (math.prod(self._own_shape),) if self._in_turn else super().user_shape

    def probabilities(self) -> PerMember:
        if not self._in_turn:
            return super().probabilities()
        rounds, mountings, places = self._own_shape
        return jnp.tile(_weights(self.weights, places), rounds * mountings)

    def over_rounds(self, function: Callable[..., T], *each: Any) -> T:
        if not self._in_turn:
            return function(stored_part(self), *each)
        shape = (OWN_ROUNDS, self.user_shape[0] // OWN_ROUNDS)
        each = jax.tree.map(lambda x: jnp.reshape(x, (*shape, *x.shape[1:])), each)
        body = jax.checkpoint(lambda own: function(self._round(own[0]), *own[1]))
        found = lax.map(body, (jnp.arange(OWN_ROUNDS), each))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)

    def user(self, index: Any) -> Any:
        if not self._in_turn:
            return stored_part(self).user(index)
        check_index("user", index, count := self.user_shape[0])
        number, member = divmod(index % count, count // OWN_ROUNDS)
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
        stated = _with_changes(with_users_axis(stated), self.changes)
        return found.replace(**{x: vars(stated)[x] for x in ("models", "axes", "drift", "shared")})


@program("mountings", "places", "physical", "changes")
def _sample(
    key: Key,
    site: "Site",
    outage: Array,
    weights: Array | None,
    mountings: int,
    places: int,
    physical: bool,
    changes: tuple[tuple, ...],
) -> Ensemble:
    """The one program that holds a site's geometry, but for a solver's own loop."""
    site, outage, weights = in_precision((site, outage, weights))
    u = spread(key, 0, mountings * places, 3).reshape(places, mountings, 3).swapaxes(0, 1)
    if weights is not None and places == len(weights):
        u = jnp.broadcast_to(jnp.arange(places), u.shape[:2])
    elif weights is not None:
        u = _picked(weights, u[..., 0])

    def users(places: Array, number: Array) -> Ensemble:
        found = ensemble_of(mounted(site, places, key, (number, mountings)).build(outage, physical))
        return with_users_axis(_with_changes(found, changes)).replace(weights=None)

    found = jax.vmap(users)(u, jnp.arange(mountings))
    axes = found.axes._replace(mountings=mountings)
    return found.replace(axes=axes, weights=_weights(weights, places))


def _with_changes(users: Ensemble, changes: tuple[tuple, ...]) -> Ensemble:
    for change in changes:
        users = users.changed(*change)
    return users


def _weights(listed: Array | None, places: int) -> Array:
    """Those of a mounting's places. Users that are drawn by their weights then count alike."""
    everyone = listed is not None and places == len(listed)
    return jnp.asarray(listed) if everyone else jnp.ones(places, real_dtype())


@program("physical", "count")
def _stated(site: "Site", outage: Array, physical: bool, count: int) -> Ensemble:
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
