"""The best spot and facing on each mount, by a short design at each candidate."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from irsjax.channels.site.conditions import Conditions
from irsjax.channels.site.nodes import Surface
from irsjax.channels.site.source import Site
from irsjax.channels.site.subbands import usual_subbands
from irsjax.numerics import draws
from irsjax.numerics.programs import program
from irsjax.numerics.progress import progress_bar
from irsjax.numerics.safe import in_precision, real_dtype
from irsjax.numerics.types import Usual
from irsjax.solvers.driver import iterate
from irsjax.solvers.surrogates import SSCA
from irsjax.studies.place.spots import SpotPowers, Spots
from irsjax.studies.request import Request
from irsjax.studies.settings import Json

# A quarter of a design's steps over conditions. Candidates all lose about as much by that.
_ITERATIONS = 100
_STARTS_FOR_USERS = 2
# A mount is cut into so many stretches, and the link budget names one candidate in each.
_STRETCHES = 10
# The compass search halves its steps in each round, from half a stretch and from this angle.
_ROUNDS, _FIRST_TURN_DEG = 3, 16.0
# A smaller gain is not worth a step, and a candidate further behind the leader gets one round.
_WORTH_DB, _BEHIND_DB = 0.01, 2.0


class Found(NamedTuple):
    """What one mount offers one surface."""

    spot: int | None = None  # among its `Spots`; None where the panel fits nowhere
    turn_deg: tuple[float, ...] = (0.0, 0.0)
    score_db: float = -math.inf
    profile: tuple[tuple[float, float], ...] = ()  # the distance along it, and the score there
    lit: bool = True


class Arrangement(NamedTuple):
    """A site whose surfaces are placed, and for each surface what every mount offered."""

    site: Site
    found: list[list[Found]]
    rows: list[Json]  # the same, for a result


@program("request")
def _trial(key: Array, site: Site, request: Request) -> Array:
    """The objective of a short design. Every candidate meets the same draws."""
    problem, key = in_precision(request.problem(site.ensemble("gaussian"))), draws.key_words(key)
    starts = min(problem.effort.starts, _STARTS_FOR_USERS)
    parameters = iterate(key, problem, SSCA(_ITERATIONS, starts=starts), None)[0]
    control, users = problem.control, problem.ensemble
    if isinstance(users, Conditions):
        unseen = draws.subkey(key, np.uint32(2**32 - 3))
        users = users.replace(key=unseen)
    return problem.replace(ensemble=users).value(
        control.build(control.elements.nearest(parameters))
    )


def score_db(key: Array, site: Site, request: Request) -> float:
    """10 log₁₀ of a short design's objective. Sites of one size share one program."""
    # No deep null covers an area, so single precision ranks them alike, and is twice as quick.
    with jax.enable_x64(real_dtype() == np.float64 and not site.gridless):
        value = float(_trial(key, site.centred(), request.static()))
    return 10 * math.log10(value) if value > 0 else -math.inf


def search(
    key: Array,
    site: Site,
    request: Request,
    progress: bool | None,
    leads: Callable[[Site], object],
    known: Arrangement | None = None,
) -> Arrangement:
    """Place the surfaces in turn, each designed together with those before it.

    `leads` is told of each candidate that beats all before it, as an unchecked site. With the
    `known` layout of a similar size, the surfaces only slide to where they now fit, if they can.
    """
    placed: list[Surface] = []
    every, rows = [], []
    for number, surface in enumerate(site.surfaces):
        spots = [Spots.of(site, mount, surface, placed) for mount in site.mounts]
        if not any(len(own.fitting) for own in spots):
            rows_, columns = surface.shape
            raise ValueError(
                f"surfaces[{number}], of {rows_}x{columns}, fits on no mount: a mount must be as "
                "long as the panel or have no length, and be clear of walls, BSs, users and panels"
            )
        found = known and list(map(_slid, known.found[number], spots))
        if not known or not found or _best(found) != _best(known.found[number]):
            known = None
            found = _compare(_judge(key, request, leads), site, surface, placed, spots, progress)
        best = _best(found)
        placed.append(_hung(surface, spots[best], found[best]))
        every.append(found)
        rows += [_row(number, i, spots[i], x, i == best) for i, x in enumerate(found)]
    with warnings.catch_warnings(action="ignore"):
        return Arrangement(site.replace(surfaces=placed), every, rows)


def _best(found: list[Found]) -> int:
    ranks = [(x.spot is not None, x.lit, x.score_db) for x in found]
    return ranks.index(max(ranks))


def _slid(found: Found, spots: Spots) -> Found:
    if found.spot is None or not len(spots.fitting):
        return Found()
    return found._replace(spot=int(spots.fitting[abs(spots.fitting - found.spot).argmin()]))


def _hung(surface: Surface, spots: Spots, found: Found) -> Surface:
    facing = spots.facing_deg(np.array(found.turn_deg))
    return surface.replace(position_m=spots.positions_m[found.spot], facing_deg=facing)


def _row(surface: int, mount: int, spots: Spots, found: Found, chosen: bool) -> Json:
    row = {"surface": surface, "mount": mount, "name": spots.mount.name, "chosen": chosen}
    if found.spot is None:
        return row | {"problem": "has no room for the panel"}
    return row | {
        "problem": None if found.lit else "faces away from the serving BS or from every user",
        "position_m": spots.positions_m[found.spot],
        "facing_deg": spots.facing_deg(np.array(found.turn_deg)),
        "along_m": spots.along_m[found.spot],
        "score_db": found.score_db,
        "profile": found.profile,
    }


def _judge(
    key: Array, request: Request, leads: Callable[[Site], object]
) -> Callable[[Site], float]:
    """`score_db`, which also tells of each new leader."""
    best = -math.inf

    def judge(site: Site) -> float:
        nonlocal best
        if (found := score_db(key, site, request)) > best:
            best = found
            leads(site)
        return found

    return judge


def _compare(
    judge: Callable[[Site], float],
    site: Site,
    surface: Surface,
    placed: list[Surface],
    spots: list[Spots],
    progress: bool | None,
) -> list[Found]:
    """Survey every mount, and then refine each one's best, and any other peak that could win."""

    def hung(own: Spots, found: Found) -> Site:
        surfaces = (*placed, _hung(surface, own, found))
        return site.unchecked(vars(site) | {"surfaces": surfaces})

    def score(own: Spots, found: Found) -> float:
        return judge(hung(own, found))

    if isinstance(site.subbands, Usual):
        # The most that any mount's ends need, since another number would be another program.
        ends = (hung(x, Found(spot)) for x in spots for spot in (*x.fitting[:1], *x.fitting[-1:]))
        site = site.unchecked(vars(site) | {"subbands": max(map(usual_subbands, ends))})

    surveys = {
        index: _Survey(own, SpotPowers.of(site, own, surface, placed), score)
        for index, own in enumerate(spots)
        if len(own.fitting)
    }
    total = sum(len(survey.candidates) + _ROUNDS for survey in surveys.values())
    with progress_bar(progress, total, "steps at {}x{}".format(*surface.shape)) as advance:
        profiles = {index: survey.profile(advance) for index, survey in surveys.items()}
        leader = max(map(max, profiles.values()))
        found = {i: surveys[i].refined(x, leader, advance) for i, x in profiles.items()}
    return [found.get(index, Found()) for index in range(len(spots))]


# A candidate: its place among the fitting spots, and its two angles off the budget's facing.
Point = tuple[float, ...]


class _Survey:
    """One mount's candidates.

    Walls make the score jump, and a design's own noise swamps its gradient in the facing, so the
    refinement is a compass search (Kolda, Lewis and Torczon, 2003), which needs no gradients.
    """

    def __init__(self, spots: Spots, budget: SpotPowers, score: Callable[[Spots, Found], float]):
        self.spots, self.budget, count = spots, budget, len(spots.fitting)
        self._score = functools.cache(functools.partial(score, spots))
        stretches = np.array_split(np.arange(count), min(_STRETCHES, count))
        peaks = {0, count - 1, *(int(own[budget.level[own].argmax()]) for own in stretches)}
        self.candidates = sorted(peaks) if budget.lit else [count // 2]

    def at(self, point: Point) -> Found:
        place = int(np.clip(round(point[0]), 0, len(self.spots.fitting) - 1))
        facing = self.spots.facing_deg(self.budget.turn_deg[place] + point[1:])
        found = Found(int(self.spots.fitting[place]), tuple(facing - self.spots.mount.facing_deg))
        return found._replace(score_db=self._score(found))

    def profile(self, advance: Callable[[int], object]) -> list[float]:
        scores = []
        for place in self.candidates:
            scores.append(self.at((place, 0, 0)).score_db)
            advance(1)
        return scores

    def refined(
        self, scores: list[float], leader: float, advance: Callable[[int], object]
    ) -> Found:
        padded = [-math.inf, *scores, -math.inf]
        peaks = [i for i, x in enumerate(scores) if x >= max(padded[i], padded[i + 2])]
        first, *others = sorted(peaks, key=lambda i: -scores[i])
        rounds = self.budget.lit * (_ROUNDS if scores[first] > leader - _BEHIND_DB else 1)
        rivals = [i for i in others if abs(i - first) > 2 and scores[i] > leader - _BEHIND_DB / 2]
        points: list[Point] = [(self.candidates[i], 0, 0) for i in (first, *rivals[:1])]
        steps = np.diag([len(self.spots.fitting) / _STRETCHES / 2, *[_FIRST_TURN_DEG] * 2])
        for done in range(_ROUNDS):
            points = [self._climb(x, steps / 2**done) for x in points] if done < rounds else points
            advance(1)
        best = max(map(self.at, points), key=lambda found: found.score_db)
        along = self.spots.along_m[self.spots.fitting[self.candidates]]
        return best._replace(profile=tuple(zip(along, scores, strict=True)), lit=self.budget.lit)

    def _climb(self, point: Point, steps: np.ndarray) -> Point:
        for step in (sign * step for step in steps[[1, 2, 0]] for sign in (1, -1)):
            while self.at(moved := tuple(point + step)).score_db > (
                self.at(point).score_db + _WORTH_DB
            ):
                point = moved
        return point
