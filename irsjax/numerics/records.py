"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self, dataclass_transform

import jax


def static(**kwargs: object) -> Any:
    """Mark a field as static: part of the compiled program, not one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **kwargs)  # type: ignore[call-overload]


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """Subclasses become frozen dataclass pytrees.

    JAX rebuilds a record without its constructor, so `__post_init__` may check the fields.

    A class statement takes `kw_only=True`, as `dataclass` does, and `also_ordered="a b c"` for a
    second positional order. That one is used where the arguments do not fit the fields' own:
    where one is given twice, or a field whose type is a record would get something else.
    """

    def __init_subclass__(cls, kw_only: bool = False, also_ordered: str = "") -> None:
        dataclasses.dataclass(frozen=True, eq=False, kw_only=kw_only)(cls)
        fixed = cls.static_names()
        traced = tuple(name for name in cls.field_names() if name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, traced))

        def flatten(record: Self) -> tuple[list, tuple]:
            values = vars(record)
            return [(key, values[key.name]) for key in keys], tuple(values[name] for name in fixed)

        def unflatten(rest: tuple, leaves: Iterable) -> Record:
            return cls.unchecked(dict(zip(traced + fixed, (*leaves, *rest), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        if also_ordered:
            _accept_order(cls, also_ordered.split())

    @classmethod
    def field_names(cls) -> tuple[str, ...]:
        """The names of all its fields."""
        return tuple(field.name for field in _fields(cls))

    @classmethod
    def static_names(cls) -> tuple[str, ...]:
        """The names of its static fields."""
        return tuple(field.name for field in _fields(cls) if field.metadata.get("static"))

    @classmethod
    def unchecked(cls, values: Mapping[str, object]) -> Self:
        """A record of these fields, as they are. They may have leading batch axes."""
        record = object.__new__(cls)
        vars(record).update(values)
        return record

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _fields(cls: type) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(cls)


def _accept_order(cls: type[Record], order: list[str]) -> None:
    init, fields = cls.__init__, [field for field in _fields(cls) if not field.kw_only]

    def fits(field: dataclasses.Field, value: object) -> bool:
        kind = field.type
        return not (isinstance(kind, type) and issubclass(kind, Record)) or isinstance(value, kind)

    @functools.wraps(init)
    def either(self: Record, *args: object, **kwargs: object) -> None:
        own = all(f.name not in kwargs and fits(f, x) for f, x in zip(fields, args, strict=False))
        if len(args) > len(order) or (own and len(args) <= len(fields)):
            init(self, *args, **kwargs)
        else:
            init(self, **dict(zip(order, args, strict=False)), **kwargs)

    cls.__init__ = either  # type: ignore[method-assign, assignment]
