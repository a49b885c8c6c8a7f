"""A result from measured powers in words. It has no rates, as a log of powers tells no noise."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels.measured.data import line_name
from irsjax.channels.measured.receiver import WEAK
from irsjax.commands.wording import count, page, prose, rounded_up
from irsjax.files.logs.powers import LOSS
from irsjax.studies.result import Result
from irsjax.studies.run.fit_verdict import verdict_sentence
from irsjax.studies.run.keys import ratio_db
from irsjax.studies.settings import Json

_FINDINGS = (
    *("verdict", "typical_error_db", "level_change_db", "held_out_rms_db"),
    *("stray_lines", "stray_files", "distrusted_lines", "distrusted_files"),
    *("floor_dbm", "ceiling_dbm", "level_steps", "drift_db"),
)
_MOST_LISTED, _MOST_RECEIVERS = 30, 4


def fit_summary(result: Result) -> str:
    """What `design` and `evaluate` print for --measurements: the answer, and then what was read."""
    fit, receivers = result.fit, len(result.fit["factors"])
    log = fit.get("log")
    unit = "dB" if log and log["unit"] in ("dB", LOSS) else "dBm"
    verdicts: list[str] = []
    findings: list[str] = []
    for receiver in range(receivers):
        own = {key: _of_receiver(fit.get(key), receiver, receivers) for key in _FINDINGS}
        if found := list(_findings(own, unit)):
            lines = prose(f"Receiver {receiver}:" * (receivers > 1), *found)
            (verdicts if own["verdict"] else findings).extend(lines)
    answer = [line for sentence in _answer(result, unit) for line in prose(sentence)]
    return page(verdicts + answer, findings, [*prose(*_fitted(result)), *_what_was_read(log)])


def _each(values: ArrayLike, unit: str, spec: str = "z.2f") -> str:
    """A figure of each receiver, or its range if there are many."""
    numbers = np.ravel(np.asarray(values, float))
    if len(numbers) > _MOST_RECEIVERS:
        return f"{numbers.min():{spec}} to {numbers.max():{spec}} {unit}"
    *first, last = (f"{x:{spec}}" for x in numbers)
    return f"{', '.join(first)}{' and ' * bool(first)}{last} {unit}".strip()


def _answer(result: Result, unit: str) -> Iterator[str]:
    """The pattern's power, and how far the fit and the pattern can be trusted."""
    fit, designed = result.fit, result.made_by == "design"
    at = f" at the {len(fit['factors'])} receivers" * (len(fit["factors"]) > 1)
    if fit.get("measured_dbm") is not None:
        yield f"This pattern was measured at {_each(fit['measured_dbm'], unit)}{at}."
    if np.max(fit["groups"]) < 0 and abs(np.array(fit["bias_db"])).max() < 1e-9:
        return  # A log of one pattern predicts nothing but itself.
    if fit.get("is_best_seen"):
        yield "The fit is too uncertain to design on, so the pattern is the best row of its log."
    elif (power := fit.get("predicted_dbm" if designed else "pattern_dbm")) is not None:
        error = fit.get("uncertainty_db")
        error = "" if error is None else f", give or take {_each(error, 'dB')}"
        yield f"This pattern is predicted to give {_each(power, unit)}{at}{error}."
    if designed and fit.get("best_seen_line") is not None:
        place = line_name(fit["best_seen_line"], fit.get("best_seen_file"))
        doubt = " The design may be worse than that row." * bool(fit.get("may_be_worse"))
        best = _each(fit["best_seen_dbm"], unit)
        yield f"The best row of the log, on {place}, gave {best}.{doubt}"
    if fit.get("held_out_rms_db") is not None and not fit.get("verdict"):
        yield (
            f"The fit is {'weak' if np.max(fit['error_share']) > WEAK else 'good'}: its RMS error "
            f"on held-out rows is {_each(fit['held_out_rms_db'], 'dB')}, where a constant's is "
            f"{_each(fit['constant_rms_db'], 'dB')}."
        )
    if (bound := result.objective_upper_bound) is not None:
        excess = rounded_up(ratio_db(bound, result.objective_value))
        yield f"On the fit, no pattern is more than {excess} dB better. Measure this one to check."


def _fitted(result: Result) -> Iterator[str]:
    fit, groups = result.fit, np.array(result.fit["groups"])
    if groups.max() >= 0:
        rank = "" if fit.get("rank") is None else f" with rank {_each(fit['rank'], '', '.0f')}"
        earlier = fit["rows"] != fit.get("log", {}).get("rows")
        rows, (high, wide) = f" to {fit['rows']:,} rows" * earlier, result.shapes[0]
        yield f"The {high}x{wide} board is fitted{rows}{rank}."
        if groups.max() + 1 < (groups >= 0).sum():
            yield f"Its elements change in {count(groups.max() + 1, 'group')}."
        if groups.min() < 0:
            yield f"The log never changes {count((groups < 0).sum(), 'element')}."
    if result.combine:
        aims = {"fair": "mean in dB", "worst": "lowest", "tail": "lowest share"}
        yield f"The design is for the {aims.get(result.combine, 'mean')} of the receivers' powers."
    if fit.get("rms_db") is not None and (groups.max() >= 0 or np.any(np.round(fit["bias_db"], 9))):
        rms, bias = _each(fit["rms_db"], "dB"), _each(fit["bias_db"], "dB", "+z.2f")
        yield f"The RMS error on this log is {rms}. Predicted minus measured is {bias} on average."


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
        yield f"The fit distrusts {count(len(lines), 'reading')}, which it leaves out: {listed}."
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


def _what_was_read(log: Json | None) -> list[str]:
    """The log's size, columns and unit, so that a wrong guess can be seen."""
    if log is None:
        return []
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
    head = f"The log has {count(log['rows'], 'row')} of {log['elements']:,} elements."
    return [head, *(f"  {name:<13}{text}" for name, text in parts.items() if text)]
