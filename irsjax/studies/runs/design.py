"""`run_design`: all that `irsjax design` computes."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from irsjax.channels.samples.fitting import Data, as_data
from irsjax.channels.source import Source
from irsjax.numerics.checks import check_choice
from irsjax.numerics.programs import other_threads
from irsjax.objectives.means import OBJECTIVES
from irsjax.objectives.posing import pose
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import Design, design_phases, no_certificate_reason
from irsjax.studies.runs import keys, scoring, setting
from irsjax.studies.settings import key_from_seed, precision_bits
from irsjax.surface.hardware import Hardware

HOLDOUT = 0.2
_TRAINED_ON = ("checksum", "samples", "holdout", "split_seed")


class Run(NamedTuple):
    """What `run_design` and `run_evaluation` return, and `save_design` takes."""

    result: dict[str, Any]  # the object that --json prints
    source: Source | None  # the scenario or site behind it; None for channel samples
    design: Design | None = None  # from `run_design` only


def run_design(
    source: Source | Data,
    objective: str = "er",
    solver: str | Solver = "ssca",
    *,
    solver_options: Mapping[str, Any] | None = None,
    hardware: Hardware | None = None,
    seed: int = 0,
    combine: str | None = None,
    serve: str | None = None,
    weights: Any = None,
    per_slot: bool = False,
    calibrate: bool = False,
    calibration_samples: int | None = None,
    holdout: float | None = None,
    fit: bool | None = None,
    rank: int | None = None,
    origin: Mapping[str, str] | None = None,
    progress: bool | None = None,
    **fields: Any,
) -> Run:
    """Design, calibrate, score and compare, as `irsjax design` does.

    Args:
        source: a `Scenario`, a `Site`, or channel samples.
        solver_options: settings that replace the solver's defaults for this model.
        origin: where the samples were read from, as the text of the flags, for the record.
        **fields: changes to the source. Samples need `power_dbm` and `noise_dbm`.

    The other arguments are the command's flags of the same names.
    """
    key = key_from_seed(seed)
    check_choice("objective", objective, OBJECTIVES)
    if isinstance(source, Source):
        setting.refuse_sample_use(holdout=holdout, fit=fit, rank=rank)
        where = setting.source_setting(source.replace(**fields))
    else:
        use = setting.SampleUse(HOLDOUT, seed).changed(holdout, fit, rank)
        levels = setting.sample_fields(fields, {})
        where = setting.sample_setting(as_data(source), origin or {}, levels, use)
    where = where.serving(combine, serve, weights)
    if where.model.num_samples is not None and "sampler" in (solver_options or {}):
        raise ValueError("--sampler has no effect on channel samples, which are used as they are")
    solver = dataclasses.replace(
        resolve_solver(solver, pose(where.model)), **(solver_options or {})
    )
    tuning = scoring.calibration_draws(where, calibrate, calibration_samples, "physical", seed)

    with other_threads(1) as start:
        start(functools.partial(scoring.warm_up, where, objective))
        design = design_phases(
            key, where.model, objective, solver, hardware=hardware, progress=progress
        )
        design = jax.device_get(design)
    result = keys.design_keys(design) | {
        "seed": seed,
        "no_certificate_reason": no_certificate_reason(where.model, objective, hardware),
    }
    v, calibration, draws = np.asarray(design.v), None, None
    if where.channels is not None:
        result["trained_on"] = {name: where.channels[name] for name in _TRAINED_ON}
        where.warn_of_overfit(v)
    if tuning is not None:
        calibration = scoring.calibration_key(where, v, tuning)
        if where.source is not None:
            draws = tuning._replace(samples=scoring.DEFAULT_SLOTS)
    per_slot_seed = seed if per_slot else None
    result |= scoring.score(where, v, objective, calibration, draws, hardware, per_slot_seed)
    return Run(keys.result_object("design", precision_bits(), result), where.source, design)
