"""All that decides a sweep's result, checked before any work starts."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.matrices import check_matrix_size
from irsjax.numerics.checks import check_choice, is_traced, show
from irsjax.numerics.draws import key_words
from irsjax.numerics.safe import complex_dtype
from irsjax.objectives.problem import Problem
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import Design
from irsjax.solvers.ssca import SSCA
from irsjax.studies.posing import Posing
from irsjax.studies.runs.saved import SavedDesign
from irsjax.studies.schemes import SCHEMES, Scheme, default_rule, per_slot
from irsjax.studies.settings import CUSTOM, solver_to_json
from irsjax.studies.sweeps import kernel
from irsjax.studies.sweeps.grid import Grid
from irsjax.terms import GOODPUT_RULES

Schemes = str | Scheme | Iterable[str | Scheme] | Mapping[str, str | Scheme]

USUAL_SCHEMES = ("proposed",)
_BY_NAME = {**SCHEMES, "per_slot": per_slot}
BUILT_IN = {scheme: name for name, scheme in _BY_NAME.items()}
_LONGEST_NAME = 100  # for a legend


class Study(NamedTuple):
    """A checked sweep."""

    key: Array
    grid: Grid
    method: kernel.Method
    schemes: dict[str, Scheme]
    rules: dict[str, str]  # the rate rule behind each scheme's goodput

    def outline(self, group: int) -> Problem:
        """The problem at one of a group's points, without its numbers."""
        point = jax.tree.map(lambda leaf: leaf[0], self.grid.batch(group, np.zeros(1, int)))
        return self.method.posing.outline(point, self.method.channel)

    def block_size(self, group: int) -> int:
        """The points that one device takes at once."""
        return kernel.block_size(self.outline(group), self.grid.group_size, self.method.solver)


def make_study(
    key: Array,
    grid: Grid,
    posing: Posing,
    solver: str | Solver,
    certify: bool,
    schemes: Schemes,
    rule: str | None,
    channel: str | None = None,
) -> Study:
    """Check every setting and every point."""
    if is_traced(key):
        raise ValueError("sweep cannot be traced; use jax.vmap over design_phases instead")
    grid.source.check_channel(channel)
    problem = posing.outline(grid.source, channel)
    solver = resolve_solver(solver, problem)
    extras = kernel.extra_columns(grid.source, problem, posing)
    method = kernel.Method(posing.hashable(), solver, bool(certify), extras=extras, channel=channel)
    if rule is not None:
        problem.check_rule(check_choice("rule", rule, GOODPUT_RULES), calibrated=False)
    named = _named_schemes(schemes)
    rules = {
        name: rule or default_rule(BUILT_IN.get(scheme, ""), posing.objective)
        for name, scheme in named.items()
    }
    grid.check(len(named))
    study = Study(jax.device_get(key_words(key)), grid, method, named, rules)
    if isinstance(solver, SSCA) and solver.sampler == "matrix":
        for group in range(grid.num_groups):
            model = study.outline(group).ensemble
            check_matrix_size(model.num_elements, model.num_antennas, solver.batch_size or 1)
    return study


def with_design(design: Design | SavedDesign, schemes: Schemes) -> dict[str, Scheme]:
    """The schemes, after one that holds a design's phases whatever the model."""
    if not isinstance(design, Design | SavedDesign):
        raise ValueError(f"design must come from design_phases or load_design, got {show(design)}")
    v = np.asarray(design.v).reshape(design.phases_rad.shape)

    def held(key: Array, model: Ensemble, *_: object) -> Array:
        if v.shape not in (model.irs_shape, (1, model.num_elements)):
            raise ValueError(f"its phases have the shape {v.shape}, not {model.irs_shape}")
        return jnp.asarray(v.ravel())

    return {"design": held} | ({} if schemes is USUAL_SCHEMES else _named_schemes(schemes))


def _named_schemes(schemes: Schemes) -> dict[str, Scheme]:
    entries: list[tuple[str, str | Scheme]] = []
    if isinstance(schemes, Mapping):
        entries += schemes.items()
    else:
        alone = isinstance(schemes, str) or not isinstance(schemes, Iterable)
        for entry in cast(Iterable[str | Scheme], [schemes] if alone else schemes):
            if isinstance(entry, str):
                entries += SCHEMES.items() if entry == "all" else [(entry, entry)]
            else:
                name = getattr(entry, "__name__", "")
                entries.append((name if name.isidentifier() else f"scheme_{len(entries)}", entry))
    named: dict[str, Scheme] = {}
    for name, entry in entries:
        scheme = entry if callable(entry) else _BY_NAME[check_choice("scheme", entry, _BY_NAME)]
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


def trace_own_code(study: Study) -> list[jax.stages.Traced]:
    """The traced programs that hold the user's functions, at every array size.

    A faulty function is thus refused before the work.
    """
    posing, solver, *_ = study.method
    own_method = callable(posing.objective) or CUSTOM in solver_to_json(solver).values()
    own = {n: s for n, s in study.schemes.items() if own_method or s not in BUILT_IN}
    own = {name: scheme for name, scheme in own.items() if scheme is not per_slot}
    programs = []
    for group in range(study.grid.num_groups if own else 0):
        points = study.grid.batch(group, np.zeros(size := study.block_size(group), int))
        models = kernel.block_models.eval_shape(
            points, outage_of(points.success_probability), study.method.channel
        )
        if callable(posing.objective):
            v = jax.ShapeDtypeStruct((size, models.num_elements), complex_dtype())
            arguments: tuple = (posing, (), study.key, models, v, None)
            programs.append(_trace("objective", kernel.score, *arguments))
        for name, scheme in own.items():
            arguments = (posing, (scheme, solver), study.key, models)
            programs.append(_trace(f"scheme {name!r}", kernel.choose_phases, *arguments))
    return programs


def _trace(name: str, *arguments: object) -> jax.stages.Traced:
    try:
        return kernel.each_point.trace(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must work under jax.jit: use jax.numpy, and jnp.where in place of if "
            f"({type(error).__name__})"
        ) from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
