"""The control of a codebook: several patterns at once, of which each user or place takes one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from irsjax.channels.alignment import aligned
from irsjax.channels.codebook import Codebook
from irsjax.channels.ensemble import Ensemble, shares
from irsjax.controls.control import IDEAL, Control
from irsjax.numerics.checks import check_count
from irsjax.numerics.safe import abs2, ratio, unit
from irsjax.numerics.types import Parameters, V
from irsjax.surface.elements import Moduli

MOST_PATTERNS = 128  # beyond which a step's conditions would leave most patterns without one
_ROUNDS = 12  # of k-means, which then moves few places

NOT_OWN = "a codebook takes no Objective and no Control; a Control can build one"


@dataclasses.dataclass(frozen=True)
class Entries(Control):
    """Its parameters are those of `count` patterns in a row, each of which `wiring` builds.

    The users choose anew in each step of a solver, which so is also one of Lloyd's method.
    """

    wiring: Control = IDEAL
    count: int = 1

    obstacle = "no bound is known for a codebook"
    rugged = True

    def init(self, v: V) -> Parameters:
        return jnp.tile(self.wiring.init(v), self.count)

    def build(self, parameters: Parameters) -> Codebook:
        each: Any = jax.vmap(self.wiring.build)(parameters.reshape(self.count, -1))
        return Codebook(each)

    @property
    def moduli(self) -> Moduli:
        return self.elements.moduli

    @property
    def group(self) -> str | None:
        return self.wiring.group

    def starts(self, users: Ensemble, candidates: Callable[[Ensemble], Array]) -> Array:
        return _clustered(self.wiring.fold(users), self.count).reshape(1, -1)


def codebook_of(control: Control, users: Ensemble, count: int) -> Entries:
    """The checked control of a codebook of `count` such patterns for these users."""
    if control.obstacle:
        raise ValueError(NOT_OWN)
    if not users.user_shape or users.serve == "together":
        raise ValueError("a codebook needs several users who are served in turn, or an area")
    count = check_count("codebook", count, 1, min(MOST_PATTERNS, *users.user_shape))
    return Entries(control.elements, control, count)


def _clustered(users: Ensemble, count: int) -> Array:
    """`count` patterns, (K, N), each focused on the middle of a cluster of places.

    A place's direction is read from how its own aligned phases advance along the rows and the
    columns, which every source can tell.
    """
    beams, weights = users.map_users(lambda one: aligned(one, 3)), shares(users)
    grids = beams.reshape(-1, *users.irs_shape)
    steps = (grids[:, 1:] * grids[:, :-1].conj(), grids[..., 1:] * grids[..., :-1].conj())
    directions = jnp.stack([unit(step.sum(axis=(1, 2))) for step in steps], axis=1)

    def distances(centres: Array) -> Array:
        return abs2(directions[:, None] - centres[None]).sum(axis=-1)

    def farthest(nearest: Array, _: None) -> tuple[Array, Array]:
        centre = directions[jnp.where(weights > 0, nearest, -1).argmax()]
        return jnp.minimum(nearest, distances(centre[None])[:, 0]), centre

    def lloyd(_: int, centres: Array) -> Array:
        member = weights[None] * (
            jnp.arange(count)[:, None] == distances(centres).argmin(axis=1)[None]
        )
        total = member.sum(axis=1, keepdims=True)
        return jnp.where(total > 0, ratio(member, total) @ directions, centres)

    centres = lax.scan(farthest, jnp.full_like(weights, jnp.inf), length=count)[1]
    centres = lax.fori_loop(0, _ROUNDS, lloyd, centres)
    return beams[jnp.where(weights[:, None] > 0, distances(centres), jnp.inf).argmin(axis=0)]
