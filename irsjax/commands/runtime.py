"""Process-wide set-up that the commands may do and the library may not. It imports no JAX."""

import contextlib
import gc
import hashlib
import importlib.util
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_GRACE_S = 1.0

# Those of the command that is running, for its report.
warnings_shown: list[str] = []
# Saves what it has if it is interrupted, without JAX, and says in a sentence what that was.
rescue: Callable[[], str] | None = None
_ending = threading.RLock()


class UnmetError(Exception):
    """A command did its work, but what was asked for cannot be had."""


def relax_garbage_collector() -> None:
    """Importing and tracing make many objects, and collecting them often slows a short run."""
    gc.freeze()
    gc.set_threshold(100_000)


def share_gpu() -> None:
    """Take a GPU's memory as it is needed. JAX would take most of it, and a second run can fail."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def source_digest() -> str | None:
    """A hash of all the code that a trace runs, or None where that is not in plain files.

    Any edit or new installation moves a file's change time, so no digest can come back.
    """
    own = sorted(Path(__file__).parents[1].rglob("*.py"))
    specs = map(importlib.util.find_spec, ("jax", "jaxlib", "numpy", "optax"))
    digest = hashlib.sha256()
    try:
        for path in (*own, *(Path(spec.origin) for spec in specs if spec and spec.origin)):
            digest.update(ascii((path, path.stat().st_ctime_ns)).encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if own else None


def last_words(program: str) -> str:
    """Save what an interrupted command has, and return the line that says so."""
    line = f"{program}: interrupted"
    try:
        return line if rescue is None else f"{line}. {rescue()}"
    except ValueError as error:
        return f"{line}. What it had found is not saved: {error}"


def exit_at_once(program: str) -> Callable[..., None]:
    """A handler of Ctrl-C for the times when there is nothing to clean up.

    A KeyboardInterrupt inside an import can be swallowed, or abort a half-loaded extension.
    """

    def handler(*_: object) -> None:
        # The main thread and its watcher may both get here, and neither cuts the other short.
        with _ending:
            with contextlib.suppress(OSError):
                os.write(2, f"{last_words(program)}\n".encode(errors="replace"))
            os._exit(130)

    return handler


def watch_for_ctrl_c(program: str) -> None:
    """From now on, end the process soon after Ctrl-C, whatever its main thread is doing.

    Python handles a signal only between its own steps, and one call into XLA can take minutes. So
    another thread is told of the signal. It first leaves the main one time to clean up and exit.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    try:
        signal.set_wakeup_fd(writer.fileno())
    except ValueError:  # Only the main thread may.
        return

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_S)
            exit_at_once(program)()

    threading.Thread(target=watch, daemon=True).start()


def set_ctrl_c(handler: Callable[..., None] | signal.Handlers) -> bool:
    """Put `handler` in place of Python's own, and say whether it was there to be replaced."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return False
    try:
        signal.signal(signal.SIGINT, handler)
    except ValueError:  # Only the main thread may.
        return False
    return True


@contextlib.contextmanager
def on_ctrl_c(handler: Callable[..., None] | signal.Handlers) -> Iterator[None]:
    """`set_ctrl_c` for the length of a block."""
    replaced = set_ctrl_c(handler)
    try:
        yield
    finally:
        if replaced:
            signal.signal(signal.SIGINT, signal.default_int_handler)
