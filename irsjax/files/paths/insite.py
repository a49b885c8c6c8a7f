"""Wireless InSite's path files, such as hall.paths.t001_01.r002.p2m."""

import os
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irsjax.channels.paths.table import COLUMNS, DELAY, GAIN, Origin
from irsjax.files.containers.opening import refusing
from irsjax.files.paths.nodes import Trace
from irsjax.files.paths.table import MAX_BYTES
from irsjax.files.text import read_text, show_path
from irsjax.numerics.checks import show

# The project, the transmitter's number in its set, that set, and the receivers' set.
_NAME = re.compile(r"(.*)\.paths\.t(\d+)_(\d+)\.r(\d+)\.p2m", re.IGNORECASE)
# InSite writes four decimals. More than this is a transmit power, or an antenna's gain.
_MOST_OFF_FREE_SPACE_DB = 1.0


class _File(NamedTuple):
    """One transmitter's paths to one set of receivers. An end that no path shows is NaN."""

    transmitter_m: np.ndarray  # (3,)
    receivers_m: np.ndarray  # (R, 3)
    receiver: np.ndarray  # (paths,)
    values: np.ndarray  # (paths, 7), with powers in dBm
    straight: np.ndarray  # (paths,): whether it meets nothing


def path_files(path: str) -> list[str]:
    """Those in a folder, or those of the project that one .p2m file belongs to."""
    folder, name = (path, "") if os.path.isdir(path) else os.path.split(path)
    if name and not (name.lower().endswith(".p2m") and os.path.isfile(path)):
        return []
    if (own := _NAME.fullmatch(name)) is None and name:
        raise ValueError(
            f"{show_path(path)} is not named as InSite's propagation paths are, such as "
            "hall.paths.t001_01.r002.p2m; the name says which nodes a file is for"
        )
    with refusing(path):
        found = list(filter(None, map(_NAME.fullmatch, sorted(os.listdir(folder or os.curdir)))))
    found = [match for match in found if own is None or match[1] == own[1]]
    if len(projects := sorted({match[1] for match in found})) > 1:
        raise ValueError(f"{show_path(path)} has the projects {show(projects)}; give a file of one")
    return [os.path.join(folder, match[0]) for match in found]


def read_trace(path: str, sent_dbm: float | None, frequency_hz: float | None) -> Trace:
    """Transmitters and receivers set after set. The files state neither of the two numbers."""
    files: dict[tuple[int, int], dict[int, _File]] = {}
    for name in path_files(path):
        number, group, receivers = map(int, re.findall(r"\d+", name[: -len(".p2m")])[-3:])
        files.setdefault((group, number), {})[receivers] = _read(name)
    transmitters = [files[key] for key in sorted(files)]
    points: list[np.ndarray] = []
    first = {}
    for number in sorted({number for own in transmitters for number in own}):
        seen = [own[number].receivers_m for own in transmitters if number in own]
        if len({len(one) for one in seen}) > 1:
            raise ValueError(
                f"{show_path(path)}: the files of receiver set {number} differ in their number of "
                "receivers, so they are not of one run"
            )
        first[number] = sum(map(len, points))
        points.append(np.fmax.reduce(seen))
    every = [file for own in transmitters for file in own.values()]
    if sent_dbm is None and (doubt := _power_doubt(every, frequency_hz)):
        warnings.warn(
            f"{show_path(path)}: the files do not state the transmit power, and 0 dBm is assumed"
            f"{doubt}; give it as read_paths(..., transmit_power_dbm=...)",
            stacklevel=3,
        )

    def paths_from(transmitter: int, _: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, file in transmitters[transmitter].items():
            block = file.values[:, None].copy()
            block[..., GAIN] -= sent_dbm or 0.0
            yield first[number] + file.receiver, block

    own = [np.fmax.reduce([file.transmitter_m for file in one.values()]) for one in transmitters]
    return Trace(np.array(own), np.concatenate(points), paths_from, Origin(path))


def _power_doubt(files: list[_File], frequency_hz: float | None) -> str | None:
    """Why 0 dBm is in doubt, unless every transmitter's lines of sight bear it out."""
    lines = [file.values[file.straight] for file in files if file.straight.any()]
    if frequency_hz is None or not lines:
        return ", with no line of sight at a site's frequency to check it by"
    excess = max(
        (
            np.median(x[:, GAIN] + 20 * np.log10(4 * np.pi * frequency_hz * x[:, DELAY]))
            for x in lines
        ),
        key=abs,
    )
    if abs(excess) > _MOST_OFF_FREE_SPACE_DB:
        return f", but lines of sight are {excess:+.1f} dB off free space, unless by antennas' gain"
    return None


class _Lines:
    """The words of each line that is neither empty nor a comment."""

    def __init__(self, path: str) -> None:
        lines = enumerate(map(str.split, read_text(path, MAX_BYTES).split("\n")), 1)
        self.rest = (line for line in lines if line[1] and not line[1][0].startswith("#"))
        self.name = self.where = show_path(path)

    def words(self, what: str) -> list[str]:
        number, words = next(self.rest, (0, []))
        if not words:
            raise ValueError(f"{self.name} is cut short: it ends before {what}")
        self.where = f"{self.name}, line {number}"
        return words

    def numbers(self, what: str, *sizes: int, counts: int = 0) -> list[float]:
        """The next line, of one of these sizes. Its first `counts` numbers are whole."""
        words = self.words(what)
        try:
            found = list(map(float, words))
        except ValueError:
            found = []
        whole = all(x.is_integer() and x >= 0 for x in found[:counts])
        if len(found) not in sizes or not whole or not np.isfinite(sum(found)):
            raise ValueError(f"{self.where}: expected {what}, got {show(' '.join(words))}")
        return found


def _read(path: str) -> _File:
    lines, nowhere = _Lines(path), [np.nan] * 3
    transmitter, receivers, rows = nowhere, [], []
    for receiver in range(int(lines.numbers("the number of receivers", 1, counts=1)[0])):
        count = int(lines.numbers("a receiver's number and its count of paths", 2, counts=2)[1])
        end = nowhere
        if count:
            lines.numbers("a receiver's power, mean delay and delay spread", 3)
        for _ in range(count):
            # Older versions of InSite leave out the phase.
            path_line = lines.numbers("a path's 8 or 9 numbers", 8, 9, counts=2)
            _, bounces, power, *phase, delay, theta_r, phi_r, theta_t, phi_t = path_line
            lines.words("a path's interactions")
            transmitter, *_, end = (lines.numbers("a point", 3) for _ in range(int(bounces) + 2))
            angles = phi_t, 90 - theta_t, phi_r, 90 - theta_r
            rows.append([power, *(phase or [np.nan]), delay, *angles, receiver, bounces])
        receivers.append(end)
    if (extra := next(lines.rest, None)) is not None:
        raise ValueError(f"{lines.name}, line {extra[0]}: it goes on after its last receiver")
    table, points = np.reshape(rows, (-1, len(COLUMNS) + 2)), np.reshape(receivers, (-1, 3))
    points = np.where(np.isnan(points), _listed_points(path, len(points)), points)
    values, (receiver_of, bounces_of) = table[:, :-2], table[:, -2:].T
    return _File(np.array(transmitter), points, receiver_of.astype(int), values, bounces_of == 0)


def _listed_points(path: str, count: int) -> np.ndarray:
    """Where the receivers are by the path-loss file, which also has those that no path reaches."""
    beside = ".pl.".join(path.rsplit(".paths.", 1))
    if beside == path or not os.path.isfile(beside):
        return np.full((count, 3), np.nan)
    lines = _Lines(beside)
    rows = [lines.numbers("a receiver's number, position and loss", 6, 7) for _ in range(count)]
    return np.reshape([row[1:4] for row in rows], (-1, 3))
