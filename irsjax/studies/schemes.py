"""Ways to choose the phases: the proposed design, the paper's four baselines, and two floors.

A scheme is a function `scheme(key, model, objective, solver)` that returns v, (N,). Its
arguments are those of `design_phases`. All are scored with the true interference, and beamform on
the estimate.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from irsjax.channels.ensemble import AnyModel, Ensemble
from irsjax.channels.matrices import Channel
from irsjax.channels.model import SOLVED_AS_GAUSSIAN, Model
from irsjax.channels.source import Source, as_ensemble
from irsjax.controls.control import with_elements
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, show
from irsjax.numerics.safe import complex_dtype, phasor
from irsjax.objectives.making import make_problem, with_codebook
from irsjax.objectives.means import RULE_OF
from irsjax.problem import Objective, Problem
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import aligned_phases, design_phases, solve
from irsjax.surface.elements import elements_of
from irsjax.surface.hardware import Hardware

Scheme = Callable[..., Array]  # of (key, model, objective, solver), unless it is an `EachSlot`


def proposed(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """The solver on the objective."""
    return design_phases(key, model, objective, solver, certify=False).v


def nonrobust_no_interference(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """Phases aligned to the serving line of sight: v = u₀."""
    return aligned_phases(model)


def nonrobust_interference(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """The best mean SINR if the CSI were perfect and BS 1 the only interferer."""
    return _best_sinr(key, as_ensemble(model).changed(_with_interferers, 1))


def robust_no_interference(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """The proposed design with every Pₖ = 0.

    With a rank-one line of sight, every built-in objective is then highest at v = u₀ exactly.
    """
    users = as_ensemble(model)
    if not callable(objective) and _rank_one(users):
        return aligned_phases(users)
    return proposed(key, users.changed(_with_interferers, 0), objective, solver)


def robust_interference(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """The best SINR of the lines of sight alone: P₀‖vᴴḠ₀‖²/(σ² + Σₖ Pₖ‖vᴴḠₖ‖²).

    As printed, ‖vᴴḠₖ‖² lacks the 1/Mₖ of gₖ. Every BS is taken to have the serving one's M.
    """
    return _best_sinr(key, as_ensemble(model).changed(_lines_of_sight))


def random(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """One draw of independent, uniform phases."""
    shape = (math.prod(model.irs_shape),)
    return phasor(2 * jnp.pi * draws.uniform(draws.key_words(key), 0, shape))


def no_irs(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """No surface at all: v = 0."""
    return jnp.zeros(math.prod(model.irs_shape), complex_dtype())


def per_slot(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """Stands, in a sweep, for phases that are designed anew in every slot. It has no one v."""
    raise ValueError("per_slot has no fixed phases; call irsjax.per_slot, or name it in a sweep")


def random_mean(
    key: Array, model: AnyModel | Source, objective: Objective, solver: str | Solver
) -> Array:
    """Stands, in a sweep, for the mean over many draws of `random`. It has no one v."""
    raise ValueError("random_mean has no fixed phases; name it in a sweep")


@dataclasses.dataclass(frozen=True)
class Controlled:
    """The proposed design under another control than a sweep's own."""

    count: int

    def problem(self, own: Problem) -> Problem:
        """The sweep's problem with that control."""
        raise NotImplementedError

    def __call__(self, key: Array, model: AnyModel, objective: Objective, solver: Solver) -> Array:
        return solve(key, self.problem(make_problem(model, objective)), solver, certify=False).v


class Bits(Controlled):
    """Elements of so many bits, with the groups and the loss of amplitude that the sweep has."""

    def problem(self, own: Problem) -> Problem:
        if own.ensemble.cell is not None:
            raise ValueError("the site's cell gives the elements' states; leave this scheme out")
        hardware = own.control.elements.hardware
        loss = hardware.amplitude if hardware else None
        hardware = Hardware(phase_bits=self.count, amplitude=loss)
        return own.replace(control=with_elements(own.control, elements_of(hardware)))


class Patterns(Controlled):
    """A codebook of so many patterns. It returns a `Codebook`, as any scheme in JAX may."""

    def problem(self, own: Problem) -> Problem:
        return with_codebook(own, self.count)


@dataclasses.dataclass(frozen=True)
class TurnedTiles:
    """Stands, in a sweep, for tiles of the proposed design that each turn anew in every slot."""

    tile: str
    slots: int | None = None  # to measure it on
    with_rules: bool = True  # whether its goodputs are wanted

    @property
    def options(self) -> dict[str, Any]:
        return {"slots": self.slots, "with_rules": self.with_rules}

    def __call__(self, key: Array, model: AnyModel, objective: Objective, solver: Solver) -> Array:
        return per_slot(key, model, objective, solver)


@dataclasses.dataclass(frozen=True)
class EachSlot:
    """Your own scheme that sets the phases anew in every slot, for a sweep's `schemes`.

    Args:
        choose: `choose(key, model, estimate)` returns v, (N,), in JAX or NumPy. The estimate is a
            `Channel` in true units, (N, M) and (M,). Users served in turn each have their own
            model and slots. Users served together give the estimate a leading axis.
    """

    choose: Callable[[Array, Any, Channel], Array]

    def __post_init__(self) -> None:
        if not callable(self.choose):
            raise ValueError(f"EachSlot takes a function, got {show(self.choose)}")

    def __call__(self, key: Array, model: AnyModel, estimate: Channel) -> Array:
        return self.choose(key, model, estimate)


SCHEMES: Mapping[str, Scheme] = {
    scheme.__name__: scheme
    for scheme in (
        proposed,
        nonrobust_no_interference,
        nonrobust_interference,
        robust_no_interference,
        robust_interference,
        random,
        no_irs,
    )
}
# With those that "all" leaves out.
BY_NAME: Mapping[str, Scheme] = {
    **SCHEMES,
    "per_slot": per_slot,
    "random_mean": random_mean,
    **{f"{count}_bit": Bits(count) for count in range(1, limits.MAX_PHASE_BITS + 1)},
    **{f"{2**power}_patterns": Patterns(2**power) for power in range(1, 8)},
}
_NAMES = {scheme: name for name, scheme in BY_NAME.items()}
_TILES = re.compile(r"per_slot_([1-9][0-9]{0,5}x[1-9][0-9]{0,5})")


def scheme_named(name: object) -> Scheme:
    """One of `BY_NAME`, or tiles of any size, such as "per_slot_2x2"."""
    if tiles := _TILES.fullmatch(str(name)):
        return TurnedTiles(tiles[1])
    return BY_NAME[check_choice("scheme", name, (*BY_NAME, "per_slot_2x2"))]


def built_in_name(scheme: Scheme) -> str:
    """The reverse. A user's own scheme has an empty one."""
    return f"per_slot_{scheme.tile}" if isinstance(scheme, TurnedTiles) else _NAMES.get(scheme, "")


def designs_each_slot(scheme: Scheme) -> bool:
    """Whether it is a built-in one that sets the phases anew in every slot."""
    return scheme is per_slot or isinstance(scheme, TurnedTiles)


def in_each_slot(scheme: Scheme) -> bool:
    """Whether it does so, or is such a scheme of the user's."""
    return designs_each_slot(scheme) or isinstance(scheme, EachSlot)


def needs_own_size(scheme: Scheme) -> bool:
    """Whether it must see the surface without padding: a user's, or one that reads its rows."""
    return not built_in_name(scheme) or isinstance(scheme, Patterns)


def default_rule(scheme: str, objective: Objective) -> str:
    """The rate rule behind a scheme's goodput: the objective's own, if it has one, or else GP1.

    `scheme` is a built-in one's name, or empty for the user's own. The baselines always have GP1,
    as in the paper.
    """
    own = "er" if callable(objective) else RULE_OF[objective]
    designed = scheme in ("", "proposed") or isinstance(scheme_named(scheme), Controlled)
    return own if designed and own != "er" else "gp1"


def _rank_one(users: Ensemble) -> bool:
    """Whether the phases reach one user's signal through a single amplitude."""
    if users.model_shape or users.channel not in SOLVED_AS_GAUSSIAN:
        return False
    return users.models.signal.white and users.models.signal.rank == 1


def _with_interferers(model: Model, count: int) -> Model:
    """The model in which only so many of the interferers send."""
    share = jnp.arange(len(model.interferers.los)) < count
    return model.replace(interferers=model.interferers.times(share, share, share))


def _lines_of_sight(model: Model) -> Model:
    return model.steady().replace(interferers=model.interferers.times(model.num_antennas, 0.0, 0.0))


def _with_perfect_csi(model: Model) -> Model:
    csi = jax.tree.map(jnp.zeros_like, model.csi)
    return model.replace(csi=csi.replace(outage=model.csi.outage))


def _best_sinr(key: Array, users: Ensemble) -> Array:
    """The phases with the best mean SINR under perfect CSI."""
    solver = "certified" if _rank_one(users) else "ssca"
    return proposed(key, users.changed(_with_perfect_csi), "er", solver)
