"""The loop over chunks: devices, processes, checkpoints and the progress bar."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from irsjax.checks import check_count, show
from irsjax.numerics import real_dtype
from irsjax.sweeps import hosts, kernel
from irsjax.sweeps.study import Study

_BLOCKS_PER_CHUNK = 64
_POINTS_SENT_AT_ONCE = 4096


class Store(Protocol):
    """Where finished chunks are kept. Rows are numbered through all groups."""

    def restore(self, results: np.ndarray, done: np.ndarray) -> None: ...
    def save(self, start: int, rows: np.ndarray) -> None: ...


def local_devices(devices: int | Sequence[Any] | None) -> list[Any]:
    """The devices that this process works on."""
    own = jax.local_devices()
    if devices is None:
        return own
    if not isinstance(devices, Sequence):
        return own[: check_count("devices", devices, 1, len(own))]
    chosen = [device for device in devices if isinstance(device, jax.Device)]
    if len(set(chosen)) < len(devices) or not chosen:
        raise ValueError(f"devices must be a count or distinct JAX devices, got {show(devices)}")
    chosen = [device for device in chosen if device.process_index == jax.process_index()]
    if not chosen:
        raise ValueError(f"devices has none that belongs to process {jax.process_index()}")
    return chosen


def run(
    study: Study,
    devices: list[Any],
    chunk_size: int | None,
    store: Store | None,
    progress: bool | None,
) -> np.ndarray:
    """Every point's figures, as (groups, points, schemes, FIGURES), on every process."""
    grid, size = study.grid, study.grid.group_size
    shape = (grid.num_groups, size, len(study.schemes), len(kernel.FIGURES))
    results = np.zeros((grid.num_groups * size, *shape[2:]), real_dtype())
    done = np.zeros(len(results), bool) if store is None else _resume(store, results)
    counts = [int(count) for count in hosts.share(lambda: b"%d" % len(devices))]
    with _progress_bar(progress, done) as advance:
        for group in range(grid.num_groups):
            block, offset = study.block_size(group), group * size
            mesh = Mesh(np.array(devices[: -(-size // block)]), kernel.MESH_AXIS)
            stride = block * sum(counts)
            length = stride * (-(-chunk_size // stride) if chunk_size else _BLOCKS_PER_CHUNK)
            for chunk in _spans(~done[offset : offset + size], block, length):
                mine = _own_part(chunk, block, counts)
                work = functools.partial(_compute, study, group, mine, mesh, advance)
                rows = results[offset + chunk.start : offset + chunk.stop]
                rows.flat = np.frombuffer(b"".join(hosts.share(work)), rows.dtype)
                if store is not None:
                    hosts.from_first(functools.partial(store.save, offset + chunk.start, rows))
                advance(len(chunk) - len(mine))
    return results.reshape(shape)


def _resume(store: Store, results: np.ndarray) -> np.ndarray:
    """Fill in the finished rows and say which they are. Only the first process reads files."""
    found = np.zeros(len(results), bool)

    def restore() -> bytes:
        store.restore(results, found)
        return np.packbits(found).tobytes()

    done = np.unpackbits(np.frombuffer(hosts.from_first(restore), np.uint8))[: len(found)] > 0
    for span in _spans(done, 1, _POINTS_SENT_AT_ONCE):
        rows = results[span.start : span.stop]
        rows.flat = np.frombuffer(hosts.from_first(rows.tobytes), rows.dtype)
    return done


def _spans(wanted: np.ndarray, block: int, length: int) -> Iterator[range]:
    """Runs of whole blocks, of at most `length` points, that cover the wanted points."""
    blocks = np.logical_or.reduceat(wanted, np.arange(0, len(wanted), block))
    edges = np.flatnonzero(np.diff(blocks, prepend=False, append=False)) * block
    for start, stop in np.minimum(edges, len(wanted)).reshape(-1, 2).tolist():
        for first in range(start, stop, length):
            yield range(first, min(first + length, stop))


def _own_part(chunk: range, block: int, counts: list[int]) -> range:
    """This process's whole blocks, in proportion to its count of devices."""
    per_device, process = block * -(-len(chunk) // (block * sum(counts))), jax.process_index()
    return chunk[per_device * sum(counts[:process]) :][: per_device * counts[process]]


def _compute(
    study: Study, group: int, points: range, mesh: Mesh, advance: Callable[[int], Any]
) -> bytes:
    """The points' rows. The host prepares each step while the devices finish the one before."""
    step, schemes = study.block_size(group) * mesh.size, tuple(study.schemes.values())
    finished: list[bytes] = []
    running: list[tuple[list[jax.Array], int]] = []

    def collect() -> None:
        scores, count = running.pop(0)
        finished.append(np.stack(jax.device_get(scores), axis=1)[:count].tobytes())
        advance(count)

    for start in points[::step]:
        # Lanes past the end repeat the last point.
        batch = study.grid.batch(group, np.minimum(np.arange(start, start + step), points[-1]))
        scores = kernel.run_blocks(mesh, study.key, batch, schemes, study.method)
        running.append((scores, min(step, points.stop - start)))
        if len(running) > 1:
            collect()
    if running:
        collect()
    return b"".join(finished)


@contextlib.contextmanager
def _progress_bar(wanted: bool | None, done: np.ndarray) -> Iterator[Callable[[int], Any]]:
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (watched if wanted is None else wanted) or not hosts.is_first():
        yield lambda count: None
        return
    from tqdm import tqdm

    interval = 0.2 if watched else 30
    with tqdm(
        total=len(done),
        initial=int(done.sum()),
        unit=" points",
        mininterval=interval,
        maxinterval=10 * interval,
    ) as bar:
        yield bar.update
