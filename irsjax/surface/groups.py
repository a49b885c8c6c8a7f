"""Elements that share one setting, as those of a column do on many boards: v = E·u."""

import dataclasses
import functools
import re

import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.numerics.checks import is_traced, show
from irsjax.numerics.records import Record
from irsjax.numerics.types import Grid

Group = str | tuple[int, int] | None
_TILE = re.compile(r"([1-9]\d{0,5})\s*[x×]\s*([1-9]\d{0,5})")
# Phases saved with five decimals still count as one setting.
_ROUNDING = 1e-4


def group_name(group: object) -> str:
    """A checked `group` as results record it: "column", "row", or a tile such as "2x4"."""
    pair = isinstance(group, list | tuple)
    text = "x".join(map(str, group)) if pair else str(group).strip().lower()  # type: ignore[call-overload]
    if tile := _TILE.fullmatch(text):
        return "x".join(tile.groups())
    if text not in ("column", "row", "columns", "rows"):
        raise ValueError(f"group must be column, row or a tile such as 2x4, got {show(group)}")
    return text.removesuffix("s")


class Tiles(Record):
    """Groups of elements, as data. `members` is as a `Tiling`'s, and None makes all of them one."""

    members: Array | np.ndarray | None

    def split(self, x: Array, axis: int = -1) -> Array:
        """An axis of N elements as two of (G, S), padded with zeros."""
        if self.members is None:
            return jnp.expand_dims(x, axis % x.ndim)
        return jnp.take(x, self.members, axis % x.ndim, mode="fill", fill_value=0)

    def total(self, x: Array, axis: int = -1) -> Array:
        """Eᵀx: the sum over each group, along an axis."""
        return self.split(x, axis).sum(axis=axis % x.ndim + 1)

    def expand(self, u: Array, size: int) -> Array:
        """E·u, from (G,) to (`size`,)."""
        return jnp.zeros(size, u.dtype).at[self.members].set(u[:, None], mode="drop")

    def within(self, matrix: Array) -> Array:
        """A matrix (N, N), with zeros between elements of different groups."""
        if self.members is None:
            return matrix
        labels = self.expand(jnp.arange(len(self.members)), len(matrix))
        return jnp.where(labels[:, None] == labels[None], matrix, 0)


WHOLE_SURFACE = Tiles(None)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The groups of some surfaces, numbered row by row and surface after surface."""

    name: str
    surfaces: tuple[Grid, ...] = ()

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """Each element's group, (N,)."""
        found, first = [], 0
        for rows, columns in self.surfaces:
            named = {"column": (rows, 1), "row": (1, columns)}
            high, wide = named.get(self.name) or map(int, self.name.split("x"))
            if rows % high or columns % wide:
                raise ValueError(f"group {self.name} does not tile a {rows}x{columns} surface")
            row, column = np.divmod(np.arange(rows * columns), columns)
            found.append(first + row // high * (columns // wide) + column // wide)
            first = found[-1][-1] + 1
        return np.concatenate(found)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of elements in each group, (G,)."""
        return np.bincount(self.labels)

    @functools.cached_property
    def members(self) -> np.ndarray:
        """Each group's elements, (G, S). Those of a smaller group are padded with N."""
        places = np.arange(self.sizes.max())
        members = np.full((len(self.sizes), len(places)), len(self.labels))
        members[places < self.sizes[:, None]] = np.argsort(self.labels, kind="stable")
        return members

    @property
    def tiles(self) -> Tiles:
        return Tiles(self.members)

    def splits(self, v: Array | np.ndarray) -> Array | np.bool_:
        """Whether the elements of a group differ in v, (..., N)."""
        v = v if is_traced(v) else np.asarray(v)
        return abs(v - v[..., self.members[self.labels, 0]]).max() > _ROUNDING
