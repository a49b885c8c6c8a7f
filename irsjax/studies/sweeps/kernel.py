"""What a sweep computes, as pure functions of one block of points.

A block's size follows from the problem alone, and a point's block and lane from its number. Each
device runs the single-device program, so every point meets the same arithmetic however the blocks
are shared out. (Under `jax.shard_map`, one device and several differ in the last bit.)

The model, each scheme and the scoring are separate programs, which later sweeps use again.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.protocol import FIXED_KEY
from irsjax.channels.source import Source
from irsjax.channels.users import AnyModel
from irsjax.evaluation.merit import evaluate
from irsjax.evaluation.per_slot import per_slot
from irsjax.numerics.safe import abs2, complex_dtype, scaled, unit
from irsjax.objectives.combination import combined
from irsjax.objectives.means import Objective
from irsjax.objectives.together import serving
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import certify, design_phases
from irsjax.studies import schemes
from irsjax.studies.schemes import Scheme
from irsjax.surface.hardware import Hardware
from irsjax.surface.phases import as_v, to_phases
from irsjax.terms import GOODPUT_RULES

FIGURES = (
    "objective_value",
    "ergodic_rate",
    "ergodic_rate_bound",
    *(f"goodput_{rule}" for rule in GOODPUT_RULES),
)
# A row also has its gap, and that of the best phases that the proof came across.
GAPS = ("optimality_gap", "attainable_gap")
ROW = (*FIGURES, *GAPS)

_BLOCK_ENTRIES = 2**16
_SMALL_BLOCK, _LARGE_BLOCK = 8, 64
_HARDWARE_CANDIDATES = 32


class Serving(NamedTuple):
    """How a point's users are combined, served and weighted. None leaves it to the source."""

    combine: str | None = None
    serve: str | None = None
    weights: tuple[float, ...] | None = None

    def model(self, point: Source, outage: Array) -> AnyModel:
        """A point's model, with its users served so."""
        return serving(point.build(outage), *self)

    def outline(self, point: Source) -> Any:
        """That model without its numbers."""
        return jax.eval_shape(self.model, point, outage_of(point.success_probability))


class Method(NamedTuple):
    """How the phases are chosen, whatever the scheme."""

    objective: Objective
    solver: Solver
    hardware: Hardware | None
    users: Serving = Serving()
    certify: bool = False


def block_size(model: AnyModel, num_points: int, method: Method) -> int:
    """How many points one device takes at once: fewer for small grids and for large arrays.

    `model` is one point's, and only its shapes count.
    """
    # Drawn slots fill a device by themselves, so a block's padding would only be waste.
    if method.users.serve == "together" or not model.gaussian:
        return 1
    entries = sum(leaf.size for leaf in jax.tree.leaves(model))
    entries *= 1 if method.hardware is None else _HARDWARE_CANDIDATES
    options = vars(method.solver)
    batch = options.get("batch_size") or 1
    batch *= model.num_elements * model.num_antennas if options.get("sampler") == "matrix" else 1
    fitting = max(_BLOCK_ENTRIES // max(entries, batch), 1)
    wanted = _LARGE_BLOCK if num_points > 2 * _LARGE_BLOCK else _SMALL_BLOCK
    return 1 if num_points == 1 else min(wanted, 1 << (fitting.bit_length() - 1))


def choose_phases(key: Array, model: AnyModel, scheme: Scheme, method: Method) -> Array:
    """One point's v. The proposed design is made for the hardware; others are rounded to it."""
    objective, solver, hardware, *_ = method
    if scheme is schemes.proposed:
        return design_phases(key, model, objective, solver, hardware=hardware, certify=False).v
    chosen = scheme(jax.random.wrap_key_data(key, impl="threefry2x32"), model, objective, solver)
    if not isinstance(chosen, Array | np.ndarray):
        raise ValueError(f"it must return v as an array, got {type(chosen).__name__}")
    v = jnp.asarray(as_v(chosen, model.irs_shape))
    if hardware is None or scheme is schemes.no_irs:
        return v
    return jnp.where(jnp.isfinite(v), _nearest(hardware, v), jnp.nan)


def _nearest(hardware: Hardware, v: Array) -> Array:
    if hardware.coefficients is None:
        assert hardware.amplitude is not None
        return scaled(unit(v), hardware.amplitude(to_phases(v)))
    states = jnp.asarray(hardware.coefficients.conj(), complex_dtype())
    return states[abs2(v[:, None] - states[None]).argmin(axis=1)]


def score(model: Any, v: Array, objective: Objective) -> Array:
    """One point's FIGURES, all NaN unless every one is finite."""
    return jnp.where(jnp.isfinite(v).all(), _figures(model, evaluate(model, v, objective)), jnp.nan)


def _figures(model: Any, report: Any) -> Array:
    """Several users give their combination and weighted means. A figure that is lacking is NaN."""
    goodput = getattr(report, "goodput", None) or {}
    rates = [report.ergodic_rate, getattr(report, "ergodic_rate_bound", None)]
    rates += [goodput.get(rule) for rule in GOODPUT_RULES]
    value = report.objective_value
    if model.user_shape:
        rates = jax.tree.map(lambda each: jnp.average(each, weights=model.weights), rates)
        value = combined(model, value) if value is not None and value.ndim else value
    finite = jnp.isfinite(jnp.stack(jax.tree.leaves([value, rates]))).all()
    row = jnp.stack([jnp.nan if figure is None else figure for figure in (value, *rates)])
    return jnp.where(finite, row, jnp.nan)


def run_block(
    device: Any, key: Any, points: Source, chosen: Iterable[Scheme], method: Method
) -> np.ndarray:
    """The figures of one block of NumPy points, as (points, schemes, ROW)."""
    points, outage = jax.device_put((points, outage_of(points.success_probability)), device)
    return run_models(key, block_models(points, outage, method.users), list(chosen), method)[0]


def run_models(
    key: Array, models: AnyModel, chosen: list[Scheme], method: Method
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The same from the points' models, and each scheme's v, (points, N)."""
    # Phases in every slot start from the proposed ones, and so does the proof.
    wanted = [schemes.proposed if scheme is schemes.per_slot else scheme for scheme in chosen]
    phases = {scheme: block_phases(key, models, scheme, method) for scheme in dict.fromkeys(wanted)}
    scores = [
        block_per_slot(key, models, phases[schemes.proposed], method)
        if scheme is schemes.per_slot
        else block_scores(models, phases[scheme], method.objective)
        for scheme in chosen
    ]
    rows = np.stack(jax.device_get(scores), axis=1)
    gaps = np.full((*rows.shape[:2], 2), np.nan, rows.dtype)
    bounded = [scheme for scheme in chosen if scheme not in (schemes.no_irs, schemes.per_slot)]
    if method.certify and bounded:
        bound, attainable = jax.device_get(
            block_bounds(models, phases.get(schemes.proposed), method)
        )
        for index, scheme in enumerate(chosen):
            if scheme in bounded:
                unit_modulus = (abs(abs(np.asarray(phases[scheme])) - 1) < 1e-5).all(axis=1)
                feasible = unit_modulus | (method.hardware is not None)
                gap = (bound - rows[:, index, 0]) / np.where(bound > 0, bound, 1)
                gaps[:, index] = np.stack([np.where(feasible, gap, np.nan), attainable], axis=1)
    return np.concatenate([rows, gaps], axis=2), [np.asarray(phases[s]) for s in wanted]


@functools.partial(jax.jit, static_argnames="users")
def block_models(points: Source, outage: Array, users: Serving) -> AnyModel:
    """Each point's model."""
    return jax.vmap(users.model)(points, outage)


# The models stay among the inputs even where a scheme ignores them, since they pick the device.
@functools.partial(jax.jit, static_argnames=("scheme", "method"), keep_unused=True)
def block_phases(key: Array, models: AnyModel, scheme: Scheme, method: Method) -> Array:
    """`choose_phases` for each model."""
    return jax.vmap(lambda model: choose_phases(key, model, scheme, method))(models)


@functools.partial(jax.jit, static_argnames="objective")
def block_scores(models: AnyModel, v: Array, objective: Objective) -> Array:
    """`score` for each model."""
    return jax.vmap(functools.partial(score, objective=objective))(models, v)


@functools.partial(jax.jit, static_argnames="method")
def block_bounds(models: AnyModel, v: Array | None, method: Method) -> tuple[Array, ...]:
    """Each model's upper bound and attainable gap, or NaN. The proof starts from v."""

    def bound(model: AnyModel, v: Array | None) -> tuple[Any, ...]:
        if v is None:
            v = choose_phases(FIXED_KEY, model, schemes.nonrobust_no_interference, method)
        found = certify(model, v, method.objective, hardware=method.hardware)
        figures = (getattr(found, name, None) for name in ("objective_upper_bound", ROW[-1]))
        return tuple(jnp.nan if figure is None else figure for figure in figures)

    return jax.vmap(bound)(models, v)


@functools.partial(jax.jit, static_argnames="method")
def block_per_slot(key: Array, models: AnyModel, v: Array, method: Method) -> Array:
    """The FIGURES of phases that are designed anew in every slot."""

    def one(model: AnyModel, v: Array) -> Array:
        found = per_slot(key, model, hardware=method.hardware, initial_v=v)
        return _figures(
            model,
            found.replace(
                objective_value=found.objective_value
                if method.objective == "er"
                else found.value_of(method.objective)
            ),
        )

    return jax.vmap(one)(models, v)
