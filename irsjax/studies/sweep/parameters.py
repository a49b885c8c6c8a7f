"""A sweep's axes of the user's own, which reach their functions as keyword arguments."""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

from irsjax.numerics.checks import show
from irsjax.objectives.own import OwnObjective
from irsjax.studies.schemes import EachSlot

Values = Mapping[str, Any]


def check_name(kind: str, name: object) -> str:
    """The name of a parameter or a derived column, which every kind of file can hold."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII)):
        raise ValueError(
            f"a {kind}'s name must be up to 40 letters, digits and underscores, got {show(name)}"
        )
    return name


@dataclasses.dataclass(frozen=True, eq=False)
class _Bound:
    """A function with some of its keyword arguments. Their values may be traced."""

    function: Callable[..., Any]
    values: Values

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, **self.values)

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    # Compiled programs are found by these two.

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bound) and self._identity == other._identity

    @property
    def _identity(self) -> tuple:
        return self.function, [
            (n, x if type(x) is float else id(x)) for n, x in self.values.items()
        ]


def _bound(function: Any, positional: int, values: Values) -> Any:
    """The function with the values that it names after its first arguments."""
    function = function.function if isinstance(function, _Bound) else function
    if not (values and callable(function)):
        return function
    arguments = enumerate(inspect.signature(function).parameters.values())
    further = [x for place, x in arguments if place >= positional or x.kind >= x.KEYWORD_ONLY]
    names = values if any(x.kind is x.VAR_KEYWORD for x in further) else {x.name for x in further}
    taken = {name: x for name, x in values.items() if name in names}
    return _Bound(function, taken) if taken else function


def bound_scheme(scheme: Any, values: Values) -> Any:
    """A scheme at one point."""
    if values and isinstance(scheme, EachSlot):
        return EachSlot(_bound(scheme.choose, 3, values))
    return _bound(scheme, 4, values)


def bound_objective(objective: Any, values: Values) -> Any:
    """An objective at one point. An `Objective`'s limits may name parameters too."""
    if not isinstance(objective, OwnObjective):
        return _bound(objective, 2, values)
    found, parts = copy.copy(objective), {"slot": 3, "maximise": 1}
    vars(found).update({n: _bound(vars(found)[n], count, values) for n, count in parts.items()})
    limits = {x: values[x] for _, x in (*found.at_least, *found.at_most) if x in values}
    vars(found)["named_limits"] = _Bound(dict, limits) if limits else None
    return found


def names_taken(*bound: Any) -> set[str]:
    """The parameters that some bound schemes and objectives use."""
    whole = (vars(x).values() if isinstance(x, OwnObjective | EachSlot) else [x] for x in bound)
    return {name for parts in whole for x in parts if isinstance(x, _Bound) for name in x.values}
