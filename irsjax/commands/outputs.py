"""Where a command's results go, checked before the work starts."""

import contextlib
import os
from collections.abc import Iterable

from absl import flags

from irsjax.commands import precision, runtime
from irsjax.commands.fit_summary import fit_summary
from irsjax.commands.options import SWITCH, Option
from irsjax.commands.summary import summary
from irsjax.files.atomic import check_writable
from irsjax.files.designs.saving import save_design, to_text
from irsjax.files.guard import note_output, release_input
from irsjax.files.text import show_path
from irsjax.plots.report import write_report
from irsjax.studies.result import Result
from irsjax.studies.run.design import Run

FLAGS = {
    "json": Option("Print one JSON object in place of the summary.", SWITCH, False),
    "out": Option(
        "Save that object to this file, as a design that evaluate and export read. Default: none."
    ),
}


def check_outputs(outputs: Iterable[tuple[str, str | None]], updated: str | None = None) -> None:
    """Refuse an output, as (flag, path), that is unwritable or would replace a file in use.

    An input is refused when it is read, if that comes later. --out may replace `updated`.
    """
    taken: dict[str, str] = {}
    for flag, path in outputs:
        if path is None:
            continue
        if flag == "out" and updated is not None and _same_file(path, updated):
            release_input(updated)
        label = f"--{flag}={show_path(path)}"
        note_output(path, label)
        check_writable(path)
        for other, owner in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{label} would overwrite the file of --{owner}; rename it")
        taken[path] = flag


def report(flag_values: flags.FlagValues, run: Run) -> None:
    """Save the result, and print it. Saving comes first, so a closed pipe loses nothing."""
    in_words = fit_summary if run.result.get("fit") else summary
    text = to_text(run.result) if flag_values.json else in_words(Result.from_dict(run.result))
    if flag_values.out is not None:
        save_design(flag_values.out, run)
    if "report" in flag_values and flag_values.report is not None:
        with precision.suited_to(flag_values, run.source):
            write_report(flag_values.report, run, runtime.warnings_shown)
    print(text, end="")


def _same_file(first: str, second: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        if os.path.exists(first):
            return os.path.isfile(first) and os.path.samefile(first, second)
        return os.path.realpath(first) == os.path.realpath(second)
    return False
