"""How the library's entry points are compiled."""

import functools
import inspect
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from irsjax.numerics.checks import is_traced
from irsjax.numerics.safe import precise

Result = TypeVar("Result")

# Below this many numbers of input, such as a sample of conditions has, compiling takes far longer
# than running.
_SMALL = 2**23
# For small inputs these compile in a third of the time, and run about as fast.
_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
    # Tiny kernels lose more by changing threads than they gain by running side by side.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
} | ({"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {})


# Given a function, the positions of its static arguments, XLA's options and concrete arguments,
# this gives the result without tracing, or None. The commands set it, as a process-wide choice.
Keeper = Callable[[Callable, tuple[int, ...], dict | None, tuple], object]
keeper: Keeper | None = None


def program(*static_names: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for positional arguments, with three additions.

    Matrix products have full precision, where GPUs and TPUs would round them. A small problem on
    the CPU is compiled quickly, unless it is part of a caller's own program. And
    the `keeper` may have it traced already.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        function = precise(function)
        static = tuple(map(list(inspect.signature(function).parameters).index, static_names))
        # What the user has set in XLA_FLAGS stands.
        light = {k: x for k, x in _QUICK.items() if k not in os.environ.get("XLA_FLAGS", "")}
        usual, quick = (
            jax.jit(function, static_argnums=static, compiler_options=options or None)
            for options in (None, light)
        )

        @functools.wraps(function)
        def call(*args: object) -> Result:
            size = _size(args)
            small = size < _SMALL and jax.default_backend() == "cpu"
            try:
                if keeper and size < math.inf:
                    found = keeper(function, static, light if small else None, args)
                    if found is not None:
                        return cast(Result, found)
                if small:
                    return quick(*args)
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                # JAX takes no options inside another program, and XLA may drop one of these.
                if not any(word in str(error) for word in ("compiler_options", *_QUICK)):
                    raise
            return usual(*args)

        return call

    return decorate


def vmapped(function: Callable[..., Result], *stacks: Any) -> Result:
    """`jax.vmap(function)(*stacks)`. A stack of one is not mapped, as that traces it all again."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    found = function(*jax.tree.map(lambda x: x[0], stacks))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], found)


def each_round(function: Callable[[Any], Result], count: int, traced: bool) -> Result:
    """`function(index)` for every round, along a new first axis.

    Unless its inputs are `traced` the loop is Python's. Its programs are then small, other loops
    use them too, and Ctrl-C is heard.
    """
    numbers = np.arange(count, dtype=np.uint32)
    if traced or is_traced(first := function(numbers[0])):
        return jax.lax.map(jax.checkpoint(function), numbers)
    # Each round is fetched before the next begins, so that one round's members are in memory.
    found = [jax.device_get(first), *(jax.device_get(function(number)) for number in numbers[1:])]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _size(args: tuple) -> float:
    """How many numbers the arguments hold. A caller's trace may stand for any number."""
    size = 0
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, jax.core.Tracer):
            return math.inf
        size += getattr(leaf, "size", 0)
    return size
