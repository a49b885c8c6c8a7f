"""Size as data: surfaces padded with elements that reflect nothing.

A padded surface is one row of elements, and its own rows and columns are an array. So all the
sizes that are padded to one length share their compiled programs. Its own elements come first, and
any pattern has the figures that those elements' part of it has without padding.
"""

import math
from typing import Any

import numpy as np

from irsjax.channels.scenario.source import Scenario
from irsjax.channels.site.nodes import Surface
from irsjax.channels.site.source import Site
from irsjax.channels.source import Source
from irsjax.numerics.safe import phasor
from irsjax.numerics.types import AnyArray, Grid
from irsjax.surface.arrays import namespace

Sizes = tuple[int, ...]  # the elements of each surface


def _places(grid: AnyArray, size: int) -> tuple[AnyArray, AnyArray]:
    """Each element's row and column. The padding goes on in further rows."""
    xp = namespace(grid)
    # The half keeps rounding from putting a row's first element at the end of the one before.
    row = xp.floor((xp.arange(size) + 0.5) / grid[1])
    return row, xp.arange(size) - row * grid[1]


def _present(grid: AnyArray, size: int) -> AnyArray:
    return (namespace(grid).arange(size) < grid[0] * grid[1]).astype(grid.dtype)


class _PaddedScenario(Scenario, kw_only=True):
    grid: AnyArray

    @property
    def present(self) -> AnyArray:
        return _present(self.grid, self.irs_shape[1])

    def irs_response(self, angles_rad: Any) -> Any:
        xp = namespace(angles_rad, self.grid)
        row, column = _places(self.grid, self.irs_shape[1])
        down, across = xp.broadcast_to(self.spacing_wavelengths, 2)
        azimuth, elevation = angles_rad[:, :1], angles_rad[:, 1:]
        steps = down * xp.cos(azimuth) * row[None] + across * xp.sin(azimuth) * column[None]
        return phasor(2 * np.pi * xp.sin(elevation) * steps)


class _PaddedSurface(Surface, kw_only=True):
    grid: AnyArray

    @property
    def present(self) -> AnyArray:
        return _present(self.grid, self.size)

    @property
    def _from_centre(self) -> AnyArray:
        stacked = namespace(self.grid).stack(_places(self.grid, self.size), axis=1)
        return stacked - (self.grid[None] - 1) / 2


def can_pad(source: Source) -> bool:
    """Traced paths count every element in their error, and correlated scatter costs N² of them."""
    if isinstance(source, Site):
        return source.paths is None and source.scattering == "white"
    return isinstance(source, Scenario)


def surface_sizes(source: Source) -> Sizes:
    return tuple(map(math.prod, surface_shapes(source)))


def surface_shapes(source: Source) -> tuple[Grid, ...]:
    return (
        tuple(x.shape for x in source.surfaces) if isinstance(source, Site) else (source.irs_shape,)
    )


def padded(source: Any, sizes: Sizes) -> Any:
    """A source that `can_pad`, with surfaces of so many elements. It may have leading batch axes.

    It is not checked, and is only good for building models.
    """
    batch = np.shape(source.success_probability)
    grids = [
        np.broadcast_to(np.array(shape, float), (*batch, 2)) for shape in surface_shapes(source)
    ]
    if isinstance(source, Scenario):
        changes = {"irs_shape": (1, *sizes), "grid": grids[0]}
        return _PaddedScenario.unchecked(vars(source) | changes)
    surfaces = tuple(
        _PaddedSurface.unchecked(vars(own) | {"shape": (1, size), "size_m": None, "grid": grid})
        for own, size, grid in zip(source.surfaces, sizes, grids, strict=True)
    )
    return source.unchecked(vars(source) | {"surfaces": surfaces})


def padding_index(own: Sizes, sizes: Sizes) -> np.ndarray:
    """The index that pads a pattern: the padding repeats its surface's last element."""
    firsts = np.cumsum((0, *own))
    parts = zip(firsts, own, sizes, strict=False)
    return np.concatenate([first + np.arange(size).clip(max=n - 1) for first, n, size in parts])


def own_index(own: Sizes, sizes: Sizes) -> np.ndarray:
    """The index that takes a padded pattern's own elements."""
    firsts = np.cumsum((0, *sizes))
    return np.concatenate([first + np.arange(n) for first, n in zip(firsts, own, strict=False)])
