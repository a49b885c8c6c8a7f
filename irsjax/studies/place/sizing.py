"""The smallest surfaces that meet a target. Each size takes a whole design, so few are tried."""

import bisect
import math
from collections.abc import Callable

import numpy as np

from irsjax.channels.radio import Radio
from irsjax.channels.site.nodes import Surface
from irsjax.channels.site.source import Site
from irsjax.numerics import limits
from irsjax.numerics.types import Grid
from irsjax.scores import Distribution
from irsjax.studies.margin import spare_db
from irsjax.studies.place.spots import Spots, size_m
from irsjax.studies.targets import Target

Shapes = tuple[Grid, ...]

# Sizes differ by one row or column, or by this factor in their sides where that is more.
_LEAST_GROWTH = 1.02
# In dB for ten times the elements: the square law for a focused beam, half of that for a beam
# that must be spread, and less where the direct link or a cap takes part.
_FIRST_SLOPE, _SLOPES = 15.0, (3.0, 30.0)
_PREDICTIONS = 5  # after which the bracket is halved instead
# A share meets its goal if it does so less this many standard errors: 98% confidence.
_ERRORS = 2.0


def elements(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes))


def ladder(site: Site, largest_m: float, tile: Grid) -> list[Shapes]:
    """The sizes at the site's proportions, in whole tiles, that fit `largest_m` and a mount."""
    given = np.array([surface.shape for surface in site.surfaces])
    pitches = np.array([surface.pitch_m(site.wavelength_m) for surface in site.surfaces])
    found, side = [], 1
    while True:
        counts = np.maximum(np.floor(given * side / given.max() / tile + 0.5), 1) * tile
        shapes = tuple((int(rows), int(columns)) for rows, columns in counts)
        if (counts * pitches).max() > largest_m + 1e-9 or elements(shapes) > limits.MAX_ELEMENTS:
            break
        found.append(shapes)
        side = max(side + 1, int(side * _LEAST_GROWTH))
    if not found:
        raise ValueError(f"max_size_m, {largest_m:g} m, has no room for the smallest surface")

    def too_large(shapes: Shapes) -> bool:
        return not all(
            any(len(Spots.of(site, mount, surface, []).fitting) for mount in site.mounts)
            for surface in resized(site, shapes).surfaces
        )

    found = list(dict.fromkeys(found))
    return found[: max(bisect.bisect(found, False, key=too_large), 1)]


def resized(site: Site, shapes: Shapes) -> Site:
    """The site with surfaces of these shapes. It is checked once they are placed."""
    surfaces: list[Surface] = [
        surface.replace(shape=shape) for surface, shape in zip(site.surfaces, shapes, strict=True)
    ]
    return site.unchecked(vars(site) | {"surfaces": tuple(surfaces)})


def longest_side_m(site: Site) -> float:
    return float(max(size_m(site, surface).max() for surface in site.surfaces))


def judged(figure: Distribution, target: Target, goal: float, radio: Radio) -> tuple[bool, float]:
    """Whether the share `goal` meets the target, and about how many dB there are to spare."""
    share, error = map(float, figure.share_above(target.level))
    spare = spare_db(figure, target, 1 - goal - _ERRORS * error, radio)
    return share - _ERRORS * error >= goal - 1e-9, spare


def smallest(
    counts: list[int], first: int, attempt: Callable[[int], tuple[bool, float]]
) -> int | None:
    """The index of a size that meets the target where the one before does not, or None.

    Args:
        counts: each size's elements, rising.
        first: the index to start from.
        attempt: what `judged` gives for an index.
    """
    decades, low, high, index = np.log10(counts), -1, len(counts), first
    tried: list[tuple[float, float]] = []
    while True:
        met, spare = attempt(index)
        low, high = (low, index) if met else (index, high)
        if high - low == 1:
            return high if high < len(counts) else None
        slope, spare = _FIRST_SLOPE, float(np.clip(spare, -100, 100))
        if tried:
            slope = np.clip((spare - tried[-1][1]) / (decades[index] - tried[-1][0]), *_SLOPES)
        tried.append((decades[index], spare))
        guess = np.searchsorted(decades, decades[index] - spare / slope)
        guess = guess if len(tried) <= _PREDICTIONS else (low + high) // 2
        index = int(np.clip(guess, low + 1, high - 1))
