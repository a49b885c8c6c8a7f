"""`run_design`: all that `irsjax design` computes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.measured.data import Measurements
from irsjax.channels.samples.fitting import Data, as_data
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.controls.choice import AnyHardware
from irsjax.evaluation.holdout import SampleDesign
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics.checks import is_traced, show
from irsjax.numerics.progress import working
from irsjax.objectives.making import objective_value, with_codebook
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import Design, shows_progress, solve
from irsjax.studies.request import Request, check_built_in, options_among, resolve
from irsjax.studies.run import keys, measured, scoring
from irsjax.studies.run.baselines import warn_of_loss
from irsjax.studies.run.channels import (
    Channels,
    model_channels,
    sample_channels,
    sample_fields,
    source_channels,
)
from irsjax.studies.settings import Json, key_from_seed
from irsjax.surface.groups import Group

# The usual 80/20 split.
HOLDOUT = 0.2
_TRAINED_ON = ("checksum", "samples", "holdout", "split_seed")


class Run(NamedTuple):
    """What `run_design` and `run_evaluation` return, and `save_design` takes."""

    result: Json  # the object that --json prints
    source: Source | None  # the scenario or site behind it; None for channel samples
    design: Design | None = None  # from `run_design` only


def run_design(
    source: Source | Data | Measurements,
    objective: str = "er",
    solver: str | Solver = "ssca",
    *,
    solver_options: Json | None = None,
    hardware: AnyHardware = None,
    group: Group = None,
    seed: int = 0,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    codebook: int | None = None,
    per_slot: bool = False,
    calibrate: bool = False,
    calibration_samples: int | None = None,
    holdout: float | None = None,
    fit: bool | None = None,
    rank: int | None = None,
    origin: Mapping[str, str] | None = None,
    progress: bool | None = None,
    channel: str | None = None,
    target: str | None = None,
    certify: bool = True,
    margin_db: float | None = None,
    **fields: object,
) -> Run:
    """Design, calibrate, score and compare, as `irsjax design` does.

    Args:
        source: a `Scenario`, a `Site`, channel samples, or a board's `Measurements`.
        objective: a built-in one's name, as for `design_phases`. So are `solver`, `hardware`,
            `group`, `combine`, `serve`, `weights`, `tail_share`, `codebook` and `progress`.
        seed: the N of `jax.random.key(N)`, for the design and for every draw and split.
        per_slot: also compare with phases that are designed anew in every slot.
        calibrate: calibrate the `exact` rule, on `calibration_samples` slots.
        holdout: the share of channel samples that the figures come from, and the design does not.
        fit: design on a Gaussian model fitted to the samples, whose mean has this `rank`.
        solver_options: settings that replace the solver's defaults for this model.
        origin: where the samples were read from, as the text of the flags, for the record.
        channel: what the figures are of, as for `channel_model`. `calibrate` implies "physical".
        target: a level for a site's users, such as "500Mbit/s"; `coverage` says who meets it.
        margin_db: count the target as met only where it would be with this loss on every link.
        certify: also work out the upper bound. False is quicker.
        **fields: changes to the source. Samples need `power_dbm` and `noise_dbm`.
    """
    given = options_among(locals())
    check_built_in(objective)
    subject = source if isinstance(source, Source | Measurements) else as_data(source)
    subject = subject.replace(**fields) if isinstance(subject, Source) else subject
    given |= {"objective": None} if objective == "er" else {}
    given |= fields if isinstance(subject, Measurements) else {}
    given |= {} if fit or rank else {"sampler": (solver_options or {}).get("sampler")}
    request = resolve(Request(holdout=HOLDOUT), None, given, subject)
    if isinstance(subject, Measurements):
        return Run(
            measured.design_result(subject, request, solver, solver_options or {}, progress), None
        )
    if isinstance(subject, Source):
        channels = source_channels(subject, request)
    else:
        channels = sample_channels(subject, request, origin or {}, sample_fields(fields, {}))
    return design_for(request, channels, solver, solver_options, progress)


def design_for(
    request: Request,
    channels: Channels,
    solver: str | Solver = "ssca",
    solver_options: Json | None = None,
    progress: bool | None = None,
) -> Run:
    """`run_design` for a resolved request."""
    problem, seed = with_codebook(channels.problem, request.codebook), request.seed
    solver = dataclasses.replace(resolve_solver(solver, problem), **(solver_options or {}))
    request = scoring.checked(request, channels, request.codebook is not None)
    design = solve(key_from_seed(seed), problem, solver, None, request.certify, progress)
    return run_of(design, request, channels, progress)


def run_of(design: Design, request: Request, channels: Channels, progress: bool | None) -> Run:
    """A design, with all the figures that a checked request asks for."""
    design, problem, seed = jax.device_get(design), channels.problem, request.seed
    reason = design.no_certificate_reason if request.certify else keys.NOT_CERTIFIED
    result: Json = _made(design, channels, seed) | {"no_certificate_reason": reason}
    channels.warn_of_overfit(design.v)
    with working(shows_progress(progress, problem.ensemble), "scoring it and the baselines"):
        result |= scoring.result_keys(request, channels, design.v)
    warn_of_loss(channels, result["comparison"], seed)
    result |= _ideal_value(result, design, channels)
    return Run(keys.result_object("design", result), channels.source, design)


def result_of(
    design: Design | SampleDesign,
    source: Source | AnyModel | None,
    seed: int | None,
    calibration: Calibration | None,
    weights: Weights,
) -> Json:
    """The result object of a design that was made in Python. The arguments are `save_design`'s."""
    split = None
    if isinstance(design, SampleDesign):
        if source is not None:
            raise ValueError("a design from samples holds its own settings; give no scenario")
        split, source, calibration = design, design.training, calibration or design.calibration
        design = design.design
    if not isinstance(design, Design) or is_traced(design) or design.objective_value.ndim:
        raise ValueError("design must be one result of design_phases or design_from_samples")
    served = (design.combine, design.serve, weights, design.tail_share)
    request = Request(design.objective, design.hardware, None, *served, seed=seed or 0)
    if isinstance(source, Source):
        channels = source_channels(source, request)
    elif isinstance(source, AnyModel):
        channels = model_channels(source, request, split)
    else:
        raise ValueError(
            f"scenario must be the design's Scenario, Site or model, got {show(source)}"
        )
    _check_match(design, channels.problem.ensemble)
    calibrated = {"nominal_outage": calibration.nominal_outage} if calibration else None
    result = _made(design, channels, seed) | {"precision": np.finfo(design.phases_rad.dtype).bits}
    result |= scoring.result_keys(request, channels, design.v, calibrated, compared=False)
    return keys.result_object("python", result | _ideal_value(result, design, channels))


def _ideal_value(result: Json, design: Design, channels: Channels) -> Json:
    """The value of ideal elements on the result's own conditions, where those are drawn.

    The design measured both values on others, so only their ratio carries over.
    """
    ideal, value = design.ideal_objective_value, float(design.objective_value)
    if ideal is None or value <= 0 or not channels.problem.ensemble.sampled:
        return {}
    return {"ideal_objective_value": result["objective_value"] * float(ideal) / value}


def _made(design: Design, channels: Channels, seed: int | None) -> Json:
    """The pattern, and how and from what it was made."""
    trained_on = {name: channels.samples[name] for name in _TRAINED_ON if name in channels.samples}
    return keys.design_keys(design) | {"seed": seed, "trained_on": trained_on}


def _check_match(design: Design, model: Ensemble) -> None:
    """Keep a certificate from being saved beside a scenario that it is not for."""
    if design.phases_rad.shape[-2:] == model.irs_shape:
        values = (objective_value(model, design.v, design.objective), design.objective_value)
        dtypes = {jax.dtypes.result_type(leaf) for leaf in jax.tree.leaves((values, model))}
        tolerance = 1e-4 if np.dtype(np.float32) in dtypes else 1e-8
        if math.isclose(*map(float, values), rel_tol=tolerance):
            return
    advice = ", with the same weights" if model.user_shape else ""
    raise ValueError(f"scenario must be the one that the design was made for{advice}")
