"""Figures of merit and designs as the keys of a result object."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax.proofs import statistical
from irsjax.report import FIGURES, Report
from irsjax.scores import Scores
from irsjax.solvers.design import Certificate, Design
from irsjax.studies.result import Result
from irsjax.studies.settings import CUSTOM, Json, hardware_to_json, solver_to_json, strict_json

CONFIDENCE = 0.95
NOT_CERTIFIED = "none was asked for"
_ONLY_WHERE_THEY_APPLY = ("sum_rate", "net_rate", "pilots")
GRIDS = ("phases_rad", "amplitudes", "state_indices")
# A codebook's K grids of each kind. The keys above then hold its first pattern.
CODEBOOK_KEYS = dict(
    zip(GRIDS, ("codebook", "codebook_amplitudes", "codebook_states"), strict=True)
)


def finite(name: str, value: object) -> Any:
    """`value` as plain numbers, refusing NaN and infinity anywhere in it."""
    value = jax.device_get(value)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} came out as NaN or infinity; use 64-bit precision or less extreme settings"
        )
    return strict_json(value)


def figure_keys(report: Report) -> Json:
    """A pooled report's figures, by name. One that does not apply is None."""
    found = {name: finite(name, vars(report)[name]) for name in FIGURES}
    found = {name: None if value == {} else value for name, value in found.items()}
    return {k: x for k, x in found.items() if x is not None or k not in _ONLY_WHERE_THEY_APPLY}


def trial_keys(scores: Scores, sampling: Json) -> Json:
    """Measured figures, with how they were measured and how sure they are, if that is known."""
    pooled, samples = scores.pooled(), int(scores.slots)
    assert scores.report is not None and pooled.standard_error is not None
    sampling = sampling | {"samples": samples, "missed_rules": scores.report.missed_rules()}
    found = figure_keys(pooled) | {"sampling": sampling}
    if samples == 1:
        return found | {"standard_error": None, "confidence_interval": None}
    low, high = map(figure_keys, pooled.interval(CONFIDENCE))
    interval = {"confidence": CONFIDENCE, "low": low, "high": high}
    errors = figure_keys(pooled.standard_error)
    return found | {"standard_error": errors, "confidence_interval": interval}


def each_user(values: Array, count: int) -> np.ndarray:
    """A figure of each of so many users: under tolerances, its mean over the mountings."""
    return np.reshape(values, (-1, count)).mean(axis=0)


def user_rows(scores: Scores, count: int, together: bool, positions: np.ndarray | None) -> list:
    """Each listed user's own figures."""
    report, (weights, reached) = scores.report, scores.measured
    assert report is not None
    if not np.any(weights * reached):
        warnings.warn(
            "nothing reaches any user who has a weight, so all phases score 0", stacklevel=1
        )
    rates, unknown = each_user(report.ergodic_rate, count), [None] * count
    columns = {
        "position_m": unknown if positions is None else strict_json(positions),
        "weight": weights[:count].tolist(),
        "reached": (each_user(reached, count) > 0).tolist(),
        "objective_value": finite("objective_value", rates if together else report.objective_value),
        "ergodic_rate": finite("ergodic_rate", rates),
        "goodput": _rows(finite("goodput", report.goodput)) if report.goodput else unknown,
    }
    if report.net_rate is not None and report.pilots is not None:
        paid = {"net_rate": report.net_rate, "pilots": report.pilots}
        columns |= {name: finite(name, each_user(x, count)) for name, x in paid.items()}
    return _rows(columns | ({} if scores.entries is None else {"entry": scores.entries.tolist()}))


def _rows(columns: Mapping[str, list]) -> list[Json]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def design_keys(design: Design) -> Json:
    """The pattern, how it was made, its certificate, and what the hardware costs."""
    if design.parameters is not None:
        raise ValueError("a result cannot hold a Control; keep design.parameters yourself")
    design, hardware = jax.device_get(design), design.hardware
    amplitudes = np.abs(jax.tree.leaves(design.v)[0]).reshape(design.phases_rad.shape)
    lossless = (hardware is None or hardware.lossless) and np.allclose(amplitudes, 1, atol=1e-4)
    ideal = finite("ideal_objective_value", design.ideal_objective_value)
    value = finite("objective_value", design.objective_value)
    return {
        "objective": CUSTOM if callable(design.objective) else design.objective,
        "solver": solver_to_json(design.solver, design.algorithm),
        "hardware": hardware_to_json(hardware),
        "group": design.group,
        **grid_keys(design.phases_rad, None if lossless else amplitudes, design.state_indices),
        "ideal_objective_value": ideal,
        "hardware_loss_db": None if ideal is None else ratio_db(ideal, value),
        **certificate_keys(design),
    }


def grid_keys(*grids: np.ndarray | Array | None) -> Json:
    """The `GRIDS` of one pattern, or of a codebook, whose own have a first axis more."""
    found = {name: finite(name, grid) for name, grid in zip(GRIDS, grids, strict=True)}
    if np.ndim(found["phases_rad"]) == 2:
        return found
    first = {name: grid and grid[0] for name, grid in found.items()}
    return first | {CODEBOOK_KEYS[name]: grid for name, grid in found.items()}


def certificate_keys(proven: Design | Certificate) -> Json:
    """The bound and the gap."""
    names = ("objective_upper_bound", "optimality_gap")
    figures = {name: finite(name, vars(proven)[name]) for name in names}
    confidence = statistical.CONFIDENCE if proven.bound_kind == "statistical" else None
    return figures | {"bound_kind": proven.bound_kind, "bound_confidence": confidence}


def result_object(made_by: str, values: Json) -> Json:
    """The JSON object of a result with these keys."""
    # With pilots the bound is at the aligned phases' error, and only the design's own gap is too.
    comparable = values.get("bound_kind") == "statistical" and values.get("pilots") is None
    if comparable and (bound := values["objective_upper_bound"]):
        # A design states its gap on other conditions than the result's own.
        values = values | {"optimality_gap": 1 - values["objective_value"] / bound}
    return Result.from_dict(values | {"made_by": made_by}).to_dict()


def ratio_db(value: float, reference: float) -> float:
    """10 log₁₀(value/reference), where either may be zero."""
    if value == reference:
        return 0.0
    if min(value, reference) <= 0:
        return math.copysign(math.inf, value - reference)
    return 10 * (math.log10(value) - math.log10(reference))
