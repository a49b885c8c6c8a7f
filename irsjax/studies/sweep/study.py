"""All that decides a sweep's result, checked before any work starts."""

import contextlib
import functools
import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.padding import Sizes, padded, surface_shapes
from irsjax.controls.control import abstract_v
from irsjax.controls.tiles import tiles_of
from irsjax.evaluation.per_slot import check_per_slot
from irsjax.evaluation.transmission import check_rule
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics.checks import check_choice, is_traced, own_code, show
from irsjax.numerics.draws import key_words
from irsjax.objectives.own import own_names
from irsjax.problem import Problem
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.solvers.design import Design
from irsjax.solvers.surrogates import SSCA
from irsjax.studies.coverage import has_coverage
from irsjax.studies.request import Request
from irsjax.studies.run.saved import SavedDesign
from irsjax.studies.schemes import (
    SCHEMES,
    Controlled,
    Scheme,
    TurnedTiles,
    built_in_name,
    default_rule,
    designs_each_slot,
    in_each_slot,
    random_mean,
    scheme_named,
)
from irsjax.studies.settings import CUSTOM, solver_to_json
from irsjax.studies.sweep import kernel, scoring
from irsjax.studies.sweep.choosing import OnHost, choose_phases
from irsjax.studies.sweep.grid import Grid
from irsjax.studies.sweep.parameters import bound_objective, bound_scheme, names_taken
from irsjax.studies.sweep.sizes import shared_sizes
from irsjax.studies.sweep.table import COLUMNS, OCCASIONAL
from irsjax.terms import GOODPUT_RULES

Schemes = str | Scheme | Iterable[str | Scheme] | Mapping[str, str | Scheme]

USUAL_SCHEMES = ("proposed",)
# What a saved table holds beside its columns, and what `numpy.savez` takes for itself.
RESERVED = ("scheme", "settings", "format_version", "axis_names", "failed", "file", "allow_pickle")
_LONGEST_NAME = 100  # for a legend
# Past it, full optimisation repays its compiling.
_FEW_POINTS = 128


class Study(NamedTuple):
    """A checked sweep."""

    key: Array
    grid: Grid
    method: kernel.Method
    schemes: dict[str, Scheme]
    rules: dict[str, str]  # the rate rule behind each scheme's goodput
    sizes: list[Sizes | None]  # what each group's surfaces are padded to, if they are

    def abstract_problem(self, group: int) -> Problem:
        """The problem at one of a group's points, without its numbers."""
        point, sizes = self.grid.first(group), self.sizes[group]
        point = point if sizes is None else padded(point, sizes)
        return self.method.request.replace(channel=self.method.channel).abstract_problem(point)

    def block_size(self, group: int) -> int:
        """The points that one device takes at once."""
        if self.method.covered:  # A site's levels are pooled point by point.
            return 1
        return kernel.block_size(
            self.abstract_problem(group), self.grid.group_size, self.method.solver
        )


def make_study(
    key: Array,
    grid: Grid,
    request: Request,
    solver: str | Solver,
    certify: bool,
    schemes: Schemes,
    rule: str | None,
    derives: bool = False,
) -> Study:
    """Check every setting and every point. One that `derives` columns may use parameters there."""
    if is_traced(key):
        raise ValueError("sweep cannot be traced; use jax.vmap over design_phases instead")
    # Each point gives the objective its own values in place of these.
    unknown = dict.fromkeys(grid.parameters(np.zeros(1, int)), math.nan)
    request = request.replace(objective=bound_objective(request.objective, unknown))
    grid.source.check_study(channel := request.channel)
    if request.coupled:
        refuse_idle("Objective", names_given(channel=channel))
    named = _named_schemes(schemes)
    used = names_taken(request.objective, *(bound_scheme(x, unknown) for x in named.values()))
    if not derives:
        refuse_idle("no taker", (f"the parameter {name}" for name in unknown if name not in used))
    if fast := any(map(in_each_slot, named.values())):
        # The Gaussian model's independent entries understate what each slot's phases gain.
        channel = channel or "physical"
    problem = request.replace(channel=channel).abstract_problem(grid.source)
    if fast:
        check_per_slot(problem, any(isinstance(x, TurnedTiles) for x in named.values()))
    for name, scheme in named.items():
        if isinstance(scheme, Controlled):
            with _blaming(f"scheme {name!r}"):
                scheme.problem(problem)
    with _blaming("objective"):
        columns = kernel.further_columns(grid.source, problem, named.values())
    taken = [*COLUMNS, *RESERVED, *(axis.name for axis in grid.axes), *columns]
    if twice := [name for name in own_names(problem) if taken.count(name) > 1]:
        raise ValueError(f"the table has its own {twice[0]!r}; rename the objective's figure")
    if twice := [name for name in unknown if taken.count(name) > 1 or name in OCCASIONAL]:
        raise ValueError(f"the table has its own {twice[0]!r}; rename the parameter")
    solver = resolve_solver(solver, problem)
    covered = not request.coupled and has_coverage(grid.source, problem)
    request.check_share(covered)
    # Compiling is most of the time where a program serves few points, or holds a user's draws.
    quick = request.coupled or grid.group_size <= _FEW_POINTS
    method = kernel.Method(
        request.static(), solver, bool(certify), quick, channel, columns, covered
    )
    if rule is not None:
        check_rule(problem, check_choice("rule", rule, GOODPUT_RULES))
    rules = {
        name: rule or default_rule(built_in_name(scheme), request.objective)
        for name, scheme in named.items()
    }
    grid.check(len(named))
    for name, scheme in ((n, x) for n, x in named.items() if isinstance(x, TurnedTiles)):
        for group in range(grid.num_groups):
            with _blaming(f"scheme {name!r}"):
                tiles_of(scheme.tile, surface_shapes(grid.first(group)))
    sizes = shared_sizes(grid, method, named.values())
    study = Study(jax.device_get(key_words(key)), grid, method, named, rules, sizes)
    if isinstance(solver, SSCA) and solver.sampler == "matrix":
        for group in range(grid.num_groups):
            model = study.abstract_problem(group).ensemble
            check_matrix_size(model.num_elements, model.num_antennas, solver.batch_size or 1)
    return study


def with_design(design: Design | SavedDesign, schemes: Schemes) -> dict[str, Scheme]:
    """The schemes, after one that holds a design's phases whatever the model."""
    if not isinstance(design, Design | SavedDesign):
        raise ValueError(f"design must come from design_phases or load_design, got {show(design)}")
    v, shape = jax.device_get(design.v), design.phases_rad.shape[-2:]

    def held(key: Array, model: AnyModel, *_: object) -> Array:
        if shape not in (model.irs_shape, (1, model.num_elements)):
            raise ValueError(f"its phases have the shape {shape}, not {model.irs_shape}")
        return jax.tree.map(jnp.asarray, v)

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
                name = getattr(getattr(entry, "choose", entry), "__name__", "")
                entries.append((name if name.isidentifier() else f"scheme_{len(entries)}", entry))
    named: dict[str, Scheme] = {}
    for name, entry in entries:
        scheme = entry if callable(entry) else scheme_named(entry)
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


def trace_own_code(study: Study) -> tuple[Study, list[jax.stages.Traced | str]]:
    """The study with NumPy schemes marked, and what the user's functions compute at every size.

    A faulty function is thus refused before the work.
    """
    method, named = study.method, dict(study.schemes)
    request, solver, *_ = method
    own_problem = callable(request.objective) or request.control.obstacle
    own_method = own_problem or CUSTOM in solver_to_json(solver).values()
    own = [n for n, s in named.items() if own_method or not built_in_name(s)]
    own = [
        name for name in own if not (designs_each_slot(named[name]) or named[name] is random_mean)
    ]
    found: list[jax.stages.Traced | str] = []
    for group in range(study.grid.num_groups if own or own_problem else 0):
        lanes = np.zeros(size := study.block_size(group), int)
        points, values = study.grid.batch(group, lanes), study.grid.parameters(lanes)
        inputs = (points, outage_of(points.success_probability))
        models = kernel.block_inputs(
            points, kernel.block_models.eval_shape(*inputs, method.channel), values, request
        )
        trace = kernel.each_point.trace
        if own_problem:
            with _blaming("objective"):
                problem = study.abstract_problem(group)
                v = abstract_v(problem.control, problem.ensemble.num_elements)
                patterns = jax.ShapeDtypeStruct((size, *v.shape), v.dtype)
                found.append(trace(scoring.score_pattern, request, (), study.key, models, patterns))
        for name in (name for name in own if not isinstance(named[name], OnHost)):
            with _blaming(f"scheme {name!r}"):
                try:
                    options = (named[name], solver)
                    found.append(
                        trace(choose_phases, request, options, study.key, models, models.parameters)
                    )
                except Exception:
                    if built_in_name(named[name]):
                        raise
                    named[name] = OnHost(named[name])
            if isinstance(host := named[name], OnHost):
                # It counts by its result at one point, where any fault of its own shows too.
                real = kernel.block_inputs(points, method.models(*inputs), values, request)
                with _blaming(f"scheme {name!r}"):
                    first = kernel.numpy_phases(study.key, real, host, method)[0]
                found.append(hashlib.sha256(first.tobytes()).hexdigest())
    return study._replace(schemes=named), found


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        with own_code(name):
            yield
    except ValueError as error:
        raise ValueError(error if name in str(error) else f"{name}: {error}") from error
