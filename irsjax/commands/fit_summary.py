"""A result from measured powers in words. It has no rates, as a log of powers tells no noise."""

import textwrap

import numpy as np

from irsjax.files.logs.powers import LOSS
from irsjax.studies.result import Result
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


def fit_summary(result: Result) -> str:
    """What `design` and `evaluate` print for --measurements, with a column for each receiver."""
    fit, (rows, columns) = dict(result.fit), np.shape(result.phases_rad)
    if result.made_by == "design":
        fit["pattern_dbm"] = fit["predicted_dbm"]
    groups, receivers = np.array(fit["groups"]), len(fit["factors"])
    fixed = f", and {(groups < 0).sum():,} elements never change" * bool(groups.min() < 0)
    lines = [*_what_was_read(fit["log"]), ""]
    if groups.max() >= 0:
        lines.append(f"{rows}x{columns} board, fitted to {fit['rows']:,} rows")
        lines += [f"Its elements change in {groups.max() + 1:,} groups{fixed}", ""]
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
    if "best_seen_line" in fit and result.made_by == "design":
        notes.append(f"The best row seen is on line {fit['best_seen_line']}.")
    if fit.get("is_best_seen"):
        notes.append("The fit is too poor to design on, so the pattern is the best row seen.")
    if (bound := result.objective_upper_bound) is not None:
        excess = np.ceil(100 * ratio_db(bound, result.objective_value)) / 100
        notes.append(
            f"No pattern is more than {max(excess, 0.01):.2f} dB better on the fit. That bound is "
            "about the fit and not the board, so measure this pattern."
        )
    return "\n".join([*lines, "", *textwrap.wrap(" ".join(notes), 88)]).rstrip() + "\n"


def _what_was_read(log: Json) -> list[str]:
    """The log's size, columns and unit, so that a wrong guess can be seen."""
    names, labels = log["receivers"] or (), log["label_lines"] or ()
    unit = "dB of loss, with its sign changed" if log["unit"] == LOSS else log["unit"]
    more = f" and {len(labels) - 8:,} more" if len(labels) > 8 else ""
    parts = {
        "patterns": log["patterns"],
        "powers": log["powers"] and f"{log['powers']}, in {unit}",
        "receivers": len(names) > 1 and "; ".join(f"{n} is {x}" for n, x in enumerate(names)),
        "passed over": log["passed_over"],
        "labels": labels
        and f"line{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:8]))}{more}",
        "left out": log["cut_off_line"] and f"line {log['cut_off_line']}, which is cut off",
    }
    rows = f"{log['rows']:,} row{'s' * (log['rows'] > 1)}"
    head = f"The log has {rows} of {log['elements']:,} elements"
    return [head, *(f"  {name:<13}{text}" for name, text in parts.items() if text)]
