"""All that decides a sweep's result, checked before any work starts."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.source import Source
from irsjax.numerics.checks import check_choice, is_traced, show
from irsjax.numerics.draws import key_words
from irsjax.numerics.safe import complex_dtype
from irsjax.objectives.means import Objective, check_objective
from irsjax.objectives.posing import pose
from irsjax.objectives.together import check_together
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.ssca import SSCA
from irsjax.studies.schemes import SCHEMES, Scheme, default_rule, per_slot
from irsjax.studies.sweeps import kernel
from irsjax.studies.sweeps.grid import Grid
from irsjax.surface.hardware import Hardware, check_hardware
from irsjax.terms import GOODPUT_RULES

Schemes = str | Scheme | Iterable[str | Scheme] | Mapping[str, str | Scheme]

_BY_NAME = {**SCHEMES, "per_slot": per_slot}
BUILT_IN = {scheme: name for name, scheme in _BY_NAME.items()}
_LONGEST_NAME = 100


class Study(NamedTuple):
    """A checked sweep."""

    key: np.ndarray
    grid: Grid
    method: kernel.Method
    schemes: dict[str, Scheme]
    rules: dict[str, str]  # the rate rule behind each scheme's goodput

    def first_point(self, group: int) -> Any:
        """A batch of one point, which has the group's shapes."""
        return self.grid.batch(group, np.zeros(1, int))

    def block_size(self, group: int) -> int:
        """The points that one device takes at once."""
        point = jax.tree.map(lambda leaf: leaf[0], self.first_point(group))
        return kernel.block_size(
            self.method.users.outline(point), self.grid.group_size, self.method
        )


def outline(source: Source, users: kernel.Serving) -> Any:
    """The source's model without its numbers, or None for a scenario, which is the default."""
    if isinstance(source, Scenario) and all(option is None for option in users):
        return None
    return users.outline(source)


def make_study(
    key: Array,
    grid: Grid,
    objective: Objective,
    solver: str | Solver,
    hardware: Hardware | None,
    users: kernel.Serving,
    certify: bool,
    schemes: Schemes,
    rule: str | None,
) -> Study:
    """Check every setting and every point."""
    if is_traced(key):
        raise ValueError("sweep cannot be traced; use jax.vmap over design_phases instead")
    check_hardware(hardware)
    objective, model = check_objective(objective), outline(grid.source, users)
    solver = resolve_solver(solver, model and pose(model))
    if model is not None and model.serve == "together":
        check_together(model, rule or objective)
    if users.weights is not None:  # A static argument must be hashable.
        users = users._replace(weights=tuple(np.ravel(users.weights).tolist()))
    method = kernel.Method(objective, solver, hardware, users, bool(certify))
    if rule is not None:
        check_choice("rule", rule, GOODPUT_RULES)
    named = _named_schemes(schemes)
    rules = {
        name: rule or default_rule(BUILT_IN.get(scheme, ""), objective)
        for name, scheme in named.items()
    }
    grid.check(len(named))
    study = Study(np.asarray(key_words(key)), grid, method, named, rules)
    if isinstance(solver, SSCA) and solver.sampler == "matrix":
        for point in map(study.first_point, range(grid.num_groups)):
            sizes = math.prod(point.irs_shape), math.prod(point.bs_shape)
            check_matrix_size(*sizes, solver.batch_size or 1)
    return study


def _named_schemes(schemes: Schemes) -> dict[str, Scheme]:
    entries: list[tuple[Any, Any]] = []
    if isinstance(schemes, Mapping):
        entries += schemes.items()
    else:
        several = isinstance(schemes, Iterable) and not isinstance(schemes, str)
        listed: Any = schemes if several else [schemes]
        for entry in listed:
            if isinstance(entry, str):
                entries += SCHEMES.items() if entry == "all" else [(entry, entry)]
            else:
                name = getattr(entry, "__name__", "")
                entries.append((name if name.isidentifier() else f"scheme_{len(entries)}", entry))
    named: dict[str, Scheme] = {}
    for name, entry in entries:
        scheme: Any = (
            entry if callable(entry) else _BY_NAME[check_choice("scheme", entry, _BY_NAME)]
        )
        fits = isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME
        if not (fits and name.isprintable()):
            raise ValueError(
                f"a scheme's name must be one line of up to {_LONGEST_NAME} characters, "
                f"got {show(name)}"
            )
        if name in named:
            raise ValueError(f"schemes has {name!r} twice; a mapping can give each its own name")
        # Compiled programs are found by the function's hash.
        named[name] = scheme if type(scheme).__hash__ is not None else functools.partial(scheme)
    if not named:
        raise ValueError(f"schemes is empty; give 'all', functions or some of {', '.join(SCHEMES)}")
    return named


def trace_own_code(study: Study) -> list[Any]:
    """The traced programs that hold the user's functions, at every array size.

    A faulty function is thus refused before the work.
    """
    objective, solver, *_ = study.method
    own_method = callable(objective) or any(
        callable(part) or hasattr(part, "update") for part in vars(solver).values()
    )
    own = {n: s for n, s in study.schemes.items() if own_method or s not in BUILT_IN}
    own = {name: scheme for name, scheme in own.items() if scheme is not per_slot}
    programs, build = [], functools.partial(kernel.block_models, users=study.method.users)
    for group in range(study.grid.num_groups if own else 0):
        points = study.grid.batch(group, np.zeros(study.block_size(group), int))
        models = jax.eval_shape(build, points, outage_of(points.success_probability))
        if callable(objective):
            v = jax.ShapeDtypeStruct(
                (study.block_size(group), models.num_elements), complex_dtype()
            )
            programs.append(_trace("objective", kernel.block_scores, models, v, objective))
        for name, scheme in own.items():
            arguments = (study.key, models, scheme, study.method)
            programs.append(_trace(f"scheme {name!r}", kernel.block_phases, *arguments))
    return programs


def _trace(name: str, program: Any, *arguments: Any) -> Any:
    try:
        return program.trace(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must work under jax.jit: use jax.numpy, and jnp.where in place of if "
            f"({type(error).__name__})"
        ) from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
