"""A level that users should reach, and the share of them who do."""

import math
import re
from typing import NamedTuple, Self

from irsjax.channels.source import Source
from irsjax.numerics.checks import show
from irsjax.studies.coverage import has_band

UNITS = {
    "sinr_db": "dB",
    "received_dbm": "dBm",
    "ergodic_rate": "bit/s/Hz",
    "net_rate": "bit/s/Hz",
    "throughput_mbps": "Mbit/s",
}
# Each way to write a unit, in lower case, with its figure and its size in that figure's unit.
_WRITTEN = {unit.lower(): (figure, 1.0) for figure, unit in reversed(UNITS.items())} | {
    "gbit/s": ("throughput_mbps", 1e3),
    "kbit/s": ("throughput_mbps", 1e-3),
}
_TARGET = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S+)\s*", re.ASCII)


class Target(NamedTuple):
    """One of the figures in `UNITS`, and the least that it should be."""

    figure: str
    level: float

    @classmethod
    def parse(cls, text: object) -> Self:
        """From text such as "500Mbit/s", whose unit says which figure is meant."""
        found = _TARGET.fullmatch(str(text)[:100].lower().replace("−", "-"))
        unit = found[2].replace("bps", "bit/s") if found else ""
        # In any other case "MBps" would pass for bits.
        if not found or unit not in _WRITTEN or "Bps" in str(text):
            raise ValueError(
                "target must be a number with a unit, as in 10dB (mean SINR), -85dBm (received), "
                f"2.5bit/s/Hz or 500Mbit/s, got {show(text)}"
            )
        figure, size = _WRITTEN[unit]
        level = float(found[1]) * size
        if not math.isfinite(level) or (level <= 0 and "bit" in unit):
            raise ValueError(f"target must be finite, and a rate above 0, got {show(text)}")
        return cls(figure, level)

    @classmethod
    def on(cls, source: object, text: str | None) -> Self | None:
        """The target, if there is one, checked against what it is for."""
        target = None if text is None else cls.parse(text)
        if target and (reason := target.obstacle(source)):
            raise ValueError(reason)
        if target and target.figure == "ergodic_rate":
            return target._replace(figure=source.radio.rate)  # type: ignore[attr-defined]
        return target

    def obstacle(self, source: object) -> str | None:
        """Why this source has no such figure, or None."""
        if not isinstance(source, Source) or source.radio is None:
            return "a target needs a site; give --site"
        if self.figure == "throughput_mbps" and not has_band(source):
            return "a target in Mbit/s needs the site's bandwidth_hz; give it, or use bit/s/Hz"
        return None

    def __str__(self) -> str:
        return f"{self.level:.10g} {UNITS[self.figure]}"
