"""The types of arrays, and of what users may give in their place."""

from collections.abc import Sequence
from typing import Annotated, Protocol, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

# Concrete geometry stays in NumPy's float64, and the same code also runs on tracers.
AnyArray = np.ndarray | jax.Array
# For a result of the same library as the argument.
Same = TypeVar("Same", bound=AnyArray)
# A number, an array, or nested lists of them.
Numbers = ArrayLike | Sequence["Numbers"]
# (rows, columns)
Grid = tuple[int, int]

# The core's arrays, each with its shape. N counts the elements, M the serving BS's antennas, and P
# a control's parameters. A member is a user under one mounting; one user alone has no such axis.
Scalar = Annotated[jax.Array, "()"]
Key = Annotated[jax.Array, "uint32 (2,)"]
V = Annotated[jax.Array, "complex (N,)"]
Parameters = Annotated[jax.Array, "complex (P,)"]
Rows = Annotated[jax.Array, "complex (slots, M)"]
PerMember = Annotated[jax.Array, "(members,)"]
PerModel = Annotated[jax.Array, "(members, sub-bands)"]


class Usual(int):
    """A count that the user did not state, and that may therefore follow what a problem needs."""


class Quantity(Protocol):
    """A checked field of a record. It is given as `Numbers`, and read back as a NumPy array.

    Under a JAX transformation a tracer stands in. One whose default is None may also be None.
    """

    def __get__(self, record: object, owner: type) -> np.ndarray: ...

    def __set__(self, record: object, value: Numbers | None) -> None: ...
