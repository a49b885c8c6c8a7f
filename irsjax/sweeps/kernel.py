"""What a sweep computes, as pure functions of one block of points on each device.

A block's size follows from the problem alone, and a point's block and lane from its number. So
every point meets the same machine code, however the blocks are shared out. The model, each
scheme and the scoring are separate programs: each is compiled once and serves later sweeps too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from irsjax import schemes
from irsjax.evaluation import evaluate
from irsjax.hardware import Hardware
from irsjax.model import ChannelModel, build_model, outage_of
from irsjax.numerics import abs2, complex_dtype, scaled, unit
from irsjax.objectives import Objective
from irsjax.phases import as_v, to_phases
from irsjax.scenario import Scenario
from irsjax.schemes import Scheme
from irsjax.solvers.design import Solver, design_phases
from irsjax.terms import GOODPUT_RULES

FIGURES = (
    "objective_value",
    "ergodic_rate",
    "ergodic_rate_bound",
    *(f"goodput_{rule}" for rule in GOODPUT_RULES),
)
MESH_AXIS = "points"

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
    row = jnp.stack([report.objective_value, *rates, *map(report.goodput.get, GOODPUT_RULES)])
    return jnp.where(jnp.isfinite(row).all() & jnp.isfinite(v).all(), row, jnp.nan)


def run_blocks(
    mesh: Mesh, key: Any, points: Scenario, chosen: tuple[Scheme, ...], method: Method
) -> list[Array]:
    """Each scheme's (points, FIGURES), for NumPy points that fill one block on each device."""
    inputs = (points, outage_of(points.success_probability))
    models = _models(mesh, *jax.device_put(inputs, NamedSharding(mesh, PartitionSpec(MESH_AXIS))))
    return [
        _scores(mesh, models, _phases(mesh, key, models, scheme, method), method.objective)
        for scheme in chosen
    ]


def _over_points(mesh: Mesh, function: Callable[..., Any]) -> Callable[..., Any]:
    spec = PartitionSpec(MESH_AXIS)
    return jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )


@functools.partial(jax.jit, static_argnames="mesh")
def _models(mesh: Mesh, points: Scenario, outages: Array) -> ChannelModel:
    return _over_points(mesh, build_model)(points, outages)


@functools.partial(jax.jit, static_argnames=("mesh", "scheme", "method"))
def _phases(mesh: Mesh, key: Array, models: ChannelModel, scheme: Scheme, method: Method) -> Array:
    return _over_points(mesh, lambda model: choose_phases(key, model, scheme, method))(models)


@functools.partial(jax.jit, static_argnames=("mesh", "objective"))
def _scores(mesh: Mesh, models: ChannelModel, v: Array, objective: Objective) -> Array:
    return _over_points(mesh, functools.partial(score, objective=objective))(models, v)
