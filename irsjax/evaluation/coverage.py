"""How the objective is spread over places and mountings that the design has not seen."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from irsjax.channels.codebook import Phases
from irsjax.channels.reductions import TAIL_SHARE, Fair, Tail
from irsjax.channels.source import Source, checked_source
from irsjax.channels.users import Weights, check_tail_share
from irsjax.evaluation.score import score
from irsjax.numerics import draws
from irsjax.numerics.records import Record, static
from irsjax.objectives.making import as_phases, make_problem
from irsjax.problem import Objective
from irsjax.scores import Distribution, Estimate, in_db


class Level(NamedTuple):
    """One way to pool the objective over a site's conditions, in dB."""

    of: Callable[[Distribution, float], Estimate]  # of the objective's figure and the tail's share
    words: str  # for a table's heading or a warning, in which {share} stands for that share
    label: str  # for a plot's axis


# Every result, summary and sweep of a site has each of these.
LEVELS = {
    "fair_db": Level(lambda x, _: x.combined(Fair(), in_db), "mean", "Objective's mean"),
    "tail_db": Level(
        lambda x, share: x.combined(Tail(share), in_db),
        "worst {share}",
        "Objective's mean over the tail",
    ),
    "percentile_db": Level(
        lambda x, share: x.percentile(share, in_db),
        "{share} level",
        "Objective at the tail's percentile",
    ),
    "median_db": Level(lambda x, _: x.percentile(0.5, in_db), "median", "Median objective"),
}


def level_words(share: float) -> dict[str, str]:
    """Each level's words, for this share."""
    return {name: x.words.format(share=f"{100 * share:g}%") for name, x in LEVELS.items()}


class Coverage(Record):
    """The objective over fresh conditions, as 10 log₁₀.

    `fair_db` and `tail_db` leave out the conditions that no phases can reach, as a design does.
    The other two count them, as −∞.

    Attributes:
        fair_db: its mean.
        tail_db: the mean of its lowest `tail_share`.
        percentile_db: what all but that share reach.
        median_db: what half reach.
        standard_error: each one's.
        conditions: how many were scored.
    """

    fair_db: Array
    tail_db: Array
    percentile_db: Array
    median_db: Array
    standard_error: "Coverage | None" = None
    conditions: int = static(default=0)
    tail_share: float = static(default=TAIL_SHARE)


def coverage(
    key: Array,
    site: Source,
    v: Phases,
    objective: Objective = "er",
    *,
    tail_share: float = TAIL_SHARE,
    channel: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
) -> Coverage:
    """What some phases give over the whole of a site's area, and under its tolerances.

    Args:
        key: a JAX key. Its conditions are not those that `design_phases` draws from it.
        site: a `Site`. An area's `points` are ignored, unless paths were traced to them. With no
            area and no tolerance, the figures are over its users, and only slots add an error.
        v: the phases, (N,), or a `Codebook`.
        objective: as for `design_phases`, as are `serve` and `weights`.
        tail_share: the share behind `tail_db` and `percentile_db`.
        channel: as for `channel_model`.
    """
    if not isinstance(site, Source):
        raise ValueError(f"site must be a Site, got {type(site).__name__}")
    source = checked_source(site) if serve == "together" else checked_source(site).whole()
    problem = make_problem(source.ensemble(channel), objective, serve=serve, weights=weights)
    share = check_tail_share(tail_share)
    scores = score(draws.key_words(key), problem, {"": as_phases(problem, v)}, ["objective"])
    figure = scores[""]["objective"]
    found = (LEVELS[name].of(figure, share) for name in Coverage.field_names() if name in LEVELS)
    values, errors = zip(*found, strict=True)
    return Coverage(*values, Coverage(*errors), figure.values.size, share)  # type: ignore[call-arg]
