"""Fit the relaxed design to what the control allows, and then optimise for that."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.controls.control import with_elements
from irsjax.numerics import draws
from irsjax.numerics.checks import is_traced
from irsjax.numerics.chunks import at_once
from irsjax.numerics.programs import program
from irsjax.numerics.safe import complex_dtype, in_precision, unit
from irsjax.numerics.types import Parameters
from irsjax.problem import Problem, thinned
from irsjax.solvers.choice import resolve_solver
from irsjax.solvers.driver import iterate
from irsjax.solvers.optax import Optax
from irsjax.solvers.proxy import Proxy
from irsjax.solvers.state_search import MOST_STARTS, Budget, search, search_slots
from irsjax.solvers.surrogates import SSCA
from irsjax.surface.elements import Annealed, Elements

_MOST_ENUMERATED = 4096  # patterns, up to which trying all costs no more than a search
_FINALISTS = 3  # that are scored again on all the slots, where the search saw only some
_REFINING_STEPS = 400  # of Adam, which starts within one step of the grid


def realise(key: Array, problem: Problem, relaxed: Parameters) -> Parameters:
    """The best parameters found from the `relaxed` design's, for elements that have a `grid`.

    The objective sees the elements' true ‖v‖², so their loss counts in the scatter and the error.
    """
    if is_traced((problem, relaxed)):
        problem, relaxed = lax.stop_gradient((problem, relaxed))
    annealed = problem.ensemble.sampled or problem.control.obstacle
    return (_annealed if annealed else _searched)(key, problem, relaxed)


@program()
def _searched(key: Array, problem: Problem, relaxed: Parameters) -> Parameters:
    problem = in_precision(problem)
    grid = jnp.asarray(problem.control.elements.grid, complex_dtype())
    found = grid[_best_states(key, problem, grid, relaxed)].conj()
    return _refine(problem, found) if problem.control.states is None else found


def _annealed(key: Array, problem: Problem, relaxed: Parameters) -> Parameters:
    """SSCA hardens the states. A search would fit one sample of members, or needs the `fold`."""
    elements = problem.control.elements
    soft = problem.replace(control=with_elements(problem.control, Annealed(elements.hardware)))
    solver = resolve_solver(SSCA(), soft)
    assert isinstance(solver, SSCA)
    return _nearest(elements, iterate(draws.numbered(key, 1, 0), soft, solver, relaxed)[0])


@program("elements")
def _nearest(elements: Elements, parameters: Parameters) -> Parameters:
    return elements.nearest(parameters)


def _best_states(key: Array, problem: Problem, states: Array, relaxed: Parameters) -> Array:
    size, count, few = len(relaxed), len(states), thinned(problem, search_slots(problem))
    fewer = few.ensemble.models.num_slots < problem.ensemble.models.num_slots

    def best(problem: Problem, candidates: Array, keep: int) -> Array:
        # A batch that divides the candidates leaves no remainder to compile.
        fitting = 2 ** int(math.log2(at_once(problem.effort.cost + size)))
        values = lax.map(
            lambda indices: problem.value(problem.control.build(states[indices].conj())),
            candidates,
            batch_size=math.gcd(len(candidates), MOST_STARTS, fitting),
        )
        return _leaders(candidates, values, keep)

    if size * math.log2(count) <= math.log2(_MOST_ENUMERATED):
        candidates = jnp.array(list(itertools.product(range(count), repeat=size)), jnp.int32)
        return best(problem, best(few, candidates, MOST_STARTS) if fewer else candidates, 1)[0]

    # Golden-ratio turns stay evenly spread whatever symmetry the states have.
    turns = np.exp(1j * np.pi * (np.sqrt(5) - 1) * np.arange(MOST_STARTS)).astype(complex_dtype())
    rounded = lax.map(
        lambda turn: (relaxed[:, None] * (turn * states)[None]).real.argmax(1).astype(jnp.int32),
        turns,
    )
    # `er` is the proxy itself, which can afford every sample.
    whole = problem.objective == "er" and not problem.traits.unprovable
    proxy = Proxy.of(problem.control.fold((problem if whole else few).ensemble))
    budget = Budget.of(few, proxy, count)
    if budget.starts < MOST_STARTS:
        rounded = best(few, rounded, budget.starts)
    found, values = search(key, few, proxy, states, rounded, budget)
    if problem.traits.quadratures is not None and not fewer:
        return _leaders(found, values, 1)[0]
    return best(problem, jnp.concatenate([_leaders(found, values, _FINALISTS), rounded[:1]]), 1)[0]


def _leaders(candidates: Array, values: Array, keep: int) -> Array:
    order = lax.top_k(jnp.nan_to_num(values, nan=-jnp.inf), min(keep, len(values)))[1]
    return candidates[order]


def _refine(problem: Problem, start: Parameters) -> Parameters:
    """Leave the grid: gradient ascent on the elements' continuous phases."""
    control, few = problem.control, thinned(problem, search_slots(problem))
    solver, lossy = Optax(iterations=_REFINING_STEPS), problem.control.elements.softened

    def score(phasors: Array) -> Array:
        return few.value(control.build(lossy(phasors)))

    state = solver.init(unit(start))
    state = lax.fori_loop(0, _REFINING_STEPS, lambda _, s: solver.step(s, score)[0], state)
    options = jnp.stack([start, lossy(solver.result(state))])
    values = lax.map(lambda parameters: problem.value(control.build(parameters)), options)
    return jnp.where(values[1] > values[0], options[1], options[0])
