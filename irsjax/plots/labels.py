"""What figures call each scheme, axis and column, and how they draw each scheme."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsjax.evaluation.coverage import LEVELS
from irsjax.plots.style import COLOURS, Style, plain

_BLUE, _RED, _GREEN, _PINK, _ORANGE, _SKY, _BLACK, _ = COLOURS
# Curves nearer than this share of the plot's height hide each other's markers.
_COINCIDING = 0.02
_MOST_MARKERS = 24


class Look(NamedTuple):
    """One curve's label and style. Curves differ in marker and dash, so colour is never needed."""

    label: str
    colour: str
    marker: str
    dashes: tuple[float, ...]

    def line(self) -> Style:
        """Arguments for `Axes.plot`."""
        return {
            "label": self.label,
            "color": self.colour,
            "linewidth": 1.2,
            "linestyle": (0, self.dashes) if self.dashes else "-",
            "marker": self.marker,
            "markerfacecolor": "none",
            "markersize": 5.5,
            "markeredgewidth": 1.1,
        }


LOOKS: Mapping[str, Look] = {
    "proposed": Look("Proposed", _BLUE, "o", ()),
    "proposed_bound": Look("Proposed, upper bound", _BLACK, "x", (1, 1.5)),
    "proposed_gp1": Look("Proposed, GP1", _BLUE, "o", ()),
    "proposed_gp2": Look("Proposed, GP2", _SKY, "p", (8, 2)),
    "proposed_exact": Look("Proposed, exact", _BLACK, "x", (1, 1.5)),
    "per_slot": Look("Phases in every slot", "#332288", "P", (10, 2, 3, 2)),
    "robust_interference": Look("Robust with interference", _RED, "s", (5, 4)),
    "robust_no_interference": Look("Robust without interference", _GREEN, "^", (2, 5)),
    "nonrobust_interference": Look("Non-robust with interference", _PINK, "D", (6, 2, 1, 2)),
    "nonrobust_no_interference": Look("Non-robust without interference", _ORANGE, "v", (3, 8)),
    "random": Look("Random phases", "#999999", "*", (4, 2, 1, 2, 1, 2)),
    "random_mean": Look("Random phases, mean", "#999999", "h", (2, 2)),
    **{
        f"{bits}_bit": Look(f"{bits}-bit phases", colour, marker, (bits, 1, 5, 1))
        for bits, colour, marker in zip(
            range(1, 9), 2 * (_RED, _GREEN, _ORANGE, _SKY), "1234<>d+", strict=True
        )
    },
    "no_irs": Look("No IRS", "#555555", "|", (1, 3)),
}
# For users' own schemes, which must not be taken for any above.
_OTHER_COLOURS = ("#882255", "#999933", "#44AA99", "#AA4499", "#8C510A")
_OTHER_MARKERS = "X<>hd+"
_TILE_MARKERS, _TILE_DASHES = "sD^v", (7, 2)

_FIELDS = {
    "power_dbm": "transmit power",
    "serving_power_dbm": "serving BS's transmit power",
    "interferer_power_dbm": "interferers' transmit power",
    "noise_dbm": "noise power",
    "frequency_hz": "carrier frequency",
    "bandwidth_hz": "bandwidth",
    "noise_figure_db": "noise figure",
    "exponent_direct": "path-loss exponent, BS to user",
    "exponent_bs_irs": "path-loss exponent, BS to IRS",
    "exponent_irs_user": "path-loss exponent, IRS to user",
    "reference_loss_db": "path loss at 1 m",
    "blockage_db": "blockage of the direct link",
    "rician": "Rician factor",
    "rician_direct": "Rician factor, BS to user",
    "rician_bs_irs": "Rician factor, BS to IRS",
    "rician_irs_user": "Rician factor, IRS to user",
    "delta": "CSI error δ₁ = δ₂",
    "delta_cascaded": "cascaded CSI error δ₁",
    "delta_direct": "direct CSI error δ₂",
    "delta_units": "units of the CSI error",
    "success_probability": "success probability ρ",
    "spacing_wavelengths": "element spacing",
    "spacing_m": "element spacing",
    "num_elements": "number of elements",
    "irs_side": "IRS side",
    "bs_side": "BS array side",
    "irs_shape": "IRS size",
    "bs_shape": "BS array size",
    "shape": "size",
    "bs_xy_m": "position",
    "irs_xy_m": "IRS position",
    "user_xy_m": "user position",
    "irs_x_m": "IRS position x",
    "irs_y_m": "IRS position y",
    "user_x_m": "user position x",
    "user_y_m": "user position y",
    "reflection_rad": "reflection",
    "coherence_symbols": "coherence length T",
    "pilot_power_dbm": "pilot power",
}
_PER_BS = ("bs_xy_m", "power_dbm", "rician_bs_irs", "arrival_rad", "departure_rad")
_OWNERS = {"base_stations": "BS", "surfaces": "surface", "users": "user", "walls": "wall"}
_UNITS = {
    unit.lower(): unit for unit in ("dBm", "dB", "dBi", "rad", "deg", "m", "Hz", "wavelengths")
}
_ENTRIES = {
    "m": ("x", "y", "z"),
    "rad": ("azimuth", "elevation"),
    "deg": ("azimuth", "elevation"),
    "elements": ("in rows", "in columns"),
    "antennas": ("in rows", "in columns"),
}
RULE_LABELS = {"gp1": "GP1", "gp2": "GP2", "exact": "exact"}
_COLUMNS = {
    "ergodic_rate": "Ergodic rate (bit/s/Hz)",
    "ergodic_rate_bound": "Bound on the ergodic rate (bit/s/Hz)",
    "net_rate": "Net rate (bit/s/Hz)",
    **dict.fromkeys(("pilots", "pilots_sent"), "Pilots in a slot"),
    "goodput": "Goodput (bit/s/Hz)",
    **{name: f"{level.label} (dB)" for name, level in LEVELS.items()},
    "throughput_mbps": "Throughput (Mbit/s)",
    "received_dbm": "Received level (dBm)",
    "median_throughput_mbps": "Median throughput (Mbit/s)",
    "median_received_dbm": "Median received level (dBm)",
    "percentile_throughput_mbps": "Throughput at the tail's percentile (Mbit/s)",
    "percentile_received_dbm": "Received level at the tail's percentile (dBm)",
    **{f"goodput_{rule}": f"Goodput, {name} rule (bit/s/Hz)" for rule, name in RULE_LABELS.items()},
    "sum_rate": "Sum rate (bit/s/Hz)",
    "optimality_gap": "Optimality gap (relative)",
    "er": "Mean SINR (dB)",
    **{rule: f"Mean SINR, {name} rule (dB)" for rule, name in RULE_LABELS.items()},
}
# How several users' figures became one.
POOLED = {
    "fair": "geometric mean over users",
    "mean": "mean over users",
    "worst": "worst user",
    "tail": "geometric mean over the worst users",
}


def decibels(ratios: ArrayLike) -> np.ndarray:
    """Power ratios in dB. Zero is −inf, which is not drawn."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(np.asarray(ratios, float))


def scheme_looks(schemes: Mapping[str, str]) -> list[Look]:
    """The look of each scheme, from its name and the built-in one's that it is, if any.

    A name of the user's own is the label. A built-in scheme keeps its style under any name.
    """
    looks: list[Look] = []
    for name, kind in schemes.items():
        look = LOOKS.get("per_slot" if kind == "per_slot_1x1" else kind) or LOOKS.get(name)
        if look is None and (tile := re.fullmatch(r"per_slot_(\d+)x(\d+)", kind)):
            label = f"{tile[1]}×{tile[2]} tiles in every slot"
            index = sum(x.marker in _TILE_MARKERS and x.dashes == _TILE_DASHES for x in looks) % 4
            look = Look(label, COLOURS[1 + index], _TILE_MARKERS[index], _TILE_DASHES)
        if look is None or any(look[1:] == other[1:] for other in looks):
            look = _other(plain(name), sum(x.colour in _OTHER_COLOURS for x in looks))
        looks.append(look if name in (kind, *LOOKS) else look._replace(label=plain(name)))
    return looks


def _other(label: str, index: int) -> Look:
    colour = _OTHER_COLOURS[index % len(_OTHER_COLOURS)]
    return Look(label, colour, _OTHER_MARKERS[index % len(_OTHER_MARKERS)], (3 + index % 4, 1.5))


def markers(curves: np.ndarray) -> list[Style]:
    """The markers of each curve, a row. Where curves coincide, each one's ring the one's before."""
    known, every = curves[np.isfinite(curves)], -(-curves.shape[1] // _MOST_MARKERS)
    near = _COINCIDING * (np.ptp(known) if known.size else 0)
    with np.errstate(invalid="ignore"):
        hidden = (np.abs(curves[:, None] - curves[None]) <= near).mean(axis=-1) > 0.5
    rings: list[int] = []
    for index in range(len(curves)):
        taken = {ring for ring, hides in zip(rings, hidden[index], strict=False) if hides}
        rings.append(min(set(range(index + 1)) - taken))
    return [{"markevery": every, "markersize": min(5.5 + 2.2 * ring, 17)} for ring in rings]


def column_label(column: str, objective: str = "") -> str:
    """The label of a sweep's column, with its unit."""
    if column == "objective_value":
        return _COLUMNS.get(objective, "Objective value")
    return _COLUMNS.get(column) or plain(column.replace("_", " ").capitalize())


def axis_words(name: str) -> tuple[str, str]:
    """An axis in words, and its unit or "". A field that is not known goes by its name."""
    words, units = zip(*map(_member, name.split("+")), strict=True)
    text = " = ".join(words)
    return plain(text[:1].upper() + text[1:]), units[0] if len(set(units)) == 1 else ""


def _member(name: str) -> tuple[str, str]:
    """`surfaces[0].facing_deg[1]` as "surface 0 facing elevation" and "deg"."""
    *owners, (field, index) = re.findall(r"(\w+)(?:\[([^]]*)\])?", name) or [(name, "")]
    stem, _, suffix = field.rpartition("_")
    unit, parts = _UNITS.get(suffix, "") if stem else "", index.split(",") if index else []
    text = _FIELDS.get(field) or (stem if unit else field).replace("_", " ")
    if not owners and field in _PER_BS and (parts or field == "bs_xy_m"):
        owners = [("base_stations", parts.pop(0) if parts else "")]
    if field == "coherence_symbols":
        unit = "symbols"
    elif field.startswith("rician"):
        unit = "linear"
    elif suffix in ("shape", "side"):
        unit = "antennas" if name.startswith(("bs_", "base_stations")) else "elements"
    # An area's x_m is a span, and its entries are no coordinates.
    entries = dict(zip("012", _ENTRIES.get(unit, ()) if len(stem) != 1 else (), strict=False))
    words = [f"{_OWNERS.get(o, o.replace('_', ' '))} {_which(which)}" for o, which in owners]
    words += [text, *(entries.get(part, f"[{part}]") for part in parts if part != ":")]
    return " ".join(" ".join(words).split()), unit


def _which(index: str) -> str:
    return "" if index in ("", ":") else index if index.isdecimal() else f"[{index}]"
