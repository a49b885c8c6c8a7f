"""The loop over chunks: devices, processes, checkpoints and the progress bar."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import jax
import numpy as np

from irsjax.channels.source import Source
from irsjax.numerics.checks import check_count, show
from irsjax.numerics.progress import progress_bar
from irsjax.numerics.safe import real_dtype
from irsjax.studies.schemes import needs_own_size
from irsjax.studies.sweep import hosts, kernel
from irsjax.studies.sweep.study import Study

Devices = int | Sequence[jax.Device] | None

# For each device: enough work that a checkpoint's writing and the processes' exchange cost little.
_BLOCKS_PER_CHUNK = 64
# The blocks that each device is dealt at once, so that it seldom waits for the others.
_BLOCKS_AHEAD = 8
# Restored rows go to the other processes in messages of about a megabyte.
_POINTS_SENT_AT_ONCE = 4096
# A program holds some hundreds of memory maps, and a Linux process dies at 65,530 of them.
_MOST_PROGRAMS = 96


class Store(Protocol):
    """Where finished chunks are kept. Rows are numbered through all groups."""

    def restore(self, results: np.ndarray, done: np.ndarray) -> None: ...
    def save(self, start: int, rows: np.ndarray) -> None: ...


def _local_devices(devices: Devices) -> list[jax.Device]:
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
    devices: Devices,
    chunk_size: int | None,
    store: Store | None,
    progress: bool | None,
) -> np.ndarray:
    """Every point's figures, as (groups, points, schemes, ROW), on every process."""
    grid, size = study.grid, study.grid.group_size
    shape = (
        grid.num_groups,
        size,
        len(study.schemes),
        len(kernel.ROW) + len(study.method.columns),
    )
    results = np.zeros((grid.num_groups * size, *shape[2:]), real_dtype())
    offered = [int(count) for count in hosts.share(lambda: b"%d" % len(_local_devices(devices)))]
    done = np.zeros(len(results), bool) if store is None else _resume(store, results)
    programs = 0
    wanted = progress if hosts.is_first() else False
    with progress_bar(wanted, len(done), "points", int(done.sum())) as advance:
        for group in range(grid.num_groups):
            block, offset = study.block_size(group), group * size
            counts = offered if devices is not None else _worth_using(offered, size // block)
            own = _local_devices(devices)[: counts[jax.process_index()]]
            # Padded to the sizes of the group before, it has that one's programs.
            same = group and study.sizes[group] and study.sizes[group] == study.sizes[group - 1]
            unpadded = sum(map(needs_own_size, study.schemes.values()))
            needed = len(own) * (2 * unpadded if same else len(study.schemes) + 3)
            if programs and programs + needed > _MOST_PROGRAMS:
                jax.clear_caches()
                programs = 0
            programs += needed
            stride = block * sum(counts)
            length = stride * (-(-chunk_size // stride) if chunk_size else _BLOCKS_PER_CHUNK)
            for chunk in _spans(~done[offset : offset + size], block, length):
                mine = _own_part(chunk, block, counts)
                work = functools.partial(_compute, study, group, block, mine, own, advance)
                rows = results[offset + chunk.start : offset + chunk.stop]
                rows.flat[:] = np.frombuffer(b"".join(hosts.share(work)), rows.dtype)
                if store is not None:
                    hosts.from_first(functools.partial(store.save, offset + chunk.start, rows))
                advance(len(chunk) - len(mine))
    return results.reshape(shape)


def _worth_using(counts: list[int], num_blocks: int) -> list[int]:
    """Each device compiles its own programs, so a short sweep is quicker on a few."""
    most = max(math.isqrt(num_blocks // (4 * len(counts))), 1)
    return [min(count, most) for count in counts]


def _resume(store: Store, results: np.ndarray) -> np.ndarray:
    """Fill in the finished rows and say which they are. Only the first process reads files."""
    found = np.zeros(len(results), bool)

    def restore() -> bytes:
        store.restore(results, found)
        return np.packbits(found).tobytes()

    done = np.unpackbits(np.frombuffer(hosts.from_first(restore), np.uint8))[: len(found)] > 0
    for span in _spans(done, 1, _POINTS_SENT_AT_ONCE):
        rows = results[span.start : span.stop]
        rows.flat[:] = np.frombuffer(hosts.from_first(rows.tobytes), rows.dtype)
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
    study: Study,
    group: int,
    size: int,
    points: range,
    devices: list[jax.Device],
    advance: Callable[[int], object],
) -> bytes:
    """The points' rows. Their blocks are dealt to the devices, with a thread for each."""
    wide, matmul = real_dtype() == np.float64, jax.config.values["jax_default_matmul_precision"]

    def block(device: jax.Device, numbers: np.ndarray, batch: Source) -> np.ndarray:
        # JAX's contexts belong to a thread, so the caller's must be entered again.
        with jax.enable_x64(wide), jax.default_matmul_precision(matmul):
            chosen, sizes = study.schemes.values(), study.sizes[group]
            own = study.grid.parameters(numbers)
            return kernel.run_block(device, study.key, batch, own, chosen, study.method, sizes)

    finished = []
    with ThreadPoolExecutor(len(devices)) as pool:
        deal = pool.map if len(devices) > 1 else map
        for first in range(0, len(points), length := size * len(devices) * _BLOCKS_AHEAD):
            starts = points[first : first + length : size]
            # Lanes past the end repeat the last point.
            lanes = [np.minimum(start + np.arange(size), points[-1]) for start in starts]
            batches = (study.grid.batch(group, numbers) for numbers in lanes)
            found = deal(block, itertools.cycle(devices), lanes, batches)
            for start, rows in zip(starts, found, strict=True):
                finished.append(rows[: points.stop - start].tobytes())
                advance(min(size, points.stop - start))
    return b"".join(finished)
