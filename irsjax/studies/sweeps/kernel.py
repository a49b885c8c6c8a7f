"""What a sweep computes, as pure functions of one block of points.

A block's size follows from the problem alone, and a point's block and lane from its number. Each
device runs the single-device program, so every point meets the same arithmetic however the blocks
are shared out. (Under `jax.shard_map`, one device and several differ in the last bit.)

The model, each scheme and the scoring are separate programs, which later sweeps use again.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.gaussian import ChannelModel
from irsjax.channels.scenario import Scenario
from irsjax.evaluation.merit import evaluate
from irsjax.numerics.safe import abs2, complex_dtype, scaled, unit
from irsjax.objectives.means import Objective
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import design_phases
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

_BLOCK_ENTRIES = 2**16
_SMALL_BLOCK, _LARGE_BLOCK = 8, 64
_HARDWARE_CANDIDATES = 32


class Method(NamedTuple):
    """How the phases are chosen, whatever the scheme."""

    objective: Objective
    solver: Solver
    hardware: Hardware | None


def block_size(scenario: Scenario, num_points: int, method: Method) -> int:
    """How many points one device takes at once: fewer for small grids and for large arrays."""
    elements, batch = math.prod(scenario.irs_shape), getattr(method.solver, "batch_size", 1) or 1
    links = scenario.bs_xy_m.shape[-2]
    entries = max(elements, links) * links
    if method.hardware is not None:
        entries *= _HARDWARE_CANDIDATES
    if getattr(method.solver, "sampler", None) == "matrix":
        batch *= elements * math.prod(scenario.bs_shape)
    fitting = max(_BLOCK_ENTRIES // max(entries, batch), 1)
    wanted = _LARGE_BLOCK if num_points > 2 * _LARGE_BLOCK else _SMALL_BLOCK
    return 1 if num_points == 1 else min(wanted, 1 << (fitting.bit_length() - 1))


def choose_phases(key: Array, model: ChannelModel, scheme: Scheme, method: Method) -> Array:
    """One point's v. The proposed design is made for the hardware; others are rounded to it."""
    objective, solver, hardware = method
    if scheme is schemes.proposed:
        return design_phases(key, model, objective, solver, hardware=hardware, certify=False).v
    chosen = scheme(jax.random.wrap_key_data(key, impl="threefry2x32"), model, objective, solver)
    if not isinstance(chosen, Array | np.ndarray):
        raise ValueError(f"it must return v as an array, got {type(chosen).__name__}")
    v = jnp.asarray(as_v(chosen, model.irs_shape))
    if not jnp.iscomplexobj(chosen):
        # Real entries above 1 are phase shifts that were mistaken for v.
        v = jnp.where(abs2(v).max() > 1.002, jnp.nan, v)
    if hardware is None or scheme is schemes.no_irs:
        return v
    return jnp.where(jnp.isfinite(v), _nearest(hardware, v), jnp.nan)


def _nearest(hardware: Hardware, v: Array) -> Array:
    if hardware.coefficients is None:
        assert hardware.amplitude is not None
        return scaled(unit(v), hardware.amplitude(to_phases(v)))
    states = jnp.asarray(hardware.coefficients.conj(), complex_dtype())
    return states[abs2(v[:, None] - states[None]).argmin(axis=1)]


def score(model: ChannelModel, v: Array, objective: Objective) -> Array:
    """One point's FIGURES, all NaN unless every one is finite."""
    report = evaluate(model, v, objective)
    rates = (report.ergodic_rate, report.ergodic_rate_bound)
    row = jnp.stack([report.objective_value, *rates, *(report.goodput[r] for r in GOODPUT_RULES)])
    return jnp.where(jnp.isfinite(row).all() & jnp.isfinite(v).all(), row, jnp.nan)


def run_block(
    device: Any, key: Any, points: Scenario, chosen: Iterable[Scheme], method: Method
) -> np.ndarray:
    """The figures of one block of NumPy points, as (points, schemes, FIGURES)."""
    models = block_models(*jax.device_put((points, outage_of(points.success_probability)), device))
    phases = (block_phases(key, models, scheme, method) for scheme in chosen)
    scores = [block_scores(models, v, method.objective) for v in phases]
    return np.stack(jax.device_get(scores), axis=1)


block_models = jax.jit(jax.vmap(lambda point, outage: point.build(outage)))


# The models stay among the inputs even where a scheme ignores them, since they pick the device.
@functools.partial(jax.jit, static_argnames=("scheme", "method"), keep_unused=True)
def block_phases(key: Array, models: ChannelModel, scheme: Scheme, method: Method) -> Array:
    """`choose_phases` for each model."""
    return jax.vmap(lambda model: choose_phases(key, model, scheme, method))(models)


@functools.partial(jax.jit, static_argnames="objective")
def block_scores(models: ChannelModel, v: Array, objective: Objective) -> Array:
    """`score` for each model."""
    return jax.vmap(functools.partial(score, objective=objective))(models, v)
