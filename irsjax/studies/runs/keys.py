"""Figures of merit as the keys of a result object, and that object as text."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from irsjax.evaluation.reports import Report, Trial
from irsjax.studies.settings import strict_json

CONFIDENCE = 0.95
FIGURES = tuple(field.name for field in dataclasses.fields(Report))
GRIDS = ("phases_rad", "amplitudes", "state_indices")
# Every key of a result object, in order. One that does not apply is null.
KEYS = (
    *("format_version", "irsjax_version", "made_by", "seed", "precision"),
    *("scenario", "channels", "trained_on", "objective", "solver", "hardware", "calibration"),
    *GRIDS,
    *FIGURES,
    *("objective_upper_bound", "optimality_gap", "no_certificate_reason"),
    *("ideal_objective_value", "hardware_loss_db", "link_budget", "comparison"),
    *("sampling", "standard_error", "confidence_interval", "quadrature"),
)


def finite(name: str, value: Any) -> Any:
    """`value` as plain numbers, refusing NaN and infinity anywhere in it."""
    value = jax.device_get(value)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} came out as NaN or infinity; use 64-bit precision or less extreme settings"
        )
    return strict_json(value)


def figure_keys(report: Report) -> dict[str, Any]:
    """A report's figures, by name."""
    return {name: finite(name, getattr(report, name)) for name in FIGURES}


def trial_keys(
    trial: Trial, channel: str, slots: int | None = None, seed: int | None = None
) -> dict[str, Any]:
    """Measured figures, with how they were measured and how sure they are, if that is known."""
    trial = jax.device_get(trial)
    keys = {
        **figure_keys(trial),
        "sampling": {
            "channel": channel,
            "samples": int(trial.samples),
            "slots": slots,
            "seed": seed,
            "missed_rules": trial.missed_rules(),
        },
    }
    if trial.samples == 1:
        return keys | {"standard_error": None, "confidence_interval": None}
    low, high = trial.interval(CONFIDENCE)
    return keys | {
        "standard_error": figure_keys(trial.standard_error),
        "confidence_interval": {
            "confidence": CONFIDENCE,
            "low": figure_keys(low),
            "high": figure_keys(high),
        },
    }


def certificate_keys(certified: Any) -> dict[str, Any]:
    """The bound and the gap of a `Design` or a `Certificate`."""
    names = ("objective_upper_bound", "optimality_gap")
    return {name: finite(name, getattr(certified, name, None)) for name in names}


def ratio_db(value: float, reference: float) -> float:
    """10 log₁₀(value/reference), where either may be zero."""
    if value == reference:
        return 0.0
    if min(value, reference) <= 0:
        return math.copysign(math.inf, value - reference)
    return 10 * (math.log10(value) - math.log10(reference))


def to_text(result: Mapping[str, Any]) -> str:
    """Strict JSON with a line for each key, and for each row of the surface."""

    def render(key: str, value: Any) -> str:
        if key in GRIDS and value is not None:
            return "[\n" + ",\n".join(f"    {render('', row)}" for row in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    lines = (f'  "{key}": {render(key, strict_json(result.get(key), key))}' for key in KEYS)
    return "{\n" + ",\n".join(lines) + "\n}\n"
