"""An objective of the user's own, which may couple users, BSs and slots, under constraints."""

import dataclasses
import functools
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from irsjax.channels.codebook import Phases
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.model import FIXED_KEY
from irsjax.channels.reductions import Reduction
from irsjax.channels.source import Source
from irsjax.controls.control import abstract_v
from irsjax.effort import whole_slot_entries
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, check_number, name_of, own_code, show
from irsjax.numerics.chunks import at_once
from irsjax.numerics.gradients import has_gradient
from irsjax.numerics.records import static
from irsjax.numerics.safe import real_dtype, safe_sqrt
from irsjax.problem import Estimator, Measuring, Problem, Sampling, Traits
from irsjax.report import Report

Figures = dict[str, Array]
Limits = Mapping[str, Any] | tuple[tuple[str, Any], ...]

_VALUE = "objective_value"  # the name of a figure that is returned alone
_SCORED = 8  # new slots for each that the design has seen
# A design aims past a limit by this many standard errors, so that new slots agree that it is met,
# and by this share of the limit, which is several times what the last penalty lets through.
_SIGMAS, _SLACK = 3.0, 1e-3
# The weights of the quadratic penalty method (Nocedal and Wright, 2006, section 17.1).
_PENALTIES = (3.0, 30.0, 300.0, 3000.0)


@dataclasses.dataclass(frozen=True)
class OwnObjective:
    """Your own figures of one slot, what to maximise of their means, and limits on those.

    Args:
        slot: `slot(key, source, v)` returns one slot's real number, or a dict of them by name. It
            gets the whole `Scenario` or `Site`, or else the model that was given, and runs under
            `jax.jit`. v is (N,), or what a `Control` builds.
        maximise: a figure's name, or a function of the dict of means. By default, the first.
        at_least: the least mean of some figures, by name; and likewise `at_most`. In a sweep, a
            limit may be the name of one of its `parameters`.
        slots: how many to design on. Results are measured on eight times as many new ones.
        source: what `slot` gets in place of the model. A sweep sets it for its schemes.
    """

    slot: Callable[[Array, Any, Array], ArrayLike | Mapping[str, ArrayLike]]
    maximise: str | Callable[[Figures], ArrayLike] | None = None
    _: dataclasses.KW_ONLY
    at_least: Limits = ()
    at_most: Limits = ()
    slots: int = 512
    source: Source | AnyModel | None = dataclasses.field(default=None, compare=False, repr=False)
    # From a sweep: what gives the values of the limits that are names.
    named_limits: Callable[[], Figures] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.slot):
            raise ValueError(f"slot must be a function of (key, source, v), got {show(self.slot)}")
        if not (isinstance(self.maximise, str | None) or callable(self.maximise)):
            raise ValueError(f"maximise must be a name or a function, got {show(self.maximise)}")
        vars(self)["slots"] = check_count("slots", self.slots, 1, limits.MAX_BATCH_SIZE)
        for side in ("at_least", "at_most"):
            given = getattr(self, side)
            if not (isinstance(given, Mapping | tuple) and all(map(_is_pair, _items(given)))):
                raise ValueError(f"{side} must map figures' names to numbers, got {show(given)}")
            vars(self)[side] = tuple(
                (name, x if _is_name(x) else check_number(f"{side}[{name!r}]", x, -1e30, 1e30))
                for name, x in _items(given)
            )

    def __call__(self, key: Array, source: Source | AnyModel, v: Array) -> Figures:
        """One slot's figures, checked."""
        with own_code(who := f"the objective {name_of(self.slot)}"):
            found = self.slot(key, source, v)
        named = found if isinstance(found, Mapping) else {_VALUE: found}
        if not named or not all(re.fullmatch(r"[A-Za-z]\w{0,39}", str(n), re.A) for n in named):
            raise ValueError(
                f"{who} must name its figures with up to 40 letters, digits and underscores, "
                f"got {show(list(named))}"
            )
        # JAX would sort a plain dict.
        return OrderedDict(
            (n, _number(x, who if n == _VALUE else f"{who}, for {n},")) for n, x in named.items()
        )

    def value(self, means: Figures) -> Array:
        """What is maximised, from the figures' means."""
        if callable(self.maximise):
            with own_code(who := f"maximise, {name_of(self.maximise)},"):
                return _number(self.maximise(dict(means)), who)
        return means[check_choice("figure to maximise", self.maximise or next(iter(means)), means)]

    @property
    def limits(self) -> list[tuple[str, Any, int]]:
        """Each limit's figure, its number, and the sign of the side that it allows."""
        sides = ((self.at_least, 1), (self.at_most, -1))
        found = [(name, x, sign) for side, sign in sides for name, x in _items(side)]
        values = self.named_limits() if self.named_limits else {}
        if unknown := [x for _, x, _ in found if _is_name(x) and x not in values]:
            raise ValueError(f"the limit {unknown[0]!r} is no number, and no parameter of a sweep")
        return [(name, values.get(x, x), sign) for name, x, sign in found]

    def room(self, means: Figures, margins: Figures | None = None) -> Array:
        """How far each limit is passed, as a share of it, with the `margins` held against it."""
        for name, *_ in self.limits:
            check_choice("figure to limit", name, means)
        return jnp.array(
            [
                (sign * (means[name] - x) - (margins[name] if margins else 0)) / (abs(x) + (x == 0))
                for name, x, sign in self.limits
            ],
            real_dtype(),
        )


def _items(given: Limits) -> tuple[tuple[str, Any], ...]:
    return tuple(given.items()) if isinstance(given, Mapping) else given


def _is_name(limit: object) -> bool:
    return isinstance(limit, str) and limit.isidentifier()


def _is_pair(item: object) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)


def _number(x: object, who: str) -> Array:
    got = type(x).__name__
    if isinstance(x, Array | np.ndarray | np.generic | int | float):
        if (array := jnp.asarray(x)).shape == () and not jnp.iscomplexobj(array):
            return array.astype(real_dtype())
        got = f"{array.dtype} of shape {array.shape}"
    raise ValueError(f"{who} must return one real number, got {got}")


# The user's function is traced once, however many programs hold it.
_slot = jax.jit(OwnObjective.__call__, static_argnums=0)


@dataclasses.dataclass(frozen=True)
class _Free(Reduction):
    """The value from the figures' means. The one share is the value's size."""

    objective: OwnObjective
    names: tuple[str, ...]

    def __call__(self, values: Array, shares: Array) -> Array:
        return self.smooth(values, shares, len(self.stages))

    def smooth(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        return self.objective.value(dict(zip(self.names, values, strict=False)))


class _Limited(_Free):
    """The same less a penalty that grows in stages. Each limit's room follows the means."""

    stages = (0.2, 0.45, 0.7)

    def smooth(self, values: Array, shares: Array, stage: ArrayLike) -> Array:
        missed = jnp.arcsinh(jnp.maximum(_SLACK - values[len(self.names) :], 0))
        penalty = jnp.asarray(_PENALTIES, real_dtype())[stage] * (missed**2).sum()
        return jnp.arcsinh(super().smooth(values, shares, stage) / shares) - penalty


class Coupled(Problem):
    """The problem of an `OwnObjective`. Its ensemble only gives the sizes and the start."""

    objective: OwnObjective = static(default=None)
    size: ArrayLike = 1.0  # of the value, beside which a missed limit is weighed

    def __post_init__(self) -> None:
        if self.ensemble.sampled:
            raise ValueError("an Objective needs a site with no tolerance, and users or a grid")

    @property
    def traits(self) -> Traits:
        return Traits(
            search="constrained" if self.objective.limits else "own",
            unprovable="nothing is known of how a user's own objective depends on the surface",
            exact=True,
            ruleless="an Objective",
            own_slots=self.objective.slots,
        )

    def values(self, v: Phases, most_slots: int | None = None) -> Array:
        return self._values(draws.subkey(jnp.asarray(FIXED_KEY), 0), v, self.objective.slots)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self._abstract_figures()) + len(self.objective.limits),)

    def reducer(self) -> tuple[Reduction, Array]:
        kind = _Limited if self.objective.limits else _Free
        return kind(self.objective, tuple(self._abstract_figures())), jnp.asarray(self.size)

    def estimator(self, key: Array, sampling: Sampling) -> Estimator:
        def aim(v: Array) -> Array:
            return self.objective.value(_slot(self.objective, _typed(key), self.source, v))

        if not has_gradient(aim, self._setting()):
            raise ValueError(
                f"the objective {name_of(self.objective.slot)} has no gradient in v; "
                "replace its comparisons and roundings with smooth functions"
            )
        if size := sampling.batch_size:
            return Estimator(sampling.keys(key), lambda v, key: self._values(key, v, size))
        return Estimator(None, lambda v, _: self.values(v))

    def sized(self, v: Phases) -> Self:
        """The value's size is what its figures' own would add up to, if none cancelled."""
        slots = self._slots(jnp.asarray(FIXED_KEY), v, min(self.objective.slots, 64))
        gradient = jax.grad(self.objective.value)(jax.tree.map(jnp.mean, slots))
        size = sum(abs(gradient[name]) * abs(x).mean() for name, x in slots.items())
        return self.replace(size=lax.stop_gradient(jnp.where(size > 0, size, 1)))

    def outcomes(self, key: Array, v: Phases, how: Measuring) -> Report:
        """They are of slots of its own, which are always the same and which no design has seen."""
        count = _SCORED * self.objective.slots
        slots = self._slots(draws.subkey(jnp.asarray(FIXED_KEY), 1), v, count)
        means = jax.tree.map(jnp.mean, slots)
        value, gradient = jax.value_and_grad(self.objective.value)(means)
        # The delta method, which keeps the figures' correlation.
        linear = sum(gradient[name] * x for name, x in slots.items())

        def own(figures: Figures) -> Figures:
            return {name: x for name, x in figures.items() if name != _VALUE}

        error, errors = jax.tree.map(lambda x: safe_sqrt(x.var() / (count - 1)), (linear, slots))
        return Report(
            value,
            own_figures=own(means),
            standard_error=Report(error, own_figures=own(errors)),
            samples=jnp.asarray(count),
            constraints_met=(self.objective.room(means) >= 0).all()
            if self.objective.limits
            else None,
        )

    def _setting(self) -> jax.ShapeDtypeStruct:
        return abstract_v(self.control, self.ensemble.num_elements)

    def _abstract_figures(self) -> Figures:
        key = jax.eval_shape(_typed, FIXED_KEY)
        return _slot.eval_shape(self.objective, key, self.source, self._setting())

    def _slots(self, key: Array, v: Phases, count: int) -> Figures:
        def one(key: Array) -> Figures:
            return _slot(self.objective, _typed(key), self.source, v)

        keys, most = (
            draws.subkey(key, jnp.arange(count)),
            at_once(4 * whole_slot_entries(self.ensemble)),
        )
        if count <= most:
            return jax.vmap(one)(keys)
        # A gradient would otherwise keep every slot's links.
        return lax.map(jax.checkpoint(one), keys, batch_size=2 ** int(math.log2(most)))

    def _values(self, key: Array, v: Phases, count: int) -> Array:
        slots, share = self._slots(key, v, count), (1 + 1 / _SCORED) / self.objective.slots
        means = jax.tree.map(jnp.mean, slots)
        margins = jax.tree.map(lambda x: _SIGMAS * safe_sqrt(share * x.var()), slots)
        return jnp.append(jnp.stack(list(means.values())), self.objective.room(means, margins))


def own_names(problem: Problem) -> tuple[str, ...]:
    """The names of the `own_figures` in a problem's reports."""
    figures = problem._abstract_figures() if isinstance(problem, Coupled) else ()
    return tuple(name for name in figures if name != _VALUE)


_typed = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
