"""The figures that `design`, `evaluate` and `save_design` report for a set of phases."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from irsjax.channels.ensemble import Ensemble
from irsjax.evaluation.calibration import MOST_CALIBRATION_SLOTS, calibrate
from irsjax.evaluation.merit import link_budget, report_on
from irsjax.evaluation.per_slot import per_slot
from irsjax.evaluation.simulation import (
    OutageWarning,
    check_drawable,
    for_objective,
    measure,
    model_to_draw,
)
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics.checks import check_count
from irsjax.objectives.problem import Problem
from irsjax.objectives.report import Report
from irsjax.solvers.design import aligned_phases
from irsjax.studies.runs import keys
from irsjax.studies.runs.setting import Setting
from irsjax.studies.settings import Json, key_from_seed

# The paper's count.
DEFAULT_SLOTS = 10_000
# The usual and the most. The usual measures a success of 0.95 to about 0.001.
CALIBRATION_SLOTS = (40_000, MOST_CALIBRATION_SLOTS)
# A rarer outage gets the slots to fail this often, which measures it to about 15%.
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
    setting.problem.check_rule("exact", calibrated=True)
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
    if not setting.channels:
        check_drawable(setting.model)
        return Draws(channel, slots, seed)
    if not setting.channels["held_out_samples"]:
        warnings.warn(
            "no samples are held out, so the calibration is not checked on fresh ones", stacklevel=1
        )
    return Draws("samples", slots, seed)


def calibration_key(setting: Setting, v: Array, draws: Draws) -> Json:
    """Calibrate the exact rule, and return the result's record of it."""
    model = _drawn(setting, setting.training, draws)
    found = calibrate(key_from_seed(draws.seed), model, v, draws.samples, "gaussian")
    outage = keys.finite("the calibration", found.nominal_outage)
    return {"nominal_outage": outage, **draws._asdict()}


def figures(setting: Setting, v: Array, calibrated: Json | None, draws: Draws | None) -> Json:
    """The setting's keys and the figures of v. Measured figures take the place of the model's."""
    calibration = None
    if calibrated is not None:
        calibration = Calibration(jax.device_get(np.asarray(calibrated["nominal_outage"])))
    problem, scored = setting.problem, setting.scored_problem
    result, exact = setting.record | {"calibration": calibrated}, None
    if problem.noiseless:
        report = report_on(problem, v, calibration)
        result |= (exact := keys.figure_keys(problem, report))
    if draws or setting.scored or not exact:
        channel = _channel_of(scored.ensemble, draws)
        sampling: Json = {"channel": channel, "samples": None, "slots": None, "seed": None}
        if draws is None:
            report = report_on(scored, v, calibration)
        else:
            drawn = setting.posing.of(_drawn(setting, setting.scored, draws))
            report = measure(key_from_seed(draws.seed), drawn, v, draws.samples, calibration)
            sampling |= {"slots": draws.samples, "seed": draws.seed}
        result |= keys.trial_keys(problem, report, sampling) | {"quadrature": exact}
    return result | keys.user_keys(
        problem, report, setting.source.user_positions if setting.source else None
    )


def score(
    setting: Setting,
    v: Array,
    calibrated: Json | None,
    draws: Draws | None,
    per_slot_seed: int | None,
) -> Json:
    """`figures`, the link budget, and the comparison with other phases."""
    result, problem = figures(setting, v, calibrated, draws), setting.scored_problem
    # The rivals are all uncalibrated, and scored alike.
    patterns = {
        "design": v,
        "aligned": jax.device_get(aligned_phases(setting.model)),
        "no_irs": 0 * v,
    }
    with warnings.catch_warnings(action="ignore", category=OutageWarning):
        reports = {name: report_on(problem, x) for name, x in patterns.items()}
    comparison = {name: _row(setting.problem, report) for name, report in reports.items()}
    if per_slot_seed is not None:
        comparison["per_slot"] = _per_slot_row(setting, v, per_slot_seed)
    rates = (np.ravel(np.asarray(reports[name].ergodic_rate)) for name in ("design", "no_irs"))
    for user, designed, bare in zip(result.get("users", ()), *rates, strict=False):
        user["no_irs_ergodic_rate"] = float(bare)
        user["worse_off"] = bool(designed < bare * (1 - _NEGLIGIBLE_SHARE))
    return result | {"link_budget": _link_budget(problem.ensemble, v), "comparison": comparison}


def warm_up(setting: Setting) -> None:
    """Compile what `score` runs on a Gaussian model, which a second core can do meanwhile."""
    problem, model = setting.problem, setting.model
    if problem.noiseless and math.prod((*model.user_shape, model.num_elements)) <= _MOST_WARMED:
        v = jax.device_get(aligned_phases(model))
        keys.pooled(problem, report_on(problem, v))
        link_budget(setting.scored_problem.ensemble, v)


def _drawn(setting: Setting, samples: Ensemble | None, draws: Draws) -> Ensemble:
    """The model whose slots are these draws."""
    kind = "physical" if draws.channel == "physical" else "gaussian"
    return model_to_draw(setting.source or samples or setting.model, kind)


def _channel_of(model: Ensemble, draws: Draws | None) -> str:
    """The name of the channel whose slots are measured."""
    if model.gaussian:
        return draws.channel if draws else "gaussian"
    return "traced" if model.num_samples is None else "samples"


def _link_budget(model: Ensemble, v: Array) -> dict[str, float]:
    """The users' weighted mean powers, in dB."""
    budget = vars(jax.device_get(link_budget(model, v)))
    keys.finite("the link budget", [np.maximum(power, 0) for power in budget.values()])
    weights = keys.weights_of(model)
    powers = {name: 10 ** (np.ravel(db).astype(float) / 10) for name, db in budget.items()}
    return {name: keys.ratio_db(np.average(x, weights=weights), 1) for name, x in powers.items()}


def _row(problem: Problem, report: Report) -> Json:
    found = keys.figure_keys(problem, report)
    return {key: found[key] for key in _COMPARED if key in found}


def _per_slot_row(setting: Setting, v: Array, seed: int) -> Json:
    """Its figures, the error of its rate, and the share of that rate which slow phases keep."""
    problem, model = setting.problem, setting.scored_problem.ensemble
    found = per_slot(key_from_seed(seed), model, hardware=problem.control, initial_v=v)
    assert found.slow and found.standard_error and found.samples is not None
    row = _row(problem, for_objective(found, problem.objective))
    name = "sum_rate" if "sum_rate" in row else "ergodic_rate"
    slow, error = (_row(problem, part)[name] for part in (found.slow, found.standard_error))
    share = slow / row[name] if row[name] else 1.0
    return row | {"standard_error": error, "slots": int(found.samples), "share_kept": share}
