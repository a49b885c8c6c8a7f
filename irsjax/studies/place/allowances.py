"""How far an installer may be off before a finished design loses 1 dB."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from irsjax.channels.codebook import Codebook
from irsjax.channels.site.source import Site
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision
from irsjax.studies.request import Request

LOSS_DB = 1.0
# Each error's field, its part of that, and the most that is tried: in metres, in degrees, and as
# a share of the panel's sides, for elements that are all too near or too far apart.
ERRORS = {
    "x": ("position_m", 0, 2.0),
    "y": ("position_m", 1, 2.0),
    "z": ("position_m", 2, 2.0),
    "azimuth": ("facing_deg", 0, 45.0),
    "elevation": ("facing_deg", 1, 45.0),
    "size": ("spacing_m", 0, 0.25),
}
# Errors grow fourfold up to the most, and the first that is too large is then narrowed to 2%.
_RUNGS, _HALVINGS = 4.0 ** np.arange(-6, 1), 7


@program("request")
def _value(site: Site, v: Array | Codebook, request: Request) -> Array:
    problem, v = in_precision((request.problem(site.ensemble("gaussian")), v))
    return problem.value(v)


def allowances(site: Site, v: Array | Codebook, request: Request) -> list[dict[str, list[float]]]:
    """For each surface and each of `ERRORS`, how far down and up it may be, with the phases fixed.

    The loss is in the objective, on top of the site's own tolerances. ∞ stands for beyond the most.
    """
    site, request = site.whole() if request.weights is None else site, request.static()

    def value(number: int, field: str, part: int, error: float) -> float:
        surfaces = list(site.surfaces)
        own, pitch = surfaces[number], surfaces[number].pitch_m(site.wavelength_m)
        changes = {"spacing_m": pitch * (1 + error * (field == "spacing_m"))}
        if field != "spacing_m":
            changes[field] = getattr(own, field) + error * np.eye(len(getattr(own, field)))[part]
        surfaces[number] = own.replace(shape=tuple(own.shape), **changes)
        moved = site.unchecked(vars(site) | {"surfaces": tuple(surfaces)})
        return float(_value(moved.centred(), v, request))

    least = value(0, "position_m", 0, 0) * 10 ** (-LOSS_DB / 10)

    def both_ways(number: int, field: str, part: int, most: float) -> list[float]:
        return [
            _first_failure(lambda x, sign=sign: value(number, field, part, sign * x) < least, most)  # type: ignore[misc]
            for sign in (-1, 1)
        ]

    return [
        {name: both_ways(number, *error) for name, error in ERRORS.items()}
        for number in range(len(site.surfaces))
    ]


def _first_failure(fails: Callable[[float], bool], most: float) -> float:
    high = next((x for x in most * _RUNGS if fails(x)), math.inf)
    if high == math.inf:
        return high
    low = high / 4 * (high > most * _RUNGS[0])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if fails(middle) else (middle, high)
    return float(low)
