"""Several logs of one board as one, in the order in which they were measured."""

from collections.abc import Iterable, Sequence

import numpy as np

from irsjax.channels.measured.data import LogLayout, Measurements
from irsjax.files.logs.powers import LOSS
from irsjax.numerics.checks import show


def joined(logs: Sequence[Measurements], names: Sequence[str]) -> Measurements:
    """The rows of all the logs, which must have the same elements and receivers."""
    layouts = [log.layout for log in logs if log.layout]
    first, receivers = logs[0], layouts[0].receivers
    shape = next((log.irs_shape for log in logs if log.irs_shape[0] > 1), first.irs_shape)
    powers = []
    for log, layout, name in zip(logs, layouts, names, strict=True):
        size, own = log.states.shape[1], layout.receivers
        if size != first.states.shape[1] or log.irs_shape not in (shape, (1, size)):
            ours, theirs = (f"{rows}x{columns}" for rows, columns in (log.irs_shape, shape))
            raise ValueError(f"{name} has {ours} elements, but another log has {theirs}")
        several = len(own) > 1 or len(receivers) > 1
        if several and sorted(own) != sorted(receivers):
            raise ValueError(
                f"{name} has the receivers {show(own)}, but {names[0]} has {show(receivers)}"
            )
        if (layout.unit in ("dB", LOSS)) != (layouts[0].unit in ("dB", LOSS)):
            raise ValueError(
                f"{name} is in {layout.unit}, but {names[0]} is in {layouts[0].unit}; give "
                "--power_unit if they are on one scale"
            )
        order = list(map(own.index, receivers)) if own != receivers and several else slice(None)
        powers.append(log.power_dbm[:, order])

    def each(texts: Iterable[str | None]) -> str:
        return "; ".join(dict.fromkeys(filter(None, texts)))

    def unread(layout: LogLayout, name: str) -> str | None:
        lines = [*layout.label_lines, *filter(None, [layout.cut_off_line])]
        return f"{len(lines):,} line{'s' * (len(lines) > 1)} of {name}" if lines else None

    layout = LogLayout(
        patterns=each(x.patterns for x in layouts),
        powers=each(x.powers for x in layouts),
        unit=" or ".join(dict.fromkeys(x.unit for x in layouts)),
        receivers=receivers,
        passed_over=each([*(x.passed_over for x in layouts), *map(unread, layouts, names)]) or None,
        label_lines=(),
        cut_off_line=None,
    )
    states, lines = np.vstack([x.states for x in logs]), np.hstack([x.lines for x in logs])
    files = np.repeat(np.array(names, object), [len(log.states) for log in logs])
    return Measurements(states, np.vstack(powers), first.hardware, shape, lines, layout, files)
