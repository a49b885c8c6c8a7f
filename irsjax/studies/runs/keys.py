"""Figures of merit and designs as the keys of a result object."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax._version import __version__
from irsjax.channels.ensemble import Batch, Ensemble
from irsjax.channels.site.conditions import Conditions
from irsjax.evaluation.coverage import over_conditions
from irsjax.numerics.programs import program
from irsjax.numerics.safe import in_precision
from irsjax.objectives.problem import Problem
from irsjax.objectives.report import FIGURES, Report
from irsjax.proofs import statistical
from irsjax.solvers.design import Certificate, Design
from irsjax.studies.settings import CUSTOM, Json, hardware_to_json, solver_to_json, strict_json
from irsjax.surface.control import Control

CONFIDENCE = 0.95
GRIDS = ("phases_rad", "amplitudes", "state_indices")
# A codebook's K grids of each kind. The keys above then hold its first pattern.
CODEBOOK_KEYS = dict(
    zip(GRIDS, ("codebook", "codebook_amplitudes", "codebook_states"), strict=True)
)
# Every key of a result object, in order. One that does not apply is null.
KEYS = (
    *("format_version", "irsjax_version", "made_by", "seed", "precision"),
    *("scenario", "site", "channels", "trained_on", "objective", "combine", "serve"),
    *("solver", "hardware", "calibration", "surfaces"),
    *GRIDS,
    *(name for name in FIGURES if name != "own_figures"),
    *("objective_upper_bound", "optimality_gap", "bound_kind", "no_certificate_reason"),
    *("ideal_objective_value", "hardware_loss_db", "link_budget", "comparison"),
    *("sampling", "standard_error", "confidence_interval", "quadrature", "users"),
)
# A result that needs none of these leaves them out, and has version 1.
VERSION_2_KEYS = ("site", "surfaces", "combine", "serve", "users", "sum_rate")
# Keys that are written only where they apply, each with the test of whether a reader that skipped
# it would misread the rest. If so, the result has version 3.
LATER_KEYS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("tail_share", "weights", "coverage", "bound_confidence"), lambda _: True),
    "channel": lambda name: name == "physical",
    "group": bool,
    **dict.fromkeys(CODEBOOK_KEYS.values(), bool),
    "fit": bool,
    "placement": bool,
    **dict.fromkeys(("received_dbm", "service"), lambda _: False),
    "throughput_mbps": lambda _: True,
}
FORMAT_VERSION = 3


def result_object(made_by: str, precision: int, values: Json) -> Json:
    """Every key in order, as strict JSON values, in the oldest format that holds them."""
    newer = any(values.get(key) is not None for key in VERSION_2_KEYS)
    newer |= "per_slot" in (values.get("comparison") or {})
    newer |= np.ndim((values.get("scenario") or {}).get("spacing_wavelengths", 0)) > 0
    later = {key: values[key] for key in LATER_KEYS if values.get(key) is not None}
    newest = any(LATER_KEYS[key](value) for key, value in later.items())
    values = {
        **values,
        "format_version": FORMAT_VERSION if newest else 2 if newer else 1,
        "irsjax_version": __version__,
        "made_by": made_by,
        "precision": precision,
    }
    usual = {k: values.get(k) for k in KEYS if newer or newest or k not in VERSION_2_KEYS}
    return strict_json(usual | later)


def finite(name: str, value: object) -> Any:
    """`value` as plain numbers, refusing NaN and infinity anywhere in it."""
    value = jax.device_get(value)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} came out as NaN or infinity; use 64-bit precision or less extreme settings"
        )
    return strict_json(value)


def pooled(problem: Problem, report: Report) -> Report:
    """`Problem.pooled` in NumPy. Figures with no axis need no program."""
    if np.ndim(report.ergodic_rate) and problem.drawn_users:
        report = over_conditions(problem, report)
    elif np.ndim(report.ergodic_rate):
        report = _pooled(problem.replace(objective="er", control=Control()), report.figures())
    return jax.device_get(report)


@program()
def _pooled(problem: Problem, report: Report) -> Report:
    return in_precision(problem).pooled(report)


_probabilities = program()(Conditions.probabilities)
_reached = program()(Batch.reached)


def weights_of(model: Ensemble) -> np.ndarray:
    """The users' weights, as given: (U,)."""
    return np.ravel(
        _probabilities(model) if isinstance(model, Conditions) else getattr(model, "weights", 1.0)
    ).astype(float)


def figure_keys(problem: Problem, report: Report) -> Json:
    """A report's pooled figures, by name. One that does not apply is None."""
    figures = vars(pooled(problem, report))
    found = {name: finite(name, figures[name]) for name in FIGURES}
    found = {name: None if value == {} else value for name, value in found.items()}
    return {k: x for k, x in found.items() if x is not None or k not in VERSION_2_KEYS}


def trial_keys(problem: Problem, trial: Report, sampling: Json) -> Json:
    """Measured figures, with how they were measured and how sure they are, if that is known.

    Users in turn have draws of their own under true fading. Elsewhere they share them, so a
    pooled figure's error takes theirs as fully correlated.
    """
    trial = jax.device_get(trial)
    assert trial.samples is not None and trial.standard_error is not None
    figures, samples = figure_keys(problem, trial), int(np.max(trial.samples))
    sampling = sampling | {"samples": samples, "missed_rules": trial.missed_rules()}
    found = figures | {"sampling": sampling}
    if samples == 1:
        return found | {"standard_error": None, "confidence_interval": None}
    if problem.ensemble.true_fading and problem.value_shape and not problem.drawn_users:
        trial = _independent(trial, weights_of(problem.ensemble))
    assert trial.standard_error is not None
    low, high = (figure_keys(problem, limit) for limit in trial.interval(CONFIDENCE))
    errors = figure_keys(problem, trial.standard_error)
    if problem.combine is not None:  # A combination is not linear in the users' values.
        value = trial.objective_value + trial.standard_error.objective_value
        raised = pooled(problem, trial.replace(objective_value=value)).objective_value
        errors["objective_value"] = float(raised) - figures["objective_value"]
    interval = {"confidence": CONFIDENCE, "low": low, "high": high}
    return found | {"standard_error": errors, "confidence_interval": interval}


def _independent(trial: Report, weights: np.ndarray) -> Report:
    """The report with its users' errors shrunk, so that their weighted mean is that of the pool."""

    def shrunk(errors: np.ndarray) -> np.ndarray:
        parts = (weights * errors).astype(float)
        return errors * float(np.linalg.norm(parts) / (parts.sum() or 1))

    # Kish's effective number of users.
    count = trial.samples * float(weights.sum() ** 2 / (weights**2).sum())  # type: ignore[operator]
    errors = jax.tree.map(shrunk, trial.standard_error)
    # A combination may rest on one user, so its error stays.
    errors = errors.replace(objective_value=trial.standard_error.objective_value)  # type: ignore[union-attr]
    return trial.replace(standard_error=errors, samples=count)


def user_keys(problem: Problem, report: Report, positions: np.ndarray | None = None) -> Json:
    """Each user's own figures, and how they were served. Nothing for a plain model."""
    if problem.serve is None:
        return {}
    weights, reached = weights_of(problem.ensemble), np.asarray(_reached(problem.ensemble))
    if not np.any(weights * reached):
        warnings.warn(
            "nothing reaches any user who has a weight, so all phases score 0", stacklevel=1
        )
    own = report.objective_value if problem.value_shape else report.ergodic_rate
    goodput, unknown = finite("goodput", report.goodput), [None] * len(weights)
    columns = {
        "position_m": unknown if positions is None else strict_json(positions),
        "weight": weights.tolist(),
        "reached": reached.tolist(),
        "objective_value": finite("objective_value", own),
        "ergodic_rate": finite("ergodic_rate", report.ergodic_rate),
        "goodput": _rows(goodput) if goodput else unknown,
    }
    return {"combine": problem.combine, "serve": problem.serve, "users": _rows(columns)}


def _rows(columns: Mapping[str, list]) -> list[Json]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def design_keys(design: Design) -> Json:
    """The pattern, how it was made, its certificate, and what the hardware costs."""
    if design.parameters is not None:
        raise ValueError("a result cannot hold a Control; keep design.parameters yourself")
    design, hardware = jax.device_get(design), design.hardware
    amplitudes = np.abs(jax.tree.leaves(design.v)[0]).reshape(design.phases_rad.shape)
    lossless = hardware is None or hardware.lossless
    ideal = finite("ideal_objective_value", design.ideal_objective_value)
    value = finite("objective_value", design.objective_value)
    return {
        "objective": CUSTOM if callable(design.objective) else design.objective,
        "solver": solver_to_json(design.solver),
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


def ratio_db(value: float, reference: float) -> float:
    """10 log₁₀(value/reference), where either may be zero."""
    if value == reference:
        return 0.0
    if min(value, reference) <= 0:
        return math.copysign(math.inf, value - reference)
    return 10 * (math.log10(value) - math.log10(reference))
