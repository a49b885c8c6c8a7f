"""How much a site can lose, on every link, before its target is missed."""

import contextlib
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.radio import Radio
from irsjax.channels.site.source import Site
from irsjax.evaluation.score import no_surface, score
from irsjax.objectives.making import as_phases
from irsjax.scores import FIGURES, Distribution, Scores
from irsjax.studies.coverage import whole_problem
from irsjax.studies.request import Request
from irsjax.studies.targets import UNITS, Target

_MOST_DB = 100.0  # a margin beyond ± this is taken as infinite
_WITHIN_DB, _MOST_TRIES = 0.05, 10


class Judge(NamedTuple):
    """Scores changed sites for a request's target, on the conditions that its result has."""

    key: Array
    request: Request
    channel: str  # that of the result's figures

    def scores(
        self, site: Site, v: Phases | None, figures: Collection[str] = FIGURES, grid: bool = False
    ) -> Scores:
        """Those of the phases v, or of no surface, over all of an area or else on its `grid`."""
        problem = self.request.problem(site.ensemble(self.channel))
        pattern = no_surface(problem.ensemble) if v is None else as_phases(problem, v)
        with contextlib.nullcontext(problem) if grid else whole_problem(site, problem) as scored:
            # The objective goes last, as any pilots are chosen for it.
            scored = scored.replace(objective="er")
            return score(self.key, scored, {"": pattern}, figures, radio=site.radio)[""]

    def figure(self, site: Site, v: Phases | None) -> Distribution:
        """The target's figure of each member."""
        assert self.request.target is not None
        name = self.request.target.figure
        return self.scores(site, v, [name])[name]

    def spare_db(self, site: Site, v: Phases | None, figure: Distribution | None = None) -> float:
        """`spare_db` of that figure, which may be known already."""
        assert self.request.target is not None
        figure = self.figure(site, v) if figure is None else figure
        return spare_db(figure, self.request.target, 1 - self.request.goal, site.radio)

    def margin_db(self, site: Site, v: Phases | None, loss_db: float, there: Distribution) -> float:
        """The loss that the goal's share can bear, given the figure that is `there` at one loss."""
        first = self.spare_db(site, v, there)
        return _root(lambda loss: self.spare_db(site.with_loss(loss), v), loss_db, first)


def spare_db(figure: Distribution, target: Target, lowest: float, radio: Radio) -> float:
    """By about how many dB of SINR all but the `lowest` share are above a target."""
    share = float(np.clip(lowest + 1e-9, 0, 1)) * (1 + 2e-6)
    levels = np.array([figure.percentile(min(share, 1)).value, target.level], float)
    if target.figure == "throughput_mbps":
        levels /= radio.replace(max_bits_per_hz=None).throughput_mbps(np.ones(1))
    if "bit" in UNITS[target.figure]:
        levels = 10 * np.log10(np.expm1(levels.clip(1e-30, 500) * math.log(2)))
    return float(levels[0] - levels[1])


def _root(spare_at: Callable[[float], float], loss: float, spare: float) -> float:
    """Where a falling function is 0, by secants. Against noise alone its slope is about −1.

    Interference, or a cap on the rate, flattens it. So steps grow until the root is bracketed.
    """
    low, high, slope, step = -math.inf, math.inf, 1.0, 0.0
    for _ in range(_MOST_TRIES):
        low, high = (loss, high) if spare >= 0 else (low, loss)
        if high - low < _WITHIN_DB or (abs(spare) < _WITHIN_DB * slope and step):
            break
        if abs(loss) >= _MOST_DB and math.isinf(high - low):
            return math.copysign(math.inf, loss)
        step = spare / slope if slope > 0.05 else math.copysign(max(4 * abs(step), 3), spare)
        step = math.copysign(max(abs(step), _WITHIN_DB), spare)
        moved = float(np.clip(loss + step, -_MOST_DB, _MOST_DB))
        moved = moved if low < moved < high or math.isinf(high - low) else (low + high) / 2
        found = spare_at(moved)
        slope = min((spare - found) / (moved - loss), 4.0) if math.isfinite(spare - found) else 0.0
        loss, spare = moved, found
    else:
        return low
    return float(np.clip(loss + spare / slope, low, high)) if slope > 0.05 else low
