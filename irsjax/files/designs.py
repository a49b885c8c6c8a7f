"""Saved designs: the JSON object that the commands print and write."""

import dataclasses
import difflib
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from irsjax._version import __version__
from irsjax.channels.protocol import Model
from irsjax.channels.sampled import SampleModel
from irsjax.channels.scenario import Scenario
from irsjax.channels.source import channel_model
from irsjax.evaluation.holdout import SampleDesign
from irsjax.evaluation.merit import evaluate
from irsjax.evaluation.reports import Report, Trial
from irsjax.evaluation.transmission import Calibration, check_calibration
from irsjax.files import design_checks as parts
from irsjax.files import results
from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.scenarios import MAX_FILE_BYTES, naming, parse_fields
from irsjax.files.text import read_table
from irsjax.numerics.checks import check_choice, check_count, check_number, is_traced, show
from irsjax.objectives import means
from irsjax.objectives.means import OBJECTIVES
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import Design
from irsjax.studies.settings import (
    CUSTOM,
    MAX_SEED,
    hardware_to_json,
    solver_to_json,
    strict_json,
)
from irsjax.surface.hardware import Hardware
from irsjax.terms import GOODPUT_RULES

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SavedDesign:
    """The result of `load_design`. Its arrays are NumPy arrays, shaped as the surface.

    Attributes:
        scenario: None for a design from channel samples, whose settings are `result["scenario"]`.
        objective: its name, or "custom" for a Python function.
        solver: None if it was not recorded, or held a Python function or optimiser.
        result: the whole JSON object, with the figures as they were saved.
    """

    phases_rad: np.ndarray
    amplitudes: np.ndarray
    state_indices: np.ndarray | None
    scenario: Scenario | None
    objective: str
    solver: Solver | None
    seed: int | None
    hardware: Hardware | None
    calibration: Calibration | None
    result: Mapping[str, Any] = dataclasses.field(repr=False)

    @property
    def v(self) -> np.ndarray:
        """The flat vector amplitude·exp(−jφ), for `evaluate`, `simulate` and `transmit`."""
        return (self.amplitudes * np.exp(-1j * self.phases_rad)).ravel()


def load_design(path: str | os.PathLike[str]) -> SavedDesign:
    """Read a design that `save_design` or a command's --out wrote, and check all of it."""
    table = read_table(path, MAX_FILE_BYTES)
    with naming(path):
        return _from_result(table)


def save_design(
    path: str | os.PathLike[str],
    design: Design | SampleDesign,
    scenario: Scenario | Model | None = None,
    *,
    seed: int | None = None,
    calibration: Calibration | None = None,
) -> None:
    """Write a design and its figures, for `load_design`, `irsjax evaluate` and `irsjax export`.

    Args:
        path: the JSON file to write.
        design: from `design_phases` or `design_from_samples`.
        scenario: the `Scenario` that `design_phases` worked on, or the model of channel samples.
            The result of `design_from_samples` needs neither.
        seed: the N of `jax.random.key(N)`, recorded so that the design can be run again.
        calibration: the result of `calibrate`.
    """
    check_writable(path)
    check_calibration(calibration)
    site = design if isinstance(design, SampleDesign) else None
    if site is not None:
        if scenario is not None:
            raise ValueError("a design from samples holds its own settings; give no scenario")
        design, scenario = site.design, site.training
        calibration = calibration or site.calibration
    if not isinstance(design, Design) or is_traced(design) or design.v.ndim != 1:
        raise ValueError("design must be one result of design_phases or design_from_samples")
    if not isinstance(scenario, Scenario | Model):
        raise ValueError(f"scenario must be the design's Scenario or model, got {show(scenario)}")
    objective = design.objective
    if isinstance(scenario, Scenario):
        model: Model = channel_model(scenario)
        source = {"scenario": scenario.to_dict()}
    else:
        model, source = scenario, _site_keys(scenario, site)
    if site is None:
        _check_match(design, model)
    report: Report
    if site is not None and calibration is site.calibration:
        report = site.report
    else:
        scored = model if site is None else site.model
        report = evaluate(scored, design.v, objective, calibration=calibration)
    if isinstance(report, Trial):
        figures = results.trial_keys(report, "samples")
    else:
        figures = results.figure_keys(report)
    result = {
        **header("python", np.finfo(design.v.dtype).bits),
        **source,
        **design_keys(design),
        **figures,
        "seed": seed,
        "calibration": calibration and {"nominal_outage": float(calibration.nominal_outage)},
    }
    _from_result(strict_json(result))
    write_result(path, result)


def write_result(path: str | os.PathLike[str], result: Mapping[str, Any]) -> None:
    """Write a result object whole, or not at all."""
    text = results.to_text(result)
    with atomic_write(path) as file:
        file.write(text.encode("ascii"))


def header(made_by: str, precision: int) -> dict[str, Any]:
    """The keys that say what wrote a result."""
    return {
        "format_version": FORMAT_VERSION,
        "irsjax_version": __version__,
        "made_by": made_by,
        "precision": precision,
    }


def design_keys(design: Design) -> dict[str, Any]:
    """The pattern, how it was made, its certificate, and what the hardware costs."""
    design, hardware = jax.device_get(design), design.hardware
    amplitudes = np.abs(design.v).reshape(design.phases_rad.shape)
    lossless = hardware is None or hardware.lossless
    ideal = results.finite("ideal_objective_value", design.ideal_objective_value)
    value = results.finite("objective_value", design.objective_value)
    return {
        "objective": design.objective if isinstance(design.objective, str) else CUSTOM,
        "solver": solver_to_json(design.solver),
        "hardware": hardware_to_json(hardware),
        "phases_rad": results.finite("phases_rad", design.phases_rad),
        "amplitudes": None if lossless else results.finite("amplitudes", amplitudes),
        "state_indices": strict_json(design.state_indices),
        "ideal_objective_value": ideal,
        "hardware_loss_db": None if ideal is None else results.ratio_db(ideal, value),
        **results.certificate_keys(design),
    }


def reshaped(saved: SavedDesign, irs_shape: tuple[int, int]) -> SavedDesign:
    """The design on a surface of this shape. Only one row from samples can be laid out anew."""
    (rows, columns), size = saved.phases_rad.shape, saved.phases_rad.size
    if irs_shape == (rows, columns):
        return saved
    free = saved.scenario is None and rows == 1
    if not free or math.prod(irs_shape) != size:
        held = f"{size} elements" if free else f"{rows}x{columns} surface"
        raise ValueError(
            f"irs_shape {irs_shape[0]}x{irs_shape[1]} does not fit the design's {held}"
        )
    grids = {name: getattr(saved, name) for name in results.GRIDS}
    changes: dict[str, Any] = {n: g.reshape(irs_shape) for n, g in grids.items() if g is not None}
    return dataclasses.replace(saved, **changes)


def _site_keys(model: Model, site: SampleDesign | None) -> dict[str, Any]:
    channels: dict[str, Any] = {"fit": not isinstance(model, SampleModel)}
    trained_on, settings = None, {} if site is None else site.settings
    if isinstance(model, SampleModel):
        held = 0 if site is None or site.held_out is None else site.held_out.num_samples
        count = model.num_samples + held
        trained_on = {"samples": count, "holdout": held / count}
        channels |= {**trained_on, "held_out_samples": held}
    fields = parts.site_fields(settings | {"irs_shape": model.irs_shape})
    return {"scenario": fields, "channels": channels, "trained_on": trained_on}


def _check_match(design: Design, model: Model) -> None:
    """Keep a certificate from being saved beside a scenario that it is not for."""
    if design.phases_rad.shape == model.irs_shape:
        found = jax.jit(means.value, static_argnums=0)(design.objective, model, design.v)
        values = (found, design.objective_value)
        dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves((values, model))}
        tolerance = 1e-4 if np.dtype(np.float32) in dtypes else 1e-8
        if math.isclose(*map(float, values), rel_tol=tolerance):
            return
    raise ValueError("scenario must be the one that the design was made for")


def _from_result(table: dict[str, Any]) -> SavedDesign:
    _check_keys(table)
    given = {key: value for key, value in table.items() if value is not None}
    scenario, shape = None, None
    if "trained_on" in given:
        parts.check_channels("trained_on", given["trained_on"])
    if "channels" in given:
        parts.check_channels("channels", given["channels"])
        fields = parts.as_table("scenario", given["scenario"], parts.SITE_FIELDS)
        fields = parts.site_fields(parse_fields(fields))
        table = table | {"scenario": fields}
        shape = tuple(fields["irs_shape"]) if "irs_shape" in fields else None
    else:
        scenario = parts.read_scenario(given["scenario"])
        shape = scenario.irs_shape
    # The margins allow for values that were rounded to single precision or to a few decimals.
    phases = parts.as_grid("phases_rad", given["phases_rad"], 2 * math.pi + 2e-5, shape)
    amplitudes = np.ones_like(phases)
    if "amplitudes" in given:
        amplitudes = parts.as_grid("amplitudes", given["amplitudes"], 1 + 1e-5, phases.shape)

    def optional(key: str, read: Any) -> Any:
        return read(given[key]) if key in given else None

    hardware = optional("hardware", parts.read_hardware)
    return SavedDesign(
        phases_rad=phases,
        amplitudes=amplitudes,
        state_indices=parts.read_indices(given.get("state_indices"), hardware, phases, amplitudes),
        scenario=scenario,
        objective=check_choice("objective", given["objective"], (*OBJECTIVES, CUSTOM)),
        solver=optional("solver", parts.read_solver),
        seed=optional("seed", lambda seed: check_count("seed", seed, 0, MAX_SEED)),
        hardware=hardware,
        calibration=optional("calibration", parts.read_calibration),
        result=table,
    )


def _check_keys(table: dict[str, Any]) -> None:
    if "format_version" not in table:
        raise ValueError("not a saved design, as it has no format_version; see irsjax design --out")
    version = check_count("format_version", table["format_version"], 1, 10**9)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version {version} is newer than the {FORMAT_VERSION} that irsjax "
            f"{__version__} reads; upgrade irsjax"
        )
    # Other keys may be a user's notes or a later release's additions, but a near miss is a slip.
    absent = [key for key in results.KEYS if key not in table]
    for key in table.keys() - set(results.KEYS):
        if nearest := difflib.get_close_matches(key[:100].lower(), absent, n=1, cutoff=0.85):
            raise ValueError(f"unknown key {show(key)} (did you mean {nearest[0]!r}?)")
    for key in ("scenario", "objective", "phases_rad"):
        if table.get(key) is None:
            raise ValueError(f"the saved design lacks {key}")
    if table.get("precision") not in (None, 32, 64):
        raise ValueError(f"precision must be 32 or 64, got {show(table['precision'])}")
    numbers = ["objective_value", "ergodic_rate", "ergodic_rate_bound", "optimality_gap"]
    figures = {
        k: table.get(k) for k in (*numbers, "objective_upper_bound", "ideal_objective_value")
    }
    if table.get("hardware_loss_db") not in ("inf", "-inf"):
        figures["hardware_loss_db"] = table.get("hardware_loss_db")
    for key in ("goodput", "success_probability", "throughput"):
        if table.get(key) is not None:
            by_rule = parts.as_table(key, table[key], GOODPUT_RULES)
            figures |= {f"{key}.{rule}": value for rule, value in by_rule.items()}
    for key, value in figures.items():
        if value is not None:
            check_number(key, value, -1e300, 1e300)
