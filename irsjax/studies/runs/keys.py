"""Figures of merit and designs as the keys of a result object."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from irsjax._version import __version__
from irsjax.channels.users import Users
from irsjax.numerics.programs import program
from irsjax.objectives import report
from irsjax.objectives.combination import combine
from irsjax.solvers.design import Design
from irsjax.studies.settings import CUSTOM, hardware_to_json, solver_to_json, strict_json

CONFIDENCE = 0.95
FIGURES = report.FIGURES[:-1]
GRIDS = ("phases_rad", "amplitudes", "state_indices")
# Every key of a result object, in order. One that does not apply is null.
KEYS = (
    *("format_version", "irsjax_version", "made_by", "seed", "precision"),
    *("scenario", "site", "channels", "trained_on", "objective", "combine", "serve"),
    *("solver", "hardware", "calibration", "surfaces"),
    *GRIDS,
    *FIGURES,
    "sum_rate",
    *("objective_upper_bound", "optimality_gap", "bound_kind", "no_certificate_reason"),
    *("ideal_objective_value", "hardware_loss_db", "link_budget", "comparison"),
    *("sampling", "standard_error", "confidence_interval", "quadrature", "users"),
)
# A result that needs none of these leaves them out, and has version 1.
VERSION_2_KEYS = ("site", "surfaces", "combine", "serve", "users", "sum_rate")
FORMAT_VERSION = 2


def result_object(made_by: str, precision: int, values: Mapping[str, Any]) -> dict[str, Any]:
    """Every key in order, as strict JSON values, in the oldest format that holds them."""
    newer = any(values.get(key) is not None for key in VERSION_2_KEYS)
    newer |= "per_slot" in (values.get("comparison") or {})
    newer |= np.ndim((values.get("scenario") or {}).get("spacing_wavelengths", 0)) > 0
    values = {
        **values,
        "format_version": FORMAT_VERSION if newer else 1,
        "irsjax_version": __version__,
        "made_by": made_by,
        "precision": precision,
    }
    return strict_json({k: values.get(k) for k in KEYS if newer or k not in VERSION_2_KEYS})


def finite(name: str, value: Any) -> Any:
    """`value` as plain numbers, refusing NaN and infinity anywhere in it."""
    value = jax.device_get(value)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} came out as NaN or infinity; use 64-bit precision or less extreme settings"
        )
    return strict_json(value)


class Pool(NamedTuple):
    """How the users' figures become one. The default is for a single user."""

    weights: Any = None  # as given
    reached: Any = None
    combine: str | None = None  # None for users served together

    def mean(self, values: Any) -> Any:
        """The weighted mean."""
        return values if self.weights is None else np.average(values, weights=self.weights)

    def objective(self, values: Any) -> Any:
        """The combination, unless it is one number already."""
        if not np.ndim(values):
            return values
        if self.combine is None:
            return self.weights @ values
        shares = self.weights * self.reached
        return np.asarray(
            _combine(self.combine, np.maximum(values, 0), shares / (shares.sum() or 1))
        )


def pool_of(model: Any) -> Pool:
    """The pool of a model's users."""
    if not model.user_shape:
        return Pool()
    kind = model.combine if model.serve == "in_turn" else None
    return Pool(np.asarray(model.weights, float), np.asarray(_reached(model)), kind)


_reached, _combine = program()(Users.reached), program("kind")(combine)


def figure_keys(report: Any, pool: Pool) -> dict[str, Any]:
    """A report's figures, by name. Users served together have no rate rules, but a sum rate."""
    report = jax.device_get(report)
    figures = {name: jax.tree.map(pool.mean, getattr(report, name, None)) for name in FIGURES[1:]}
    figures["objective_value"] = pool.objective(report.objective_value)
    if getattr(report, "sum_rate", None) is not None:
        figures["sum_rate"] = report.sum_rate
        # This holds for their errors and limits too, where the users' own would overstate them.
        figures["ergodic_rate"] = report.sum_rate / np.sum(pool.weights)
    return {
        name: finite(name, None if isinstance(x, dict) and not x else x)
        for name, x in figures.items()
    }


def trial_keys(
    trial: Any, pool: Pool, channel: str, slots: int | None = None, seed: int | None = None
) -> dict[str, Any]:
    """Measured figures, with how they were measured and how sure they are, if that is known.

    Users share their random draws, so a pooled figure's error takes theirs as fully correlated.
    """
    trial = jax.device_get(trial)
    figures, samples = figure_keys(trial, pool), int(np.max(trial.samples))
    sampling = {"channel": channel, "samples": samples, "slots": slots, "seed": seed}
    found = figures | {
        "sampling": sampling | {"missed_rules": getattr(trial, "missed_rules", list)()}
    }
    if samples == 1:
        return found | {"standard_error": None, "confidence_interval": None}
    low, high = (figure_keys(limit, pool) for limit in trial.interval(CONFIDENCE))
    errors = figure_keys(trial.standard_error, pool)
    if pool.combine is not None:
        raised = pool.objective(trial.objective_value + trial.standard_error.objective_value)
        errors["objective_value"] = float(raised) - figures["objective_value"]
    interval = {"confidence": CONFIDENCE, "low": low, "high": high}
    return found | {"standard_error": errors, "confidence_interval": interval}


def user_keys(report: Any, pool: Pool, positions: Any = None) -> dict[str, Any]:
    """Each user's own figures, and how they were served. Nothing for a single user."""
    if pool.weights is None:
        return {}
    if not np.any(pool.weights * pool.reached):
        warnings.warn(
            "nothing reaches any user who has a weight, so all phases score 0", stacklevel=1
        )
    report = jax.device_get(report)
    own = report.objective_value if np.ndim(report.objective_value) else report.ergodic_rate
    goodput = finite("goodput", getattr(report, "goodput", None) or {})
    columns = {
        "position_m": [None] * len(own) if positions is None else strict_json(positions),
        "weight": pool.weights.tolist(),
        "reached": pool.reached.tolist(),
        "objective_value": finite("objective_value", own),
        "ergodic_rate": finite("ergodic_rate", report.ergodic_rate),
        "goodput": _rows(goodput) if goodput else [None] * len(own),
    }
    serve = "together" if pool.combine is None else "in_turn"
    return {"combine": pool.combine, "serve": serve, "users": _rows(columns)}


def _rows(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def design_keys(design: Design) -> dict[str, Any]:
    """The pattern, how it was made, its certificate, and what the hardware costs."""
    design, hardware = jax.device_get(design), design.hardware
    amplitudes = np.abs(design.v).reshape(design.phases_rad.shape)
    lossless = hardware is None or hardware.lossless
    ideal = finite("ideal_objective_value", design.ideal_objective_value)
    value = finite("objective_value", design.objective_value)
    return {
        "objective": design.objective if isinstance(design.objective, str) else CUSTOM,
        "solver": solver_to_json(design.solver),
        "hardware": hardware_to_json(hardware),
        "phases_rad": finite("phases_rad", design.phases_rad),
        "amplitudes": None if lossless else finite("amplitudes", amplitudes),
        "state_indices": strict_json(design.state_indices),
        "ideal_objective_value": ideal,
        "hardware_loss_db": None if ideal is None else ratio_db(ideal, value),
        **certificate_keys(design),
    }


def certificate_keys(certified: Any) -> dict[str, Any]:
    """The bound and the gap of a `Design` or a `Certificate`."""
    names = ("objective_upper_bound", "optimality_gap")
    figures = {name: finite(name, getattr(certified, name, None)) for name in names}
    return figures | {"bound_kind": getattr(certified, "bound_kind", None)}


def ratio_db(value: float, reference: float) -> float:
    """10 log₁₀(value/reference), where either may be zero."""
    if value == reference:
        return 0.0
    if min(value, reference) <= 0:
        return math.copysign(math.inf, value - reference)
    return 10 * (math.log10(value) - math.log10(reference))
