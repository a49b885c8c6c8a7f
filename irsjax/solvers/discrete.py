"""Fit ideal phases to real elements, and then optimise for those elements."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.users import AnyModel
from irsjax.numerics.safe import complex_dtype, scaled
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.solvers.coordinates import stand_in
from irsjax.solvers.optax_solver import Optax
from irsjax.solvers.state_search import MOST_STARTS, plan, search, search_slots, value_cost
from irsjax.surface.hardware import Hardware

_MOST_ENUMERATED = 4096
_COST_AT_ONCE = 2**22
_CONTINUOUS_GRID = 32


def realise(
    key: Array, model: AnyModel, objective: Objective, hardware: Hardware, ideal: Array
) -> tuple[Array, Array | None]:
    """The best v found for the hardware, and its state indices if it has states.

    The objective sees the elements' true ‖v‖², so their loss counts in the scatter and error.
    """
    model, ideal = lax.stop_gradient((model, ideal))
    coefficients = hardware.coefficients
    grid = hardware.on_grid(_CONTINUOUS_GRID) if coefficients is None else coefficients
    states = jnp.asarray(grid, complex_dtype())
    indices = _best_states(key, model, objective, states, ideal)
    if coefficients is not None:
        return states[indices].conj(), indices
    return _refine(model, objective, hardware, jnp.exp(-2j * jnp.pi * indices / len(grid))), None


def _best_states(
    key: Array, model: AnyModel, objective: Objective, states: Array, ideal: Array
) -> Array:
    size, count, few = len(ideal), len(states), model.thinned(search_slots(model))

    def best(model: AnyModel, candidates: Array, keep: int) -> Array:
        fitting = max(_COST_AT_ONCE // (value_cost(model, objective) + size), 1)
        values = lax.map(
            lambda indices: means.value(objective, model, states[indices].conj()),
            candidates,
            batch_size=math.gcd(len(candidates), MOST_STARTS, 2 ** int(math.log2(fitting))),
        )
        return _leaders(candidates, values, keep)

    if size * math.log2(count) <= math.log2(_MOST_ENUMERATED):
        candidates = jnp.array(list(itertools.product(range(count), repeat=size)), jnp.int32)
        if few.num_slots < model.num_slots:
            candidates = best(few, candidates, MOST_STARTS)
        return best(model, candidates, 1)[0]

    # Golden-ratio turns stay evenly spread whatever symmetry the states have.
    turns = np.exp(1j * np.pi * (np.sqrt(5) - 1) * np.arange(MOST_STARTS)).astype(complex_dtype())
    rounded = lax.map(
        lambda turn: (ideal[:, None] * (turn * states)[None]).real.argmax(axis=1).astype(jnp.int32),
        turns,
    )
    problem = stand_in(model if objective == "er" and model.serve == "in_turn" else few)
    work = plan(few, objective, problem, count)
    if work.starts < MOST_STARTS:
        rounded = best(few, rounded, work.starts)
    found, values = search(key, few, objective, problem, states, rounded, work)
    if model.serve == "in_turn" and model.exact_mean and few.num_slots == model.num_slots:
        return _leaders(found, values, 1)[0]
    return best(model, jnp.concatenate([_leaders(found, values, 3), rounded[:1]]), 1)[0]


def _leaders(candidates: Array, values: Array, keep: int) -> Array:
    order = lax.top_k(jnp.nan_to_num(values, nan=-jnp.inf), min(keep, len(values)))[1]
    return candidates[order]


def _refine(model: AnyModel, objective: Objective, hardware: Hardware, start: Array) -> Array:
    """Leave the grid: gradient ascent on continuous phases whose amplitude follows them."""
    amplitude, few = hardware.amplitude, model.thinned(search_slots(model))
    assert amplitude is not None
    steps = 400
    solver = Optax(iterations=steps)

    def lossy(v: Array) -> Array:
        return scaled(v, amplitude(-jnp.angle(v)))

    def score(v: Array) -> Array:
        return means.value(objective, few, lossy(v))

    start = start.astype(complex_dtype())
    state = lax.fori_loop(0, steps, lambda _, s: solver.step(s, score)[0], solver.init(start))
    options = jnp.stack([lossy(start), lossy(solver.result(state))])
    values = lax.map(lambda v: means.value(objective, model, v), options)
    return jnp.where(values[1] > values[0], options[1], options[0])
