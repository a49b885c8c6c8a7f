"""Tiles of a slow pattern, each of which turns as one: v = slow ⊙ E·u."""

import jax.numpy as jnp
import numpy as np

from irsjax.channels.link import Link, Profile
from irsjax.channels.model import Model
from irsjax.channels.padding import Sizes, own_index
from irsjax.controls.control import Control
from irsjax.controls.groups import Grouped, fold
from irsjax.numerics.types import Grid, V
from irsjax.surface.groups import Tiles, Tiling, group_name


class Tiled(Grouped):
    """A model in the tiles' turns u."""

    slow: V
    tiles: Tiles

    parts = property(lambda self: (self.slow, self.tiles))


def tiled(model: Model, slow: V, tiles: Tiles) -> Tiled:
    """The model in u. The slow pattern is u = 1."""
    return Tiled.of(model, lambda link: fold(_behind(link, slow), tiles), slow, tiles)


def _behind(link: Link, slow: V) -> Link:
    """The same powers, as functions of what multiplies the slow pattern."""
    ones = jnp.ones((*link.los.shape[:-2], 1, len(slow), 1), slow.real.dtype)
    profile = link.profile or Profile(jnp.ones_like(slow)[None], ones)
    return link.replace(
        los=link.los * jnp.broadcast_to(slow.conj(), link.los.shape),
        profile=profile.replace(factors=profile.factors * slow.conj()[None]),
    )


def tiles_of(tile: object, surfaces: tuple[Grid, ...], padded: Sizes | None = None) -> Tiles:
    """Those of a size such as "2x2". Any padding makes further tiles, which reflect nothing."""
    try:
        members = Tiling(group_name(tile), surfaces).members
    except ValueError as error:
        raise ValueError(str(error).replace("group ", "tile ", 1)) from None
    if padded is None:
        return Tiles(members)
    own = own_index(tuple(rows * columns for rows, columns in surfaces), padded)
    spare = np.setdiff1d(np.arange(sum(padded)), own).reshape(-1, members.shape[1])
    return Tiles(np.vstack([own[members], spare]))


def can_turn(control: Control) -> bool:
    """Whether a tile's elements stay in their states when it turns by one of those."""
    hardware = control.elements.hardware
    return not control.group and bool(
        hardware is None or (hardware.phase_bits and hardware.lossless)
    )
