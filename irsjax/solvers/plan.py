"""What runs for one solver on one problem: the problem's effort, with the solver's settings."""

import math
from typing import NamedTuple

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.model import SOLVED_AS_GAUSSIAN
from irsjax.numerics.chunks import MEMORY
from irsjax.objectives.in_turn import InTurn
from irsjax.problem import Problem, relaxed
from irsjax.solvers import ssca
from irsjax.solvers.optax import Optax
from irsjax.solvers.surrogates import SSCA

# Up to this many samples, their whole mean costs less than the iterations that it saves.
_MOST_SAMPLES = 2048
# The runs where each is dear: with the paper's surrogate, or past this many users times elements.
_FEW_STARTS, _LARGE = 4, 2**21

# Each algorithm's name in a result, and its words in a summary.
ALGORITHMS = {
    "paper": "the paper's Algorithm 1",
    "constant_tau": "Algorithm 1 on the unit circle",
    "gauss_newton": "Gauss-Newton steps",
    "lbfgs": "L-BFGS steps",
    "adam": "Adam-like steps",
    "optax": "an optax optimiser",
    "certified": "a global search",
}


class Plan(NamedTuple):
    """A solver, the smooth problem that it maximises, and the numbers of its runs."""

    problem: Problem
    solver: SSCA | Optax
    algorithm: str
    starts: int
    batch_size: int | None  # the slots of each iteration, or None to take the whole mean
    members: int | None  # that each iteration draws anew, if any are drawn

    @property
    def adaptive(self) -> bool:
        """Whether the solver makes use of all that a `Goal` knows."""
        return self.algorithm in ("gauss_newton", "lbfgs", "adam")

    @property
    def tracks_value(self) -> bool:
        """Whether c₀ is the objective itself, which then need not be compiled again."""
        return self.adaptive and self.batch_size is None and self.members is None

    @property
    def runs_fit_together(self) -> bool:
        """Whether there is memory for every run's slots at once. Only their rows are new."""
        users = self.problem.ensemble
        if not users.num_samples:
            return True
        slots = math.prod(users.user_shape) * (self.batch_size or users.num_samples)
        return self.starts * slots * users.models.slot_entries <= 16 * MEMORY

    def idle_options(self) -> list[str]:
        """The solver's options that can have no effect on this problem."""
        solver, problem = self.solver, self.problem
        own, idle = callable(problem.objective), []
        if solver.sampler == "matrix" and (own or not problem.traits.exact):
            idle.append("sampler")
        # A function of (model, v) draws nothing, unless it is given a mini-batch of samples.
        if own and not problem.ensemble.num_samples and problem.source is None:
            idle += ["batch_size"] * (solver.batch_size is not None and not idle)
            averages = isinstance(solver, SSCA) and solver.averaging_decay is not None
            idle += ["averaging_decay"] * (averages and self.adaptive)
        return idle


def simplest(problem: Problem) -> Problem:
    """A problem with the same optimum, in which one user is a plain model.

    Alone, a user who is served "together" has its ergodic rate.
    """
    if problem.source is not None or (model := problem.ensemble.sole) is None:
        return problem
    objective = "ergodic_rate" if problem.traits.serve == "together" else problem.objective
    return InTurn(Ensemble(model), objective, problem.control)


def plan(problem: Problem, solver: SSCA | Optax) -> Plan:
    """The plan for the problem's simplest and smooth form. Only its shapes count."""
    problem = relaxed(simplest(problem))
    (starts, _, members, *_), users = problem.effort, problem.ensemble
    algorithm, batch_size = _algorithm(problem, solver), _batch_size(problem, solver)
    found = Plan(problem, solver, algorithm, starts, batch_size, members)
    dear = not found.adaptive and batch_size is not None
    dear |= math.prod(users.user_shape) * users.num_elements > _LARGE
    return found._replace(starts=solver.starts or min(starts, _FEW_STARTS if dear else starts))


def _algorithm(problem: Problem, solver: SSCA | Optax) -> str:
    if isinstance(solver, Optax):
        return "optax"
    if not solver.adaptive:
        return "paper" if solver.literal else "constant_tau"
    if problem.effort.members:
        return "adam"
    # One model's built-in objective falls with its interference in a known way.
    known = not (callable(problem.objective) or problem.control.obstacle)
    return "gauss_newton" if known and problem.ensemble.sole is not None else "lbfgs"


def _batch_size(problem: Problem, solver: SSCA | Optax) -> int | None:
    users = problem.ensemble
    if solver.batch_size is not None or isinstance(solver, Optax):
        return solver.batch_size
    if solver.draws:
        return ssca.BATCH_SIZE if users.channel in SOLVED_AS_GAUSSIAN else 64
    if users.num_samples and problem.source is None:
        return None if users.num_samples <= _MOST_SAMPLES else _MOST_SAMPLES // 4
    whole = callable(problem.objective) or problem.traits.quadratures is not None
    return None if whole else problem.effort.batch_size
