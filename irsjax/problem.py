"""What is to be maximised. A solver, a proof, a report or a sweep sees no more than this."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irsjax.channels import ensemble
from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.reductions import Reduction
from irsjax.channels.source import Source
from irsjax.controls.control import IDEAL, Control, Elementwise, with_elements
from irsjax.effort import Effort, Sizes, effort
from irsjax.numerics import draws
from irsjax.numerics.records import Record, static
from irsjax.numerics.safe import real_dtype
from irsjax.numerics.types import Key, Scalar
from irsjax.report import Report

P = TypeVar("P", bound="Problem")
Objective = str | Callable[..., Any]  # a name, a function of (model, v), or an `OwnObjective`


class Sampling(NamedTuple):
    """What to draw for a solver."""

    iterations: int
    batch_size: int | None  # the slots in each; None means the exact objective every time
    sampler: str = "scalar"
    # A clamped objective is flat where no slot passes its threshold. Guidance adds a trace of `er`,
    # which shows a solver the way out, and aims the scalar draws at the slots that count.
    guided: bool = False

    def keys(self, key: Key) -> Array | None:
        """A key for each iteration that draws."""
        return draws.subkey(key, jnp.arange(self.iterations)) if self.batch_size else None


class Estimator(NamedTuple):
    """A problem's `values`, estimated from one iteration's draws."""

    draws: Any  # one entry for each iteration, along the leading axis
    value: Callable[[Phases, Any], Array]  # of v and one iteration's entry


class Measuring(Record):
    """How a report's figures are to be found.

    Attributes:
        nominal: the outage that each member's calibration asks of the `exact` rule, if any.
        slots: how many to draw. It is traced, so that one program serves every count. None draws
            none, and is for a problem whose report is `exact`.
        fixed_slots: the same count, where a gradient must pass through the loop over them.
        chunk: the slots that are drawn at once.
        passes: over a model's samples, if it has any.
        quick: whether closed forms, control variates and the reduced law may stand in.
        with_rules: whether the rate rules' figures are wanted, and not left as placeholders. As a
            program's argument it is traced, so that a design and its baselines share that program.
    """

    nominal: ArrayLike | None = None
    slots: Scalar | None = None
    fixed_slots: int | None = static(default=None)
    chunk: int = static(default=0)
    passes: int | None = static(default=None)
    quick: bool = static(default=False)
    with_rules: ArrayLike = True


class Traits(NamedTuple):
    """What callers need to know of a problem. It follows from the shapes alone."""

    search: str  # its row in the table of effort
    unprovable: str | None  # why it is no function of quadratic forms in v, where it is none
    # In one member's objective for ideal elements, or None where that needs slots.
    quadratures: int | None = None
    per_member: bool = False  # whether each member has slots and a value of its own
    exact: bool = False  # whether its report needs no slots from the caller
    powers: tuple[str, ...] = ()  # those of `figures.mean_powers` that hold for its members
    ruleless: str | None = None  # its name in a refusal, if its rates follow no rate rule
    serve: str | None = None  # these two are as a result records them
    combine: str | None = None
    own_slots: int = 0  # those of an `Objective`


class Problem(Record):
    """An ensemble, an objective and a control. Each way of serving the users is a subclass.

    Its methods take a pattern, which is what the control builds from a solver's parameters.
    """

    ensemble: Ensemble
    objective: Objective = static(default="er")
    control: Control = static(default=IDEAL)
    source: Source | AnyModel | None = None  # what an `Objective` draws its own slots from

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    @property
    def effort(self) -> Effort:
        """Its counts of starts, iterations and slots."""
        own, rugged = self.traits, self.control.rugged or self.control.elements.annealed
        return effort(Sizes(self.ensemble, own.search, own.quadratures, rugged, own.own_slots))

    def values(self, v: Phases, most_slots: int | None = None) -> Array:
        """The parts of the objective: exact, or over slots that are always the same.

        A search may ask for fewer of those, where each is dear.
        """
        raise NotImplementedError

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of `values`, and so of SSCA's c₀."""
        return ()

    def estimator(self, key: Key, sampling: Sampling) -> Estimator:
        """Unbiased estimates of `values`, one for each iteration."""
        raise NotImplementedError

    def reducer(self) -> tuple[Reduction, Array]:
        """What makes one number of `values`, and their weights in that."""
        return Reduction(), jnp.ones((), real_dtype())

    def value(self, v: Phases) -> Scalar:
        """The objective."""
        reduction, shares = self.reducer()
        return reduction(self.values(v), shares)

    def outcomes(self, key: Key, v: Phases, how: Measuring) -> Report:
        """Every figure of merit."""
        raise NotImplementedError


def relaxed(problem: P) -> P:
    """The problem that the iterative solvers maximise."""
    return problem.replace(control=with_elements(problem.control, problem.control.elements.relaxed))


def with_fixed_norm(problem: P) -> P:
    """The problem with ‖v‖² held at N, as it is for its control unless that is lossy."""
    lossy = problem.control.moduli.lossy
    return (
        problem if lossy else problem.replace(ensemble=ensemble.with_fixed_norm(problem.ensemble))
    )


def thinned(problem: P, most: int) -> P:
    """The problem on at most this many slots."""
    return problem.replace(ensemble=ensemble.thinned(problem.ensemble, most))


def folded(problem: P) -> P:
    """The same problem on a surface with one element for each of its control's parameters.

    Its links are the quadratic forms that bounds work on. The control must have no `obstacle`.
    """
    control = problem.control
    users = control.fold(problem.ensemble)
    return problem.replace(ensemble=users, control=Elementwise(control.elements))
