"""The figures that `design` and `evaluate` report for a set of phases."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from irsjax.channels.scenario.source import Scenario
from irsjax.channels.users import AnyModel
from irsjax.evaluation.calibration import MOST_CALIBRATION_SLOTS, calibrate
from irsjax.evaluation.merit import evaluate, link_budget
from irsjax.evaluation.per_slot import per_slot
from irsjax.evaluation.simulation import OutageWarning, check_drawable, simulate
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics.checks import check_count
from irsjax.solvers.design import aligned_phases
from irsjax.studies.runs import keys
from irsjax.studies.runs.setting import Setting
from irsjax.studies.settings import key_from_seed
from irsjax.surface.hardware import Hardware

DEFAULT_SLOTS = 10_000
CALIBRATION_SLOTS = (40_000, MOST_CALIBRATION_SLOTS)
CALIBRATION_FAILURES = 50
_COMPARED = ("objective_value", "ergodic_rate", "sum_rate")
# A user whose rate falls by less than this is not counted as worse off.
_NEGLIGIBLE_SHARE = 1e-3
# Users × elements. A larger report would add its memory to the design's.
_MOST_WARMED = 2**20


class Draws(NamedTuple):
    """Random slots to measure or calibrate on."""

    channel: str  # "gaussian", "physical" or "samples"
    samples: int
    seed: int


def calibration_draws(
    setting: Setting, wanted: bool, slots: int | None, channel: str, seed: int
) -> Draws | None:
    """The draws that --calibrate asks for, checked before any work."""
    if not wanted:
        if slots is not None:
            raise ValueError("--calibration_samples has no effect without --calibrate")
        return None
    if setting.model.serve == "together":
        raise ValueError("--calibrate is for the exact rule, which users served together lack")
    if setting.perfect_csi:
        raise ValueError(
            "--calibrate has no effect with perfect CSI; give --delta_cascaded or --delta_direct"
        )
    outage, (usual, most) = 1 - setting.fields["success_probability"], CALIBRATION_SLOTS
    if outage * most < 1:
        raise ValueError(f"--calibrate needs a success_probability of at most {1 - 1 / most}")
    if slots is None:
        slots = min(max(usual, round(CALIBRATION_FAILURES / outage)), most)
    slots = check_count("calibration_samples", slots, max(math.ceil(1 / outage - 1e-6), 2), most)
    if setting.channels is None:
        check_drawable(setting.model)
        return Draws(channel, slots, seed)
    if not setting.channels["held_out_samples"]:
        warnings.warn(
            "no samples are held out, so the calibration is not checked on fresh ones", stacklevel=1
        )
    return Draws("samples", slots, seed)


def calibration_key(setting: Setting, v: Any, draws: Draws) -> dict[str, Any]:
    """Calibrate the exact rule, and return the result's record of it."""
    source = setting.source or setting.training
    found = calibrate(key_from_seed(draws.seed), source, v, draws.samples, _kind(draws))
    outage = keys.finite("the calibration", found.nominal_outage)
    return {"nominal_outage": outage, **draws._asdict()}


def score(
    setting: Setting,
    v: Any,
    objective: str,
    calibrated: dict[str, Any] | None,
    draws: Draws | None,
    hardware: Hardware | None,
    per_slot_seed: int | None,
) -> dict[str, Any]:
    """The setting's keys and every figure. Measured figures take the place of the model's."""
    outage: Any = calibrated and np.asarray(calibrated["nominal_outage"])
    options: dict[str, Any] = {"calibration": calibrated and Calibration(outage)}
    scored, pool = setting.scored or setting.model, keys.pool_of(setting.model)
    result: dict[str, Any] = setting.keys()
    result |= {"objective": objective, "calibration": calibrated}
    exact = None
    if setting.model.gaussian and setting.model.serve == "in_turn":
        report = evaluate(setting.model, v, objective, **options)
        result |= (exact := keys.figure_keys(report, pool))
    if draws is not None:
        arguments = (setting.source or scored, v, draws.samples, _kind(draws))
        if scored.serve == "together":
            options |= {"serve": scored.serve, "weights": scored.weights}
        report = simulate(key_from_seed(draws.seed), *arguments, objective=objective, **options)
        channel = draws.channel if scored.gaussian else channel_of(scored)
        result |= keys.trial_keys(report, pool, channel, draws.samples, draws.seed)
        result["quadrature"] = exact
    elif setting.scored is not None or exact is None:
        report = evaluate(scored, v, objective, **options)
        result |= keys.trial_keys(report, pool, channel_of(scored)) | {"quadrature": exact}
    result |= keys.user_keys(report, pool, setting.user_positions)
    result["link_budget"] = _link_budget(scored, v, pool)

    reports = _rivals(setting, v, objective)
    result["comparison"] = {name: _row(each, pool) for name, each in reports.items()}
    if per_slot_seed is not None:
        found = per_slot(key_from_seed(per_slot_seed), scored, hardware=hardware, initial_v=v)
        result["comparison"]["per_slot"] = _per_slot_row(jax.device_get(found), objective, pool)
    for index, user in enumerate(result.get("users", ())):
        designed, bare = (reports[name].ergodic_rate[index] for name in ("design", "no_irs"))
        user["no_irs_ergodic_rate"] = float(bare)
        user["worse_off"] = bool(designed < bare * (1 - _NEGLIGIBLE_SHARE))
    return result


def warm_up(setting: Setting, objective: str) -> None:
    """Compile what `score` runs on a Gaussian model, which a second core can do meanwhile."""
    model = setting.model
    small = math.prod((*model.user_shape, model.num_elements)) <= _MOST_WARMED
    if small and model.gaussian and model.serve == "in_turn":
        v: Any = np.zeros(model.num_elements, complex)
        evaluate(model, v, objective)
        link_budget(setting.scored or model, v)
        keys.pool_of(model)
        if setting.is_site:
            aligned_phases(model)


def channel_of(model: AnyModel) -> str:
    """The name of the channel whose slots a model draws."""
    return "gaussian" if model.gaussian else "traced" if model.num_samples is None else "samples"


def _kind(draws: Draws) -> str:
    return "physical" if draws.channel == "physical" else "gaussian"


def _link_budget(model: AnyModel, v: Any, pool: keys.Pool) -> dict[str, float]:
    budget = vars(jax.device_get(link_budget(model, v)))
    keys.finite("the link budget", [np.maximum(power, 0) for power in budget.values()])
    if pool.weights is None:
        return {name: float(power) for name, power in budget.items()}
    return {name: keys.ratio_db(pool.mean(10 ** (db / 10)), 1) for name, db in budget.items()}


def _rivals(setting: Setting, v: Any, objective: str) -> dict[str, Any]:
    """The phases beside no IRS and aligned phases, all uncalibrated and scored alike."""
    if isinstance(setting.source, Scenario) and not setting.model.user_shape:
        # A scenario's aligned phases are its u₀, and reading that saves compiling a program.
        aligned = np.asarray(setting.model.signal.los)[0]
    else:
        aligned = np.asarray(aligned_phases(setting.model))
    patterns = {"design": v, "aligned": aligned, "no_irs": np.zeros_like(v)}
    with warnings.catch_warnings(action="ignore", category=OutageWarning):
        return {
            name: jax.device_get(evaluate(setting.scored or setting.model, phases, objective))
            for name, phases in patterns.items()
        }


def _row(report: Any, pool: keys.Pool) -> dict[str, Any]:
    figures = keys.figure_keys(report, pool)
    return {key: figures[key] for key in _COMPARED if key in figures}


def _per_slot_row(found: Any, objective: str, pool: keys.Pool) -> dict[str, Any]:
    """Its figures, the error of its rate, and the share of that rate which slow phases keep."""
    name = "ergodic_rate" if found.sum_rate is None else "sum_rate"
    row = _row(
        found.replace(
            objective_value=found.objective_value
            if objective == "er"
            else found.value_of(objective)
        ),
        pool,
    )
    slow, error = (_row(rates, pool)[name] for rates in (found.slow, found.standard_error))
    share = slow / row[name] if row[name] else 1.0
    return row | {"standard_error": error, "slots": int(found.samples), "share_kept": share}
