"""Traced programs, kept between a command's runs by `jax.export`.

JAX finds a compiled program only after it has traced it, which is most of a repeated command. A
trace is named by all that it can depend on: the source, the libraries, JAX's settings, and its
arguments' shapes and static parts. One whose arguments hold any code but irsjax's is not kept.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import inspect
import json
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from irsjax.files.atomic import atomic_write
from irsjax.files.cache import statuses, trim
from irsjax.numerics import programs

MAX_BYTES = 2**26
# A failure of any of these means only that the program is traced as usual.
_DAMAGE = (OSError, ValueError, LookupError, zlib.error)


class _ForeignError(Exception):
    """Something that no name and no plain values can stand for."""


def keep_traces(folder: Path, digest: str) -> None:
    """From now on, keep every `program` in this private folder. `digest` is that of the source."""
    if jax.process_count() == 1:
        programs.keeper = functools.partial(_call, folder, digest)


def _call(
    folder: Path,
    digest: str,
    function: Callable,
    static: tuple[int, ...],
    options: dict | None,
    args: tuple,
) -> object:
    fixed = {i: x for i, x in enumerate(args) if i in static}
    leaves, tree = jax.tree.flatten([None if i in fixed else x for i, x in enumerate(args)])

    def flat(*leaves: jax.Array) -> object:
        return function(*(fixed.get(i, x) for i, x in enumerate(jax.tree.unflatten(tree, leaves))))

    try:
        types = tuple((x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves))
        settings = repr(sorted(jax.config.values.items()))
        path = _path(folder, digest, settings, function, tree, tuple(fixed.values()), types)
    except (_ForeignError, TypeError):
        return None
    if path not in _loaded:
        _loaded[path] = _read(path) or _traced(path, flat, leaves)
    if (found := _loaded[path]) is None:
        return None
    call, layout = found
    try:
        results = _compiled(call, tuple((options or {}).items()))(*leaves)
    except ValueError:  # Under some of its settings, JAX cannot lower what it has exported.
        _loaded[path] = None
        return None
    return jax.tree.map(results.__getitem__, layout)


@functools.cache
def _path(
    folder: Path,
    digest: str,
    settings: str,
    function: Callable,
    tree: Any,
    fixed: tuple,
    types: tuple,
) -> Path:
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    names = (jax.default_backend(), function.__module__, function.__qualname__)
    whole = [digest, versions, settings, names, described([_numbered(tree), *fixed, types])]
    return folder / hashlib.sha256(json.dumps(whole).encode()).hexdigest()


# Each program, and its result with numbers in place of the arrays. None where it cannot be kept.
_Kept = tuple[Callable, object] | None
_loaded: dict[Path, _Kept] = {}


@functools.cache
def _compiled(call: Callable, options: tuple) -> Callable:
    return jax.jit(call, compiler_options=dict(options) or None)


def _read(path: Path) -> _Kept:
    with contextlib.suppress(*_DAMAGE):
        found = _unpacked(path.read_bytes())
        with contextlib.suppress(OSError):
            path.touch()
        return found
    return None


def _unpacked(packed: bytes) -> _Kept:
    layout, _, exported = zlib.decompress(packed).partition(b"\n")
    return jax.export.deserialize(bytearray(exported)).call, rebuilt(json.loads(layout))


def _traced(path: Path, function: Callable, leaves: list) -> _Kept:
    """Trace and keep. What runs is what was written, so that the next run finds it compiled."""
    trees: list[Any] = []

    def flat(*leaves: jax.Array) -> list:
        results, tree = jax.tree.flatten(function(*leaves))
        trees.append(tree)
        return results

    try:
        exported = jax.export.export(jax.jit(flat))(*leaves).serialize()
        layout = described(_numbered(trees[0]))
    except (_ForeignError, ImportError, ValueError, NotImplementedError):
        return None  # An error of the function's own comes again when it is traced as usual.
    if trees[0] != jax.tree.structure(rebuilt(layout)):
        return None
    packed = zlib.compress(json.dumps(layout).encode() + b"\n" + exported, 1)
    with contextlib.suppress(*_DAMAGE):
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with atomic_write(path) as file:
            file.write(packed)
        trim(statuses(path.parent), MAX_BYTES)
    return _unpacked(packed)


def _numbered(tree: Any) -> object:
    return tree.unflatten(range(tree.num_leaves))


def described(value: Any) -> Any:
    """Plain values, and irsjax's own records and functions, as JSON that tells any two apart."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is complex:
        return ["complex", value.real, value.imag]
    if kind in (list, tuple):
        return [kind.__name__, *map(described, value)]
    if kind is dict:
        return ["dict", *map(described, value.items())]
    if kind is jax.tree_util.Partial:
        return ["partial", *map(described, (value.func, value.args, value.keywords))]
    if inspect.isfunction(value):
        return ["function", _name(value)]
    if isinstance(value, int):
        return ["count", _name(kind), int(value)]
    if isinstance(value, tuple):
        return ["named", _name(kind), *map(described, value)]
    if dataclasses.is_dataclass(value):
        derived = {k for k in vars(value) if type(getattr(kind, k, 0)) is functools.cached_property}
        fields = {name: x for name, x in vars(value).items() if name not in derived}
        return ["record", _name(kind), described(fields)]
    raise _ForeignError


def rebuilt(description: Any) -> Any:
    """The reverse of `described`."""
    if not isinstance(description, list):
        return description
    tag, *parts = description
    parts = list(map(rebuilt, parts))
    if tag == "complex":
        return complex(*parts)
    if tag == "partial":
        return jax.tree_util.Partial(parts[0], *parts[1], **parts[2])
    if tag in ("list", "tuple", "dict"):
        return {"list": list, "tuple": tuple, "dict": dict}[tag](parts)
    named = _named(parts.pop(0))
    if tag == "record":
        record = object.__new__(named)
        vars(record).update(parts[0])
        return record
    if tag == "function":
        return named
    return int.__new__(named, *parts) if tag == "count" else tuple.__new__(named, parts)


def _name(thing: Any) -> str:
    name = f"{thing.__module__}:{thing.__qualname__}"
    with contextlib.suppress(LookupError):
        if _named(name) is thing:
            return name
    raise _ForeignError


def _named(name: str) -> Any:
    """What stands at the top level of one of irsjax's modules."""
    module, _, own = name.partition(":")
    if not module.startswith("irsjax."):
        raise LookupError(name)
    return vars(importlib.import_module(module))[own]
