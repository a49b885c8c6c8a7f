"""Score a saved design by quadrature, by simulation or on channel samples.

  irsjax evaluate --design=design.json --noise_dbm=-95
  irsjax evaluate --design=design.json --channel=physical --calibrate --out=calibrated.json
  irsjax evaluate --design=design.json --channels=other.npz

Without other flags, the design is scored on what it was made for.
"""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

from absl import flags

from irsjax.channels.fields import as_shape
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.presets import preset
from irsjax.channels.samples import ChannelData
from irsjax.commands import outputs, overlap, scoring, setting
from irsjax.commands.channel_flags import channel_source
from irsjax.commands.scenario_flags import define_scenario_flags, scenario_changes
from irsjax.commands.setting import SampleUse, Setting
from irsjax.commands.solver_flags import key_from_seed
from irsjax.evaluation.simulation import CHANNELS
from irsjax.files import results
from irsjax.files.channel_source import read_source, source_files
from irsjax.files.design_checks import SITE_FIELDS
from irsjax.files.designs import SavedDesign, header, load_design, reshaped
from irsjax.files.scenarios import DEFAULT_PRESET
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count
from irsjax.objectives.means import OBJECTIVES
from irsjax.solvers.design import certify, no_certificate_reason
from irsjax.studies.settings import CUSTOM, hardware_to_json

_CALIBRATION_HOLDOUT = 0.5
# What a design made for a scenario brings to channel samples. There δ defaults to 0.
_CARRIED_TO_SAMPLES = ("power_dbm", "noise_dbm", "success_probability")
_SAME_SAMPLES = ("checksum", "held_out_samples", "split_seed", "fit", "rank")


def define_flags(flag_values: flags.FlagValues) -> None:
    """Define the command's flags."""
    fv = flag_values
    flags.DEFINE_string("design", None, "The saved design. Required.", flag_values=fv)
    outputs.define_output_flags(fv)
    flags.DEFINE_string(
        "objective",
        None,
        f"What objective_value and the certificate are for: {', '.join(OBJECTIVES)}. "
        "Default: as saved.",
        flag_values=fv,
    )
    flags.DEFINE_integer(
        "samples",
        None,
        f"Simulate this many slots, up to {limits.MAX_SAMPLES:,}. Default: no simulation, or "
        f"{scoring.DEFAULT_SLOTS:,} with --channel or --calibrate.",
        flag_values=fv,
    )
    flags.DEFINE_string(
        "channel",
        None,
        "What to simulate: gaussian (the paper's model) or physical (Rician products with MMSE "
        "estimates). Default: gaussian, or physical with --calibrate.",
        flag_values=fv,
    )
    flags.DEFINE_integer(
        "seed",
        None,
        "The seed of the draws, and of the split of new samples. Default: as saved.",
        flag_values=fv,
    )
    scoring.define_calibration_flags(fv)
    define_scenario_flags(fv, over_saved=True)
    setting.define_sample_flags(
        fv,
        "Score only this share of the samples, in [0, 1); the rest are for --calibrate and --fit. "
        "Default: as saved on the design's own samples, else 0, or "
        f"{_CALIBRATION_HOLDOUT} with --calibrate.",
    )


def run(flag_values: flags.FlagValues) -> None:
    """Check everything, score the design, and report."""
    fv = flag_values
    if fv.design is None:
        raise ValueError("give --design=FILE, a file saved by irsjax design --out")
    saved, source, changes = load_design(fv.design), channel_source(fv), scenario_changes(fv)
    outputs.check_outputs([("out", fv.out)], [fv.scenario, *source_files(source)])
    objective = _objective(fv, saved)
    seed = (saved.seed or 0) if fv.seed is None else fv.seed
    key_from_seed(seed)
    names_scenario = "preset" in changes or (fv.scenario and changes.keys() - set(SITE_FIELDS))
    if source or (saved.scenario is None and not names_scenario):
        where = _on_samples(fv, saved, source, changes, seed)
    else:
        setting.refuse_sample_flags(fv)
        where = _on_scenario(saved, changes)
    saved = reshaped(saved, where.model.irs_shape)
    draws = _draws(fv, where, seed)
    calibration_draws = scoring.calibration_draws(fv, where, fv.channel or "physical", seed)
    channels, trained_on = where.channels or {}, saved.result.get("trained_on")
    splits = source and channels["held_out_samples"] and channels["split_seed"] == seed
    if fv.seed is not None and not (draws or calibration_draws or splits):
        raise ValueError("--seed has no effect, as nothing is drawn; give --samples or --channel")

    v: Any = saved.v
    if channels:
        channels["seen_samples"] = overlap.seen_samples(trained_on, channels)
        made_from_these = channels["checksum"] == (trained_on or {}).get("checksum")
        if made_from_these and channels["seen_samples"] == 0:
            where.warn_of_overfit(v)
    unchanged = _unchanged(saved, where)
    calibration = saved.result.get("calibration")
    if calibration_draws is not None:
        calibration = scoring.calibration_key(where, v, calibration_draws)
    elif calibration is not None and not unchanged:
        calibration = None
        _warn("the saved calibration is for other settings and is not used; add --calibrate")
    reason = no_certificate_reason(where.model, objective, saved.hardware)
    certificate = None if reason else certify(where.model, v, objective)
    if certificate is None and reason is None:
        reason = "the amplitudes are not all 1"
    result = {
        **header("evaluate", int(fv.precision)),
        **scoring.score(where, v, objective, calibration, draws),
        **results.certificate_keys(certificate),
        "no_certificate_reason": reason,
        "trained_on": trained_on,
        "seed": saved.seed,
        "solver": saved.result.get("solver"),
        "hardware": hardware_to_json(saved.hardware),
        "phases_rad": saved.phases_rad,
        "amplitudes": None if saved.result.get("amplitudes") is None else saved.amplitudes,
        "state_indices": saved.state_indices,
    }
    loss = {key: saved.result.get(key) for key in ("ideal_objective_value", "hardware_loss_db")}
    if unchanged and objective == saved.objective and None not in loss.values():
        result |= loss
    outputs.report(fv, result)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _objective(fv: flags.FlagValues, saved: SavedDesign) -> str:
    if fv.objective is not None:
        return check_choice("objective", fv.objective, OBJECTIVES)
    if saved.objective != CUSTOM:
        return saved.objective
    _warn("the design's objective was a Python function, so er stands in for it")
    return "er"


def _on_scenario(saved: SavedDesign, changes: dict[str, Any]) -> Setting:
    base = saved.scenario
    if base is None or "preset" in changes:
        base = preset(changes.pop("preset", DEFAULT_PRESET))
        shape = saved.phases_rad.shape
        if saved.scenario is not None or shape[0] > 1:
            changes.setdefault("irs_shape", shape)
        elif "irs_shape" not in changes and math.prod(base.irs_shape) != shape[1]:
            raise ValueError(f"give --irs_shape, to lay out the design's {shape[1]} elements")
    scenario = base.replace(**changes)
    reshaped(saved, scenario.irs_shape)
    return setting.scenario_setting(scenario)


def _on_samples(
    fv: flags.FlagValues,
    saved: SavedDesign,
    source: Mapping[str, str],
    changes: dict[str, Any],
    seed: int,
) -> Setting:
    """The samples that the flags name, or else the design's own. Known ones keep their split."""
    inherited, record = saved.result["scenario"], saved.result.get("channels") or {}
    if saved.scenario is not None:
        inherited = {name: getattr(saved.scenario, name) for name in _CARRIED_TO_SAMPLES}
    own = not source
    if own and not record.get("source"):
        raise ValueError("the design does not say where its samples are; give --channels")
    fields = setting.sample_fields(changes, {**inherited, "irs_shape": saved.phases_rad.shape})
    reshaped(saved, as_shape("irs_shape", fields["irs_shape"]))
    source = source or record["source"]
    data = _own_samples(fv, source) if own else read_source(source)
    if data.num_elements != saved.phases_rad.size:
        raise ValueError(
            f"the samples have {data.num_elements} elements, "
            f"but the design has {saved.phases_rad.size}"
        )
    checksum, default = data.checksum(), SampleUse(0.0, seed, False, None)
    records = (record, saved.result.get("trained_on") or {})
    known = next((one for one in records if one.get("checksum") == checksum), None)
    if known or own:
        holdout, split_seed, fit, rank = ((known or record).get(name) for name in vars(default))
        default = SampleUse(holdout or 0.0, int(split_seed or 0), bool(fit), rank)
    if fv.calibrate and not default.holdout:
        default = dataclasses.replace(default, holdout=_CALIBRATION_HOLDOUT)
    where = setting.sample_setting(data, source, fields, setting.sample_use(fv, default))
    if own and known is not record:
        _warn("the channel samples have changed since the design was saved")
    return where


def _own_samples(fv: flags.FlagValues, source: Mapping[str, str]) -> ChannelData:
    """Read the saved source from here, or else from the folder of the design."""
    files, folder = source_files(source), os.curdir
    if not all(map(os.path.exists, files)):
        folder = os.path.dirname(fv.design) or folder
    outputs.check_outputs([("out", fv.out)], [os.path.join(folder, name) for name in files])
    try:
        with contextlib.chdir(folder):
            return read_source(source)
    except ValueError as error:
        raise ValueError(f"the design's own samples: {error}; or give --channels") from None


def _draws(fv: flags.FlagValues, where: Setting, seed: int) -> scoring.Draws | None:
    """The simulation that the flags ask for, if any."""
    if fv.channel is not None:
        check_choice("channel", fv.channel, CHANNELS)
    slots = scoring.DEFAULT_SLOTS if fv.samples is None else fv.samples
    slots = check_count("samples", slots, 2, limits.MAX_SAMPLES)
    if where.scored is not None:
        if fv.channel is not None:
            raise ValueError(
                "--channel has no effect on channel samples, which are used as they are"
            )
        if fv.samples is not None and scoring.perfect_csi(where):
            raise ValueError("--samples has no effect on channel samples with perfect CSI")
        return None if fv.samples is None else scoring.Draws("samples", slots, seed)
    if fv.channel == "physical" and where.scenario is None:
        raise ValueError("--channel=physical needs a scenario; a fitted model is gaussian")
    audit = fv.calibrate and where.scenario is not None
    if fv.samples is None and fv.channel is None and not audit:
        return None
    check_matrix_size(where.model.num_elements, where.model.num_antennas)
    return scoring.Draws(fv.channel or ("physical" if audit else "gaussian"), slots, seed)


def _unchanged(saved: SavedDesign, where: Setting) -> bool:
    """Whether these are the channels and the settings that the design was saved with."""
    if where.channels is None or saved.scenario is not None:
        return where.scenario == saved.scenario
    before, names = saved.result["scenario"], set(SITE_FIELDS) - {"irs_shape"}
    record = saved.result["channels"]
    same_samples = all(record.get(key) == where.channels[key] for key in _SAME_SAMPLES)
    return same_samples and all(before.get(name) == where.fields[name] for name in names)
