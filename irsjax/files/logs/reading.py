"""Read a log. Every column that changes must be accounted for, or else the user is asked."""

import math
import os
import re
import warnings
from collections.abc import Sequence

import numpy as np

from irsjax.channels.fields import as_irs_shape
from irsjax.channels.measured.data import LogLayout, Measurements, count_states
from irsjax.channels.measured.model import classes
from irsjax.files.logs import patterns as pattern_columns
from irsjax.files.logs.joining import joined
from irsjax.files.logs.patterns import Board, LoggedPatterns, Shape
from irsjax.files.logs.powers import check_unit, find_powers, holds_units, read_powers
from irsjax.files.logs.table import (
    INCIDENTAL,
    MAX_BYTES,
    MOSTLY,
    SETTING,
    Columns,
    Log,
    parse_log,
    quantity,
    spaced,
)
from irsjax.files.text import File, naming, read_text, show_path
from irsjax.numerics.checks import show
from irsjax.surface.hardware import Hardware

_MOST_RECEIVERS = 1024
_RECEIVER_NAME = re.compile(r"(receiver|rx|user|ue) ?(id|name|no|number|index)?")
_CLOCK = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d{8}[T_ ]\d{4}")


def read_measurements(
    path: File | Sequence[File],
    *,
    hardware: Hardware | None = None,
    irs_shape: Sequence[int] | None = None,
    power_column: Columns = None,
    power_unit: str | None = None,
    pattern_column: Columns = None,
    patterns: File | Sequence[File] | None = None,
    receiver_column: Columns = None,
    ignore_column: Columns = None,
) -> Measurements:
    """Read rows of a pattern and its power. A doubt is refused, with the argument that settles it.

    Args:
        path: a text table, with or without a header. A pattern is a word or a list, or has a
            column for each element. A list of logs is joined, and must be in the order of time.
        hardware: the states. Two need none.
        irs_shape: (rows, columns). By default it is what the log shows, or else one row, or 16x16
            for a word of 256 bits.
        power_column: names, numbers from 1, or ranges such as "3-5". Each is a receiver.
        power_unit: "dBm", "dB", "dBW", "loss_dB", or watts with a prefix, such as "mW" or "uW". By
            default it is the file's, or dBm if all are negative.
        pattern_column: the pattern's columns, likewise.
        patterns: a file with a pattern in each row, for a log that only gives their numbers or
            follows their order. Several logs take one for all, or one for each.
        receiver_column: the columns that tell the receivers apart, such as a turntable's angle.
        ignore_column: columns that have no bearing on the power.
    """
    count_states(hardware)
    board = Board(hardware, None if irs_shape is None else as_irs_shape(irs_shape))
    unit = None if power_unit is None else check_unit(power_unit)

    paths: list = list(path) if isinstance(path, list | tuple) else [path]
    lists: list = list(patterns) if isinstance(patterns, list | tuple) else [patterns]
    if not paths:
        raise ValueError("path must name at least one log")
    if len(lists) not in (1, len(paths)):
        raise ValueError(
            f"give --patterns once, or once for each log; got {len(lists)} for {len(paths)}"
        )
    columns = power_column, pattern_column, receiver_column, ignore_column
    logs = [
        _read_log(one, lists[index % len(lists)], board, unit, *columns)
        for index, one in enumerate(paths)
    ]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError("the same log is given twice")
    return joined(logs, list(map(show_path, paths))) if logs[1:] else logs[0]


def _read_log(
    path: File,
    patterns: File | None,
    board: Board,
    unit: str | None,
    power_column: Columns,
    pattern_column: Columns,
    receiver_column: Columns,
    ignore_column: Columns,
) -> Measurements:
    listed = None if patterns is None else pattern_columns.read_pattern_file(patterns, board)
    text = read_text(path, MAX_BYTES)
    with naming(path):
        log = parse_log(text)
        given_pattern = log.chosen("pattern_column", pattern_column)
        given_power = log.chosen("power_column", power_column)
        who = log.chosen("receiver_column", receiver_column)
        ignored = log.chosen("ignore_column", ignore_column)
        taken = [*given_pattern, *given_power, *who, *ignored]
        if twice := sorted({c for c in taken if taken.count(c) > 1}):
            raise ValueError(f"{log.listed(twice)} cannot have two roles")

        def free(*others: int) -> list[int]:
            return sorted(set(range(len(log.names))).difference(taken, others))

        who = who or [c for c in free() if _names_receivers(log, c)][:1]
        if listed is None:
            pattern = given_pattern or pattern_columns.find_pattern(log, free(*who), board)
            found = pattern_columns.read_patterns(log, pattern, board)
        else:
            count = len(listed[0].states)
            pattern = given_pattern or pattern_columns.find_numbers(log, free(*who), count)
            found = pattern_columns.look_up(log, pattern, *listed)
        shape = _shape(found, board.shape)
        powers = given_power or find_powers(log, free(*who, *pattern))
        each, units = zip(*(read_powers(log, c, unit) for c in powers), strict=True)
        dbm, receivers, names = _by_receiver(log, np.stack(each, axis=1), powers, who)

        repeats = classes(np.c_[classes(found.states), receivers])
        read = [*who, *pattern, *powers, *(c + 1 for c in powers if holds_units(log, c + 1))]
        rest = [c for c in free(*read) if len(set(log.cells(c))) > 1]
        elements = [] if given_pattern else pattern
        doubts = [
            c for c in rest if not _is_harmless(log, c, repeats, board, elements, bool(given_power))
        ]
        if doubts:
            raise ValueError(_question(log, doubts))
        _warn_of_settings(log)

        layout = LogLayout(
            patterns=f"{found.form}, in {log.listed(pattern)}" if pattern else found.form,
            powers=log.listed(powers),
            unit=" or ".join(dict.fromkeys(units)),
            receivers=names,
            passed_over=log.listed(sorted(rest + ignored)) if rest or ignored else None,
            label_lines=tuple(row.line for row in log.labels),
            cut_off_line=log.cut_off_line,
        )
        lines = np.array([row.line for row in log.rows])
        return Measurements(found.states, dbm, board.hardware, shape, lines, layout)  # type: ignore[arg-type]


def _names_receivers(log: Log, column: int) -> bool:
    """Whether a column is named as the receiver, and does not hold that receiver's power."""
    is_named = _RECEIVER_NAME.fullmatch(log.words(column))
    return bool(is_named) and not any(re.match(r"-|\d*[.,]\d*[1-9]", x) for x in log.sample[column])


def _shape(found: LoggedPatterns, given: Shape) -> Shape:
    size = found.states.shape[1]
    if given and (math.prod(given) != size or found.shape not in (None, given)):
        own = "x".join(map(str, found.shape or [size]))
        raise ValueError(
            f"its patterns have {own} elements, not {given[0]}x{given[1]}; check --irs_shape, or "
            "give --pattern_column"
        )
    return given or found.shape or ((16, 16) if size == 256 and found.is_word else None)


def _by_receiver(
    log: Log, dbm: np.ndarray, powers: list[int], who: list[int]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The powers with a column for each receiver; each row's value of `who`; and their names."""
    labels = [", ".join(row.cells[c] for c in who) for row in log.rows]
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    if len(places) > _MOST_RECEIVERS:
        raise ValueError(
            f"{log.listed(who)} gives {len(places):,} receivers, over the limit of "
            f"{_MOST_RECEIVERS:,}"
        )
    receivers = np.array([places[label] for label in labels])
    each = [np.where(receivers[:, None] == place, dbm, np.nan) for place in places.values()]
    columns = [log.names[c] or f"column {c + 1}" for c in powers] if powers[1:] or not who else [""]
    names = tuple(f"{label} {column}".strip() for label in places for column in columns)
    return np.hstack(each), receivers, names


def _is_harmless(
    log: Log, column: int, repeats: np.ndarray, board: Board, guessed: list[int], power_given: bool
) -> bool:
    """Whether a column that changes, and that is not read, can be passed over.

    Args:
        log: the log.
        column: which one.
        repeats: (R,), one number for the rows that would be averaged.
        board: its states.
        guessed: the pattern's columns, unless the user gave them.
        power_given: whether the user gave the power's columns.
    """
    name, cells = log.words(column), log.cells(column)
    if SETTING.search(name):
        return False
    if INCIDENTAL.search(name) or log.share(column, _CLOCK.search) >= MOSTLY:
        return True
    values = np.array([quantity(cell)[0] for cell in cells], float)
    steps, distinct = np.diff(values), len(set(cells))
    in_steps = 2 * distinct <= len(cells)
    # Row numbers and times rise. Whole seconds since 1970 may also stay for some rows.
    if (steps >= 0).all() and (not in_steps or (values[0] > 1e9 and steps.max() < 1e6)):
        return True
    if in_steps and len(set(zip(repeats, cells, strict=True))) > repeats.max() + 1:
        return False
    if guessed and pattern_columns.holds_patterns(log, column, board):
        return False
    if re.search(r"[^\W\d]", name):
        # A numbered column of a few values may be an element that the guess has missed.
        is_numbered = re.search(r"\d", name) and distinct <= board.num_states
        alike = any(
            pattern_columns.stem(log.names[c]) == pattern_columns.stem(log.names[column])
            for c in guessed
        )
        if not (len(guessed) > 1 and (is_numbered or alike)):
            return True
    is_counter = distinct > 2 and ((steps == 0) | (steps == 1) | (values[1:] == values.min())).all()
    return bool(is_counter) or (not guessed and in_steps) or (power_given and not in_steps)


def _question(log: Log, columns: list[int]) -> str:
    seen = list(dict.fromkeys(log.cells(columns[0])))
    runs = np.split(np.array(columns) + 1, np.nonzero(np.diff(columns) > 1)[0] + 1)
    flag = ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return (
        f"what is in {log.listed(columns)}, with values such as {show(seen[:3])}? Give "
        f"--receiver_column={flag} if each value is another place or receiver, --pattern_column "
        f"if it is part of the pattern, or --ignore_column={flag}"
    )


def _warn_of_settings(log: Log) -> None:
    for row in log.labels:
        label = " ".join(row.cells).strip()
        if row.line < log.rows[-1].line and SETTING.search(spaced(label)):
            warnings.warn(
                f"line {row.line} says {show(label)}, but the rows above and below it are fitted "
                "as one receiver's; if the set-up changed there, split the log",
                stacklevel=4,
            )
            return
