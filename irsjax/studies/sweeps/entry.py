"""`sweep`: check a study, run it, and return its table."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax import draws
from irsjax._version import __version__
from irsjax.checks import check_count
from irsjax.hardware import Hardware
from irsjax.numerics import real_dtype
from irsjax.objectives import Objective
from irsjax.scenario import Scenario
from irsjax.solvers.design import Solver
from irsjax.sweeps import hosts, runner
from irsjax.sweeps.grid import Grid
from irsjax.sweeps.study import BUILT_IN, Schemes, Study, make_study, trace_own_code
from irsjax.sweeps.table import FORMAT_VERSION, SweepTable

_MAX_CHUNK_SIZE = 10**9


def sweep(
    key: Array,
    scenario: Scenario,
    vary: Mapping[Any, Any],
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    *,
    schemes: Schemes = ("proposed",),
    rule: str | None = None,
    hardware: Hardware | None = None,
    chunk_size: int | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: int | Sequence[Any] | None = None,
) -> SweepTable:
    """Design and score the phases at every point of a grid of scenarios.

    Args:
        key: a JAX key. Every point uses it, so curves are smooth, and each row is what
            `design_phases` gives with this key.
        scenario: the fields that do not vary.
        vary: each axis's values. An axis is a field ("noise_dbm"), part of one ("irs_xy_m[0]"),
            an alias ("delta", "rician", "irs_side", "irs_x_m"), or several tied together in a
            tuple or by "+".
        objective: as in `design_phases`.
        solver: as in `design_phases`.
        schemes: "all", names in `SCHEMES`, or functions `scheme(key, model, objective, solver)`
            that return v. A mapping gives each a name of its own.
        rule: the rate rule behind every scheme's `goodput`. By default the proposed design has
            its objective's rule, and the others have "gp1".
        hardware: real elements. The proposed design is made for them, and the other schemes are
            rounded to the nearest state.
        chunk_size: the points between two checkpoints, rounded up to a block for each device.
        checkpoint_dir: a folder for finished chunks, from which the same call resumes.
        progress: whether to show a bar. By default, only in a terminal or a notebook.
        devices: how many of each process's devices to use, or which. By default, all of
            them, or fewer for a sweep too short to repay compiling for each.

    No result depends on the last four. Under `jax.distributed`, every process must make the same
    call, and each gets the whole table.
    """
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 1, _MAX_CHUNK_SIZE)
    study = make_study(key, Grid(scenario, vary), objective, solver, schemes, rule, hardware)
    settings = _settings(study)
    programs, store = trace_own_code(study), None
    if checkpoint_dir is not None or jax.process_count() > 1:
        identity = _identity(settings, programs)
        plan = _digest([identity, chunk_size, checkpoint_dir is None, devices is None])
        if len(set(hosts.share(plan.encode))) > 1:
            raise ValueError("the processes were given different sweeps; give all the same one")
    if checkpoint_dir is not None:
        from irsjax.files.checkpoints import Checkpoint

        store = Checkpoint(checkpoint_dir, identity)
    results = runner.run(study, devices, chunk_size, store, progress)
    _warn_of_failures(study, np.isnan(results[..., 0]))
    axes = {axis.name: axis.values for axis in study.grid.axes}
    axes["scheme"] = np.array(list(study.schemes))
    return SweepTable(axes, study.grid.arrange(results), settings)


def _settings(study: Study) -> dict[str, Any]:
    from irsjax.files.settings import CUSTOM, hardware_to_json, solver_to_json, strict_json

    objective, solver, hardware = study.method
    return strict_json(
        {
            "format_version": FORMAT_VERSION,
            "irsjax_version": __version__,
            "seed": draws.seed_of(study.key),
            "precision": 8 * real_dtype().itemsize,
            "scenario": study.grid.scenario.to_dict(),
            "vary": {axis.name: axis.values for axis in study.grid.axes},
            "objective": CUSTOM if callable(objective) else objective,
            "solver": solver_to_json(solver),
            "hardware": hardware_to_json(hardware),
            "schemes": {name: BUILT_IN.get(s, CUSTOM) for name, s in study.schemes.items()},
            "rules": study.rules,
        }
    )


def _identity(settings: dict[str, Any], programs: list[Any]) -> dict[str, Any]:
    """What two runs must share for the rows of one to stand in the other.

    The user's functions count by what they compute, so even a changed constant shows.
    """
    return settings | {
        "vary": _digest(settings["vary"]),
        "schemes": [list(pair) for pair in settings["schemes"].items()],
        "own code": _digest([program.lower().as_text() for program in programs]),
    }


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _warn_of_failures(study: Study, failed: np.ndarray) -> None:
    if not (failed.any() and hosts.is_first()):
        return
    group, point, scheme = map(int, np.unravel_index(failed.argmax(), failed.shape))
    name = list(study.schemes)[scheme]
    hint = "" if study.schemes[name] in BUILT_IN else "; a scheme returns a finite v, not phases"
    warnings.warn(
        f"{failed.sum():,} of {failed.size:,} rows have status 'failed' and NaN figures, "
        f"first {name!r} at {study.grid.describe(group, point)}{hint}",
        RuntimeWarning,
        stacklevel=3,
    )
