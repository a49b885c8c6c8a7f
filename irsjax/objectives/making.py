"""From a user's arguments to a `Problem`, and to its value."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.codebook import Codebook, Phases
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.model import FIXED_KEY
from irsjax.channels.pilot_fields import for_rule
from irsjax.channels.source import Source, as_ensemble
from irsjax.channels.users import COMBINES, SERVES, Weights, as_weights, check_tail_share
from irsjax.controls.choice import AnyHardware, control_on
from irsjax.controls.codebook import NOT_OWN, codebook_of
from irsjax.controls.control import IDEAL, abstract_v
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced, name_of
from irsjax.numerics.programs import program
from irsjax.numerics.safe import complex_dtype, in_precision
from irsjax.objectives.in_turn import InTurn
from irsjax.objectives.means import RULE_OF, check_objective
from irsjax.objectives.own import Coupled, OwnObjective
from irsjax.objectives.together import Alone, Together
from irsjax.problem import Measuring, Objective, Problem, Sampling, with_fixed_norm
from irsjax.report import Report
from irsjax.surface.phases import as_v


def make_problem(
    model: AnyModel | Source,
    objective: Objective = "er",
    hardware: AnyHardware = None,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
) -> Problem:
    """The checked problem, for the arguments of `design_phases`. None leaves it to the model."""
    if isinstance(objective, OwnObjective):
        given = names_given(combine=combine, serve=serve, weights=weights, tail_share=tail_share)
        refuse_idle("Objective", given)
        return _coupled(model, objective, hardware)
    users = served(as_ensemble(model), combine, serve, weights, tail_share)
    kind: type[Problem] = InTurn
    if users.serve == "together":
        kind = Alone if users.model_shape == (1,) and not users.sampled else Together
    users = aimed_at(users, check_objective(objective))
    problem = kind(users, objective, control_on(users, hardware))
    shape = abstract_v(problem.control, users.num_elements).shape
    if shape != (users.num_elements,):
        raise ValueError(
            f"the Control builds an array of shape {shape}, but this objective needs v of shape "
            f"({users.num_elements},); only an Objective takes any other"
        )
    return problem


def aimed_at(users: Ensemble, objective: Objective) -> Ensemble:
    """The ensemble with any pilots chosen for the objective's rate rule."""
    return users if callable(objective) else for_rule(users, RULE_OF[objective])


def served(
    users: Ensemble,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
) -> Ensemble:
    """The ensemble with its users combined, served and weighted so. None changes nothing."""
    changes: dict[str, Any] = {}
    if combine is not None:
        changes["combine"] = check_choice("combine", combine, COMBINES)
    if serve is not None:
        changes["serve"] = check_choice("serve", serve, SERVES)
    if weights is not None:
        if users.sampled and users.weights is None:
            raise ValueError("weights have no meaning for an area without points; list the users")
        changes["weights"] = as_weights(weights, 1 if users.weights is None else len(users.weights))
    if tail_share is not None:
        changes["tail_share"] = check_tail_share(tail_share)
        if (combine or users.reduction.name) != "tail":
            refuse_idle("no tail", ["tail_share"])
    if combine is not None and (serve or users.serve) == "together":
        raise ValueError("combine is for users served in turn; together maximises the sum rate")
    return users.served(**changes)


def with_codebook(problem: Problem, count: int | None) -> Problem:
    """The checked problem of a codebook of so many patterns. None leaves it as it is."""
    if count is None:
        return problem
    if problem.source is not None:
        raise ValueError(NOT_OWN)
    return problem.replace(control=codebook_of(problem.control, problem.ensemble, count))


def _coupled(given: AnyModel | Source, objective: OwnObjective, hardware: AnyHardware) -> Problem:
    users = as_ensemble(given)
    if isinstance(given, Source) and not is_traced(given):
        given = jax.tree.map(lambda leaf: leaf[0], given.batch({}, 1))  # as a sweep centres it
    source, bare = objective.source or given, dataclasses.replace(objective, source=None)
    return Coupled(users, bare, control_on(users, hardware), source)


def stated(problem: Problem, v: Phases) -> Report:
    """What a design states of v: its `value`, unless that holds penalties or slots it has seen."""
    if problem.ensemble.sampled and problem.traits.per_member:  # It has programs of its own.
        return Report(jnp.asarray(problem.value(v)))
    return _stated(problem.replace(control=IDEAL), v)


@program()
def _stated(problem: Problem, v: Phases) -> Report:
    problem = in_precision(problem)
    if problem.source is None:
        return Report(problem.value(v))
    return problem.outcomes(FIXED_KEY, v, Measuring())


def as_phases(problem: Problem, v: Phases) -> Phases:
    """A user's v or codebook, checked. An `Objective` gets any array as it is."""
    model = problem.ensemble
    if not isinstance(v, Codebook):
        return as_v(v, model.irs_shape) if problem.source is None else jnp.asarray(v) + 0j
    if problem.source is not None:
        raise ValueError("an Objective takes an array, not a Codebook")
    if model.serve == "together":
        raise ValueError("users served together share one pattern, so they take no codebook")
    if jnp.ndim(v.v) != 2 or v.v.shape[1] != model.num_elements:
        raise ValueError(f"a codebook must have shape (K, {model.num_elements}), got {v.v.shape}")
    return Codebook(v.v.astype(complex_dtype()))


def warn_of_turns(problem: Problem) -> None:
    """Say that a function of (model, v) sees one user at a time, which its author may not know."""
    if callable(problem.objective) and problem.source is None and problem.value_shape > (1,):
        warnings.warn(
            f"the objective {name_of(problem.objective)} is called once for each user, and the "
            f"results are combined by {problem.traits.combine!r}; give combine to confirm that, "
            "or use irsjax.Objective to see all the users at once",
            stacklevel=3,
        )


def objective_value(
    model: AnyModel | Source,
    v: Phases,
    objective: Objective = "er",
    *,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
) -> Array:
    """The objective at v, such as P₀E[g₀]/I, with no sampling noise on a Gaussian model.

    Args:
        model: any model.
        v: (N,), of any modulus, or a `Codebook`.
        objective: as for `design_phases`, as are `combine`, `serve`, `weights` and `tail_share`.
            With serve="together" it is the mean of Σ weight·rate, in bit/s/Hz.
    """
    problem = make_problem(model, objective, None, combine, serve, weights, tail_share)
    return stated(problem, as_phases(problem, v)).objective_value


def sampled_objective(
    key: Array,
    model: AnyModel | Source,
    v: Array,
    objective: Objective = "er",
    batch_size: int | None = 10,
) -> Array:
    """The objective's mean over one mini-batch of slots, as `SSCA.step` takes it.

    As in the paper, ‖v‖² is held at N. For unit-modulus v the estimate and its gradient along the
    unit circle are unbiased.

    Args:
        key: a JAX key.
        model: any model. Users served in turn have one value each, (U,).
        v: (N,).
        objective: as for `design_phases`.
        batch_size: L, the number of slots.
    """
    problem = make_problem(model, objective)
    if problem.source is not None:
        raise ValueError("an Objective has several figures; call it on (key, source, v)")
    size = 10 if batch_size is None else batch_size
    size = check_count("batch_size", size, 1, limits.MAX_BATCH_SIZE)
    draws.check_key(key)
    return _sampled(key, problem, as_v(v, problem.ensemble.irs_shape), size)


@program("size")
def _sampled(key: Array, problem: Problem, v: Array, size: int) -> Array:
    problem = with_fixed_norm(in_precision(problem))
    batches = problem.estimator(draws.key_words(key), Sampling(1, size))
    return batches.value(v, jax.tree.map(lambda entries: entries[0], batches.draws))
