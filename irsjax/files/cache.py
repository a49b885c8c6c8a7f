"""Compiled programs, kept between runs in a private folder of bounded size."""

import contextlib
import logging
import math
import os
import stat
import time
import warnings
from pathlib import Path

import jax

from irsjax.files.text import show_path

MAX_BYTES = 2**29

_VARIABLE = "IRSJAX_CACHE_DIR"
_SUFFIX = "-cache"
_SECONDS_BETWEEN_TRIMS = 2


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between runs, as the commands do, and return their folder.

    This sets JAX's compilation cache for the whole process. A damaged program is compiled and
    written again, and beyond 512 MiB the least recently used ones are deleted.

    Args:
        folder: where to keep them. None takes the folder that JAX was already given, whose size
            is then left alone, or else the commands' folder. If that one is switched off or
            cannot be used, nothing is cached and the result is None.
    """
    current = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and current:
        _KEEPER.start()
        return Path(current)
    chosen = cache_folder() if folder is None else _private(folder)
    if chosen is None:
        if folder is None:
            return None
        raise ValueError(
            f"cannot keep the cache in {show_path(folder)}: give a folder that is yours and that "
            "nobody else can write to, since cached programs are run"
        )
    if current and current != str(chosen):
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _KEEPER.bounded = str(chosen)
    _KEEPER.start()
    return chosen


def cache_folder() -> Path | None:
    """The commands' folder, or None if an empty IRSJAX_CACHE_DIR says so or it cannot be used."""
    chosen = os.environ.get(_VARIABLE)
    if chosen is None:
        chosen = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "irsjax")
    return _private(chosen)


def trim(folder: str | os.PathLike[str], max_bytes: int) -> None:
    """Delete the least recently used programs until the rest fit. Other files are left alone."""
    programs = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            # Another process may delete any file at any moment.
            with contextlib.suppress(OSError):
                if entry.name.endswith(_SUFFIX) and _is_key(entry.name.removesuffix(_SUFFIX)):
                    status = entry.stat()
                    used = max(status.st_atime, status.st_mtime)
                    programs.append((used, max(status.st_size, 4096), entry.path))
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        total += size
        if total > max_bytes:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _is_key(name: str) -> bool:
    """JAX names a program after its function, and then a hash."""
    return "-" in name and os.path.basename(name) == name


def _private(name: str | os.PathLike[str]) -> Path | None:
    """The folder, made if need be. A cached program will run, so others may not write there."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        if os.fspath(name):
            folder = Path(name).expanduser().absolute()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            if os.name != "posix" or (status.st_uid == os.getuid() and not shared):
                return folder
    return None


class _Keeper(logging.Filter):
    """Tends the folder whenever JAX is about to write to it, and so never in a warm run.

    JAX names the entry only in its log. It writes one only after failing to load it, yet never
    replaces a file, so a file that has the name already is damaged and has to go. JAX's own size
    limit is not used: it needs another package, and takes a lock for every read.
    """

    bounded: str | None = None
    _trimmed_at = -math.inf
    _logger = logging.getLogger("jax._src.compilation_cache")

    def start(self) -> None:
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        self._logger.setLevel(logging.DEBUG)
        self._logger.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if folder and str(record.msg).startswith("Writing") and isinstance(record.args, tuple):
            for key in filter(_is_key, map(str, record.args)):
                with contextlib.suppress(OSError):
                    os.unlink(os.path.join(folder, key + _SUFFIX))
            now = time.monotonic()
            if folder == self.bounded and now - self._trimmed_at > _SECONDS_BETWEEN_TRIMS:
                self._trimmed_at = now
                trim(folder, MAX_BYTES)
        return logging.getLogger("jax").isEnabledFor(record.levelno)


_KEEPER = _Keeper()
