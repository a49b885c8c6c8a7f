"""The folder of the paper's figures: their tables, the verdicts and the settings."""

import csv
import io
import json
import os
from collections.abc import Iterable

from irsjax.files.atomic import atomic_write, check_writable, make_folder
from irsjax.studies.paper.claims import Verdict
from irsjax.studies.paper.figures import NAMES, PaperFigures

_FILES = (
    *(f"{name}.{suffix}" for name in NAMES for suffix in ("csv", "pdf", "png")),
    "verdicts.csv",
    "verdicts.md",
    "settings.json",
)


def prepare_folder(out_dir: str | os.PathLike[str]) -> None:
    """Create the folder, and raise ValueError if any of the files could not be written there."""
    make_folder("out_dir", out_dir)
    for name in _FILES:
        check_writable(os.path.join(out_dir, name))


def save_tables(figures: PaperFigures, out_dir: str | os.PathLike[str]) -> None:
    """Write all but the drawings."""
    prepare_folder(out_dir)
    texts = {
        f"{name}.csv": _csv(table, zip(*(c.tolist() for c in table.values()), strict=True))
        for name, table in figures.data.items()
    }
    texts["verdicts.csv"] = _csv(Verdict._fields, figures.verdicts)
    texts["verdicts.md"] = figures._repr_markdown_()
    texts["settings.json"] = json.dumps(figures.settings, indent=2) + "\n"
    for name, text in texts.items():
        with atomic_write(os.path.join(out_dir, name)) as file:
            file.write(text.encode())


def _csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()
