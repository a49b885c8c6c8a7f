"""Results that have no gradient, and that say so in place of giving zeros."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from irsjax.numerics.checks import is_traced
from irsjax.numerics.safe import Tree, real_dtype


def _unknown(tangent: Array, name: str) -> Array:
    return tangent * jnp.nan


def _refuse(cotangent: Array, tangent: Array, name: str) -> list[Array]:
    raise ValueError(f"{name} has no gradient; to hold it constant, use jax.lax.stop_gradient")


# A linear map that is only transposed where a gradient really needs it. So a result may hold
# such a part, and still be differentiated through the rest.
_unknown_p = Primitive("no_gradient")
_unknown_p.def_impl(_unknown)
_unknown_p.def_abstract_eval(lambda tangent, name: tangent)
mlir.register_lowering(_unknown_p, mlir.lower_fun(_unknown, multiple_results=False))
batching.defvectorized(_unknown_p)
ad.deflinear2(_unknown_p, _refuse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _barred(name: str, value: Array, cause: Array) -> Array:
    return value


@_barred.defjvp
def _barred_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, unknown = primals[0], _unknown_p.bind(tangents[1], name=name)
    return value, jnp.broadcast_to(unknown, value.shape).astype(value.dtype)


def without_gradient(name: str, result: Tree, inputs: object) -> Tree:
    """`result`, whose gradient in `inputs` raises an error. In forward mode it is NaN."""
    causes = [x.real.sum() for x in jax.tree.leaves(inputs) if is_traced(x) and _is_smooth(x)]
    if not causes:
        return result
    cause = jnp.stack(causes).sum(dtype=real_dtype())
    return jax.tree.map(lambda x: _barred(name, x, cause) if _is_smooth(x) else x, result)


def has_gradient(function: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> bool:
    """Whether any gradient at all reaches x. It only traces."""
    reached = []

    @jax.custom_vjp
    def watched(x: Array) -> Array:
        return x

    def backward(_: None, cotangent: Array) -> tuple[Array]:
        reached.append(True)
        return (cotangent,)

    watched.defvjp(lambda x: (x, None), backward)
    jax.eval_shape(jax.grad(lambda x: function(watched(x))), x)
    return bool(reached)


def _is_smooth(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))
