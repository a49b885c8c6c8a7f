"""Small numerical helpers whose gradients stay finite at zero."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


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


def nan_unless(valid: ArrayLike, value: ArrayLike) -> Array:
    """`value` with its gradient where `valid` holds, and NaN for both elsewhere."""
    # On the CPU, a constant NaN that reaches `exp` in one kernel is compiled as the other branch.
    # No kernel reaches across a loop whose count the barrier hides, though this one never runs.
    never, factor = lax.optimization_barrier(np.int32(0)), jnp.where(valid, 1.0, jnp.nan)
    return value * lax.fori_loop(np.int32(0), never, lambda _, x: x + x, factor)


def abs2(z: Array) -> Array:
    """|z|² of a complex array."""
    return z.real * z.real + z.imag * z.imag


def phasor(angle: ArrayLike) -> Array:
    """exp(j·angle)."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def horner(coefficients: Sequence[float] | np.ndarray, x: Array) -> Array:
    """Σ cₖxᵏ, as a chain of operations that XLA can fuse."""
    total = jnp.zeros_like(x)
    for coefficient in np.asarray(coefficients, x.dtype)[::-1]:
        total = lax.add(lax.mul(total, x), coefficient)
    return total


def delayed(turns: Array, modulus: ArrayLike = 1.0) -> Array:
    """modulus·exp(−j2π·turns), for the large arrays of waves.

    XLA works out sines one at a time. This is the diagonal Padé approximant P(−jθ)/P(jθ), which it
    vectorises, of an order that is exact to rounding for |θ| ≤ π.
    """
    angle = 2 * jnp.pi * (turns - jnp.round(turns))
    order, square = 7 if angle.dtype == np.float32 else 11, -angle * angle
    terms = [math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    even, odd = horner(terms[::2], square), angle * horner(terms[1::2], square)
    size = modulus / (even * even + odd * odd)
    return lax.complex(size * (even - odd) * (even + odd), -2 * size * even * odd)


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y), for large arrays. XLA vectorises this polynomial, and not its own."""
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    tangent = ratio(low, high)
    angle = tangent * horner(_arctan_terms(9 if tangent.dtype == np.float32 else 19), tangent**2)
    angle = jnp.where(abs(y) > abs(x), jnp.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, jnp.pi - angle, angle), y)


@arctan2.defjvp
def _arctan2_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return arctan2(y, x), (x * dy - y * dx) * ratio(1.0, x * x + y * y)


@functools.cache
def _arctan_terms(degree: int) -> np.ndarray:
    """The polynomial in s = t² that equals arctan(t)/t at the Chebyshev points of [0, 1]."""
    fit = np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, degree, (0, 1))
    return fit.convert(kind=np.polynomial.Polynomial).coef


def scaled(z: Array, factor: ArrayLike) -> Array:
    """A complex array times a real one, at half the cost of a complex product."""
    return lax.complex(z.real * factor, z.imag * factor)


def product(subscripts: str, *operands: ArrayLike) -> Array:
    """`einsum` at full precision. By default, GPUs and TPUs round the factors to a few bits."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def precise(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """The function with all its matrix products at full precision, as in `product`."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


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
