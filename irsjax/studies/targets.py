"""A level that users should reach, and the share of them who do."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from irsjax.channels.codebook import Codebook
from irsjax.channels.radio import Radio
from irsjax.channels.source import Source
from irsjax.evaluation.coverage import Spread, figure_spread
from irsjax.numerics import draws
from irsjax.numerics.checks import show
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision
from irsjax.objectives.choosing import taken
from irsjax.objectives.problem import Problem
from irsjax.studies.coverage import whole_problem
from irsjax.studies.radio import has_band
from irsjax.studies.settings import Json, key_from_seed

UNITS = {
    "sinr_db": "dB",
    "received_dbm": "dBm",
    "ergodic_rate": "bit/s/Hz",
    "throughput_mbps": "Mbit/s",
}
# Each way to write a unit, in lower case, with its figure and its size in that figure's unit.
_WRITTEN = {unit.lower(): (figure, 1.0) for figure, unit in UNITS.items()} | {
    "gbit/s": ("throughput_mbps", 1e3),
    "kbit/s": ("throughput_mbps", 1e-3),
}
_TARGET = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S+)\s*", re.ASCII)


class Target(NamedTuple):
    """One of the figures in `UNITS`, and the least that it should be."""

    figure: str
    level: float

    @classmethod
    def parse(cls, text: object) -> Self:
        """From text such as "500Mbit/s", whose unit says which figure is meant."""
        found = _TARGET.fullmatch(str(text)[:100].lower().replace("−", "-"))
        unit = found[2].replace("bps", "bit/s") if found else ""
        # In any other case "MBps" would pass for bits.
        if not found or unit not in _WRITTEN or "Bps" in str(text):
            raise ValueError(
                "target must be a number with a unit, as in 10dB (mean SINR), -85dBm (received), "
                f"2.5bit/s/Hz or 500Mbit/s, got {show(text)}"
            )
        figure, size = _WRITTEN[unit]
        level = float(found[1]) * size
        if not math.isfinite(level) or (level <= 0 and "bit" in unit):
            raise ValueError(f"target must be finite, and a rate above 0, got {show(text)}")
        return cls(figure, level)

    @classmethod
    def on(cls, source: object, text: str | None) -> Self | None:
        """The target, if there is one, checked against what it is for."""
        target = None if text is None else cls.parse(text)
        if target and (reason := target.obstacle(source)):
            raise ValueError(reason)
        return target

    def obstacle(self, source: object) -> str | None:
        """Why this source has no such figure, or None."""
        if not isinstance(source, Source) or source.radio is None:
            return "a target needs a site; give --site"
        if self.figure == "throughput_mbps" and not has_band(source):
            return "a target in Mbit/s needs the site's bandwidth_hz; give it, or use bit/s/Hz"
        return None

    def __str__(self) -> str:
        return f"{self.level:.10g} {UNITS[self.figure]}"

    def share(self, spread: Spread) -> tuple[float, float]:
        """The share of the weight that meets it, and its standard error by sectioning."""
        weights = np.asarray(spread.weights, float)
        met = weights * (np.asarray(spread.values) >= self.level)
        each = met.sum(axis=1) / weights.sum(axis=1)
        error = each.std(ddof=1) / math.sqrt(len(each)) if len(each) > 1 else 0.0
        return float(met.sum() / weights.sum()), float(error)


def spreads_on(
    source: Source, problem: Problem, v: Array | Codebook, figure: str, seed: int
) -> Iterator[Spread]:
    """A figure over the conditions of a result's `coverage`: with v, and then with no surface."""
    whole, phases = taken(whole_problem(source, problem).replace(objective="er"), v)
    for x in (phases, 0 * phases):
        yield jax.device_get(_spread(key_from_seed(seed), whole, x, source.radio, figure))


@program("figure")
def _spread(key: Array, problem: Problem, v: Array, radio: Radio, figure: str) -> Spread:
    problem, radio = in_precision((problem, radio))
    return figure_spread(draws.subkey(key, np.uint32(2**32 - 2)), problem, v, figure, radio)


def with_target(
    result: Json,
    target: Target | None,
    source: Source | None,
    problem: Problem,
    v: Array | Codebook,
    seed: int,
) -> Json:
    """The result with the target, and the share that meets it, in its `coverage`."""
    if target is None or source is None:
        return result
    (share, error), (bare, _) = map(
        target.share, spreads_on(source, problem, v, target.figure, seed)
    )
    found, name = result.get("coverage") or {}, "share_meeting_target"
    found |= {"target": str(target), name: share}
    for table, value in (("standard_error", error), ("no_irs", bare)):
        found[table] = found.get(table, {}) | {name: value}
    return result | {"coverage": found}
