"""Agreement between the processes of `jax.distributed`. With one process, nothing is sent."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_DONE, _REFUSED = b"+", b"-"


def is_first() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0


def share(work: Callable[[], bytes]) -> list[bytes]:
    """Run `work` on every process, and give each of them all the results.

    If it refuses its input on one process, all raise, so that none is left waiting.
    """
    if jax.process_count() == 1:
        return [work()]
    _connect()
    try:
        message = _DONE + work()
    except ValueError as error:
        message = _REFUSED + str(error).encode(errors="replace")
    lengths = _gather(np.array([len(message)], np.uint32))[:, 0].tolist()
    # Padding to a power of two keeps the number of compiled programs small.
    padded = message.ljust(max(1 << max(lengths).bit_length(), 4096))
    rows = _gather(np.frombuffer(padded, np.uint8))
    messages = [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]
    for message in messages:
        if message.startswith(_REFUSED):
            raise ValueError(message[1:].decode())
    return [message[1:] for message in messages]


def from_first(work: Callable[[], bytes | None]) -> bytes:
    """Run `work` on the first process alone, and give every process its result or its refusal."""
    return share(lambda: (work() if is_first() else None) or b"")[0]


@functools.cache
def _connect() -> None:
    """Make the first exchange with standard output closed off, since Gloo prints a greeting."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, AttributeError):
            sys.stdout.flush()
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            os.dup2(stack.enter_context(open(os.devnull, "wb")).fileno(), 1)
        _gather(np.zeros(1, np.uint32))


def _gather(row: np.ndarray) -> np.ndarray:
    """Every process's row. One device speaks for each, so their device counts may differ."""
    speakers = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(speakers), "processes")
    rows = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("processes")), row[None]
    )
    replicate = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return np.asarray(replicate(rows).addressable_data(0))


def _identity(rows: Array) -> Array:
    return rows
