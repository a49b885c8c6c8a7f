"""A result from measured powers in words. It has no rates, as a log of powers tells no noise."""

import itertools
import textwrap
from collections.abc import Iterator

import numpy as np

from irsjax.channels.measured.data import line_name
from irsjax.files.logs.powers import LOSS
from irsjax.studies.result import Result
from irsjax.studies.run.fit_verdict import verdict_sentence
from irsjax.studies.run.keys import ratio_db
from irsjax.studies.settings import Json

# Each key of `fit`, with its label and its format.
_ROWS = {
    "rank": ("rank of the fit", "d"),
    "held_out_rms_db": ("RMS error on held-out rows, dB", ".2f"),
    "constant_rms_db": ("RMS error of a constant, dB", ".2f"),
    "rms_db": ("RMS error on this log, dB", ".2f"),
    "bias_db": ("mean error on this log, dB", "+.2f"),
    "best_seen_dbm": ("best row seen, dBm", ".2f"),
    "pattern_dbm": ("this pattern, predicted, dBm", ".2f"),
    "uncertainty_db": ("give or take, dB", ".2f"),
    "measured_dbm": ("this pattern, measured, dBm", ".2f"),
}


_FINDINGS = (
    *("verdict", "typical_error_db", "level_change_db", "held_out_rms_db"),
    *("stray_lines", "stray_files", "distrusted_lines", "distrusted_files"),
    *("floor_dbm", "ceiling_dbm", "level_steps", "drift_db"),
)
_MOST_LISTED = 30


def fit_summary(result: Result) -> str:
    """What `design` and `evaluate` print for --measurements, with a column for each receiver."""
    fit, (rows, columns) = dict(result.fit), np.shape(result.phases_rad)
    if result.made_by == "design":
        fit["pattern_dbm"] = fit["predicted_dbm"]
    groups, receivers = np.array(fit["groups"]), len(fit["factors"])
    lines = [*_what_was_read(fit["log"]), ""]
    if groups.max() >= 0:
        lines.append(f"{rows}x{columns} board, fitted to {fit['rows']:,} rows")
        if groups.max() + 1 < (groups >= 0).sum():
            lines.append(f"Its elements change in {_count(groups.max() + 1, 'group')}")
        if groups.min() < 0:
            lines.append(f"The log never changes {_count((groups < 0).sum(), 'element')}")
        lines.append("")
    elif abs(np.array(fit["bias_db"])).max() < 1e-9:
        # A log of one pattern predicts nothing but itself.
        fit = {"measured_dbm": fit["measured_dbm"], "log": fit["log"]}
    if receivers > 1:
        lines.append("Receiver".ljust(34) + "".join(f"{n:>9}" for n in range(receivers)))
    is_relative = fit["log"]["unit"] in ("dB", LOSS)
    for key, (label, spec) in _ROWS.items():
        if fit.get(key) is not None:
            label = label.replace("dBm", "dB") if is_relative else label
            lines.append(
                f"  {label:<32}" + "".join(f"{x:{spec}}".rjust(9) for x in np.ravel(fit[key]))
            )
    notes = []
    if result.combine:
        notes.append(f"The receivers' powers are combined as {result.combine}.")
    if fit.get("best_seen_line") is not None and result.made_by == "design":
        place = line_name(fit["best_seen_line"], fit["best_seen_file"])
        notes.append(f"The best row seen is on {place}.")
        notes += ["The design may be worse than that row."] * fit["may_be_worse"]
    if fit.get("is_best_seen"):
        notes.append("The fit is too uncertain to design on, so the pattern is the best row seen.")
    if (bound := result.objective_upper_bound) is not None:
        excess = np.ceil(100 * ratio_db(bound, result.objective_value)) / 100
        notes.append(
            f"No pattern is more than {max(excess, 0.01):.2f} dB better on the fit. That bound is "
            "about the fit and not the board, so measure this pattern."
        )
    paragraphs = [" ".join(notes)]
    for receiver in range(receivers):
        own = {key: _of_receiver(fit.get(key), receiver, receivers) for key in _FINDINGS}
        if found := " ".join(_findings(own, "dB" if is_relative else "dBm")):
            paragraphs.append(f"Receiver {receiver}: " * (receivers > 1) + found)
    wrapped = (textwrap.fill(x, 88, break_long_words=False) for x in paragraphs if x)
    return "\n\n".join(["\n".join(lines), *wrapped]).rstrip() + "\n"


def _of_receiver(value: object, receiver: int, receivers: int) -> object:
    return value[receiver] if receivers > 1 and isinstance(value, list) else value


def _findings(fit: Json, unit: str) -> Iterator[str]:
    """One receiver's verdict on a later log, or else what its fit found in its own."""
    if fit["verdict"]:
        numbers = (fit[key] for key in ("typical_error_db", "level_change_db", "held_out_rms_db"))
        sentence = verdict_sentence(fit["verdict"], *numbers)
        yield f"{sentence[0].upper()}{sentence[1:]}."
        if lines := fit["stray_lines"]:
            yield f"Far off, unlike the rest: {_listed(lines, fit['stray_files'])}."
        return
    if lines := fit["distrusted_lines"]:
        listed = _listed(lines, fit["distrusted_files"])
        yield f"The fit distrusts {_count(len(lines), 'reading')}, which it leaves out: {listed}."
    for end in ("floor", "ceiling"):
        if (limit := fit[f"{end}_dbm"]) is not None:
            yield f"Readings of {limit:g} {unit} look like the meter's {end}, and count as bounds."
    for step in fit["level_steps"] or ():
        place = line_name(step["line"], step["file"])
        yield f"The level steps by {step['step_db']:+.1f} dB at {place}."
    if fit["drift_db"]:
        yield f"The level drifts over a range of {fit['drift_db']:.2f} dB."
    if fit["level_steps"] or fit["drift_db"]:
        yield "Powers are given for the level at the end of the log."


def _listed(lines: list[int], files: list[str | None] | None) -> str:
    places = list(zip(lines, files or [None] * len(lines), strict=True))[:_MOST_LISTED]
    parts = []
    for file, run in itertools.groupby(places, lambda place: place[1]):
        numbers = [str(line) for line, _ in run]
        where = f" of {file}" * (file is not None)
        parts.append(f"line{'s' * (len(numbers) > 1)} {', '.join(numbers)}{where}")
    more = len(lines) - len(places)
    return "; ".join(parts) + f", and {more:,} more that --json lists" * (more > 0)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _what_was_read(log: Json) -> list[str]:
    """The log's size, columns and unit, so that a wrong guess can be seen."""
    names, labels = log["receivers"] or (), log["label_lines"] or ()
    unit = "dB of loss, with its sign changed" if log["unit"] == LOSS else log["unit"]
    more = f" and {len(labels) - 8:,} more" if len(labels) > 8 else ""
    parts = {
        "files": ", ".join(log["files"] or ()),
        "patterns": log["patterns"],
        "powers": log["powers"] and f"{log['powers']}, in {unit}",
        "receivers": len(names) > 1 and "; ".join(f"{n} is {x}" for n, x in enumerate(names)),
        "passed over": log["passed_over"],
        "labels": labels
        and f"line{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:8]))}{more}",
        "left out": log["cut_off_line"] and f"line {log['cut_off_line']}, which is cut off",
    }
    head = f"The log has {_count(log['rows'], 'row')} of {log['elements']:,} elements"
    return [head, *(f"  {name:<13}{text}" for name, text in parts.items() if text)]
