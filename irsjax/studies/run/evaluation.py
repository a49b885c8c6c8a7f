"""`run_evaluation`: all that `irsjax evaluate` computes, from a saved design or a pattern."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax

from irsjax.channels.codebook import Codebook
from irsjax.channels.fields import as_irs_shape
from irsjax.channels.measured.data import Measurements
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.samples.fitting import Data, as_data
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.controls.codebook import Entries
from irsjax.controls.groups import Groups
from irsjax.effort import PAPERS_SLOTS
from irsjax.idle import refuse_idle
from irsjax.objectives.means import RULE_OF
from irsjax.solvers.design import certify, no_certificate_reason
from irsjax.studies.request import Request, check_built_in, options_among, resolve
from irsjax.studies.run import keys, measured, overlap, scoring
from irsjax.studies.run.baselines import warn_of_loss
from irsjax.studies.run.channels import (
    SAMPLE_FIELDS,
    Channels,
    sample_channels,
    sample_fields,
    source_channels,
)
from irsjax.studies.run.design import Run
from irsjax.studies.run.saved import SavedDesign, reshaped
from irsjax.studies.run.sources import source_for, with_cell
from irsjax.studies.settings import Json, hardware_to_json
from irsjax.surface.groups import Group

if TYPE_CHECKING:
    from irsjax.files.patterns.values import Pattern

# Half of the samples tune the rule, and the other half check it.
CALIBRATION_HOLDOUT = 0.5
# What a design made for a scenario brings to channel samples. There δ defaults to 0.
_CARRIED_TO_SAMPLES = ("power_dbm", "noise_dbm", "success_probability")
_SAME_GOAL = ("objective", "combine", "group")
_SAME_SAMPLES = ("checksum", "held_out_samples", "split_seed", "fit", "rank")


def run_evaluation(
    design: "SavedDesign | Pattern | str | os.PathLike[str]",
    source: Source | Data | Measurements | str | None = None,
    *,
    objective: str | None = None,
    group: Group = None,
    samples: int | None = None,
    channel: str | None = None,
    seed: int | None = None,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    per_slot: bool = False,
    calibrate: bool = False,
    calibration_samples: int | None = None,
    holdout: float | None = None,
    fit: bool | None = None,
    rank: int | None = None,
    origin: Mapping[str, str] | None = None,
    target: str | None = None,
    margin_db: float | None = None,
    **fields: object,
) -> Run:
    """Score given phases, as `irsjax evaluate` does.

    Args:
        design: a saved design or its file, or the result of `read_pattern`.
        source: a `Scenario`, a `Site`, channel samples, `Measurements`, or a preset's name. By
            default, what the design was made for. At another frequency, a site's arrays keep
            their size in metres.
        objective: a built-in one's name. By default the design's, as are `group`, `seed`,
            `target` and `margin_db`.
        samples: simulate this many slots.
        channel: "gaussian" or "physical": simulate, compare and calibrate on that one. By default
            the figures are of the design's own.

    The other arguments are as for `run_design`.
    """
    from irsjax.files.designs.loading import as_saved

    given, saved, own = options_among(locals()), as_saved(design), source is None
    check_built_in(objective)
    if isinstance(source, Measurements):
        resolve(Request(), saved, given | fields | {"codebook": saved.phases_rad.ndim == 3}, source)
        return Run(measured.evaluation_result(saved, source, seed), None)
    if own and saved.result.get("fit"):
        raise ValueError("the design is from measured powers; give --measurements, or a --site")
    if channel is not None and samples is None:
        given["samples"] = PAPERS_SLOTS
    defaults = Request(holdout=CALIBRATION_HOLDOUT if calibrate else 0.0)
    if isinstance(source, Source | str | None) and not (own and saved.result.get("channels")):
        place = source_for(saved, source, fields)
        saved = with_cell(saved, place)
        request = resolve(defaults, saved, given, place, own)
        where = source_channels(place, request)
    else:
        other = None if isinstance(source, Source | str | None) else as_data(source)
        data, origin, levels = _samples(saved, other, origin, fields)
        request = resolve(defaults, saved, given, data, own)
        where = sample_channels(data, request, origin, levels)
    model, saved = where.problem.ensemble, reshaped(saved, where.model.irs_shape)
    v, control = jax.device_get(saved.v), where.problem.control
    several = isinstance(v, Codebook)
    request = scoring.checked(request, where, several)
    channels, trained_on = where.samples, saved.result.get("trained_on")
    splits = not own and channels.get("held_out_samples") and request.split_seed == request.seed
    drawn = request.samples or calibrate or per_slot or request.target or where.covered or splits
    if seed is not None and not drawn:
        refuse_idle("no draws", ["seed"], "--")
    if isinstance(control, Groups) and control.tiling.splits(*jax.tree.leaves(v)):
        raise ValueError(
            f"the pattern differs within a group, so it is not for --group={control.group}"
        )
    if channels:
        channels["seen_samples"] = overlap.seen_samples(trained_on, channels)
        made_from_these = channels["checksum"] == (trained_on or {}).get("checksum")
        if made_from_these and channels["seen_samples"] == 0:
            where.warn_of_overfit(v)
    unchanged = _unchanged(saved, where)
    calibration = saved.result.get("calibration")
    if calibrate or where.problem.traits.serve == "together":
        calibration = None
    elif calibration is not None and not (unchanged and _same_pilots(saved, where)):
        calibration = None
        message = "the saved calibration is for other settings and is not used; add --calibrate"
        warnings.warn(message, stacklevel=2)
    result = scoring.result_keys(request, where, v, calibration)
    objective, hardware = str(request.objective), request.control
    reason = Entries.obstacle if several else no_certificate_reason(model, objective, hardware)
    if not reason and (certificate := certify(model, v, objective, hardware=hardware)):
        result |= keys.certificate_keys(certificate)
    elif reason is None:
        reason = "the amplitudes are not all 1"
    amplitudes = None if saved.result.get("amplitudes") is None else saved.amplitudes
    result |= {
        "objective": objective,
        "no_certificate_reason": reason,
        "trained_on": trained_on,
        "seed": saved.seed,
        "solver": saved.result.get("solver"),
        "hardware": hardware_to_json(saved.hardware),
        "group": control.group,
        **keys.grid_keys(saved.phases_rad, amplitudes, saved.state_indices),
    }
    loss = {key: saved.result.get(key) for key in ("ideal_objective_value", "hardware_loss_db")}
    same_goal = all(result.get(key) == saved.result.get(key) for key in _SAME_GOAL)
    if unchanged and same_goal and weights is None:
        warn_of_loss(where, result["comparison"], request.seed)
        result |= {} if None in loss.values() else loss
    return Run(keys.result_object("evaluate", result), where.source)


def _samples(
    saved: SavedDesign, data: ChannelData | None, origin: Mapping[str, str] | None, changes: Json
) -> tuple[ChannelData, Mapping[str, str], Json]:
    """The samples that are given, or else the design's own; where they are from; their levels."""
    inherited, record = saved.result.get("scenario") or {}, saved.result.get("channels") or {}
    if saved.scenario is not None:
        inherited = {k: x for k, x in saved.scenario.to_dict().items() if k in _CARRIED_TO_SAMPLES}
        if radio := saved.scenario.radio:
            inherited["noise_dbm"] = float(radio.noise_dbm)
    shape = (data and data.irs_shape) or saved.irs_shape
    fields = sample_fields(changes, {**inherited, "irs_shape": shape})
    reshaped(saved, as_irs_shape(fields["irs_shape"]))
    if data is None:
        from irsjax.files.designs.loading import own_samples

        data, origin = own_samples(saved), record["source"]
    if data.num_elements != math.prod(saved.irs_shape):
        raise ValueError(
            f"the samples have {data.num_elements} elements, "
            f"but the design has {math.prod(saved.irs_shape)}"
        )
    return data, origin or {}, fields


def _same_pilots(saved: SavedDesign, where: Channels) -> bool:
    """Whether its objective asks for as many as the design's did, if there are any to choose."""
    training = where.problem.ensemble.models.training
    if training is None or training.pilots is not None:
        return True
    return RULE_OF.get(saved.result.get("objective", ""), "er") == training.rule


def _unchanged(saved: SavedDesign, where: Channels) -> bool:
    """Whether these are the channels and the settings that the design was saved with."""
    before, record = saved.result.get("scenario") or {}, saved.result.get("channels")
    if not where.samples or record is None:
        paths = [
            (site or {}).get("paths") or {} for site in (saved.result.get("site"), where.fields)
        ]
        same_paths = paths[0].get("checksum") == paths[1].get("checksum")
        return where.source is not None and where.source == saved.scenario and same_paths
    names = set(SAMPLE_FIELDS) - {"irs_shape"}
    same_samples = all(record.get(key) == where.samples[key] for key in _SAME_SAMPLES)
    return same_samples and all(before.get(name) == where.fields[name] for name in names)
