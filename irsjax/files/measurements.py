"""A lab's log of patterns and received powers, in whatever layout it was written."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter

import numpy as np

from irsjax.channels.fields import as_shape
from irsjax.channels.measured.data import Measurements, count_states
from irsjax.files.delimited import Row, bare, grid_rows, is_comment, number
from irsjax.files.text import File, naming, read_text
from irsjax.numerics.checks import check_choice, show
from irsjax.surface.hardware import Hardware

Columns = str | int | Sequence[str | int] | None
UNITS = ("dBm", "dB", "dBW", "mW", "W")

_MAX_BYTES = 2**28
# The layout is told from this many rows, and a column's kind from this share of them.
_SAMPLE, _MOSTLY = 200, 0.75
_UNIT = "|".join(UNITS)
_POWER = re.compile(rf"(?i)(.*?)\s*({_UNIT})?")
_UNIT_IN_NAME = re.compile(rf"(?i)(?<![a-z])({_UNIT})(?![a-z])")
_POWER_NAME = re.compile(
    r"(?i)(?!.*(tx|transmit|noise))(.*(pow|pwr|rss|rsrp|level|s21|dbm).*|p?_?rx.*)"
)
_RECEIVER_NAME = re.compile(r"(?i)(receiver|rx|user|ue)([ _]?(id|name|no|index))?")
_WORD = re.compile(r"(?i)0x[0-9a-f]+|[0-9a-f]{16,}|[01]{4,}|(?=.*[a-f])[0-9a-f]{4,}")


def read_measurements(
    path: File,
    *,
    hardware: Hardware | None = None,
    irs_shape: Sequence[int] | None = None,
    power_column: Columns = None,
    power_unit: str | None = None,
    pattern_column: Columns = None,
) -> Measurements:
    """Read rows of a pattern and its power. Other columns are passed over, and a doubt is refused.

    Args:
        path: a text table, with or without a header. A pattern is one hex or binary word, or has
            a column for each element.
        hardware: the states. Two need none.
        irs_shape: (rows, columns). The default is one row, or 16x16 for a word of 256 bits.
        power_column: names, numbers from 1, or ranges such as "3-5". Each is a receiver.
        power_unit: "dBm", "dB", "dBW", "mW" or "W". By default the file's, or dBm if all
            are negative.
        pattern_column: the pattern's columns, likewise.
    """
    count = count_states(hardware)
    shape = None if irs_shape is None else as_shape("irs_shape", irs_shape)
    if power_unit is not None:
        check_choice("power_unit", _spelled(power_unit), UNITS)
    text = read_text(path, _MAX_BYTES)
    with naming(path):
        names, rows = _table(_rows(text))
        spellings = _spellings(hardware, count)
        sample = list(zip(*(row.words for row in rows[:: -(-len(rows) // _SAMPLE)]), strict=True))
        pattern = _chosen("pattern_column", pattern_column, names)
        powers = _chosen("power_column", power_column, names)
        pattern = pattern or _pattern_columns(sample, names, spellings, powers)
        if len(pattern) == 1:
            states = _from_words(rows, pattern[0], count)
            shape = shape or ((16, 16) if states.shape[1] == 256 else None)
        else:
            states = _from_columns(rows, pattern, sample, spellings)
        if shape and math.prod(shape) != states.shape[1]:
            raise ValueError(
                f"its patterns, in {_listed(pattern[:1], names)} on, have {states.shape[1]} "
                f"elements, not {shape[0]}x{shape[1]}; check --irs_shape, or give --pattern_column"
            )
        rest = sorted(set(range(len(names))) - set(pattern))
        who = [c for c in rest if c not in powers and _RECEIVER_NAME.fullmatch(names[c])]
        who = [c for c in who if not any(word.startswith("-") for word in sample[c])]
        powers = powers or _power_columns(sample, names, [c for c in rest if c not in who])
        dbm = np.stack([_power_dbm(rows, c, names, power_unit) for c in powers], axis=1)
        if who:
            receivers = np.array([row.words[who[0]] for row in rows])
            each = [
                np.where((receivers == x)[:, None], dbm, np.nan) for x in dict.fromkeys(receivers)
            ]
            dbm = np.hstack(each)
        lines = np.array([row.line for row in rows])
        return Measurements(states, dbm, hardware, shape, lines)  # type: ignore[arg-type]


def _rows(text: str) -> list[Row]:
    # A board's own marks would pass for a comment, and a unit for a column.
    text = re.sub(r"[!#](?=0[xX])", "", text).replace("|", "\t")
    last = [
        x for x in text.rstrip().rsplit("\n", 5)[-5:] if re.search(r"\d", x) and not is_comment(x)
    ]
    # The last line sets the separator, and a logger that is stopped cuts that one short.
    whole = max(last, key=len, default="0")
    text = f"{text}\n{whole}"
    if re.search(unit := rf"(?i)(?<=\d) +(?=(?:{_UNIT})\b)", whole):
        text = re.sub(unit, "", text)
    return grid_rows(text, thousands=False)[:-1]


def _table(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The columns' names, which may be empty, and the rows below them, all of one length."""

    def is_heading(row: Row) -> bool:
        """Words alone, or elements that are named by counting."""
        values = [_value(word) for word in row.words]
        numbers = [value for value in values if value is not None]
        counting = len(numbers) > 4 and set(np.diff(numbers)) == {1}
        few = 2 * len(numbers) < len(values) and not any(map(_is_word, row.words))
        return counting or few

    heading = list(itertools.takewhile(is_heading, rows))
    repeated = [row.cells for row in heading]
    rows = [row for row in rows[len(heading) :] if row.cells not in repeated]
    if not rows:
        raise ValueError("it has no rows of a pattern and a power")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(f"line {row.line} has {len(row.cells)} values, and most have {width}")
    header = next((cells for cells in reversed(repeated) if len(cells) == width), [""] * width)
    return [bare(name) for name in header], rows


def _value(word: str) -> float | None:
    """A cell's finite, real number, without any unit of power."""
    found = _POWER.fullmatch(bare(word))
    value = number(found[1]) if found else None
    return value if isinstance(value, float) and math.isfinite(value) else None


def _is_word(word: str) -> bool:
    word = bare(word)
    return word.lower().startswith("0x") or bool(_WORD.fullmatch(word))


def _spelled(unit: str) -> str:
    return next((name for name in UNITS if name.lower() == str(unit).strip().lower()), unit)


def _listed(columns: Iterable[int], names: list[str]) -> str:
    shown = [f"{c + 1} ({show(names[c])})" if names[c] else str(c + 1) for c in columns]
    return f"column{'s' * (len(shown) > 1)} {', '.join(shown[:8])}{' and more' * (len(shown) > 8)}"


def _chosen(flag: str, given: Columns, names: list[str]) -> list[int]:
    """The columns that an argument names, from 0."""
    parts = (
        given if isinstance(given, list | tuple) else [] if given is None else str(given).split(",")
    )
    known = [name.lower() for name in names]
    found: list[int] = []
    for part in (str(part).strip().lower() for part in parts):
        span = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part)
        if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
            found += range(int(span[1]) - 1, int(span[2] or span[1]))
        elif part and known.count(part) == 1:
            found.append(known.index(part))
        else:
            raise ValueError(
                f"--{flag} must give columns by name or from 1 to {len(names)}, got {show(part)}"
            )
    return list(dict.fromkeys(found))


def _spellings(hardware: Hardware | None, count: int) -> list[np.ndarray]:
    """The ways to write the states in order: from 0, from 1, as degrees or radians, or as signs."""
    turns = np.angle(np.asarray((hardware or Hardware(phase_bits=1)).coefficients)) % math.tau
    found = [np.arange(count), np.arange(count) + 1, np.degrees(turns), turns]
    return found + [np.array([1, -1])] * (count == 2)


def _states(words: Iterable[str], spelling: np.ndarray) -> dict[str, int]:
    """The state of each different word, or −1. Angles may be rounded to three figures."""

    def state(word: str) -> int:
        value = _value(word)
        near = np.isclose(spelling, np.nan if value is None else value, rtol=2e-3, atol=1e-6)
        return int(near.argmax()) if near.sum() == 1 else -1

    return {word: state(word) for word in set(words)}


def _likeliest(columns: Iterable[Sequence[str]], spellings: list[np.ndarray]) -> np.ndarray:
    counts = Counter(itertools.chain.from_iterable(columns))
    return max(
        spellings, key=lambda x: sum(counts[w] for w, s in _states(counts, x).items() if s >= 0)
    )


def _pattern_columns(
    sample: list[tuple[str, ...]], names: list[str], spellings: list[np.ndarray], taken: list[int]
) -> list[int]:
    """The one column of words, or else the longest run of columns of states."""
    free = [c for c in range(len(names)) if c not in taken]
    kinds = {c: Counter(sample[c]) for c in free}

    def share(column: int, test: Callable[[str], bool]) -> float:
        return sum(n for word, n in kinds[column].items() if test(word)) / len(sample[column])

    words = [c for c in free if len(kinds[c]) > 1 and share(c, _is_word) >= _MOSTLY]
    words = [c for c in words if "0x" in sample[c][-1].lower()] or words
    if len(words) > 1:
        raise ValueError(f"{_listed(words, names)} all look like patterns; give --pattern_column")
    if words:
        return words
    # Columns of a few values each, so that a state which is not known is refused and not skipped.
    few = [c for c in free if len(kinds[c]) <= max(len(spellings[0]), min(16, len(sample[c]) // 2))]
    spelling = _likeliest((sample[c] for c in few), spellings)
    state = _states(itertools.chain.from_iterable(kinds[c] for c in few), spelling)
    shares = {c: share(c, lambda word: state[word] >= 0) for c in few}
    least = _MOSTLY if few and np.median(list(shares.values())) > 0.95 else 1e-9

    def stem(column: int) -> str | None:
        return re.sub(r"\d+", "", names[column]) if shares.get(column, 0) >= least else None

    runs = [list(run) for key, run in itertools.groupby(range(len(names)), stem) if key is not None]
    if max(map(len, runs), default=0) < 2:  # The elements' names have nothing in common.
        runs = [
            list(r)
            for k, r in itertools.groupby(range(len(names)), lambda c: stem(c) is None)
            if not k
        ]
    if len(run := max(runs, key=len, default=[])) < 2:
        raise ValueError(
            "it has no hex word and no columns of states; give --pattern_column, and for more "
            "than two states --phase_bits or --states"
        )
    # Elements that are numbered in the header go by their numbers, since e10 may come before e2.
    numbers = {c: re.findall(r"\d{1,9}", names[c]) for c in run}
    numbered = all(len(found) == 1 for found in numbers.values()) and len(set(map(stem, run))) == 1
    return sorted(run, key=lambda c: int(numbers[c][0])) if numbered else run


def _from_columns(
    rows: list[Row], columns: list[int], sample: list[tuple[str, ...]], spellings: list[np.ndarray]
) -> np.ndarray:
    spelling, pick = _likeliest((sample[c] for c in columns), spellings), itemgetter(*columns)
    states = np.empty((len(rows), len(columns)), np.uint8)
    known: dict[str, int] = {}
    for index, row in enumerate(rows):
        words = pick(row.words)
        known |= (new := _states(set(words).difference(known), spelling))
        if -1 in new.values():
            column = next(c for c in columns if known[row.words[c]] < 0)
            raise ValueError(
                f"line {row.line}, column {column + 1}: {show(row.cells[column])} is none of the "
                f"states {show(np.round(spelling, 3).tolist())}; see --phase_bits and --states"
            )
        states[index] = itemgetter(*words)(known)
    return states


def _from_words(rows: list[Row], column: int, count: int) -> np.ndarray:
    """The first element is the most significant. A word has as many bits for each as it needs."""
    words = [bare(row.words[column]).lower() for row in rows]
    binary = np.mean([not word.strip("01") for word in words]) >= _MOSTLY
    words = [word.removeprefix("0x") for word in words]
    length = Counter(map(len, words)).most_common(1)[0][0]
    kind, digits = ("binary", "01") if binary else ("hex", "0123456789abcdef")
    for row, word in zip(rows, words, strict=True):
        if len(word) != length or word.strip(digits):
            raise ValueError(
                f"line {row.line}: a pattern is {length} {kind} digits, got {len(word)} "
                f"characters, {show(row.cells[column])}"
            )
    if binary:
        bits = np.frombuffer("".join(words).encode(), np.uint8).reshape(-1, length) - ord("0")
    else:
        packed = np.frombuffer(
            bytes.fromhex("".join(w + "0" * (length % 2) for w in words)), np.uint8
        )
        bits = np.unpackbits(packed.reshape(len(rows), -1), axis=1)[:, : 4 * length]
    each = (count - 1).bit_length()
    if bits.shape[1] % each:
        raise ValueError(f"its words of {bits.shape[1]} bits do not divide into elements of {each}")
    return bits.reshape(len(rows), -1, each) @ (1 << np.arange(each, dtype=np.uint8)[::-1])


def _power_columns(sample: list[tuple[str, ...]], names: list[str], rest: list[int]) -> list[int]:
    """Those named as powers, or else the one column that neither counts nor stays put."""
    values = {c: [x for x in map(_value, sample[c]) if x is not None] for c in rest}
    numeric = [c for c in rest if len(values[c]) >= len(sample[c]) / 2]
    varying = [c for c in numeric if len(set(values[c])) > 1]
    # Row numbers and times only rise. So may the powers of a sorted log, but they are negative.
    free = [c for c in varying if values[c][0] < 0 or np.diff(values[c]).min() < 0]
    free = [c for c in free if not all(x >= 0 and x.is_integer() for x in values[c])] or free
    named = [c for c in rest if _POWER_NAME.fullmatch(names[c])]
    found = [c for c in named if c in varying] or [c for c in named if c not in numeric] or free
    stems = {re.sub(r"\d+|(?<![a-z])[a-z](?![a-z])", "", names[c].lower()) for c in found}
    if len(found) == 1 or (len(stems) == 1 and _POWER_NAME.fullmatch(names[found[0]])):
        return found
    doubt = (
        f"the power may be in {_listed(found, names)}" if found else "no column looks like a power"
    )
    raise ValueError(f"{doubt}; give --power_column, with a column for each receiver")


def _power_dbm(rows: list[Row], column: int, names: list[str], given: str | None) -> np.ndarray:
    values = np.array([_value(row.words[column]) for row in rows], float)
    stated = _UNIT_IN_NAME.findall(names[column])[-1:]
    stated += [m[2] for row in rows if (m := _POWER.fullmatch(bare(row.words[column]))) and m[2]]
    units = set(map(_spelled, stated + [given] * (given is not None)))
    if len(units) > 1:
        raise ValueError(
            f"{_listed([column], names)} is said to be in {' and in '.join(sorted(units))}"
        )
    unit = units.pop() if units else "dBm" if not np.any(values >= 0) else None
    linear = unit in ("mW", "W")
    if (wrong := np.isnan(values) | (linear & (values <= 0))).any():
        row = rows[wrong.argmax()]
        raise ValueError(
            f"line {row.line}, column {column + 1}: the power must be a{' positive' * linear} "
            f"number, got {show(row.cells[column])}"
        )
    if unit is None:
        raise ValueError(
            f"the powers in {_listed([column], names)} run from {values.min():g} to "
            f"{values.max():g}; say with --power_unit whether they are in {', '.join(UNITS)}"
        )
    return (10 * np.log10(values) if linear else values) + 30 * (unit in ("W", "dBW"))
