"""The parts of a saved design, each checked as it is rebuilt from JSON."""

import dataclasses
import math
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from irsjax.channels.fields import as_irs_shape
from irsjax.channels.scenario.source import FIELD_NAMES, Scenario
from irsjax.channels.site.source import Site
from irsjax.channels.users import COMBINES, SERVES, check_tail_share
from irsjax.evaluation.transmission import Calibration, check_calibration
from irsjax.files.channels.reading import SOURCE_KEYS
from irsjax.files.paths.reading import Paths
from irsjax.files.sources.scenarios import parse_fields
from irsjax.files.sources.sites import MissingPathsError, site_from_table
from irsjax.numerics import limits
from irsjax.numerics.checks import check_choice, check_count, check_number, show
from irsjax.solvers.choice import SOLVERS, Solver
from irsjax.solvers.plan import ALGORITHMS
from irsjax.studies.settings import CUSTOM, MAX_SEED, Json
from irsjax.surface.hardware import Hardware, PhaseDependentAmplitude, states_of

# A design made in single precision agrees with its hardware to about 1e-6.
_TOLERANCE = 1e-4


def as_table(name: str, value: object, keys: Collection[str]) -> Json:
    """A JSON object with no key beyond `keys`."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a JSON object, got {show(value)}")
    return {check_choice(f"key of {name}", key, keys): item for key, item in value.items()}


def as_grid(
    name: str, value: object, high: float, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Rows and columns of numbers in [0, high]. MATLAB writes a single row as a flat list."""
    rows: list = value if isinstance(value, list) else [value]
    rows = rows if rows and isinstance(rows[0], list) else [rows]
    if not all(isinstance(row, list) and len(row) == len(rows[0]) > 0 for row in rows):
        raise ValueError(f"{name} must be rows of equal length, got {show(value)}")
    if len(rows) * len(rows[0]) > limits.MAX_ELEMENTS:
        raise ValueError(f"{name} is too large; the limit is {limits.MAX_ELEMENTS:,} elements")
    for row in rows:
        for item in row:
            if type(item) not in (int, float) or not 0 <= item <= high:
                raise ValueError(f"{name} must hold numbers from 0 to {high:.5g}, got {show(item)}")
    grid = np.array(rows, float)
    if shape is not None and grid.shape == (1, math.prod(shape)) and shape[1] == 1:
        grid = grid.T
    if shape is not None and grid.shape != shape:
        raise ValueError(
            f"{name} has {grid.shape[0]}x{grid.shape[1]} values, "
            f"but irs_shape is {shape[0]}x{shape[1]}"
        )
    return grid


def read_scenario(value: object) -> Scenario:
    """A whole scenario: no field may be left to a preset."""
    fields = parse_fields(as_table("scenario", value, FIELD_NAMES))
    for field in dataclasses.fields(Scenario):
        if field.default is dataclasses.MISSING and field.name not in fields:
            raise ValueError(f"scenario lacks the field {field.name}")
    return Scenario(**fields)


def read_site(
    value: object, folder: str, paths: Paths | str | os.PathLike[str] | None
) -> Site | None:
    """The site, or None if its traced paths are missing or have changed."""
    if not isinstance(value, dict):
        raise ValueError(f"site must be a JSON object, got {show(value)}")
    if value.get("paths") is not None:
        name = as_table("site.paths", value["paths"], ("file", "checksum")).get("file")
        if not isinstance(name, str | None):
            raise ValueError(f"site.paths.file must be text, got {show(name)}")
    try:
        return site_from_table(value, folder, paths if value.get("paths") else None)
    except MissingPathsError:
        return None


def check_users(table: Json, num_elements: int) -> None:
    """Check the record of several users and several surfaces."""
    for key, choices in (("combine", COMBINES), ("serve", SERVES)):
        check_choice(key, table.get(key, choices[0]), choices)
    for part in (table, table.get("coverage", {})):
        if not isinstance(part, dict):
            raise ValueError(f"coverage must be a JSON object, got {show(part)}")
        check_tail_share(part.get("tail_share", 1))
    for key, most in (("required_share", 1), ("required_margin_db", 100)):
        check_number(f"coverage.{key}", table.get("coverage", {}).get(key) or 0, 0, most)
    users = table.get("users", [])
    if not isinstance(users, list) or not all(isinstance(user, dict) for user in users):
        raise ValueError(f"users must be a list of JSON objects, got {show(users)}")
    for index, user in enumerate(users):
        check_number(f"users[{index}].weight", user.get("weight", 1), 0)
    if (shapes := table.get("surfaces")) is not None:
        listed = shapes if isinstance(shapes, list) else []
        if sum(math.prod(as_irs_shape(shape)) for shape in listed) != num_elements:
            raise ValueError(f"surfaces must list shapes of {num_elements} elements in all")


def check_channels(key: str, value: object) -> None:
    """Check a record of where samples came from, and how they were used."""
    counts = ("samples", "held_out_samples", "seen_samples", "antennas", "interferers", "checksum")
    keys = ("source", "holdout", "split_seed", "fit", "rank", *counts)
    table = {k: item for k, item in as_table(key, value, keys).items() if item is not None}
    source = as_table(f"{key}.source", table.get("source", {}), SOURCE_KEYS)
    if not all(isinstance(text, str) for text in source.values()):
        raise ValueError(f"{key}.source must hold text, got {show(source)}")
    if not isinstance(table.get("fit", False), bool):
        raise ValueError(f"{key}.fit must be true or false, got {show(table['fit'])}")
    check_number(f"{key}.holdout", table.get("holdout", 0), 0, 1)
    for name in ("split_seed", "rank", *counts):
        check_count(f"{key}.{name}", table.get(name, 0), 0, MAX_SEED)


def read_solver(value: object) -> Solver | None:
    """The solver, or None where it held a Python function or optimiser."""
    if not isinstance(value, dict):
        value = {"name": value}
    default = SOLVERS[check_choice("solver", value.get("name"), SOLVERS)]
    options = as_table("solver", value, ("name", "algorithm", *vars(default)))
    del options["name"]
    check_choice("solver.algorithm", options.pop("algorithm", "paper"), ALGORITHMS)
    for name in ("literal", "history"):
        if not isinstance(options.get(name, False), bool):
            raise ValueError(f"solver.{name} must be true or false, got {show(options[name])}")
    plain = {name: item for name, item in options.items() if item != CUSTOM}
    solver = dataclasses.replace(default, **plain)
    return solver if len(plain) == len(options) else None


def read_hardware(value: object) -> Hardware:
    """The reverse of `hardware_to_json`."""
    table = as_table("hardware", value, ("phase_bits", "states", "amplitude"))
    if (curve := table.get("amplitude")) is not None:
        names = vars(PhaseDependentAmplitude())
        table["amplitude"] = PhaseDependentAmplitude(**as_table("hardware.amplitude", curve, names))
    if (states := table.get("states")) is not None:
        if not isinstance(states, list) or not all(
            isinstance(state, list) and len(state) == 2 for state in states
        ):
            raise ValueError(f"hardware.states must be [real, imaginary] pairs, got {show(states)}")
        table["states"] = [
            complex(*(check_number("hardware.states", part, -2, 2) for part in state))
            for state in states
        ]
    return Hardware(**table)


def read_calibration(value: object) -> Calibration:
    """The calibration, without the record of how it was made."""
    table = as_table("calibration", value, ("nominal_outage", "channel", "samples", "seed"))
    outage: Any = table.get("nominal_outage")
    several = isinstance(outage, list) and outage
    each = [check_number("calibration.nominal_outage", x, 0, 1) for x in several or [outage]]
    outage = np.array(each) if several else each[0]
    if table.get("channel") is not None:
        check_choice("calibration.channel", table["channel"], ("gaussian", "physical", "samples"))
    calibration = Calibration(outage)
    check_calibration(calibration)
    return calibration


def read_indices(
    value: object, hardware: Hardware | None, phases: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray | None:
    """The state indices, once the whole pattern is known to be one that the hardware can show."""
    states = states_of(hardware)
    if (states is None) != (value is None):
        raise ValueError("state_indices and hardware with states must be given together")
    indices, wrong = None, np.abs(amplitudes - 1) > _TOLERANCE
    if states is not None:
        grid = as_grid("state_indices", value, len(states) - 1, phases.shape)
        indices = grid.astype(int)
        if np.any(indices != grid):
            raise ValueError("state_indices must be whole numbers")
        wrong = np.abs(states[indices] - amplitudes * np.exp(1j * phases)) > _TOLERANCE
    elif hardware is not None and (curve := hardware.amplitude) is not None:
        # With κ < 1 the dip is too steep to be checked through a rounded phase.
        away_from_dip = np.sin(phases - curve.offset_rad) > -0.999
        wrong = (np.abs(curve.curve(np, phases) - amplitudes) > _TOLERANCE) & away_from_dip
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"phases_rad, amplitudes and state_indices do not agree with the hardware at row "
            f"{row}, column {column} (counting from 0)"
        )
    return indices
