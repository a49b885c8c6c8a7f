"""Pytrees whose arrays have a leading axis, but for those that are shared along it.

`shared` holds the starts of the shared arrays' paths, such as ".serving.los".
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from irsjax.numerics.chunks import WHOLE, at_once
from irsjax.numerics.safe import Tree

T = TypeVar("T")
Shared = tuple[str, ...]


def whole_path(path: Any) -> str:
    """An array's path with a closing dot, so that it starts no other, as `los` does `los_gain`."""
    return f"{jax.tree_util.keystr(path)}."


def is_shared(path: Any, shared: Shared) -> bool:
    return whole_path(path).startswith(shared)


def in_axes(tree: Any, shared: Shared) -> Any:
    """The stack's axes, as `jax.vmap` takes them."""
    return jax.tree.map_with_path(lambda path, _: None if is_shared(path, shared) else 0, tree)


def take(tree: Tree, shared: Shared, index: Any) -> Tree:
    """One entry of a stack, or a stack of some."""
    return jax.tree.map_with_path(lambda path, x: x if is_shared(path, shared) else x[index], tree)


def stack(entry_of: Callable[[Any], T], own: Any, shared: Shared) -> T:
    """`entry_of` mapped over `own`. The `shared` arrays must not depend on its argument."""
    entry_of = jax.jit(entry_of)  # It is then traced once.
    first = jax.eval_shape(lambda own: entry_of(take(own, (), 0)), own)
    build = jax.vmap(entry_of, out_axes=in_axes(first, shared))
    count = len(jax.tree.leaves(own)[0])
    if (size := _entries_at_once(count, _own_numbers(first, shared))) == count:
        return build(own)

    def put(path: Any, whole: Array, part: Array, start: Array) -> Array:
        own = not is_shared(path, shared)
        return lax.dynamic_update_slice_in_dim(whole, part, start, 0) if own else part

    def fill(chunk: Array, whole: T) -> T:
        # The last chunk overlaps the one before, so that each is written in its place.
        start = jnp.minimum(chunk * size, count - size)
        part = build(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), own))
        return jax.tree.map_with_path(functools.partial(put, start=start), whole, part)

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(build, own))
    return lax.fori_loop(0, -(-count // size), fill, empty)


def map_stack(
    function: Callable[..., T],
    tree: Any,
    shared: Shared,
    count: int,
    each: tuple,
    batch_size: int | None,
) -> T:
    """`function(entry, *each)` for all `count` entries, at most `batch_size` at a time."""
    most = _entries_at_once(count, _own_numbers(tree, shared) // count)
    mapped = jax.vmap(function, (in_axes(tree, shared), *[0] * len(each)))
    if (size := min(batch_size or most, most)) >= count:
        return mapped(tree, *each)
    tree, each = jax.tree.map(jnp.asarray, (tree, each))

    def chunk(index: Array) -> T:
        own = take(tree, shared, index), *take(each, (), index)
        return mapped(*own) if index.ndim else function(*own)

    # The last chunk repeats the last entry, so that one program serves every chunk.
    chunks = -(-count // size)
    index = np.minimum(np.arange(chunks * size), count - 1)
    # A gradient would otherwise keep a copy of every chunk.
    body = chunk if most == count else jax.checkpoint(chunk)
    if size == 1:
        return lax.map(body, index)
    found = lax.map(body, index.reshape(chunks, size))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)


def _own_numbers(tree: object, shared: Shared) -> int:
    leaves = jax.tree.leaves_with_path(tree)
    return sum(math.prod(np.shape(x)) for path, x in leaves if not is_shared(path, shared))


def _entries_at_once(count: int, numbers: int) -> int:
    """All of them, unless a few copies of their arrays would fill the memory."""
    return count if count * numbers <= WHOLE else at_once(numbers, count)
