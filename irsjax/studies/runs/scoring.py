"""The figures that `design` and `evaluate` report for a set of phases."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.matrices import check_matrix_size
from irsjax.commands.setting import Setting
from irsjax.commands.solver_flags import key_from_seed
from irsjax.evaluation.calibration import calibrate
from irsjax.evaluation.merit import evaluate, link_budget
from irsjax.evaluation.reports import Trial
from irsjax.evaluation.simulation import OutageWarning, simulate
from irsjax.evaluation.transmission import Calibration
from irsjax.files import results
from irsjax.numerics.checks import check_count
from irsjax.solvers.design import aligned_phases

DEFAULT_SLOTS = 10_000
_CALIBRATION_SLOTS = (40_000, 10**7)
_CALIBRATION_FAILURES = 50


class Draws(NamedTuple):
    """Random slots to measure or calibrate on."""

    channel: str  # "gaussian", "physical" or "samples"
    samples: int
    seed: int


def define_calibration_flags(flag_values: flags.FlagValues) -> None:
    """Define --calibrate and its sample count."""
    flags.DEFINE_boolean(
        "calibrate",
        False,
        "Tune the exact rule so that it delivers success_probability on the physical channel, or "
        "on the channel samples that are not held out. The figures come from separate draws.",
        flag_values=flag_values,
    )
    flags.DEFINE_integer(
        "calibration_samples",
        None,
        f"The slots to calibrate on. Default: {_CALIBRATION_SLOTS[0]:,}, or enough to see "
        f"{_CALIBRATION_FAILURES} failures.",
        flag_values=flag_values,
    )


def calibration_draws(
    flag_values: flags.FlagValues, setting: Setting, channel: str, seed: int
) -> Draws | None:
    """The draws that --calibrate asks for, checked before any work."""
    slots = flag_values.calibration_samples
    if not flag_values.calibrate:
        if slots is not None:
            raise ValueError("--calibration_samples has no effect without --calibrate")
        return None
    if perfect_csi(setting):
        raise ValueError(
            "--calibrate has no effect with perfect CSI; give --delta_cascaded or --delta_direct"
        )
    outage, (usual, most) = 1 - setting.fields["success_probability"], _CALIBRATION_SLOTS
    if outage * most < 1:
        raise ValueError(f"--calibrate needs a success_probability of at most {1 - 1 / most}")
    if slots is None:
        slots = min(max(usual, round(_CALIBRATION_FAILURES / outage)), most)
    slots = check_count("calibration_samples", slots, max(math.ceil(1 / outage - 1e-6), 2), most)
    if setting.channels is None:
        check_matrix_size(setting.model.num_elements, setting.model.num_antennas)
        return Draws(channel, slots, seed)
    if not setting.channels["held_out_samples"]:
        warnings.warn(
            "no samples are held out, so the calibration is not checked on fresh ones", stacklevel=1
        )
    return Draws("samples", slots, seed)


def perfect_csi(setting: Setting) -> bool:
    """Whether every estimate is the true channel."""
    return not (setting.fields["delta_cascaded"] or setting.fields["delta_direct"])


def calibration_key(setting: Setting, v: Any, draws: Draws) -> dict[str, Any]:
    """Calibrate the exact rule, and return the result's record of it."""
    source = setting.scenario or setting.training
    assert source is not None
    found = calibrate(key_from_seed(draws.seed), source, v, draws.samples, _kind(draws))
    outage = results.finite("the calibration", found.nominal_outage)
    return {"nominal_outage": outage, **draws._asdict()}


def score(
    setting: Setting,
    v: Any,
    objective: str,
    calibrated: dict[str, Any] | None,
    draws: Draws | None,
) -> dict[str, Any]:
    """The setting's keys and every figure. Measured figures take the place of the model's."""
    calibration = None if calibrated is None else Calibration(calibrated["nominal_outage"])
    scored = setting.scored or setting.model
    result: dict[str, Any] = {
        "scenario": setting.fields,
        "channels": setting.channels,
        "objective": objective,
        "calibration": calibrated,
    }
    exact = None
    if isinstance(setting.model, ChannelModel):
        exact = results.figure_keys(evaluate(setting.model, v, objective, calibration=calibration))
        result |= exact
    if draws is not None:
        trial = simulate(
            key_from_seed(draws.seed),
            setting.scenario or scored,
            v,
            draws.samples,
            _kind(draws),
            objective=objective,
            calibration=calibration,
        )
        result |= results.trial_keys(trial, draws.channel, draws.samples, draws.seed)
        result["quadrature"] = exact
    elif setting.scored is not None:
        report = evaluate(scored, v, objective, calibration=calibration)
        assert isinstance(report, Trial)
        result |= results.trial_keys(report, "samples") | {"quadrature": exact}
    budget = vars(jax.device_get(link_budget(scored, v)))
    results.finite("the link budget", [np.maximum(power, 0) for power in budget.values()])
    result["link_budget"] = {name: float(power) for name, power in budget.items()}
    return result | {"comparison": _comparison(setting, v, objective)}


def _kind(draws: Draws) -> str:
    return "physical" if draws.channel == "physical" else "gaussian"


def _comparison(setting: Setting, v: Any, objective: str) -> dict[str, Any]:
    """The phases beside no IRS and aligned phases, all uncalibrated and scored alike."""
    if setting.scenario is not None and isinstance(setting.model, ChannelModel):
        # A scenario's aligned phases are its u₀, and reading that saves compiling a program.
        aligned = np.asarray(setting.model.serving.los)[0]
    else:
        aligned = np.asarray(aligned_phases(setting.model))
    comparison = {}
    with warnings.catch_warnings(action="ignore", category=OutageWarning):
        for name, phases in {"design": v, "aligned": aligned, "no_irs": np.zeros_like(v)}.items():
            report = evaluate(setting.scored or setting.model, phases, objective)
            comparison[name] = {
                key: results.finite(f"{key} ({name})", getattr(report, key))
                for key in ("objective_value", "ergodic_rate")
            }
    return comparison
