"""What a sweep and the paper's figures compute, as pure functions of one block of points.

A block's size follows from the problem alone, and a point's block and lane from its number. Each
device runs the single-device program, so every point meets the same arithmetic however the blocks
are shared out. (Under `jax.shard_map`, one device and several differ in the last bit.)

The model, each scheme and the scoring are separate programs, which later sweeps use again.
Work that fills a device by itself, such as phases in every slot, is done point by point.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble, ensemble_of
from irsjax.channels.padding import Sizes, padded, padding_index, surface_shapes, surface_sizes
from irsjax.channels.reductions import TAIL_SHARE
from irsjax.channels.source import Source
from irsjax.controls.tiles import tiles_of
from irsjax.evaluation.score import on_host, score
from irsjax.evaluation.simulation import for_objective
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program, vmapped
from irsjax.numerics.safe import real_dtype
from irsjax.objectives.own import own_names
from irsjax.problem import Problem
from irsjax.solvers.certified import Certified
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import aligned_phases, certify
from irsjax.solvers.surrogates import SSCA
from irsjax.studies import coverage, schemes
from irsjax.studies.request import Request
from irsjax.studies.schemes import Scheme
from irsjax.studies.sweep import scoring
from irsjax.studies.sweep.choosing import OnHost, choose_phases, settable
from irsjax.studies.sweep.parameters import Values, bound_objective, bound_scheme, names_taken
from irsjax.studies.sweep.scoring import EXCLUDED, FIGURES, MET, MODULUS, PAID, Scored

T = TypeVar("T")

# A row also has its gap, and that of the best phases that the proof came across.
GAPS = ("optimality_gap", "attainable_gap")
ROW = (*FIGURES, *GAPS)

# The numbers in a block's models. A solver's own arrays are some times that, and fill a cache.
_BLOCK_ENTRIES = 2**16
# Two sizes of block serve all grids, so that most sweeps find their programs compiled.
_SMALL_BLOCK, _LARGE_BLOCK = 8, 64
# A search over states keeps about this many patterns for each point.
_SEARCHED_PATTERNS = 32


def further_columns(source: Source, problem: Problem, chosen: Iterable[Scheme]) -> tuple[str, ...]:
    """The columns that only some sweeps have: the user's own, errors, and a site's levels."""
    chosen, own = list(chosen), own_names(problem)
    measured = scoring.has_errors(problem)
    measured |= any(_slow(scheme) is not scheme for scheme in chosen)
    paid = PAID if problem.ensemble.models.training and problem.source is None else ()
    figures = (*FIGURES, *paid[:1]) if problem.source is None else (FIGURES[0], *own)
    unchecked = problem.control.moduli.most <= 1 and not all(map(schemes.built_in_name, chosen))
    constrained = problem.traits.search == "constrained"
    errors = [name + coverage.ERROR for name in figures] * measured
    levels = coverage.column_names(source, problem) if problem.source is None else ()
    return (*paid, *own, *[MET] * constrained, *errors, *[MODULUS] * unchecked, *levels)


class Inputs(NamedTuple):
    """A block's points, along a first axis."""

    users: Ensemble
    sources: Source | None = None  # where the objective needs them
    parameters: Values | None = None  # the user's own


class Method(NamedTuple):
    """How the phases are chosen and scored, whatever the scheme."""

    request: Request
    solver: Solver
    certify: bool = False
    quick: bool = False  # whether to compile quickly, and let small blocks run more slowly
    channel: str | None = None  # None is the source's own
    columns: tuple[str, ...] = ()  # from `further_columns`
    covered: bool = False  # whether those include a site's levels

    def models(self, points: Source, outage: Array) -> Ensemble:
        """Each point's model."""
        return (_block_models_quickly if self.quick else block_models)(points, outage, self.channel)

    def each_point(
        self, step: Callable[..., T], key: Array, models: Inputs, *each: Any, options: tuple = ()
    ) -> T:
        """`step(key, problem, *each, *options)` for each of a block's models."""
        run = _each_point_quickly if self.quick else each_point
        return run(step, self.request, options, key, models, *each)


def block_size(problem: Problem, num_points: int, solver: Solver) -> int:
    """How many points one device takes at once: fewer for small grids and for large arrays.

    `problem` is one point's, and only its shapes count.
    """
    # Drawn slots fill a device by themselves, so a block's padding would only be waste.
    if num_points == 1 or scoring.has_errors(problem):
        return 1
    model, options = problem.ensemble, vars(solver)
    entries = sum(leaf.size for leaf in jax.tree.leaves(model))
    entries *= 1 if problem.control.elements.grid is None else _SEARCHED_PATTERNS
    batch = options.get("batch_size") or 1
    batch *= model.num_elements * model.num_antennas if options.get("sampler") == "matrix" else 1
    wanted = _LARGE_BLOCK if num_points > 2 * _LARGE_BLOCK else _SMALL_BLOCK
    return 1 << (at_once(max(entries, batch), wanted, _BLOCK_ENTRIES).bit_length() - 1)


def prove(key: Array, problem: Problem, v: Array | None) -> tuple[Array | float, Array | float]:
    """One point's upper bound and attainable gap, or NaN."""
    model, control = problem.ensemble, problem.control
    v = control.nearest(aligned_phases(model)) if v is None else v
    found = certify(model, v, problem.objective, hardware=control)
    if found is None:
        return jnp.nan, jnp.nan
    attainable = jnp.nan if found.attainable_gap is None else found.attainable_gap
    return found.objective_upper_bound, attainable


def _value(key: Array, problem: Problem, v: Array) -> Array:
    return problem.value(v)


def _problem_at(request: Request, point: Inputs) -> Problem:
    if point.parameters:
        request = request.replace(objective=bound_objective(request.objective, point.parameters))
    return request.problem(point.users, point.sources)


def _each_point(
    step: Callable[..., object],
    request: Request,
    options: tuple[Hashable, ...],
    key: Array,
    models: Inputs,
    *each: Any,
) -> Any:
    return vmapped(
        lambda one, *own: step(key, _problem_at(request, one), *own, *options), models, *each
    )


_STATIC = ("step", "request", "options")
# The models stay among the inputs even where a scheme ignores them, since they pick the device.
each_point = jax.jit(_each_point, static_argnames=_STATIC, keep_unused=True)
_each_point_quickly = program(*_STATIC)(_each_point)


def _block_models(points: Source, outage: Array, channel: str | None) -> Ensemble:
    return vmapped(lambda point, outage: ensemble_of(point.model(outage, channel)), points, outage)


block_models = jax.jit(_block_models, static_argnames="channel")
_block_models_quickly = program("channel")(_block_models)


def block_inputs(points: Source, models: Ensemble, parameters: Values, request: Request) -> Inputs:
    own = {name: x.astype(real_dtype()) for name, x in parameters.items()}
    return Inputs(models, points if request.coupled else None, own or None)


def suits_padding(solver: Solver) -> bool:
    """A constant τ and a learning rate are for all the elements, which padding would dilute."""
    return isinstance(solver, Certified) or (isinstance(solver, SSCA) and solver.adaptive)


def run_block(
    device: jax.Device,
    key: Array,
    points: Source,
    parameters: Values,
    chosen: Iterable[Scheme],
    method: Method,
    sizes: Sizes | None = None,
) -> np.ndarray:
    """One block of NumPy points' figures, as (points, schemes, ROW and the method's `columns`).

    Its surfaces are padded to any `sizes`. A scheme that knows no padding gets them without it.
    """

    def inputs(points: Source) -> Inputs:
        given, outage = jax.device_put((points, outage_of(points.success_probability)), device)
        return block_inputs(given, method.models(given, outage), parameters, method.request)

    chosen, wide, known = list(chosen), points if sizes is None else padded(points, sizes), {}
    # Naming the usual device would only make JAX trace again what other work has traced.
    with jax.default_device(None if device == jax.local_devices()[0] else device):
        if sizes is not None and (unpadded := list(filter(schemes.needs_own_size, chosen))):
            index, models = padding_index(surface_sizes(points), sizes), inputs(points)
            found = jax.device_get([_phases(key, models, x, method) for x in unpadded])
            known = dict(zip(unpadded, jax.tree.map(lambda v: v[..., index], found), strict=True))
        for scheme in (x for x in chosen if isinstance(x, schemes.TurnedTiles)):
            tiles, count = (
                tiles_of(scheme.tile, surface_shapes(points), sizes),
                len(points.success_probability),
            )
            known[scheme] = jax.tree.map(lambda x, n=count: np.repeat(x[None], n, axis=0), tiles)
        source = _lane(wide, 0) if method.covered else None
        return run_models(key, inputs(wide), chosen, method, source, known)[0]


def _lane(block: T, index: int) -> T:
    """One point of a block, in NumPy."""
    return jax.tree.map(lambda x: np.array(x[index]), jax.device_get(block))


def _point(block: Inputs, index: int) -> Inputs:
    """The same, with the parameters as plain numbers."""
    point = _lane(block, index)
    return point._replace(parameters=jax.tree.map(float, point.parameters))


def _each_lane(function: Callable[[int], T], models: Inputs) -> T:
    """`function(lane)` of each point in turn, stacked. Those that pad a block cost nothing."""
    leaves = jax.tree.leaves(jax.device_get(models))
    found: list[T] = []
    for lane in range(len(leaves[0])):
        repeated = lane and all(np.array_equal(x[lane], x[lane - 1]) for x in leaves)
        found.append(found[-1] if repeated else function(lane))
    return jax.tree.map(lambda *each: np.stack(each), *found)


def failed(rows: np.ndarray) -> np.ndarray:
    """Which rows have no figure at all."""
    return np.isnan(rows[..., : len(FIGURES)]).all(axis=-1)


def _slow(scheme: Scheme) -> Scheme:
    """The scheme itself if it has one v. Phases in every slot are measured beside the proposed."""
    if schemes.in_each_slot(scheme.scheme if isinstance(scheme, OnHost) else scheme):
        return schemes.proposed
    return schemes.no_irs if scheme is schemes.random_mean else scheme


def numpy_phases(key: Array, models: Inputs, scheme: OnHost, method: Method) -> np.ndarray:
    """What a NumPy scheme returns at each point."""

    def at(lane: int) -> Any:
        point = _point(models, lane)
        own = OnHost(bound_scheme(scheme.scheme, point.parameters or {}))
        return own(key, _problem_at(method.request, point), method.solver)

    return _each_lane(at, models)


def _phases(key: Array, models: Inputs, scheme: Scheme, method: Method) -> Array:
    """A scheme's v at each point."""
    if isinstance(scheme, OnHost):
        return method.each_point(settable, key, models, numpy_phases(key, models, scheme, method))
    options = (scheme, method.solver)
    return method.each_point(choose_phases, key, models, models.parameters, options=options)


def run_models(
    key: Array,
    models: Inputs,
    chosen: list[Scheme],
    method: Method,
    source: Source | None = None,
    known: Mapping[Scheme, Any] | None = None,
) -> tuple[np.ndarray, list[Array]]:
    """ROW and the method's `columns` from the points' models, and each scheme's v, (points, N).

    A block of one point may come with its `source`, for the columns of a site's levels. Some
    schemes' v may be `known` already, and the tiles of those that have any must be.
    """
    run, request = method.each_point, method.request

    @functools.cache
    def phases(scheme: Scheme) -> Array:
        return known[scheme] if known and scheme in known else _phases(key, models, scheme, method)

    slow = [phases(_slow(scheme)) for scheme in chosen]
    patterns: dict[Any, Any] = {s: phases(s) for s in chosen if _slow(s) is s}
    # Only inside a block's program do all the values of a parameter share one compilation.
    traced = source is None and names_taken(request.objective)
    if (count := len(jax.tree.leaves(models)[0])) == 1 and not traced:
        scored, levels = _score_point(key, models, patterns, method, source)
    else:
        scored, levels = _score_block(key, models, patterns, method), {}

    def row(scheme: Scheme, v: Array) -> scoring.Row:
        if scheme in patterns:
            return scoring.row(scored[scheme]) | levels.get(scheme, {})
        if scheme is schemes.random_mean:
            each = on_host(run(scoring.score_random, key, models))
            each = jax.tree.map(lambda x: x.swapaxes(0, 1), each)
            aim = bound_objective(request.objective, _point(models, 0).parameters or {})
            return scoring.mean_row(scoring.row(each), aim)
        given = None if scheme is schemes.per_slot else phases(scheme)
        options = scheme.options if isinstance(scheme, schemes.TurnedTiles) else {}

        def at(lane: int) -> scoring.Row:
            problem = _problem_at(request, _point(models, lane))
            return scoring.row(
                scoring.score_per_slot(key, problem, *_lane((v, given), lane), **options)
            )

        return _each_lane(at, models)

    def column(found: scoring.Row, name: str) -> np.ndarray:
        return np.broadcast_to(found.get(name, np.nan), count)

    found = list(map(row, chosen, slow))
    rows = np.array(
        [[column(x, name) for name in (*ROW, *method.columns)] for x in found], real_dtype()
    )
    rows = rows.transpose(2, 0, 1)
    rows[failed(rows)] = np.nan
    excluded = np.stack([column(x, EXCLUDED) for x in found], axis=1)
    if method.certify and not excluded.all():
        designed = phases(schemes.proposed) if schemes.proposed in map(_slow, chosen) else None
        proof = run(prove, key, models, designed)
        bound, attainable = (np.asarray(part)[:, None] for part in proof)
        values, gaps = rows[..., 0], rows[..., len(FIGURES) : len(ROW)]
        # Its bound is of the Gaussian approximation, and of the aligned phases' pilots.
        users = models.users
        if users.models.training or (users.channel == "physical" and request.objective != "er"):
            values = np.stack([run(_value, key, models, v) for v in slow], axis=1)
        gaps[..., 0] = (bound - values) / np.where(bound > 0, bound, 1)
        gaps[..., 1] = attainable
        gaps[excluded] = np.nan
    return rows, jax.device_get(slow)


def _score_point(
    key: Array,
    models: Inputs,
    patterns: dict[Any, Any],
    method: Method,
    source: Source | None,
) -> tuple[dict[Any, Scored], dict[Any, scoring.Row]]:
    """Every pattern's scores at a block's one point, and the schemes' levels at a site's."""
    problem, radio = (
        _problem_at(method.request, _point(models, 0)),
        source.radio if source else None,
    )
    every = {name: _lane(v, 0) for name, v in patterns.items()}
    scores = score(key, problem, every, with_rules=every, radio=radio) if every else {}
    scored = {name: Scored.of(problem, scores[name], v) for name, v in every.items()}
    if source is None or not every:
        return scored, {}
    whole = coverage.whole_scores(key, source, problem, every, scores)
    options = (method.request.tail_share or TAIL_SHARE, problem.traits.serve == "together")
    return scored, {name: coverage.columns(scores[name], whole[name], *options) for name in every}


def _score_block(
    key: Array, models: Inputs, patterns: dict[Any, Any], method: Method
) -> dict[Any, Scored]:
    """The same at several points at once. One program serves every built-in objective."""
    request = method.request
    own = callable(request.objective) or models.users.models.training  # Pilots follow its rule.
    shared = method if own else method._replace(request=request.replace(objective="er"))

    def scored(v: Array) -> Scored:
        found = on_host(shared.each_point(scoring.score_pattern, key, models, v))
        assert found.scores.report is not None
        report = for_objective(found.scores.report, request.objective)
        return found._replace(scores=found.scores.replace(report=report))

    return {name: scored(v) for name, v in patterns.items()}
