"""How far an installer may be off before a finished design misses its target, or loses 1 dB."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from irsjax.channels.codebook import Codebook
from irsjax.channels.site.source import Site
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision
from irsjax.studies.margin import Judge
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
# A limit is scored at most so often, or until it leaves no more than this share of the margin.
_CHECKS, _NEAR = 6, 0.3
_RIPPLES = 16  # steps up to a limit, each of which is scored too


@program("request")
def _value(site: Site, v: Array | Codebook, request: Request) -> Array:
    problem, v = in_precision((request.problem(site.ensemble("gaussian")), v))
    return problem.value(v)


Allowances = list[dict[str, list[float]]]


def allowances(
    site: Site, v: Array | Codebook, request: Request, loss_db: float = LOSS_DB
) -> Allowances:
    """For each surface and each of `ERRORS`, how far down and up it may be, with the phases fixed.

    The loss is in the objective, on top of the site's own tolerances. ∞ stands for beyond the most.
    """
    site, request = site.whole() if request.weights is None else site, request.static()

    def value(number: int, name: str, error: float) -> float:
        return float(_value(misplaced(site, number, name, error).centred(), v, request))

    least = value(0, "x", 0) * 10 ** (-loss_db / 10)

    def limit(number: int, name: str, sign: int) -> float:
        return _first_failure(lambda x: value(number, name, sign * x) < least, ERRORS[name][2])

    return _each_error(site, limit)


def target_allowances(
    site: Site, v: Array | Codebook, judge: Judge, margin_db: float
) -> Allowances:
    """The same, up to where the target is missed, for a design that has this much more margin.

    Each limit is guessed from the mean SINR of the lowest share. It is then scored as the result
    is, and moved until it is just inside. Only one that has passed is returned.
    """
    request, faded = judge.request, site.with_loss(judge.request.margin_db or 0)
    lowest = float(np.clip(2 * (1 - request.goal), 1e-3, 1))
    several = site.uncertain or site.num_users > 1
    tail = Request(combine="tail", weights=request.weights, tail_share=lowest)
    guesses = allowances(faded, v, tail if several else Request(), margin_db)
    spare = judge.spare_db(faded, v)

    # A few users' levels ripple as the beam moves, where those of a whole area fall smoothly.
    within = np.arange(1, 1 if site.whole().uncertain else _RIPPLES) / _RIPPLES

    def limit(number: int, name: str, sign: int) -> float:
        def left(error: float) -> float:
            return judge.spare_db(misplaced(faded, number, name, sign * error), v)

        most = ERRORS[name][2]
        found = _just_inside(left, spare, min(guesses[number][name][sign > 0], most), most)
        if first := next((x for x in found * within if left(x) < 0), None):
            return float(first - found / _RIPPLES)
        return math.inf if found == most else found

    return _each_error(site, limit)


def _just_inside(left: Callable[[float], float], spare: float, error: float, most: float) -> float:
    """An error that leaves little of the `spare` dB, and no less than none, from a guess at it."""
    passed, failed = 0.0, math.inf
    for _ in range(_CHECKS):
        rest = left(error)
        passed, failed = (error, failed) if rest >= 0 else (passed, error)
        if passed == most or 0 <= rest <= _NEAR * spare or passed > 0.85 * failed:
            break
        # The loss grows about as the square of the error.
        aim = error * math.sqrt((1 - _NEAR / 2) * spare / max(spare - rest, spare / 4, 1e-9))
        error = min(aim if passed < aim < failed else (passed + min(failed, most)) / 2, most)
    return passed


def misplaced(site: Site, number: int, name: str, error: float) -> Site:
    """The site with one of the `ERRORS` in one surface. It is not checked."""
    (field, part, _), surfaces = ERRORS[name], list(site.surfaces)
    own = surfaces[number]
    if field == "spacing_m":  # It keeps its own unit, and so the site its compiled programs.
        field = field if own.spacing_m is not None else "spacing_wavelengths"
        moved = getattr(own, field) * (1 + error)
    else:
        moved = getattr(own, field) + error * np.eye(len(getattr(own, field)))[part]
    surfaces[number] = own.unchecked(vars(own) | {field: np.asarray(moved)})
    return site.unchecked(vars(site) | {"surfaces": tuple(surfaces)})


def _each_error(site: Site, limit: Callable[[int, str, int], float]) -> Allowances:
    return [
        {name: [limit(number, name, sign) for sign in (-1, 1)] for name in ERRORS}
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
