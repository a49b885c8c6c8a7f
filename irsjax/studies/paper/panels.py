"""The ten panels' curves: by quadrature, and by the paper's Monte Carlo method."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from irsjax.channels.scenario.source import Scenario
from irsjax.evaluation.simulation import OutageWarning, simulate
from irsjax.report import Report
from irsjax.studies.paper.designs import OTHERS, PROPOSED, Outcome
from irsjax.terms import GOODPUT_RULES

METRICS = ("ergodic_rate", "goodput")


class Curve(NamedTuple):
    """One scheme along one study, in bit/s/Hz."""

    values: np.ndarray
    rule: str | None = None  # the rate rule behind a goodput
    simulated: np.ndarray | None = None
    standard_error: np.ndarray | None = None


class Panel(NamedTuple):
    """One metric against one quantity."""

    metric: str
    varied: str
    x: np.ndarray
    curves: dict[str, Curve]
    optimality_gap: np.ndarray | None = None  # the largest among its proposed designs

    def columns(self) -> dict[str, np.ndarray]:
        """The panel as a table with a row for each point, which `pandas.DataFrame` takes."""
        columns = {self.varied: self.x} | {name: c.values for name, c in self.curves.items()}
        for name, curve in self.curves.items():
            if curve.simulated is not None and curve.standard_error is not None:
                columns[f"{name}_simulated"] = curve.simulated
                columns[f"{name}_standard_error"] = curve.standard_error
        if self.optimality_gap is not None:
            columns["optimality_gap"] = self.optimality_gap
        return columns


def simulate_point(
    key: Array, scenario: Scenario, point: Mapping[str, Outcome], samples: int
) -> dict[str, Report]:
    """Each scheme on the same whole-matrix draws. Schemes with equal phases share one trial."""
    trials: dict[bytes, Report] = {}
    with warnings.catch_warnings():
        # Every rule keeps its promise on the Gaussian model, so these would be false alarms.
        warnings.simplefilter("ignore", OutageWarning)
        for v, _ in point.values():
            if v.tobytes() not in trials:
                trials[v.tobytes()] = jax.device_get(simulate(key, scenario, v, samples))
    return {name: trials[v.tobytes()] for name, (v, _) in point.items()}


def make_panel(
    metric: str,
    varied: str,
    x: np.ndarray,
    points: list[dict[str, Outcome]],
    trials: list[dict[str, Report]] | None,
    rule: str | None,
) -> Panel:
    """One panel. `rule` is every scheme's rate rule; None means the paper's choice for each."""

    def curve(scheme: str, figure: str, rule: str | None) -> Curve:
        def along(reports: Sequence[Report]) -> np.ndarray:
            return np.array([_read(report, figure, rule) for report in reports])

        column = figure if rule is None else f"{figure}_{rule}"
        values = np.array([point[scheme].row[column] for point in points])
        if not np.isfinite(values).all():
            where = x[~np.isfinite(values)][0]
            raise ValueError(f"{scheme} has no finite {figure} at {varied} = {where:g}")
        if trials is None or scheme == "per_slot":
            return Curve(values, rule)
        own = [trial[scheme] for trial in trials]
        return Curve(
            values, rule, along(own), along([t.standard_error for t in own if t.standard_error])
        )

    sources = dict(_sources(metric, rule))
    proposed = {scheme for scheme, *_ in sources.values()} & set(PROPOSED)
    gaps = np.max(
        [[point[name].row["optimality_gap"] for point in points] for name in proposed], axis=0
    )
    if "per_slot" in points[0]:
        sources["per_slot"] = ("per_slot", *sources["no_irs"][1:])
    curves = {name: curve(*source) for name, source in sources.items()}
    return Panel(metric, varied, x, curves, None if np.isnan(gaps).all() else gaps)


def _sources(metric: str, rule: str | None) -> Mapping[str, tuple[str, str, str | None]]:
    """Each curve's scheme, figure of merit and rate rule."""
    if metric == "ergodic_rate":
        return {
            "proposed": ("proposed_er", metric, None),
            "proposed_bound": ("proposed_er", "ergodic_rate_bound", None),
            **{name: (name, metric, None) for name in OTHERS},
        }
    own = {name: objective for name, objective in PROPOSED.items() if objective in GOODPUT_RULES}
    rules = own | dict.fromkeys(OTHERS, "gp1")
    return {name: (name, metric, rule or usual) for name, usual in rules.items()}


def _read(report: Report, figure: str, rule: str | None) -> float:
    value = vars(report)[figure]
    return float(value if rule is None else value[rule])
