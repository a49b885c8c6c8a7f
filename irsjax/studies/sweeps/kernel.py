"""What a sweep and the paper's figures compute, as pure functions of one block of points.

A block's size follows from the problem alone, and a point's block and lane from its number. Each
device runs the single-device program, so every point meets the same arithmetic however the blocks
are shared out. (Under `jax.shard_map`, one device and several differ in the last bit.)

The model, each scheme and the scoring are separate programs, which later sweeps use again.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.reductions import TAIL_SHARE
from irsjax.channels.source import Source
from irsjax.evaluation.merit import report_on
from irsjax.evaluation.per_slot import per_slot
from irsjax.evaluation.simulation import for_objective
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.safe import real_dtype
from irsjax.objectives.means import OBJECTIVES
from irsjax.objectives.problem import Problem
from irsjax.objectives.report import Report
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import aligned_phases, certify, solve
from irsjax.studies import coverage, radio, schemes
from irsjax.studies.posing import Posing
from irsjax.studies.schemes import Scheme
from irsjax.surface.control import Control
from irsjax.surface.phases import as_v
from irsjax.terms import GOODPUT_RULES

# Each is a field of `Report`, or a goodput by its rule.
FIGURES = (
    "objective_value",
    "ergodic_rate",
    "ergodic_rate_bound",
    *(f"goodput_{rule}" for rule in GOODPUT_RULES),
)
# A row also has its gap, and that of the best phases that the proof came across.
GAPS = ("optimality_gap", "attainable_gap")
ROW = (*FIGURES, *GAPS)

# The numbers in a block's models. A solver's own arrays are some times that, and fill a cache.
_BLOCK_ENTRIES = 2**16
# Two sizes of block serve all grids, so that most sweeps find their programs compiled.
_SMALL_BLOCK, _LARGE_BLOCK = 8, 64
# A search over states keeps about this many patterns for each point.
_SEARCHED_PATTERNS = 32


class Extra(NamedTuple):
    """Columns that only some sweeps have. They follow ROW."""

    names: tuple[str, ...]
    # Of (key, problem, v, source, *options) at one point: a number for each name.
    compute: Callable[..., Sequence[ArrayLike]]
    options: tuple[Hashable, ...] = ()


def extra_columns(source: Source, problem: Problem, posing: Posing) -> tuple[Extra, ...]:
    """Those of a sweep over this source."""
    posing.check_share(covered := coverage.has_coverage(source, problem))
    share = (posing.tail_share or TAIL_SHARE,)
    found = [Extra(coverage.COLUMNS, coverage.columns, share)] * covered
    if radio.has_band(source):
        found.append(Extra(radio.COLUMNS, radio.columns))
        found += [Extra(coverage.RADIO_COLUMNS, coverage.radio_columns, share)] * covered
    return tuple(found)


class Method(NamedTuple):
    """How the phases are chosen and scored, whatever the scheme."""

    posing: Posing
    solver: Solver
    certify: bool = False
    quick: bool = False  # whether to compile quickly, and let small blocks run more slowly
    extras: tuple[Extra, ...] = ()
    channel: str | None = None  # None is the source's own

    @property
    def extra_names(self) -> list[str]:
        return [name for extra in self.extras for name in extra.names]


def block_size(problem: Problem, num_points: int, solver: Solver) -> int:
    """How many points one device takes at once: fewer for small grids and for large arrays.

    `problem` is one point's, and only its shapes count.
    """
    # Drawn slots fill a device by themselves, so a block's padding would only be waste.
    if num_points == 1 or not problem.noiseless:
        return 1
    model, options = problem.ensemble, vars(solver)
    entries = sum(leaf.size for leaf in jax.tree.leaves(model))
    entries *= 1 if problem.control.grid is None else _SEARCHED_PATTERNS
    batch = options.get("batch_size") or 1
    batch *= model.num_elements * model.num_antennas if options.get("sampler") == "matrix" else 1
    wanted = _LARGE_BLOCK if num_points > 2 * _LARGE_BLOCK else _SMALL_BLOCK
    return 1 << (at_once(max(entries, batch), wanted, _BLOCK_ENTRIES).bit_length() - 1)


def choose_phases(key: Array, problem: Problem, scheme: Scheme, solver: Solver) -> Array:
    """One point's v. The proposed design is made for the hardware; others are rounded to it."""
    model, objective = problem.ensemble, problem.objective
    if scheme is schemes.proposed:
        return solve(key, problem, solver, certify=False).v
    chosen = scheme(jax.random.wrap_key_data(key, impl="threefry2x32"), model, objective, solver)
    if not isinstance(chosen, Array | np.ndarray):
        raise ValueError(f"it must return v as an array, got {type(chosen).__name__}")
    v = jnp.asarray(as_v(chosen, model.irs_shape))
    if problem.control == Control() or scheme is schemes.no_irs:
        return v
    return jnp.where(jnp.isfinite(v), problem.control.nearest(v), jnp.nan)


def score(key: Array, problem: Problem, v: Array, choice: Array | None) -> tuple[Array, ArrayLike]:
    """One point's FIGURES, and whether v is outside what the problem's bound covers.

    `choice` picks one of OBJECTIVES in place of the problem's, so that they share one program.
    """
    report = report_on(problem, v)
    if choice is not None:
        values = jnp.asarray([for_objective(report, name).objective_value for name in OBJECTIVES])
        report = report.replace(objective_value=values[choice])
    figures = _figures(problem, report)
    return jnp.where(jnp.isfinite(v).all(), figures, jnp.nan), problem.control.excludes(v)


def score_per_slot(
    key: Array, problem: Problem, v: Array, channel: str | None
) -> tuple[Array, bool]:
    """The same for phases that are designed anew in every slot, from the slow phases v."""
    found = per_slot(key, problem.ensemble, hardware=problem.control, initial_v=v, channel=channel)
    # A user's own objective is of one v, so it does not apply.
    own = callable(problem.objective)
    value = None if own else for_objective(found, problem.objective).objective_value
    return _figures(problem, found.replace(objective_value=value)), True


def _figures(problem: Problem, report: Report) -> Array:
    """A figure that does not apply is NaN. So are all, unless every other one is finite."""
    pooled = problem.pooled(report)
    named = vars(pooled) | {f"goodput_{rule}": value for rule, value in pooled.goodput.items()}
    known = {name: named[name] for name in FIGURES if named.get(name) is not None}
    row = jnp.stack([known.get(name, jnp.nan) for name in FIGURES])
    return jnp.where(jnp.isfinite(jnp.stack(list(known.values()))).all(), row, jnp.nan)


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


def _each_point(
    step: Callable[..., object],
    posing: Posing,
    options: tuple[Hashable, ...],
    key: Array,
    models: Ensemble,
    *each: Array | Source | None,
) -> Any:
    """`step(key, problem, *each, *options)` for each of a block's models."""
    return jax.vmap(lambda one, *own: step(key, posing.of(one), *own, *options))(models, *each)


_STATIC = ("step", "posing", "options")
# The models stay among the inputs even where a scheme ignores them, since they pick the device.
each_point = jax.jit(_each_point, static_argnames=_STATIC, keep_unused=True)
_each_point_quickly = program(*_STATIC)(_each_point)


@functools.partial(jax.jit, static_argnames="channel")
def block_models(points: Source, outage: Array, channel: str | None = None) -> Ensemble:
    """Each point's model."""
    return jax.vmap(lambda point, outage: point.model(outage, channel))(points, outage)


def run_block(
    device: jax.Device, key: Array, points: Source, chosen: Iterable[Scheme], method: Method
) -> np.ndarray:
    """The figures of one block of NumPy points, as (points, schemes, ROW and the extras)."""
    points, outage = jax.device_put((points, outage_of(points.success_probability)), device)
    models, chosen = block_models(points, outage, method.channel), list(chosen)
    rows, phases = run_models(key, models, chosen, method)
    for extra in method.extras:
        options = (method.posing, (extra,), key, models)
        more = np.stack([each_point(_extra, *options, v, points) for v in phases], axis=1)
        # Phases in every slot have no one v, and a row that failed has no figures.
        absent = np.isnan(rows[..., FIGURES.index("ergodic_rate")])
        absent |= np.array([[scheme is schemes.per_slot for scheme in chosen]])
        rows = np.concatenate([rows, np.where(absent[..., None], np.nan, more)], axis=2)
    return rows


def _extra(key: Array, problem: Problem, v: Array, source: Source, extra: Extra) -> Array:
    return jnp.asarray(extra.compute(key, problem, v, source, *extra.options), real_dtype())


def run_models(
    key: Array, models: Ensemble, chosen: list[Scheme], method: Method
) -> tuple[np.ndarray, list[Array]]:
    """The same from the points' models, and each scheme's v, (points, N)."""
    run, posing = _each_point_quickly if method.quick else each_point, method.posing
    # Phases in every slot start from the proposed ones.
    slow = [schemes.proposed if scheme is schemes.per_slot else scheme for scheme in chosen]
    phases = {
        scheme: run(choose_phases, posing, (scheme, method.solver), key, models)
        for scheme in dict.fromkeys(slow)
    }
    shared, choice = posing, None
    if not callable(posing.objective):
        shared = posing._replace(objective="er")
        choice = np.full(len(phases[slow[0]]), list(OBJECTIVES).index(posing.objective))
    fast = "gaussian" if method.channel == "gaussian" else None  # Any other is its default.
    scores = [
        run(score_per_slot, posing, (fast,), key, models, phases[schemes.proposed])
        if scheme is schemes.per_slot
        else run(score, shared, (), key, models, phases[scheme], choice)
        for scheme in chosen
    ]
    rows, excluded = (np.stack(part, axis=1) for part in zip(*jax.device_get(scores), strict=True))
    gaps = np.full((*excluded.shape, len(GAPS)), np.nan, rows.dtype)
    if method.certify and not excluded.all():
        proof = run(prove, posing, (), key, models, phases.get(schemes.proposed))
        bound, attainable = (np.asarray(part)[:, None] for part in proof)
        values = rows[..., 0]
        if models.physical and posing.objective != "er":  # Its bound is of the Gaussian stand-in.
            values = np.stack([run(_value, posing, (), key, models, phases[s]) for s in slow], 1)
        gaps[..., 0] = (bound - values) / np.where(bound > 0, bound, 1)
        gaps[..., 1] = attainable
        gaps[excluded] = np.nan
    return np.concatenate([rows, gaps], axis=2), jax.device_get([phases[s] for s in slow])
