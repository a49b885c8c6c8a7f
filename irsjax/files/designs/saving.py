"""Write a design and its figures as one JSON object."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from irsjax.channels.source import Source
from irsjax.channels.users import AnyModel
from irsjax.evaluation.holdout import SampleDesign
from irsjax.evaluation.merit import evaluate
from irsjax.evaluation.transmission import Calibration, check_calibration
from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.designs.loading import from_result
from irsjax.numerics.checks import is_traced, show
from irsjax.objectives.posing import objective_value
from irsjax.solvers.design import Design
from irsjax.studies.runs import keys
from irsjax.studies.runs.design import Run
from irsjax.studies.runs.scoring import channel_of
from irsjax.studies.runs.setting import Setting, plain_fields, source_setting


def save_design(
    path: str | os.PathLike[str],
    design: Design | SampleDesign | Run,
    scenario: Source | AnyModel | None = None,
    *,
    seed: int | None = None,
    calibration: Calibration | None = None,
    weights: Any = None,
) -> None:
    """Write a design and its figures, for `load_design`, `irsjax evaluate` and `irsjax export`.

    Args:
        path: the JSON file to write.
        design: from `design_phases`, `design_from_samples`, `run_design` or `run_evaluation`.
        scenario: the `Scenario` or `Site` that `design_phases` worked on, or the model of channel
            samples. The results of the other three need none.
        seed: the N of `jax.random.key(N)`, recorded so that the design can be run again.
        calibration: the result of `calibrate`.
        weights: the users' weights, if `design_phases` was given any.
    """
    check_writable(path)
    check_calibration(calibration)
    if isinstance(design, Run):
        if any(given is not None for given in (scenario, seed, calibration, weights)):
            raise ValueError("a run holds its own settings; give only the path and the run")
        result = design.result
    else:
        result = _result(design, scenario, seed, calibration, weights)
        from_result(result)
    text = to_text(result)
    with atomic_write(path) as file:
        file.write(text.encode("ascii"))


def to_text(result: Mapping[str, Any]) -> str:
    """Strict JSON with a line for each key, for each row of the surface and for each user."""

    def render(key: str, value: Any) -> str:
        if key in (*keys.GRIDS, "users") and value is not None:
            return "[\n" + ",\n".join(f"    {render('', row)}" for row in value) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    lines = (f'  "{key}": {render(key, value)}' for key, value in result.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _result(
    design: Any, source: Any, seed: int | None, calibration: Calibration | None, weights: Any
) -> dict[str, Any]:
    split = design if isinstance(design, SampleDesign) else None
    if split is not None:
        if source is not None:
            raise ValueError("a design from samples holds its own settings; give no scenario")
        design, source, calibration = split.design, split.training, calibration or split.calibration
    if not isinstance(design, Design) or is_traced(design) or design.v.ndim != 1:
        raise ValueError("design must be one result of design_phases or design_from_samples")
    if not isinstance(source, Source | AnyModel):
        raise ValueError(
            f"scenario must be the design's Scenario, Site or model, got {show(source)}"
        )
    where = source_setting(source) if isinstance(source, Source) else _of_model(source, split)
    where = where.serving(design.combine, design.serve, weights)
    model = where.model if split is None else split.model
    if split is None:
        _check_match(design, model)
    if split is not None and calibration is split.calibration:
        report: Any = split.report
    else:
        report = evaluate(model, design.v, design.objective, calibration=calibration)
    pool, record = keys.pool_of(model), where.channels or {}
    measured = report.standard_error is not None
    values = {
        **where.keys(),
        **keys.design_keys(design),
        **(
            keys.trial_keys(report, pool, channel_of(model))
            if measured
            else keys.figure_keys(report, pool)
        ),
        **keys.user_keys(report, pool, where.user_positions),
        "trained_on": {name: record[name] for name in ("samples", "holdout") if name in record}
        or None,
        "seed": seed,
        "calibration": calibration and {"nominal_outage": calibration.nominal_outage},
    }
    return keys.result_object("python", np.finfo(design.v.dtype).bits, values)


def _of_model(model: AnyModel, split: SampleDesign | None) -> Setting:
    """The setting of a model from samples, as far as it is known."""
    channels: dict[str, Any] = {"fit": model.gaussian}
    if model.num_samples is not None:
        held = (split and split.held_out and split.held_out.num_samples) or 0
        count = model.num_samples + held
        channels |= {"samples": count, "holdout": held / count, "held_out_samples": held}
    settings = {} if split is None else split.settings
    return Setting(model, plain_fields(settings | {"irs_shape": model.irs_shape}), None, channels)


def _check_match(design: Design, model: AnyModel) -> None:
    """Keep a certificate from being saved beside a scenario that it is not for."""
    if design.phases_rad.shape == model.irs_shape:
        values = (objective_value(model, design.v, design.objective), design.objective_value)
        dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves((values, model))}
        tolerance = 1e-4 if np.dtype(np.float32) in dtypes else 1e-8
        if math.isclose(*map(float, values), rel_tol=tolerance):
            return
    advice = ", with the same weights" if model.user_shape else ""
    raise ValueError(f"scenario must be the one that the design was made for{advice}")
