"""What `design` and `evaluate` compute from measured powers. They tell no noise, and so no rate."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from irsjax.channels.measured.data import Measurements, count_states
from irsjax.channels.measured.model import PowerFit, classes, fit_powers, mean_power, to_dbm
from irsjax.channels.measured.screening import meter_limits
from irsjax.channels.users import as_weights
from irsjax.idle import names_given, refuse_idle
from irsjax.objectives.making import make_problem
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import solve
from irsjax.solvers.shortfall import ShortfallWarning
from irsjax.studies.request import Request
from irsjax.studies.run import keys
from irsjax.studies.run.fit_record import (
    EMPTY,
    OF_EVALUATION,
    each,
    files_of,
    fit_record,
    log_record,
    readings_record,
    saved_fit,
)
from irsjax.studies.run.fit_verdict import judge, verdict_sentence
from irsjax.studies.run.fit_warnings import NEXT_ROUND, warn, weakness
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.settings import (
    Json,
    hardware_to_json,
    key_from_seed,
    solver_to_json,
)
from irsjax.surface.groups import Tiling, group_name
from irsjax.surface.hardware import Hardware

# The fit's error over a constant's, past which a design on it is no safer than the best row seen.
_USELESS = 0.95
# A loss against the best row that is worth a word, and an uncertainty that is.
_WORSE_DB, _UNCERTAIN_DB = 0.3, 2.0
# The share of distrusted readings past which the bench needs a look.
_MANY_DISTRUSTED = 0.1

# From the receivers' powers (..., U) in dBm, to what the design maximises, in dB.
Score = Callable[[np.ndarray], np.ndarray]


def design_result(
    log: Measurements,
    request: Request,
    solver: str | Solver,
    solver_options: Json,
    progress: bool | None,
) -> Json:
    """Fit the log, and design the pattern with the most power on that fit."""
    return fit_and_design(log, request, solver, solver_options, progress)[2]


def fit_and_design(
    log: Measurements,
    request: Request,
    solver: str | Solver,
    solver_options: Json,
    progress: bool | None,
) -> tuple[PowerFit, PowerFit, Json]:
    """The log's fit, that fit in the requested groups, and the design's result."""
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
    states, record = tied.pattern(design.state_indices), fit_record(fit, log)
    bound = keys.certificate_keys(design) | {"objective_value": design.objective_value}
    for name in ("objective_value", "objective_upper_bound"):
        bound[name] = None if bound[name] is None else float(bound[name]) * tied.unit_mw
    reason = design.no_certificate_reason
    bound["no_certificate_reason"] = reason if request.certify else keys.NOT_CERTIFIED

    score = partial(_combined, problem.traits.combine, np.asarray(weights))
    record |= _chosen(log, fit, tied, states, score, np.asarray(weights) > 0)
    if record["is_best_seen"]:
        states, bound = record["best_seen_states"], {"no_certificate_reason": "the fit is too poor"}
    result = _pattern_keys(states.reshape(log.irs_shape), log.hardware) | bound
    result |= {
        "objective": "er",
        "solver": solver_to_json(design.solver, design.algorithm),
        "seed": seed,
    }
    result |= {"group": group, "combine": problem.traits.combine, "fit": record}
    return fit, tied, keys.result_object("design", result)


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
    is_new = record is None
    if record is None:
        fit = mean_power(log) if own_rows.all() else fit_powers(log, seed or 0)
        record = fit_record(fit, log)
        if fit.quality and (weak := weakness(list(fit.quality), fit.groups.max() + 1)):
            warn(*weak)
    else:
        refuse_idle("fitted log", names_given(seed=seed), "--")
        fit = saved_fit(record, saved.hardware, states.size)
    if len(fit.factors) != log.power_dbm.shape[1]:
        raise ValueError(
            f"the fit is for {len(fit.factors)} receivers, and the log has {log.power_dbm.shape[1]}"
        )
    beyond = "sets elements apart, or changes some, that the fitted rows never did"
    if (unknown := fit.unknown(log.states)).any():
        raise ValueError(f"{log.place(int(unknown.argmax()))} {beyond}; design from both logs")
    if fit.unknown(states.reshape(1, -1)).any():
        raise ValueError(f"the pattern {beyond}, so its power cannot be predicted")
    predicted = fit.predict_dbm(log.states)
    errors = predicted - log.power_dbm
    for receiver, own in enumerate(fit.readings):
        errors[own.rows, receiver] += np.where(own.distrusted, np.nan, own.level.db)
    record = EMPTY | record | dict.fromkeys(OF_EVALUATION)
    record |= {} if is_new else _later_log(record, log, predicted, own_rows)
    if fit.quality:
        record["uncertainty_db"] = each(fit.uncertainty_db(states))
    record |= {
        "pattern_dbm": None if record["is_best_seen"] else each(fit.predict_dbm(states)[0]),
        "rms_db": each(np.sqrt(np.nanmean(errors**2, axis=0))),
        "bias_db": each(np.nanmean(errors, axis=0)),
        "predicted_dbm": each(predicted.T) if len(fit.factors) == 1 else predicted,
        "measured_dbm": _measured(log.power_dbm[own_rows]),
        "log": log_record(log),
    }
    kept = {name: saved.result.get(name) for name in ("solver", "seed", "group", "combine")}
    result = kept | _pattern_keys(states, saved.hardware) | {"objective": "er", "fit": record}
    return keys.result_object("evaluate", result)


def _later_log(record: Json, log: Measurements, predicted: np.ndarray, own: np.ndarray) -> Json:
    """The keys that compare a log with a saved fit. `own` marks the rows of the saved pattern."""
    patterns, count = classes(log.states), predicted.shape[1]

    def saved(key: str) -> np.ndarray:
        try:
            return np.broadcast_to(np.array(record[key], float), count)
        except (TypeError, ValueError):
            raise ValueError(f"fit.{key} must be a number for each receiver") from None

    held_out = saved("held_out_rms_db")
    untried = np.nan_to_num(saved("uncertainty_db" if own.all() else "random_rms_db"))
    found: list[Json] = []
    for receiver, powers in enumerate(log.power_dbm.T):
        (rows,) = np.nonzero(~np.isnan(powers))
        measured, expected = powers[rows], predicted[rows, receiver]
        sides = meter_limits(measured, patterns[rows])
        errors = np.where(sides * (expected - measured) > 0, 0, expected - measured)
        seen = judge(errors, len(set(patterns[rows])), held_out[receiver], untried[receiver])
        marks = {"level_db": 0 * measured, "bound": sides.astype(int), "distrusted": seen.strays}
        found.append({"readings": readings_record(rows, measured, expected, **marks)})
        # The mean of one pattern's rows is no fit, and has no error to compare with.
        if np.isnan(held_out).any():
            continue
        strays = rows[seen.strays]
        found[-1] |= dict(zip(seen._fields[:3], seen, strict=False))
        found[-1] |= {"stray_lines": log.lines[strays], "stray_files": files_of(log, strays)}
        if seen.verdict == "room_changed":
            who = f"at receiver {receiver}, " * (count > 1)
            warn(who + verdict_sentence(*seen[:3], held_out[receiver]))
    return {key: each([one[key] for one in found]) for key in found[0]}


def _measured(power_dbm: np.ndarray) -> object:
    """Each receiver's mean over some rows, or None unless every receiver has one."""
    return None if np.isnan(power_dbm).all(axis=0).any() else each(np.nanmean(power_dbm, axis=0))


def _pattern_keys(states: np.ndarray, hardware: Hardware) -> Json:
    coefficients = np.asarray(hardware.coefficients)[states]
    return {
        "hardware": hardware_to_json(hardware),
        "phases_rad": np.angle(coefficients) % math.tau % math.tau,
        "amplitudes": None if hardware.lossless else abs(coefficients),
        "state_indices": states,
    }


def _combined(combine: str | None, weights: np.ndarray, powers_dbm: np.ndarray) -> np.ndarray:
    if combine == "worst":
        return powers_dbm[..., weights > 0].min(axis=-1)
    shares = weights / weights.sum()
    return to_dbm(10 ** (powers_dbm / 10) @ shares) if combine == "mean" else powers_dbm @ shares


def _best_seen(
    log: Measurements, fit: PowerFit, tied: PowerFit, score: Score
) -> tuple[int, np.ndarray] | None:
    """A row of the best pattern that every receiver measured, and its powers at the last level.

    Distrusted readings do not count. The fit breaks ties, as at a meter's ceiling.
    """
    powers = log.power_dbm.copy()
    for receiver, own in enumerate(fit.readings):
        powers[own.rows, receiver] -= np.where(own.distrusted, np.nan, own.level.db)
    patterns, known = classes(log.states), ~np.isnan(powers)
    sums, counts = np.zeros((2, patterns.max() + 1, known.shape[1]))
    np.add.at(sums, patterns, np.nan_to_num(powers))
    np.add.at(counts, patterns, known)
    sound = (known == ~np.isnan(log.power_dbm)).all(axis=1)
    (rows,) = np.nonzero(sound & counts.all(axis=1)[patterns] & ~tied.unknown(log.states))
    if not len(rows):
        return None
    means = sums[patterns[rows]] / counts[patterns[rows]]
    (tops,) = np.nonzero(score(means) >= score(means).max() - 1e-9)
    best = tops[score(fit.predict_dbm(log.states[rows[tops]])).argmax()]
    return int(rows[best]), means[best]


def _chosen(
    log: Measurements,
    fit: PowerFit,
    tied: PowerFit,
    states: np.ndarray,
    score: Score,
    counted: np.ndarray,
) -> Json:
    """Choose between the design and the best row seen, and warn of what is in doubt."""
    quality = [one for one, counts in zip(fit.quality, counted, strict=True) if counts]
    predicted, uncertainty = fit.predict_dbm(states)[0], fit.uncertainty_db(states)
    weak = weakness(quality, fit.groups.max() + 1)
    record: Json = {"is_best_seen": False, "may_be_worse": False}
    offer = None
    if seen := _best_seen(log, fit, tied, score):
        row, powers = seen
        gains = -np.diff(score(fit.alternatives_dbm([states, log.states[row]])), axis=0)[0]
        # The other fits share this one's model, whose error the held-out rows show.
        error = np.array([one.strong_rms_db for one in fit.quality])
        lead = score(predicted) - score(powers)
        margin = lead - 2 * (uncertainty if fit.is_open else -error)[counted].max()
        useless = min(one.error_share for one in quality) > _USELESS
        fallback = bool(useless or gains.mean() < -_WORSE_DB / 3)
        doubtful = min(gains.mean() - 2 * gains.std(), margin) < -_WORSE_DB or weak is not None
        fallback |= bool(fit.is_open and gains.mean() < gains.std() and margin < 0)
        doubtful &= not fallback and (states != log.states[row]).any()
        record = {
            "is_best_seen": fallback,
            "may_be_worse": bool(doubtful),
            "best_seen_dbm": each(powers),
            "best_seen_line": log.lines[row],
            "best_seen_file": files_of(log, row),
            "best_seen_states": log.states[row],
        }
        best = f"the best row seen, on {log.place(row)}"
        if fallback:
            # A reading is off by the noise alone, which is at most the held-out error.
            predicted, uncertainty, offer = powers, error, f"{best}, stands in for the design"
        elif doubtful:
            offer = f"the design may be worse than {best}, so measure both"
    widest = uncertainty[counted].max()
    vague = f"the predicted power is uncertain by {widest:.1f} dB" * bool(widest > _UNCERTAIN_DB)
    if weak:
        warn(weak[0], offer, vague, weak[1])
    elif record["is_best_seen"]:
        warn("the log does not show a better pattern with any confidence", offer, vague, NEXT_ROUND)
    elif offer or vague:
        warn(offer, vague, NEXT_ROUND)
    for doubt in _doubts_of_readings(log, fit, predicted):
        warn(doubt)
    return record | {"predicted_dbm": each(predicted), "uncertainty_db": each(uncertainty)}


def _doubts_of_readings(log: Measurements, fit: PowerFit, predicted_dbm: np.ndarray) -> list[str]:
    """Where leaving readings out may have cost something."""
    doubts = []
    for receiver, own in enumerate(fit.readings):
        left_out = np.where(
            own.distrusted, log.power_dbm[own.rows, receiver] - own.level.db, -np.inf
        )
        if own.distrusted.mean() > _MANY_DISTRUSTED:
            doubts.append(
                f"{own.distrusted.sum():,} of {len(own.rows):,} readings disagree with the rest, "
                "and are left out; look for interference, or a room that changed during the log"
            )
        elif left_out.max() > predicted_dbm[receiver]:
            doubts.append(
                f"{log.place(own.rows[left_out.argmax()])} reads more than the design should give, "
                "but disagrees with the other rows, and is left out; measure it again"
            )
    return doubts[:1]
