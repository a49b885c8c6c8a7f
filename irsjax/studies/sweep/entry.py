"""`sweep`: check a study, run it, and record what is behind its table."""

import functools
import hashlib
import json
import math
import os
import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from irsjax._version import __version__
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.controls.choice import AnyHardware
from irsjax.numerics import draws
from irsjax.numerics.checks import check_count
from irsjax.objectives.making import warn_of_turns
from irsjax.problem import Objective
from irsjax.proofs import bounds
from irsjax.solvers.choice import Solver, algorithm_of
from irsjax.solvers.design import Design
from irsjax.studies.gaps import warn_of_worst
from irsjax.studies.request import Request, options_among, resolve
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.schemes import built_in_name, in_each_slot, proposed
from irsjax.studies.settings import (
    CUSTOM,
    Json,
    hardware_to_json,
    precision_bits,
    solver_to_json,
    strict_json,
)
from irsjax.studies.sweep import derived, hosts, runner
from irsjax.studies.sweep.axes import AxisName
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.kernel import FIGURES, ROW, failed
from irsjax.studies.sweep.scoring import MET, MODULUS
from irsjax.studies.sweep.study import (
    USUAL_SCHEMES,
    Schemes,
    Study,
    make_study,
    trace_own_code,
    with_design,
)
from irsjax.studies.sweep.table import FORMAT_VERSION, PER_SLOT_CHANNEL, SENT, SweepTable
from irsjax.surface.groups import Group
from irsjax.surface.phases import MOST_MODULUS


def sweep(
    key: Array,
    scenario: Source,
    vary: Mapping[AxisName, ArrayLike],
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    *,
    schemes: Schemes = USUAL_SCHEMES,
    rule: str | None = None,
    hardware: AnyHardware = None,
    group: Group = None,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    design: Design | SavedDesign | None = None,
    channel: str | None = None,
    certify: bool = True,
    chunk_size: int | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: runner.Devices = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    columns: derived.Columns | None = None,
) -> SweepTable:
    """Design and score the phases at every point of a grid of scenarios.

    Args:
        key: a JAX key. Every point uses it, so curves are smooth, and each row is what
            `design_phases` gives with this key. Over sizes that holds to the solver's precision.
        scenario: a `Scenario` or a `Site`, with the fields that do not vary.
        vary: each axis's values. An axis is a field ("noise_dbm"), part of one ("irs_xy_m[0]"),
            an alias ("num_elements", "delta", "rician", "irs_x_m"), or several tied together in a
            tuple or by "+". A site's are named as in "surfaces[0].facing_deg[0]".
        objective: as in `design_phases`.
        solver: as in `design_phases`.
        schemes: "all", names in `SCHEMES`, or functions `scheme(key, model, objective, solver)`
            that return v, in JAX or NumPy. A mapping gives each a name of its own. "all" leaves out
            "1_bit" to "8_bit", the codebooks "2_patterns", "4_patterns" … "128_patterns",
            "random_mean", and "per_slot", which designs the phases anew in every slot as an
            `EachSlot` does. "per_slot_2x2" and the like only turn tiles of the proposed design.
        rule: the rate rule behind every scheme's `goodput`. By default "proposed", the bits,
            the codebooks and your own schemes have the objective's rule, and the rest "gp1".
        hardware: real elements, or a `Control`. The proposed design is made for them, and the other
            schemes are rounded to the nearest state.
        group: as in `design_phases`. In the other schemes, a group takes its mean phase.
        combine: as in `design_phases`, as are `serve`, `tail_share` and `weights`, (U,).
            With several users,
            `objective_value` is the combination, and the other figures are weighted means.
        channel: what every row's figures are of, as for `channel_model`. With phases in every
            slot among the schemes, the default is "physical".
        design: phases to hold fixed while the scenario varies, as the scheme "design". It takes
            the place of the default scheme, and goes before any that are named.
        parameters: further axes of your own, each a list of numbers. A scheme, an objective, and an
            `Objective`'s two functions get those that they name as further arguments, traced. An
            `Objective`'s limit may name one too.
        columns: further columns by name, each a function of one row that returns a number. A row
            maps the names of the axes, the columns and the source's fields to their values.
        certify: also prove each point's bound, for `optimality_gap`. False is quicker.
        chunk_size: the points between two checkpoints, rounded up to a block for each device.
        checkpoint_dir: a folder for finished chunks, from which the same call resumes.
        progress: whether to show a bar. By default, only in a terminal or a notebook.
        devices: how many of each process's devices to use, or which. By default, all of
            them, or fewer for a sweep too short to repay compiling for each.

    No result depends on the last four. Under `jax.distributed`, every process must make the same
    call, and each gets the whole table.
    """
    request = resolve(Request(), None, options_among(locals()), scenario)
    if design is not None:
        schemes = with_design(design, schemes)
        scenario = scenario.rigid() if "frequency_hz" in str(list(vary)) else scenario
    grid = Grid(scenario, vary, parameters)
    study = make_study(key, grid, request, solver, certify, schemes, rule, bool(columns))
    # An axis of pilots says how many are offered, and the column how many are sent.
    offered = any("pilots" in axis.name.split("+") for axis in grid.axes)
    names = [SENT if offered and x == "pilots" else x for x in (*ROW, *study.method.columns)]
    if columns is not None:
        derived.check_columns(columns, grid, names[len(ROW) :], next(iter(study.schemes)))
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 1, 10**9)
    if callable(objective) and combine is None:
        warn_of_turns(study.abstract_problem(0))
    (study, programs), store = trace_own_code(study), None
    settings = _settings(study, study.method.columns)
    if checkpoint_dir is not None or jax.process_count() > 1:
        identity = _identity(settings, programs)
        plan = _digest([identity, chunk_size, checkpoint_dir is None, devices is None])
        if len(set(hosts.share(plan.encode))) > 1:
            raise ValueError("the processes were given different sweeps; give all the same one")
    if checkpoint_dir is not None:
        from irsjax.files.sweeps.checkpoints import Checkpoint

        store = Checkpoint(checkpoint_dir, identity)
    results = runner.run(study, devices, chunk_size, store, progress)
    _warn_of_failures(study, failed(results))
    _warn_of_shortfall(study, results[..., len(FIGURES) : len(ROW)])
    found = dict(zip(names, np.moveaxis(results, -1, 0), strict=True))
    if not _warn_of_infeasible(study, found):
        found.pop(MODULUS, None)
    del found[ROW[-1]]
    settings = _settings(study, list(found)[len(ROW) - 1 :])
    axes = {axis.name: axis.values for axis in grid.axes}
    axes["scheme"] = np.array(list(study.schemes))
    table = SweepTable(axes, grid.arrange(np.stack(list(found.values()), axis=-1)), settings)
    return derived.with_columns(table, grid, columns) if columns else table


def _settings(study: Study, columns: Sequence[str]) -> Json:
    request, solver, *_ = study.method
    first = study.abstract_problem(0)
    objective, serve, share = request.objective, request.serve, request.tail_share
    source, control = study.grid.source.record(), request.control
    source.pop("surfaces", None)  # Their shapes may vary.
    axes = {axis.name: axis.values for axis in study.grid.axes}
    users: Json = {"combine": request.combine, "serve": serve, "weights": request.weights}
    users |= {} if share is None else {"tail_share": share}
    if newer := "scenario" not in source:
        models = (study.abstract_problem(group).ensemble for group in range(study.grid.num_groups))
        source |= users | {"num_users": max(math.prod(model.user_shape) for model in models)}
    elif serve == "together":  # In turn, these change nothing for one user.
        source |= users
    physical = study.grid.source.traced or first.ensemble.channel == "physical"
    extra: Json = {"columns": columns} if columns else {}
    if callable(objective) or control.obstacle:
        extra["no_certificate_reason"] = bounds.obstacle(first)
    physical |= study.method.request.coupled
    if not physical and any(map(in_each_slot, study.schemes.values())):
        extra[PER_SLOT_CHANNEL] = "gaussian"
    if own := [axis.name for axis in study.grid.axes if not axis.targets]:
        extra["parameters"] = own
    newest = own or first.ensemble.models.training is not None
    return strict_json(
        {
            "format_version": FORMAT_VERSION
            if newest
            else 3
            if columns or control.group or physical or "num_elements" in axes
            else 2
            if newer
            else 1,
            "irsjax_version": __version__,
            "seed": draws.seed_of(study.key),
            "precision": precision_bits(),
            **source,
            "vary": axes,
            "objective": CUSTOM if callable(objective) else objective,
            "solver": solver_to_json(solver, algorithm_of(solver, first)),
            "hardware": CUSTOM if control.obstacle else hardware_to_json(control.elements.hardware),
            **({"group": control.group} if control.group else {}),
            "schemes": {name: built_in_name(s) or CUSTOM for name, s in study.schemes.items()},
            "rules": study.rules,
            "certify": study.method.certify,
            "channel": "physical" if physical else "gaussian",
            **extra,
        }
    )


def _identity(settings: Json, programs: list[jax.stages.Traced | str]) -> Json:
    """What two runs must share for the rows of one to stand in the other.

    The user's functions count by what they compute, so even a changed constant shows.
    """
    return settings | {
        "vary": _digest(settings["vary"]),
        "schemes": [list(pair) for pair in settings["schemes"].items()],
        "own code": _digest([x if isinstance(x, str) else x.lower().as_text() for x in programs]),
    }


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _first(study: Study, rows: np.ndarray) -> tuple[str, str]:
    """The scheme of the first of some rows, and that row in words."""
    group, point, scheme = map(int, np.unravel_index(rows.argmax(), rows.shape))
    name = list(study.schemes)[scheme]
    return name, f"first {name!r} at {study.grid.describe(group, point)}"


def _warn_of_infeasible(study: Study, columns: dict[str, np.ndarray]) -> bool:
    """Warn of a design that misses a constraint, and of gain. Returns whether there is gain."""
    none = np.ones_like(columns[FIGURES[0]])
    amplified = columns.get(MODULUS, none) > MOST_MODULUS
    designed = np.array([[[scheme is proposed for scheme in study.schemes.values()]]])
    causes = {
        "a modulus above 1, which no passive element has": amplified,
        "a design that misses a constraint": (columns.get(MET, none) == 0) & designed,
    }
    for cause, rows in causes.items():
        if rows.any() and hosts.is_first():
            message = f"{rows.sum():,} of {rows.size:,} rows have status 'infeasible' for {cause}"
            warnings.warn(f"{message}, {_first(study, rows)[1]}", RuntimeWarning, stacklevel=3)
    return bool(amplified.any())


def _warn_of_failures(study: Study, failed: np.ndarray) -> None:
    if not (failed.any() and hosts.is_first()):
        return
    name, where = _first(study, failed)
    hint = "" if built_in_name(study.schemes[name]) else "; a scheme returns a finite v, not phases"
    warnings.warn(
        f"{failed.sum():,} of {failed.size:,} rows have status 'failed' and NaN figures, "
        f"{where}{hint}",
        RuntimeWarning,
        stacklevel=3,
    )


def _warn_of_shortfall(study: Study, gaps: np.ndarray) -> None:
    """Warn where the proposed design is far below its bound. Baselines are meant to be."""
    chosen = list(study.schemes.values())
    if proposed not in chosen or np.isnan(gaps).all() or not hosts.is_first():
        return
    gaps = gaps[:, :, chosen.index(proposed)]
    size = study.grid.group_size

    @functools.cache
    def kind(group: int) -> tuple[str, bool]:
        problem = study.abstract_problem(group)
        return bounds.kind(problem.ensemble, problem.control), problem.value_shape > (1,)

    warn_of_worst(
        gaps.reshape(-1, 2),
        lambda index: study.grid.describe(*divmod(index, size)),
        lambda index: kind(index // size),
        study.method.solver,
    )
