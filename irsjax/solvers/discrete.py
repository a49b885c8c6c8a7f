"""Fit ideal phases to real elements, and then optimise for those elements."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.channels.protocol import Model
from irsjax.numerics import draws
from irsjax.numerics.safe import complex_dtype, scaled
from irsjax.objectives import means
from irsjax.objectives.means import Objective
from irsjax.solvers.coordinates import surrogate, sweep
from irsjax.solvers.optax_solver import Optax
from irsjax.surface.hardware import Hardware

_STARTS = 32
_MOST_ENUMERATED = 4096
# Steps that call the whole objective many times use at most this many samples.
_SEARCH_SAMPLES = 2048
# The most products in one pass of the final descent, and what a model's quadrature counts as.
_DESCENT_BUDGET, _QUADRATURE_COST = 2**32, 2**23
_CONTINUOUS_GRID = 32


def realise(
    key: Array, model: Model, objective: Objective, hardware: Hardware, ideal: Array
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
    key: Array, model: Model, objective: Objective, states: Array, ideal: Array
) -> Array:
    size, count = len(ideal), len(states)

    def scorer(model: Model) -> Callable[[Array], Array]:
        return lambda indices: means.value(objective, model, states[indices].conj())

    def best(model: Model, candidates: Array, keep: int) -> Array:
        values = lax.map(scorer(model), candidates, batch_size=_STARTS)
        return candidates[lax.top_k(jnp.nan_to_num(values, nan=-jnp.inf), keep)[1]]

    few = model.thinned(_SEARCH_SAMPLES)
    if size * math.log2(count) <= math.log2(_MOST_ENUMERATED):
        candidates = jnp.array(list(itertools.product(range(count), repeat=size)), jnp.int32)
        if few.num_slots < model.num_slots:
            candidates = best(few, candidates, min(_STARTS, len(candidates)))
        return best(model, candidates, 1)[0]

    # Golden-ratio turns stay evenly spread whatever symmetry the states have.
    turns = np.exp(1j * np.pi * (np.sqrt(5) - 1) * np.arange(_STARTS)).astype(complex_dtype())
    candidates = lax.map(
        lambda turn: (ideal[:, None] * (turn * states)[None]).real.argmax(axis=1).astype(jnp.int32),
        turns,
    )
    if not callable(objective):
        candidates = _iterated_search(key, model, objective, states, candidates)
    # The surrogate is exact for `er`. Other objectives get the last word, where that is cheap.
    cost = _QUADRATURE_COST if few.gaussian else size * few.num_slots * few.num_antennas
    if callable(objective) or (objective != "er" and size * count * cost <= _DESCENT_BUDGET):
        leaders = best(few, candidates, 4 if few.gaussian else 1)
        descended = jax.vmap(lambda start: _descend(scorer(few), count, start))(leaders)
        candidates = jnp.concatenate([candidates, descended])
    return best(model, candidates, 1)[0]


def _iterated_search(
    key: Array, model: Model, objective: str, states: Array, starts: Array
) -> Array:
    """From each start: coordinate ascent, then kick a few elements and keep what is better."""
    problem = surrogate(model, objective)
    size = starts.shape[1]
    rounds = int(np.clip(4096 // size, 2, 64))

    def run(key: Array, start: Array) -> Array:
        def improve(round_: Array, state: tuple) -> tuple:
            noise = draws.uniform(key, 2 * round_, (size + 1,))
            kicked = (noise[:-1] < min(4 / size, 0.5)) & (round_ > 1)
            random = draws.integers(key, 2 * round_ + 1, (size,), len(states))
            indices = jnp.where(kicked, random, state[0])
            # The surrogate is right only to first order, so vary its weight on the signal.
            eta, nu = state[2]
            eta = eta * jnp.exp((objective != "er") * (noise[-1] - 0.5) * (round_ % 2))
            indices = lax.fori_loop(
                0, 3, lambda _, i: sweep(problem, states, i, (eta, nu)), indices
            )
            found = (indices, *problem.shape(states[indices]))
            keep = found[1] >= state[1]
            return jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, state)

        return lax.fori_loop(0, rounds, improve, (start, *problem.shape(states[start])))[0]

    return jax.vmap(run)(draws.subkey(key, 2**31 + np.arange(len(starts), dtype=np.uint32)), starts)


def _descend(score: Callable[[Array], Array], count: int, indices: Array) -> Array:
    """Coordinate ascent on the objective itself, until a pass changes nothing."""
    options = jnp.arange(count, dtype=indices.dtype)

    def visit(element: Array, indices: Array) -> Array:
        values = jax.vmap(lambda state: score(indices.at[element].set(state)))(options)
        choice = jnp.where(
            values.max() > values[indices[element]], values.argmax(), indices[element]
        )
        return indices.at[element].set(choice.astype(indices.dtype))

    def one_pass(state: tuple) -> tuple:
        return lax.fori_loop(0, len(indices), visit, state[0]), state[0], state[2] + 1

    def moving(state: tuple) -> Array:
        return jnp.any(state[0] != state[1]) & (state[2] < 10)

    return lax.while_loop(moving, one_pass, (indices, indices - 1, 0))[0]


def _refine(model: Model, objective: Objective, hardware: Hardware, start: Array) -> Array:
    """Leave the grid: gradient ascent on continuous phases whose amplitude follows them."""
    import optax

    amplitude, few = hardware.amplitude, model.thinned(_SEARCH_SAMPLES)
    assert amplitude is not None
    steps = 400
    solver = Optax(optax.adam(optax.cosine_decay_schedule(0.03, steps), b2=0.99))

    def lossy(v: Array) -> Array:
        return scaled(v, amplitude(-jnp.angle(v)))

    def score(v: Array) -> Array:
        return means.value(objective, few, lossy(v))

    start = start.astype(complex_dtype())
    state = lax.fori_loop(0, steps, lambda _, s: solver.step(s, score)[0], solver.init(start))
    options = jnp.stack([lossy(start), lossy(solver.result(state))])
    values = lax.map(lambda v: means.value(objective, model, v), options)
    return jnp.where(values[1] > values[0], options[1], options[0])
