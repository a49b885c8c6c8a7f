"""Run a checked study, and record what is behind its table."""

import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from irsjax._version import __version__
from irsjax.numerics import draws
from irsjax.numerics.checks import check_count
from irsjax.proofs import bounds
from irsjax.studies import schemes
from irsjax.studies.gaps import warn_of_worst
from irsjax.studies.settings import (
    CUSTOM,
    hardware_to_json,
    precision_bits,
    solver_to_json,
    strict_json,
)
from irsjax.studies.sweeps import hosts, runner
from irsjax.studies.sweeps.kernel import FIGURES
from irsjax.studies.sweeps.study import BUILT_IN, Study, trace_own_code
from irsjax.studies.sweeps.table import FORMAT_VERSION, Table

_MAX_CHUNK_SIZE = 10**9


def run_study(
    study: Study,
    chunk_size: int | None,
    open_store: Callable[[dict[str, Any]], runner.Store] | None,
    progress: bool | None,
    devices: int | Sequence[Any] | None,
) -> Table:
    """The study's table. `open_store` gives the checkpoints of a study with that identity."""
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 1, _MAX_CHUNK_SIZE)
    settings = _settings(study)
    programs, store = trace_own_code(study), None
    if open_store is not None or jax.process_count() > 1:
        identity = _identity(settings, programs)
        plan = _digest([identity, chunk_size, open_store is None, devices is None])
        if len(set(hosts.share(plan.encode))) > 1:
            raise ValueError("the processes were given different sweeps; give all the same one")
    if open_store is not None:
        store = open_store(identity)
    results = runner.run(study, devices, chunk_size, store, progress)
    _warn_of_failures(study, np.isnan(results[..., FIGURES.index("ergodic_rate")]))
    _warn_of_shortfall(study, results[..., -2:])
    axes = {axis.name: axis.values for axis in study.grid.axes}
    axes["scheme"] = np.array(list(study.schemes))
    return Table(axes, study.grid.arrange(results[..., :-1]), settings)


def _settings(study: Study) -> dict[str, Any]:
    objective, solver, hardware, *_ = study.method
    source: dict[str, Any] = {"scenario": study.grid.source.to_dict()}
    users = study.method.users._asdict()
    is_site = "site" in study.grid.source.record()
    if is_site:
        groups = range(study.grid.num_groups)
        users["num_users"] = max(_one_point(study, group).num_users for group in groups)
        source = {"site": source["scenario"], **users}
    elif users["serve"] == "together":  # In turn, these change nothing for one user.
        source |= users
    return strict_json(
        {
            "format_version": FORMAT_VERSION if is_site else 1,
            "irsjax_version": __version__,
            "seed": draws.seed_of(study.key),
            "precision": precision_bits(),
            **source,
            "vary": {axis.name: axis.values for axis in study.grid.axes},
            "objective": CUSTOM if callable(objective) else objective,
            "solver": solver_to_json(solver),
            "hardware": hardware_to_json(hardware),
            "schemes": {name: BUILT_IN.get(s, CUSTOM) for name, s in study.schemes.items()},
            "rules": study.rules,
            "certify": study.method.certify,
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
        stacklevel=4,
    )


def _warn_of_shortfall(study: Study, gaps: np.ndarray) -> None:
    """Warn where the proposed design is far below its bound. Baselines are meant to be."""
    chosen = list(study.schemes.values())
    if schemes.proposed not in chosen or not hosts.is_first():
        return
    gaps = gaps[:, :, chosen.index(schemes.proposed)]
    # The kind of bound and the number of users can change with the array sizes.
    groups = np.flatnonzero((gaps[..., 0] > 0).any(axis=1)).tolist()
    kinds = {group: _bound_kind(study, group) for group in groups}

    def describe(index: int) -> str:
        return study.grid.describe(*divmod(index, gaps.shape[1]))

    for kind in dict.fromkeys(kinds.values()):
        alike = np.array([kinds.get(group) == kind for group in range(len(gaps))])
        own = np.where(alike[:, None, None], gaps, np.nan)
        warn_of_worst(own.reshape(-1, 2), describe, study.method.solver, *kind)


def _one_point(study: Study, group: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], study.first_point(group))


def _bound_kind(study: Study, group: int) -> tuple[str, bool]:
    """What a group's bounds cover, and whether they are for several users."""
    point = _one_point(study, group)
    many = "site" in study.grid.source.record() and point.num_users > 1
    if study.method.hardware is None:
        return "ideal", many
    return bounds.kind(study.method.users.outline(point), study.method.hardware), many
