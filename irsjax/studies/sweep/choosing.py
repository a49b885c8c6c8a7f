"""A scheme's phases: in a compiled program, or point by point where it is NumPy code."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irsjax.channels.codebook import Codebook
from irsjax.channels.ensemble import as_given
from irsjax.channels.matrices import Channel
from irsjax.controls.control import IDEAL, abstract_v
from irsjax.evaluation.per_slot import each_turn, slot_estimates
from irsjax.problem import Problem
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import solve
from irsjax.studies import schemes
from irsjax.studies.schemes import Controlled, EachSlot, Scheme
from irsjax.studies.sweep.parameters import Values, bound_scheme
from irsjax.surface.phases import MOST_MODULUS


@dataclasses.dataclass(frozen=True)
class OnHost:
    """A scheme that JAX cannot trace. It is called with NumPy arrays, once for each point."""

    scheme: Scheme

    def __call__(self, key: Array, problem: Problem, solver: Solver) -> Array:
        """What it returns at one point, before `settable`."""
        if not isinstance(scheme := self.scheme, EachSlot):
            model = as_given(problem.ensemble)
            return _returned(scheme(_typed(key), model, _aim(problem), solver), problem)
        keys, estimates = jax.device_get(slot_estimates(key, problem))
        found, each = [], jax.tree.map(np.array, estimates)
        for turn in np.ndindex(problem.value_shape):
            model = (
                jax.device_get(problem.ensemble.user(turn[0]))
                if turn
                else as_given(problem.ensemble)
            )
            for index, own in enumerate(_typed(keys[turn])):
                estimate = Channel(*(part[turn][index] for part in each))
                found.append(_returned(scheme(own, model, estimate), problem))
        return np.reshape(found, (*keys.shape[:-1], -1))  # type: ignore[return-value]


def choose_phases(
    key: Array, problem: Problem, parameters: Values | None, scheme: Scheme, solver: Solver
) -> Array:
    """One point's v. The proposed design is made for the hardware; others are rounded to it."""
    scheme = cast(Scheme, bound_scheme(scheme, parameters or {}))
    if isinstance(scheme, Controlled):
        problem, scheme = scheme.problem(problem), schemes.proposed
    if scheme is schemes.proposed:
        return solve(key, problem, solver, certify=False).v
    if isinstance(scheme, EachSlot):
        return settable(key, problem, _in_each_slot(key, problem, scheme))
    if scheme is schemes.no_irs:
        return jnp.zeros_like(abstract_v(problem.control, problem.ensemble.num_elements))
    # A baseline knows nothing of figures that the user has defined.
    aim = "er" if schemes.built_in_name(scheme) and problem.source is not None else _aim(problem)
    chosen = scheme(_typed(key), as_given(problem.ensemble), aim, solver)
    if isinstance(chosen, Codebook):
        return chosen.replace(v=settable(key, problem, chosen.v))
    return settable(key, problem, _returned(chosen, problem))


def settable(key: Array, problem: Problem, v: Array) -> Array:
    """What the control makes of phases, (..., N). A `Control`'s own array is left as it is."""
    control, size = problem.control, problem.ensemble.num_elements
    if control == IDEAL or (control.obstacle and v.shape != (size,)):
        return v
    nearest = (
        jnp.vectorize(control.nearest, signature="(n)->(n)") if v.ndim > 1 else control.nearest
    )
    return jnp.where(jnp.isfinite(v).all(), nearest(v), jnp.nan)


def _in_each_slot(key: Array, problem: Problem, scheme: EachSlot) -> Array:
    def turn(one: Problem, keys: Array, estimates: Channel) -> Array:
        return jax.vmap(
            lambda k, x: _returned(scheme(_typed(k), as_given(one.ensemble), x), problem)
        )(keys, estimates)

    return each_turn(turn, problem, *slot_estimates(key, problem))


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _aim(problem: Problem) -> str | Callable:
    """The objective, with the point's source where it needs one."""
    objective: Any = problem.objective
    if problem.source is None:
        return objective
    return dataclasses.replace(objective, source=problem.source)


def _returned(chosen: object, problem: Problem) -> Array:
    if not isinstance(chosen, Array | np.ndarray):
        raise ValueError(f"it must return v as an array, got {type(chosen).__name__}")
    model, xp = problem.ensemble, chosen.__array_namespace__()
    wanted, flat = abstract_v(problem.control, model.num_elements), (model.num_elements,)
    if chosen.shape not in (wanted.shape, flat, model.irs_shape):
        raise ValueError(
            f"v must have shape {wanted.shape} or {model.irs_shape}, got {chosen.shape}"
        )
    if chosen.dtype.kind != "c" and problem.control.moduli.most <= 1:
        # Real entries above 1 are phase shifts that were mistaken for v.
        chosen = xp.where(xp.abs(chosen).max() > MOST_MODULUS, xp.nan, chosen)
    v = xp.asarray(chosen, wanted.dtype)
    return v if v.shape == wanted.shape else v.ravel()
