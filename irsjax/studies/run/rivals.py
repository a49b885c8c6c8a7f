"""Slow phases against phases that change in every slot, when each pays for its own pilots."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.pilot_fields import NUMBERS
from irsjax.channels.source import Source
from irsjax.controls.tiles import can_turn, tiles_of
from irsjax.evaluation.per_slot import per_slot_report
from irsjax.evaluation.score import scores_of
from irsjax.numerics.types import Grid
from irsjax.objectives.means import has_rule
from irsjax.problem import Problem
from irsjax.report import Report
from irsjax.studies.settings import Json

SLOW, EVERY_ELEMENT = "slow", "per_slot"
# A scheme with more rows to estimate wins only by this share, and by so many standard errors.
MARGIN, _SIGMAS = 0.01, 2
# The lengths of slot that are tried on each side, and the ratio of each to the one before.
_STEPS, _RATIO = 6, 4


class Trial(NamedTuple):
    """One scheme's pooled figures in slots of one length."""

    symbols: float
    net_rate: float
    error: float
    gross_rate: float

    def net_rate_at(self, symbols: float) -> float:
        """What the same pilots would leave of another slot."""
        return max(self.gross_rate - (self.gross_rate - self.net_rate) * self.symbols / symbols, 0)


def usual_tiles(surfaces: tuple[Grid, ...]) -> list[str]:
    """Up to two sizes of tile, which part the way from one row to N about evenly."""
    rows, columns = (math.gcd(*sides) for sides in zip(*surfaces, strict=True))
    size = sum(map(math.prod, surfaces))
    tiles = itertools.product(
        *([x for x in range(1, n + 1) if n % x == 0] for n in (rows, columns))
    )
    fitting = [tile for tile in tiles if 1 < math.prod(tile) < size]

    def nearest(elements: float) -> Grid:
        def distance(tile: Any) -> float:
            return abs(math.log(math.prod(tile) / elements)) + abs(math.log(tile[0] / tile[1])) / 2

        return min(fitting, key=distance)  # type: ignore[return-value]

    chosen = [nearest(size**power) for power in (2 / 3, 1 / 3)] if fitting else []
    return list(dict.fromkeys(f"{high}x{wide}" for high, wide in chosen))


def fast_reports(key: Array, problem: Problem, v: Phases) -> dict[str, Report]:
    """That of phases in every slot. With pilots, those of some tiles go before it."""
    surfaces, training = problem.ensemble.surface_shapes, problem.ensemble.models.training
    tiles = usual_tiles(surfaces) if training and can_turn(problem.control) else ()
    schemes = {f"{EVERY_ELEMENT}_{tile}": tiles_of(tile, surfaces) for tile in tiles}
    return {
        name: per_slot_report(key, problem, v, tiles=own, with_rules=has_rule(problem.objective))
        for name, own in (schemes | {EVERY_ELEMENT: None}).items()
    }


def contest(
    key: Array,
    problem: Problem,
    problem_on: Callable[[Source], Problem],
    source: Source,
    v: Phases,
    here: dict[str, Report],
) -> Json:
    """The scheme that wins, and the nearest shorter and longer slots in which another does.

    `problem` is the source's own, and `here` are its `fast_reports`.
    """
    fields: Any = source
    symbols = float(fields.coherence_symbols)

    def trials(length: float, reports: dict[str, Any] | None = None) -> dict[str, Trial]:
        if reports is None:
            reports = fast_reports(key, problem_on(source.replace(coherence_symbols=length)), v)
        reports = {SLOW: reports[EVERY_ELEMENT].slow} | reports
        return {name: _trial(problem, v, x, length) for name, x in reports.items()}

    own = trials(symbols, here)
    best, names = _best_at(symbols, own), list(own)
    shortest, longest = NUMBERS["coherence_symbols"].low, NUMBERS["coherence_symbols"].high
    shortest = shortest if fields.pilots is None else float(fields.pilots) + 1
    rates = {name: trial.net_rate for name, trial in own.items()}
    found: Json = {"best": best, "net_rates": rates, "shorter": None, "longer": None}
    for side, ratio, last in (("shorter", 1 / _RATIO, names[0]), ("longer", _RATIO, names[-1])):
        if best != last:
            lengths = (symbols * ratio ** np.arange(1, _STEPS + 1)).round().clip(shortest, longest)
            found[side] = _change(own, trials, list(dict.fromkeys(lengths.tolist())))
    return found


def _trial(problem: Problem, v: Phases, report: Report, symbols: float) -> Trial:
    pooled: Any = scores_of(problem, report, v).pooled()
    figures = (pooled.net_rate, pooled.standard_error.net_rate, pooled.ergodic_rate)
    return Trial(symbols, *map(float, figures))


def winner(rates: Sequence[float], errors: Sequence[float]) -> int:
    """The best of some schemes, which come in the order of the rows that they estimate."""
    best = 0
    for index, rate in enumerate(rates):
        doubt = _SIGMAS * math.hypot(errors[index], errors[best])
        best = index if rate > rates[best] + max(MARGIN * rates[best], doubt) else best
    return best


def _best_at(symbols: float, *trials: dict[str, Trial]) -> str:
    """The winner in slots of this length, where each scheme has the best pilots of its trials."""
    names = list(trials[0])
    rates = [max(own[name].net_rate_at(symbols) for own in trials) for name in names]
    return names[winner(rates, [trial.error for trial in trials[0].values()])]


def _change(
    last: dict[str, Trial], trials: Callable[[float], dict[str, Trial]], lengths: list[float]
) -> Json:
    """Where another scheme first wins, or with no `scheme`, how far none does."""
    best = _best_at(last[SLOW].symbols, last)
    for length in lengths:
        found = trials(length)
        for symbols in np.geomspace(last[SLOW].symbols, length, 33)[1:]:
            if (other := _best_at(symbols, last, found)) != best:
                return {"scheme": other, "coherence_symbols": round(float(f"{symbols:.2g}"))}
        last = found
    return {"scheme": None, "coherence_symbols": round(lengths[-1])}
