"""Random variates from a JAX key.

The generator is JAX's own, Threefry-2x32, and both words of each hash are used. Each variate takes
32 bits in either precision, so a seed gives the same draws, to rounding, in float32 and float64.

A `stream` is a whole number that picks one of a key's independent sequences.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import ArrayLike

from irsjax.numerics.checks import is_traced, show
from irsjax.numerics.safe import real_dtype

_SUBKEY_STREAM = 2**32 - 1


def _is_typed(key: Array) -> bool:
    return hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> None:
    """Refuse anything but one JAX key, typed or raw."""
    raw = getattr(key, "dtype", None) == np.uint32 and key.shape in ((1,), (2,), (4,))
    if not (raw or (_is_typed(key) and key.shape == ())):
        got = f"an array of shape {key.shape}" if getattr(key, "shape", ()) else show(key)
        raise ValueError(
            f"key must be one JAX key, such as jax.random.key(0), got {got}; "
            "use jax.vmap for several"
        )


def key_words(key: Any) -> Array:
    """One JAX key of any implementation as two uint32 words. The functions below take these."""
    check_key(key)
    words = jax.random.key_data(key) if _is_typed(key) else key
    if words.shape == (2,):
        return words
    # Word i counts towards half i mod 2, with the weight of its pair. A lone word is the low half.
    flat = words.reshape(-1)
    place = np.arange(flat.size) + flat.size % 2
    weights = (place % 2 == np.arange(2)[:, None]) * (place // 2 + 1)
    return (flat[None] * weights.astype(np.uint32)).sum(axis=1, dtype=np.uint32)


def seed_of(key: Array | np.ndarray) -> int:
    """A concrete key as one whole number. For `jax.random.key(seed)` it is that seed."""
    return int.from_bytes(np.asarray(key_words(key)).astype(">u4").tobytes())


def threefry(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 hash of the counters (x, y), which have one shape."""
    # Under vmap, the primitive fails unless both counters have every mapped axis.
    x, y = x | (y & 0), y | (x & 0)
    first, second = threefry2x32_p.bind(key[0], key[1], x, y)
    return first, second


def subkey(key: Array, index: ArrayLike) -> Array:
    """An independent key for each entry of `index`, along a new last axis."""
    counter = jnp.asarray(index, np.uint32)
    words = threefry(key, jnp.full_like(counter, _SUBKEY_STREAM), counter)
    return lax.optimization_barrier(jnp.stack(words, axis=-1))


def numbered(key: Array, stream: int, index: Any) -> Array:
    """A key for each round of a loop, which for concrete arguments compiles nothing.

    Threefry's streams under any two keys are independent, however alike those are.
    """
    xp = jnp if is_traced((key, index)) else np
    offset = xp.asarray([stream, 0], np.uint32) + xp.asarray([1, 0], np.uint32) * index
    return xp.asarray(key) ^ offset.astype(np.uint32)


def _words(key: Array, stream: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, Array]:
    counter = lax.iota(np.uint32, math.prod(shape))
    return threefry(key, jnp.full_like(counter, stream), counter)


def _to_uniform(words: Array) -> Array:
    """Midpoints of equal cells of (0, 1), so neither end occurs."""
    bits = 23 if real_dtype() == np.float32 else 32
    return ((words >> (32 - bits)).astype(real_dtype()) + 0.5) * 2.0**-bits


def _to_half_normal(words: Array) -> Array:
    """N(0, ½), by its inverse distribution function."""
    return lax.erf_inv(((words >> 9).astype(np.float32) + 0.5) * 2.0**-22 - 1).astype(real_dtype())


def uniform(key: Array, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Uniform on (0, 1)."""
    return _to_uniform(_words(key, stream, shape)[0]).reshape(shape)


def integers(key: Array, stream: ArrayLike, shape: tuple[int, ...], count: int) -> Array:
    """Uniform on 0 … count − 1."""
    return (_words(key, stream, shape)[0] % np.uint32(count)).reshape(shape).astype(np.int32)


def real_normal(key: Array, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """N(0, ½): the real part of a standard complex normal."""
    return _to_half_normal(_words(key, stream, shape)[0]).reshape(shape)


def complex_normal(key: Array, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """CN(0, 1)."""
    words = jnp.stack(_words(key, stream, shape))
    return lax.complex(*_to_half_normal(words).reshape(2, *shape))


def spread_normal(key: Array, stream: int, shape: tuple[int, int], stride: float) -> Array:
    """N(0, ½). Rows are independent, and along a row the quantile advances by `stride`, mod 1."""
    rows, columns = shape
    steps = (np.arange(columns) * stride % 1 * 2**32).astype(np.uint32)
    offsets = lax.optimization_barrier(_words(key, stream, (rows,))[0])
    return lax.optimization_barrier(_to_half_normal(steps[:, None] + offsets[None])).T


def gamma(key: Array, stream: int, shape: tuple[int, ...], order: float) -> Array:
    """Gamma(order, 1) for order ≥ 1, exactly. Uses `stream` and the streams after it.

    This is Marsaglia and Tsang's rejection method, run on the whole array at once until every
    entry has been accepted.
    """
    base = order - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        current, values = state
        first, second = _words(key, current, shape)
        z = _to_half_normal(first)
        y = z * math.sqrt(2 / (9 * base))
        growth = y * (3 + y * (3 + y))
        # Where y ≤ −1 the limit is NaN or −inf, and the candidate is rejected as it must be.
        limit = z * z + base * (3 * jnp.log1p(y) - growth)
        accepted = (values < 0) & (jnp.log(_to_uniform(second)) < limit)
        return current + 1, jnp.where(accepted, base * (1 + growth), values)

    start = (jnp.asarray(stream, np.uint32), jnp.full(math.prod(shape), -1, real_dtype()))
    return lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, start)[1].reshape(shape)
