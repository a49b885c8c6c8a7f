"""A folder of a sweep's finished chunks, beside the settings that they belong to."""

import contextlib
import hashlib
import json
import os
import re
from pathlib import Path

import numpy as np

from irsjax.files.atomic import atomic_write, check_writable, make_folder
from irsjax.files.containers.opening import refusing
from irsjax.files.text import read_table, show_path
from irsjax.studies.settings import Json

MANIFEST = "irsjax-sweep.json"

_CHUNK = re.compile(r"chunk-([0-9]+)-([0-9]+)\.bin")
_MAX_MANIFEST_BYTES = 2**22
_DIGEST_BYTES = hashlib.sha256().digest_size


class Checkpoint:
    """Each chunk's file holds its rows, after a digest of them, their place and the settings.

    So a damaged or foreign chunk is never used: its rows are computed again.
    """

    def __init__(self, folder: str | os.PathLike[str], settings: Json) -> None:
        self._folder, self._settings = folder, settings

    def restore(self, results: np.ndarray, done: np.ndarray) -> None:
        """Claim the folder for these settings, copy its rows to `results`, and mark them done."""
        make_folder("checkpoint_dir", self._folder)
        with refusing(os.fspath(self._folder)):
            names = os.listdir(self._folder)
        if MANIFEST in names:
            self._check_settings()
        else:
            with atomic_write(Path(self._folder, MANIFEST)) as file:
                file.write(json.dumps(self._settings, indent=1).encode() + b"\n")
        for match in filter(None, map(_CHUNK.fullmatch, names)):
            span, path = slice(int(match[1]), int(match[2])), Path(self._folder, match[0])
            rows = results[span]
            with contextlib.suppress(OSError):
                if path.stat().st_size == _DIGEST_BYTES + rows.nbytes:
                    stored = path.read_bytes()
                    if stored[:_DIGEST_BYTES] == self._digest(span.start, stored[_DIGEST_BYTES:]):
                        rows.flat[:] = np.frombuffer(stored, rows.dtype, offset=_DIGEST_BYTES)
                        done[span] = True
        if not done.all():
            check_writable(self._path(0, 0))

    def save(self, start: int, rows: np.ndarray) -> None:
        """Keep the rows from number `start` on."""
        data = rows.tobytes()
        with atomic_write(self._path(start, start + len(rows))) as file:
            file.write(self._digest(start, data) + data)

    def _path(self, start: int, stop: int) -> Path:
        return Path(self._folder, f"chunk-{start:08d}-{stop:08d}.bin")

    def _digest(self, start: int, data: bytes) -> bytes:
        return hashlib.sha256(json.dumps([self._settings, start]).encode() + data).digest()

    def _check_settings(self) -> None:
        advice = "use another folder, or delete this one to start again"
        try:
            saved = read_table(Path(self._folder, MANIFEST), _MAX_MANIFEST_BYTES)
        except ValueError as error:
            raise ValueError(f"{error}; {advice}") from error
        changed = _differences(saved, self._settings)
        if changed:
            raise ValueError(
                f"checkpoint_dir {show_path(self._folder)} holds a sweep with other settings "
                f"({', '.join(changed)}); {advice}"
            )


def _differences(saved: Json, settings: Json) -> list[str]:
    changed = []
    for name in settings | saved:
        old, value = saved.get(name), settings.get(name)
        if old != value and isinstance(old, dict) and isinstance(value, dict):
            changed += [f"{name}.{part}" for part in _differences(old, value)[:3]] or [name]
        elif old != value:
            changed.append(name)
    return changed
