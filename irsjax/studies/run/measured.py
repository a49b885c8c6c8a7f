"""What `design` and `evaluate` compute from measured powers. They tell no noise, and so no rate."""

import dataclasses
import math
import warnings

import jax
import numpy as np

from irsjax.channels.measured.data import LogLayout, Measurements, count_states
from irsjax.channels.measured.model import (
    PowerFit,
    Quality,
    classes,
    fit_powers,
    learnable,
    mean_power,
    to_dbm,
)
from irsjax.channels.users import as_weights
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics.checks import show
from irsjax.objectives.making import make_problem
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import solve
from irsjax.solvers.shortfall import ShortfallWarning
from irsjax.studies.request import Request
from irsjax.studies.run import keys
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import (
    Json,
    hardware_to_json,
    key_from_seed,
    solver_to_json,
)
from irsjax.surface.groups import Tiling, group_name
from irsjax.surface.hardware import Hardware

# The fit's error over a constant's. Past the first it warns, and past the second a design on it is
# no safer than the best row seen.
_WEAK, _USELESS = 0.8, 0.95
# Patterns for each group. A complex gain is two unknowns, and without a direct path phase retrieval
# needs about twice as many rows as unknowns, beside those held out.
_PATTERNS_PER_GROUP = 5


def design_result(
    log: Measurements,
    request: Request,
    solver: str | Solver,
    solver_options: Json,
    progress: bool | None,
) -> Json:
    """Fit the log, and design the pattern with the most power on that fit."""
    if request.hardware not in (None, log.hardware):
        raise ValueError("hardware differs from the measurements' own; give it to them")
    group, seed = None if request.group is None else group_name(request.group), request.seed
    if group and log.irs_shape[0] == 1:
        raise ValueError("--group needs the surface's rows and columns; give --irs_shape")
    labels = Tiling(group, (log.irs_shape,)).labels if group else None
    weights = as_weights(request.weights, log.power_dbm.shape[1])
    fit = fit_powers(log, seed)
    tied = fit if labels is None else fit.tied(labels)
    problem = make_problem(tied.model, "er", fit.hardware, request.combine, None, weights)
    solver = dataclasses.replace(resolve_solver(solver, problem), **solver_options)
    # Its advice is for elements that the user may choose.
    with warnings.catch_warnings(action="ignore", category=ShortfallWarning):
        design = jax.device_get(
            solve(key_from_seed(seed), problem, solver, None, request.certify, progress)
        )
    states, record = tied.pattern(design.state_indices), _fit_keys(fit, log)
    bound = keys.certificate_keys(design) | {"objective_value": design.objective_value}
    for name in ("objective_value", "objective_upper_bound"):
        bound[name] = None if bound[name] is None else float(bound[name]) * tied.unit_mw
    reason = design.no_certificate_reason
    bound["no_certificate_reason"] = reason if request.certify else keys.NOT_CERTIFIED

    seen = _best_seen(log, tied, problem.traits.combine, np.asarray(weights))
    counted = [one for one, weight in zip(fit.quality, weights, strict=True) if weight]
    fallback = seen is not None and min(one.error_share for one in counted) > _USELESS
    if seen is not None:
        record |= {
            "best_seen_dbm": _each(seen[1]),
            "best_seen_line": log.lines[seen[0]],
            "best_seen_states": log.states[seen[0]],
        }
    if seen is not None and fallback:
        states, bound = log.states[seen[0]], {"no_certificate_reason": "the fit is too poor"}
    else:
        record["predicted_dbm"] = _each(fit.predict_dbm(states)[0])
        record["uncertainty_db"] = _each(fit.uncertainty_db(states))
    record = {"predicted_dbm": None, **record, "is_best_seen": fallback, "log": _log_keys(log)}
    _warn_if_weak(counted, record)
    result = _pattern_keys(states.reshape(log.irs_shape), log.hardware) | bound
    result |= {
        "objective": "er",
        "solver": solver_to_json(design.solver, design.algorithm),
        "seed": seed,
    }
    result |= {"group": group, "combine": problem.traits.combine, "fit": record}
    return keys.result_object("design", result)


def evaluation_result(saved: SavedDesign, log: Measurements, seed: int | None) -> Json:
    """Predict a log's rows, and the pattern's power, by the design's fit or else by a new one."""
    states, record = saved.state_indices, saved.result.get("fit")
    if states is None or saved.hardware is None:
        raise ValueError("the pattern has continuous phases; make it with --phase_bits or --states")
    counts = [
        (log.states.shape[1], count_states(log.hardware)),
        (states.size, count_states(saved.hardware)),
    ]
    if counts[0] != counts[1]:
        theirs, ours = (f"{size} elements of {count} states" for size, count in counts)
        raise ValueError(f"the measurements have {theirs}, but the pattern has {ours}")
    own_rows = (log.states == states.ravel()).all(axis=1)
    if record is None and own_rows.all():
        fit = mean_power(log)
        record = _fit_keys(fit, log)
    elif record is None:
        fit = fit_powers(log, seed or 0)
        record = _fit_keys(fit, log)
        _warn_if_weak(list(fit.quality), record)
    else:
        refuse_idle("fitted log", names_given(seed=seed), "--")
        fit = saved_fit(record, saved.hardware, states.size)
    if len(fit.factors) != log.power_dbm.shape[1]:
        raise ValueError(
            f"the fit is for {len(fit.factors)} receivers, and the log has {log.power_dbm.shape[1]}"
        )
    beyond = "sets elements apart, or changes some, that the fitted rows never did"
    if (unknown := fit.unknown(log.states)).any():
        raise ValueError(f"line {log.lines[unknown.argmax()]} {beyond}; design from both logs")
    if fit.unknown(states.reshape(1, -1)).any():
        raise ValueError(f"the pattern {beyond}, so its power cannot be predicted")
    predicted = fit.predict_dbm(log.states)
    errors = predicted - log.power_dbm
    record = record | {
        "pattern_dbm": None if record.get("is_best_seen") else _each(fit.predict_dbm(states)[0]),
        "rms_db": _each(np.sqrt(np.nanmean(errors**2, axis=0))),
        "bias_db": _each(np.nanmean(errors, axis=0)),
        "predicted_dbm": _each(predicted.T) if len(fit.factors) == 1 else predicted,
        "measured_dbm": _measured(log.power_dbm[own_rows]),
        "log": _log_keys(log),
    }
    kept = {name: saved.result.get(name) for name in ("solver", "seed", "group", "combine")}
    result = kept | _pattern_keys(states, saved.hardware) | {"objective": "er", "fit": record}
    return keys.result_object("evaluate", result)


def saved_fit(record: object, hardware: Hardware | None, size: int) -> PowerFit:
    """The checked fit of a result's `fit` key, for a pattern of this many elements."""
    table = record if isinstance(record, dict) else {}
    try:
        groups, parts = np.array(table["groups"]), np.array(table["factors"], float)
        count = len(np.unique(groups[groups >= 0]))
        fits = groups.shape == (size,) and groups.dtype.kind == "i" and groups.max() < count
        fits &= parts.ndim == 4 and parts.shape[1::2] == (count + 1, 2) and abs(parts).max() < 1e30
    except (KeyError, TypeError, ValueError, OverflowError):
        fits = False
    if not fits:
        raise ValueError(
            f"fit must hold the groups and factors of {size} elements, got {show(record)}"
        )
    return PowerFit(groups, parts @ np.array([1, 1j]), learnable(hardware))


def _each(values: np.ndarray | tuple) -> object:
    """One receiver's value, or a list of several's."""
    return values[0] if len(values) == 1 else list(values)


def _fit_keys(fit: PowerFit, log: Measurements) -> Json:
    quality = dict(zip(Quality._fields, map(_each, zip(*fit.quality, strict=True)), strict=False))
    return {
        **quality,
        "rows": len(log.states),
        "groups": fit.groups,
        "factors": np.stack([fit.factors.real, fit.factors.imag], axis=-1),
    }


def _log_keys(log: Measurements) -> Json:
    """What was read, so that a wrong guess can be seen."""
    layout = log.layout._asdict() if log.layout else dict.fromkeys(LogLayout._fields)
    return {"rows": len(log.states), "elements": log.states.shape[1], **layout}


def _measured(power_dbm: np.ndarray) -> object:
    """Each receiver's mean over some rows, or None unless every receiver has one."""
    return None if np.isnan(power_dbm).all(axis=0).any() else _each(np.nanmean(power_dbm, axis=0))


def _pattern_keys(states: np.ndarray, hardware: Hardware) -> Json:
    coefficients = np.asarray(hardware.coefficients)[states]
    return {
        "hardware": hardware_to_json(hardware),
        "phases_rad": np.angle(coefficients) % math.tau % math.tau,
        "amplitudes": None if hardware.lossless else abs(coefficients),
        "state_indices": states,
    }


def _best_seen(
    log: Measurements, fit: PowerFit, combine: str | None, weights: np.ndarray
) -> tuple[int, np.ndarray] | None:
    """The first row of the best pattern that every receiver measured, and its mean powers."""
    patterns, known = classes(log.states), ~np.isnan(log.power_dbm)
    sums, counts = np.zeros((2, patterns.max() + 1, known.shape[1]))
    np.add.at(sums, patterns, np.nan_to_num(log.power_dbm))
    np.add.at(counts, patterns, known)
    (rows,) = np.nonzero(counts.all(axis=1)[patterns] & ~fit.unknown(log.states))
    if not len(rows):
        return None
    powers = sums[patterns[rows]] / counts[patterns[rows]]
    scores = {"mean": to_dbm(10 ** (powers / 10) @ weights), "worst": powers[:, weights > 0].min(1)}
    best = scores.get(str(combine), powers @ weights).argmax()
    return int(rows[best]), powers[best]


def _warn_if_weak(quality: list[Quality], record: Json) -> None:
    worst = max(quality, key=lambda one: one.error_share)
    if worst.error_share <= _WEAK:
        return
    needed = _PATTERNS_PER_GROUP * (record["groups"].max() + 1)
    advice = f"measure about {needed:,} different patterns in all, in place of {worst.patterns:,}"
    if worst.patterns >= needed:
        advice = (
            f"{needed:,} patterns should be enough, so look for noise, drift or powers logged "
            f"a row late, or try {4 * worst.patterns:,}"
        )
    offer = ""
    if "best_seen_line" in record:
        role = "stands in for the design" if record["is_best_seen"] else "may be safer"
        offer = f"; the best row seen, on line {record['best_seen_line']}, {role}"
    warnings.warn(
        f"the fit predicts little better than a constant ({worst.held_out_rms_db:.2f} dB off on "
        f"held-out rows, against {worst.constant_rms_db:.2f} dB){offer}; {advice}",
        stacklevel=4,
    )
