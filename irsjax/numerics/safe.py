"""Small numerical helpers whose gradients stay finite at zero."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def real_dtype() -> np.dtype:
    """float64 where JAX's x64 mode is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    """The complex type that goes with `real_dtype`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def in_precision(tree: Tree) -> Tree:
    """A pytree's leaves in the current precision, whichever they were made in."""

    def convert(leaf: ArrayLike) -> Array:
        if jnp.result_type(leaf).kind in "ub":
            return jnp.asarray(leaf)
        return jnp.asarray(leaf, complex_dtype() if jnp.iscomplexobj(leaf) else real_dtype())

    return jax.tree.map(convert, tree)


def epsilon() -> float:
    """The spacing of floats near 1."""
    return float(np.finfo(real_dtype()).eps)


def tiny() -> float:
    """A positive floor that is still far from underflow."""
    return float(np.finfo(real_dtype()).tiny) * 1e6


def abs2(z: Array) -> Array:
    """|z|² of a complex array."""
    return z.real * z.real + z.imag * z.imag


def phasor(angle: ArrayLike) -> Array:
    """exp(j·angle)."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def scaled(z: Array, factor: ArrayLike) -> Array:
    """A complex array times a real one, at half the cost of a complex product."""
    return lax.complex(z.real * factor, z.imag * factor)


def product(subscripts: str, *operands: ArrayLike) -> Array:
    """`einsum` at full precision. By default, GPUs and TPUs round the factors to a few bits."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def unit(z: Array, fallback: ArrayLike = 1.0) -> Array:
    """z/|z|, or `fallback` where z is zero."""
    power = abs2(z)
    positive = power > 1e-20
    return jnp.where(positive, scaled(z, lax.rsqrt(jnp.where(positive, power, 1))), fallback)


@jax.custom_jvp
def safe_sqrt(x: ArrayLike) -> Array:
    """√max(x, 0), with gradient 0 at 0."""
    return jnp.sqrt(jnp.maximum(x, 0))


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = safe_sqrt(*primals)
    return root, tangents[0] * ratio(0.5, root)


@jax.custom_jvp
def ratio(x: ArrayLike, y: ArrayLike) -> Array:
    """x/y for y > 0, and 0 for y = 0. Its gradient never squares y, so it cannot overflow."""
    empty = jnp.less_equal(y, 0)
    return jnp.where(empty, 0, x / jnp.where(empty, 1.0, y))


@ratio.defjvp
def _ratio_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = ratio(x, y)
    return value, (dx - value * dy) * ratio(1.0, y)


def from_db(db: ArrayLike) -> Array:
    """10^(db/10)."""
    return jnp.exp(jnp.multiply(db, float(np.log(10) / 10)))


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(real_dtype()), (weights / 2).astype(real_dtype())
