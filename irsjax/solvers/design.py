"""`design_phases`: the one entry to every solver, and the result that they share."""

import dataclasses
import math
import warnings
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.alignment import aligned
from irsjax.channels.codebook import Phases, as_grids
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.source import Source, as_ensemble
from irsjax.channels.users import Weights
from irsjax.controls.choice import AnyHardware, control_of
from irsjax.controls.control import Control
from irsjax.controls.own import OwnParameters
from irsjax.idle import names_given, refuse_idle
from irsjax.numerics import draws
from irsjax.numerics.checks import is_traced
from irsjax.numerics.gradients import without_gradient
from irsjax.numerics.programs import program
from irsjax.numerics.progress import progress_bar, working
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import in_precision, ratio
from irsjax.objectives.making import make_problem, stated, warn_of_turns, with_codebook
from irsjax.objectives.means import check_objective
from irsjax.objectives.own import Coupled
from irsjax.problem import Objective, Problem, folded
from irsjax.proofs import bounds
from irsjax.report import Report
from irsjax.solvers import certified, discrete
from irsjax.solvers.certified import Certified
from irsjax.solvers.choice import Solver, algorithm_of, resolve_solver
from irsjax.solvers.driver import History, iterate
from irsjax.solvers.plan import plan
from irsjax.solvers.shortfall import ShortfallWarning, warn_of_shortfall
from irsjax.solvers.surrogates import SSCA
from irsjax.surface.groups import Group
from irsjax.surface.hardware import Hardware
from irsjax.surface.phases import as_v, to_phases

# Users × elements × antennas, times any samples, from which a design takes many seconds.
LONG_WORK = 2**23


class Certificate(Record):
    """How far some phases can be from the best ones.

    `bound_kind` says what cannot exceed the bound. "ideal": any unit-modulus phases. "hardware":
    any pattern of this hardware. "relaxed": the same, but the bound is that of continuous or of
    any passive elements, so the gap includes the hardware's loss. "statistical": over
    conditions, any phases, with 95% confidence.
    """

    objective_upper_bound: Array
    optimality_gap: Array  # 1 − value/bound
    attainable_gap: Array | None = None  # the gap of the best phases that the proof came across
    bound_kind: str | None = static(default=None)


class Design(Record):
    """The result of `design_phases`."""

    v: Array  # (N,): the effective channel is vᴴG + hᴴ. With `codebook`, a `Codebook`
    phases_rad: Array  # shaped as the surface: the physical shifts −∠v, in [0, 2π)
    objective_value: Array
    objective_upper_bound: Array | None  # None where there is no certificate
    optimality_gap: Array | None
    history: History | None  # only if the solver asked for it
    state_indices: Array | None  # shaped as the surface, for hardware with states
    ideal_objective_value: Array | None  # for hardware: the same solver's with ideal elements
    objective: Objective = static()
    solver: Solver = static()
    hardware: Hardware | None = static()
    attainable_gap: Array | None = None  # these two are as in `Certificate`
    bound_kind: str | None = static(default=None)
    combine: str | None = static(default=None)  # None for one user, and for users served together
    serve: str | None = static(default=None)  # None for one user
    group: str | None = static(default=None)  # which elements share a setting
    tail_share: float | None = static(default=None)  # with combine="tail"
    parameters: OwnParameters = None  # of a `Control`, which builds v from them
    own_figures: dict[str, Array] | None = None  # an `Objective`'s means, on slots that are new
    constraints_met: Array | None = None  # whether those keep all its limits
    no_certificate_reason: str | None = static(default=None)  # where one was asked for
    algorithm: str | None = static(default=None)  # what the solver ran, such as "gauss_newton"

    @property
    def hardware_loss_db(self) -> Array | None:
        """10 log₁₀ of the objective with ideal elements over that with the real ones."""
        if self.ideal_objective_value is None:
            return None
        ideal, real = self.ideal_objective_value, self.objective_value
        return 10 * jnp.log10(jnp.where(ideal == real, 1, ideal / real))


_Proved = TypeVar("_Proved", Design, Certificate)


def shows_progress(progress: bool | None, users: Ensemble) -> bool | None:
    """The caller's wish, where None, for a terminal or a notebook, is kept only for long work."""
    entries = math.prod((*users.user_shape, users.num_elements, users.num_antennas))
    short = entries * (users.num_samples or 1) < LONG_WORK
    return False if progress is None and short else progress


def no_certificate_reason(
    model: AnyModel | Source,
    objective: Objective = "er",
    hardware: AnyHardware = None,
    group: Group = None,
) -> str | None:
    """Why a design has no certificate, in words, or None where it has one."""
    problem = make_problem(model, hardware=control_of(hardware, group))
    return bounds.obstacle(problem.replace(objective=check_objective(objective)))


def design_phases(
    key: Array,
    model: AnyModel | Source,
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    *,
    hardware: AnyHardware = None,
    group: Group = None,
    codebook: int | None = None,
    initial_v: Array | None = None,
    certify: bool = True,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    progress: bool | None = None,
) -> Design:
    """Choose the surface's slow phase shifts.

    Args:
        key: a JAX key. `Certified` does not use it, except to search hardware states.
        model: a `Scenario` or a `Site`, or a model from `channel_model`, `fit_model` or
            `sample_model`.
        objective: "er", "gp1", "gp2" or "exact" for P₀E[g₀]/I; "ergodic_rate", "goodput_gp1",
            "goodput_gp2" or "goodput_exact" for a true rate; a function of (one user's model, v)
            that returns the number to maximise; or an `Objective`.
        solver: an `SSCA`, `Certified` or `Optax`, or one's name in lower case. "paper" is
            Algorithm 1 as printed, and the design's `algorithm` names what ran.
        hardware: real elements to optimise for, starting from the solver's ideal phases; or a
            `Control`.
        group: the elements that share one setting: "column", "row", or a tile such as "2x4".
        codebook: K, for that many patterns, of which each user or place takes its best. The
            design's `v` is then a `Codebook`, and its grids have a first axis of K.
        initial_v: where SSCA or Optax starts. The default is the aligned phases, with noise.
        certify: also compute the upper bound and the gap, where they apply.
        combine: for several users served in turn: "fair" (the default), "mean", "worst" or "tail".
        tail_share: the lowest share that "tail" looks at. The default is 0.05.
        serve: "in_turn" (the default), or "together" for the weighted sum rate.
        weights: one for each user, in place of the model's own.
        progress: whether to show a bar. By default, for a large problem in a terminal or notebook.

    Gradients pass through SSCA's and Optax's iterations, and through Certified's optimum. The
    choice of hardware states counts as a constant. The bound and the gap have no gradient.
    """
    problem = make_problem(
        model, objective, control_of(hardware, group), combine, serve, weights, tail_share
    )
    if combine is None:
        warn_of_turns(problem)
    if codebook is not None:
        refuse_idle("codebook", names_given(initial_v=initial_v))
    return solve(key, with_codebook(problem, codebook), solver, initial_v, certify, progress)


def solve(
    key: Array,
    problem: Problem,
    solver: str | Solver = "ssca",
    initial_v: Array | None = None,
    certify: bool = True,
    progress: bool | None = None,
) -> Design:
    """`design_phases` for a problem."""
    problem = _sized(problem) if problem.traits.search == "constrained" else problem
    model, solver = problem.ensemble, resolve_solver(solver, problem)
    if isinstance(solver, SSCA):  # The design records the count that ran, as if it were given.
        solver = dataclasses.replace(solver, iterations=int(solver.iterations))
    if isinstance(solver, Certified) and (reason := certified.obstacle(problem)):
        raise ValueError(f"solver 'certified' does not apply: {reason}; use 'ssca' or 'optax'")
    initial = None
    if initial_v is not None:
        if isinstance(solver, Certified):
            refuse_idle("certified", ["initial_v"])
        initial = problem.control.init(as_v(initial_v, model.irs_shape, "initial_v"))
    draws.check_key(key)
    if not isinstance(solver, Certified) and (idle := plan(problem, solver).idle_options()):
        warnings.warn(
            f"the solver's {' and '.join(idle)} can have no effect, as this objective does not "
            "draw the Gaussian model's slots",
            stacklevel=3,
        )
    obstacle = bounds.obstacle(problem) if certify else None
    certify = certify and obstacle is None
    inputs = (draws.key_words(key), problem, initial, solver, certify)
    shown = shows_progress(progress, model)
    if is_traced(inputs[:3]) or (shown is False and not model.sampled):
        design = _design_at_once(*inputs)
    else:
        design = _design(*inputs, progress=shown)
    design = _unmoved(design, problem).replace(no_certificate_reason=obstacle)
    warn_of_shortfall(design, solver, model.user_shape > (1,))
    if not is_traced(met := design.constraints_met) and met is not None and not met:
        message = "the design misses a constraint, which may be out of reach; see its own_figures"
        warnings.warn(message, ShortfallWarning, stacklevel=3)
    return design


@program()
def _sized(problem: Coupled) -> Problem:
    problem = in_precision(problem)
    return problem.sized(problem.control.nearest(aligned(problem.ensemble)))


def _unmoved(result: _Proved, inputs: object) -> _Proved:
    """A proof is a search, through which no gradient passes."""
    names = ("objective_upper_bound", "optimality_gap", "attainable_gap")
    return result.replace(**{n: without_gradient(n, getattr(result, n), inputs) for n in names})


def _design(
    key: Array,
    problem: Problem,
    initial: Array | None,
    solver: Solver,
    certify: bool,
    progress: bool | None = False,
) -> Design:
    """The stages of a design, each of which is a program."""
    ideal = proof = history = None
    real = problem.control.elements.grid is not None
    if isinstance(solver, Certified):
        parameters, bound = _certified(problem, solver)
    else:
        with progress_bar(progress, solver.iterations, "iterations", doing="designing") as advance:
            told = None if progress is False else advance
            parameters, history = iterate(key, problem, solver, initial, told)
    if real:
        with working(progress, "fitting the phases to the hardware"):
            ideal = stated(problem, _built(problem.control, parameters)).objective_value
            parameters = discrete.realise(key, problem, parameters)
    outcome = stated(problem, _built(problem.control, parameters))
    if certify and isinstance(solver, Certified) and not real:
        proof = bounds.Proof(bound, jax.lax.stop_gradient(outcome.objective_value))
    elif certify:
        with working(progress, "bounding the objective"):
            proof = jax.block_until_ready(bounds.prove(problem))
    return _assembled(problem, solver, parameters, outcome, ideal, history, proof)


# A short design has the least overhead as one program.
@program("solver", "certify")
def _design_at_once(
    key: Array, problem: Problem, initial: Array | None, solver: Solver, certify: bool
) -> Design:
    return _design(key, problem, initial, solver, certify)


@program("solver")
def _certified(problem: Problem, solver: Certified) -> tuple[Array, Array]:
    return certified.solve(folded(in_precision(problem)), solver)


@program("control")
def _built(control: Control, parameters: Array) -> Phases:
    return control.build(parameters)


@program("solver")
def _assembled(
    problem: Problem,
    solver: Solver,
    parameters: Array,
    outcome: Report,
    ideal: Array | None,
    history: History | None,
    proof: bounds.Proof | None,
) -> Design:
    control, elements, traits = problem.control, problem.control.elements, problem.traits
    grids = as_grids(v := control.build(parameters), problem.ensemble.irs_shape)
    value, none = (
        outcome.objective_value,
        dict.fromkeys(("objective_upper_bound", "optimality_gap")),
    )
    return Design(
        v=cast(Array, v),
        phases_rad=to_phases(grids),
        objective_value=value,
        parameters=control.record(parameters),
        own_figures=outcome.own_figures or None,
        constraints_met=outcome.constraints_met,
        history=history,
        state_indices=elements.indices(grids),
        ideal_objective_value=ideal,
        objective=problem.objective,
        solver=solver,
        algorithm=algorithm_of(solver, problem),
        hardware=elements.hardware,
        group=control.group,
        combine=traits.combine,
        serve=traits.serve,
        tail_share=problem.ensemble.tail_share if traits.combine == "tail" else None,
        **(none if proof is None else vars(_certificate(problem, proof, value))),
    )


def _certificate(problem: Problem, proof: bounds.Proof, value: Array) -> Certificate:
    def gap(value: Array) -> Array:
        return ratio(proof.bound - value, proof.bound)

    attainable = None if proof.attained is None else gap(proof.attained)
    kind = bounds.kind(problem.ensemble, problem.control)
    return Certificate(proof.bound, gap(value), attainable, kind)


def with_bound(design: Design, problem: Problem, progress: bool | None) -> Design:
    """A design that was made without its certificate, with it or with why there is none."""
    if obstacle := bounds.obstacle(problem):
        return design.replace(no_certificate_reason=obstacle)
    with working(shows_progress(progress, problem.ensemble), "bounding the objective"):
        found = _certify(problem, design.v, bounds.prove(problem), design.objective_value)
        design = design.replace(**vars(jax.device_get(found)))
    warn_of_shortfall(design, design.solver, problem.ensemble.user_shape > (1,))
    return design


def certify(
    model: AnyModel | Source,
    v: Array,
    objective: Objective = "er",
    *,
    hardware: AnyHardware = None,
    group: Group = None,
    combine: str | None = None,
) -> Certificate | None:
    """The certificate for any phases, or None where none applies.

    v must have unit modulus, or be a pattern of the `hardware` and `group`. Any other gives None,
    or under jit NaN. The arguments are as for `design_phases`.
    """
    problem = make_problem(model, hardware=control_of(hardware, group), combine=combine)
    problem = problem.replace(objective=check_objective(objective))
    model = problem.ensemble
    v = as_v(v, model.irs_shape)
    excluded = not is_traced(v) and problem.control.excludes(v)
    if excluded or bounds.obstacle(problem):
        return None
    found = (bounds.prove(problem), stated(problem, v).objective_value)
    certificate = _unmoved(_certify(problem, v, *found), (problem, v))
    warn_of_shortfall(certificate, None, model.user_shape > (1,))
    return certificate


@program()
def _certify(problem: Problem, v: Array, proof: bounds.Proof, value: Array) -> Certificate:
    proof = proof._replace(bound=jnp.where(problem.control.excludes(v), jnp.nan, proof.bound))
    return _certificate(problem, proof, value)


def aligned_phases(model: AnyModel | Source) -> Array:
    """The v that maximises the mean signal power and ignores interference: u₀ for a scenario."""
    return _aligned(as_ensemble(model))


_aligned = program()(aligned)
