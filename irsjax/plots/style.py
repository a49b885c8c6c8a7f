"""The look that all figures share: fit for print, and readable in grey or with colour blindness.

Nothing here uses pyplot or leaves a change in matplotlib's global settings.
"""

from __future__ import annotations

import contextlib
import functools
import io
import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from irsjax.files.atomic import atomic_write, check_writable
from irsjax.files.text import show_path

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

Style = dict[str, Any]  # keyword arguments for matplotlib

# Okabe and Ito's palette. Series also differ in marker and dash, so colour is never needed.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = ("-", "--", "-.", ":")
FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
PANEL_INCHES = (4.2, 3.2)
TOP_LEGEND: Style = {
    "loc": "outside upper center",
    "ncols": 2,
    "handlelength": 3.6,
    "frameon": False,
}

STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#E3E3E3",
    "grid.linewidth": 0.6,
    "legend.fontsize": 8,
    "legend.framealpha": 1.0,
    "legend.edgecolor": "#E3E3E3",
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "savefig.dpi": 300,
    "text.usetex": False,
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.hashsalt": "irsjax",
}
_NO_DATE: dict[str, Style] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the style to what is drawn inside the block. It also works as `@styled()`."""
    import matplotlib
    from matplotlib.rcsetup import cycler

    settings: Any = STYLE | {"axes.prop_cycle": cycler(color=COLOURS)}
    with matplotlib.rc_context(settings):
        yield


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `pyplot.subplots` gives them. `size` is in inches.

    Draw on them inside `styled()`, so that lines and legends follow the style too.
    """
    from matplotlib.figure import Figure

    with styled():
        size = size or (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
        figure = Figure(figsize=size, layout="constrained")
        return figure, figure.subplots(rows, columns, **subplots)


def series_style(index: int) -> Style:
    """The colour, marker and dash of the series with this index."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[(index + index // len(COLOURS)) % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
    }


def phase_ticks(axis: Axis | Colorbar) -> None:
    """Ticks from 0 to 2π, in quarters."""
    quarters = [math.pi * quarter / 2 for quarter in range(5)]
    axis.set_ticks(quarters, labels=["0", "π/2", "π", "3π/2", "2π"])


def plain(text: object) -> str:
    """A user's text as a label that is drawn as it is, and never read as mathtext.

    Call it inside `styled()`. A letter that no installed font has is given by its code point.
    """
    letters = (c if c.isprintable() else " " for c in str(text))
    return "".join(c if _drawable(c) else f"<{ord(c):X}>" for c in letters).replace("$", r"\$")


def _drawable(letter: str) -> bool:
    """Whether some font has the letter. That font then joins the style's own."""
    from matplotlib import rcParams

    if letter.isascii() or rcParams["svg.fonttype"] == "none":  # A browser finds its own fonts.
        return True
    if (family := _family_with(letter)) and family not in rcParams["font.family"]:
        rcParams["font.family"] = [*rcParams["font.family"], family]
    return bool(family)


@functools.cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    # The last resort has a box for every letter.
    fonts = (x for x in fontManager.ttflist if not x.name.startswith("Last Resort"))
    for font in sorted(fonts, key=lambda x: (x.name != "DejaVu Sans", x.style != "normal", x.name)):
        with contextlib.suppress(OSError, RuntimeError):
            if get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that the path's suffix names."""
    suffix = os.path.splitext(path)[1].lower().removeprefix(".")
    if suffix not in FORMATS:
        raise ValueError(f"cannot draw {show_path(path)}: end its name in .{', .'.join(FORMATS)}")
    return suffix


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Raise ValueError if `save_figure` would refuse the path, so that no work is wasted."""
    check_writable(path)
    figure_format(path)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure whole or not at all, in the format that the suffix names."""
    kind, buffer = figure_format(path), io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, **_NO_DATE.get(kind, {}))
    with atomic_write(path) as file:
        file.write(buffer.getvalue())
