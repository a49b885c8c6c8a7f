"""Process-wide set-up that the commands may do and the library may not."""

import contextlib
import gc
import logging
import os
import stat
import warnings
from pathlib import Path

import jax

_CACHE_VARIABLE = "IRSJAX_CACHE_DIR"


def cache_folder() -> Path | None:
    """The user's private folder for compiled programs, or None where there is no such place.

    A cached program is code that will run, so a folder that others can write to is not used.
    An empty IRSJAX_CACHE_DIR switches the cache off.
    """
    chosen = os.environ.get(_CACHE_VARIABLE)
    if chosen == "":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        if chosen is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "irsjax"
        else:
            folder = Path(chosen)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if os.name != "posix" or (status.st_uid == os.getuid() and not shared):
            return folder
    return None


def relax_garbage_collector() -> None:
    """Tracing makes many small objects, and collecting them often is a tenth of a short run."""
    gc.freeze()
    gc.set_threshold(100_000)


def enable_cache() -> None:
    """Keep compiled programs between runs. JAX recompiles whatever it cannot read or write."""
    folder = cache_folder()
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    logging.getLogger("jax._src.compilation_cache").setLevel(logging.ERROR)
