"""Drawings of the net rates: against the slot's length and the elements, and the winners."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from irsjax.plots.labels import scheme_looks
from irsjax.plots.style import TOP_LEGEND, new_figure, styled
from irsjax.plots.ticks import in_words, step_texts
from irsjax.studies.paper.net_rates import NAMES, NetRates
from irsjax.studies.run.rivals import MARGIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@styled()
def draw_net_rates(found: NetRates, name: str) -> Figure:
    """The figure of that name."""
    scenario = found.scenario
    note = f"Pilots of {scenario.pilot_power_dbm:g} dBm, and each scheme's best number of them.\n"
    size = "{}×{} elements".format(*scenario.irs_shape)
    if name == NAMES[0]:
        figure = found.by_slot.plot(at={"rician_irs_user": scenario.rician_irs_user})
        note += f"{size}. A scheme whose pilots do not fit has 0."
    elif name == NAMES[1]:
        figure = found.by_size.plot()
        note += f"Slots of {scenario.coherence_symbols:,.0f} symbols."
    else:
        figure = _winners(found)
        note += f"{size}. A scheme with more rows to estimate must gain {MARGIN:.0%} to win."
    figure.supxlabel(note, fontsize="x-small")
    return figure


def _winners(found: NetRates) -> Figure:
    """Each cell has its winner's colour, and the net rates of that scheme and of slow phases."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    table, best = found.by_slot, found.best
    looks, rates = scheme_looks(table.settings["schemes"]), table["net_rate"]
    colours = np.array([to_rgba(look.colour, 0.35) for look in looks])
    short = [
        name.removeprefix("per_slot")[1:].replace("x", "×") or "all" for name in table["scheme"]
    ]
    figure, axes = new_figure(size=(4.8, 4.1))
    axes.imshow(colours[best], origin="lower", aspect="auto")
    for (row, column), index in np.ndenumerate(best):
        text = f"{rates[row, column, index]:.2f}"
        text += f"\n{short[index]}\n({rates[row, column, 0]:.2f})" * bool(index)
        axes.text(column, row, text, ha="center", va="center", fontsize="x-small")
    for axis, name in ((axes.yaxis, "rician_irs_user"), (axes.xaxis, "coherence_symbols")):
        steps, label = in_words(name, table[name])
        axis.set_ticks(range(len(steps)), step_texts(steps))
        axis.set_label_text(label)
    axes.grid(False)
    axes.set_title("Net rate (bit/s/Hz), with that of slow phases in brackets", fontsize="small")
    handles = [Patch(color=colours[index], label=looks[index].label) for index in np.unique(best)]
    figure.legend(handles=handles, **TOP_LEGEND)
    return figure
