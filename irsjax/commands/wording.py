"""Figures and objectives in words, for every summary."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from irsjax.channels.reductions import TAIL_SHARE
from irsjax.studies.result import Result
from irsjax.studies.run.keys import ratio_db
from irsjax.terms import GOODPUT_RULES, RULES

_WIDTH = 100


def prose(*sentences: str) -> list[str]:
    """The lines of one paragraph, with no number parted from its unit. Empty sentences vanish."""
    text = re.sub(
        r"(?<=\d) (?=(dBm?|m|M?bit/s|[kMGT]?Hz)\b)", "\0", " ".join(filter(None, sentences))
    )
    lines = textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Rows of a label and some cells, under the first row's titles."""
    first, *widths = (max(map(len, column)) + 3 for column in zip(*rows, strict=True))
    for index, (label, *cells) in enumerate(rows):
        line = ("  " * (index > 0) + label).ljust(first) + "".join(map(str.rjust, cells, widths))
        yield line.rstrip()


def page(*blocks: Iterable[str]) -> str:
    """Blocks of lines, with an empty line between two."""
    return "\n\n".join(filter(None, map("\n".join, blocks))) + "\n"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}" if number else f"no {noun}"


def rate(value: float, unit: str = "bit/s/Hz") -> str:
    """To two decimals, or to three figures where it is small."""
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    least, most = (2, 4) if unit == "bit/s/Hz" else (1, 3)
    return f"{value:z,.{min(max(decimals, least), most)}f} {unit}"


# Far below any noise. A user whom the beamformers leave out is there by rounding alone.
_NOTHING_DB = -220


def decibels(value: float | str, unit: str = "dB", decimals: int = 2) -> str:
    return f"{float(value):z.{decimals}f} {unit}" if float(value) > _NOTHING_DB else "no signal"


def rounded_up(value: float) -> str:
    """To two decimals and never to zero, so that a gap is not flattered."""
    return f"{max(math.ceil(100 * value), 1) / 100:.2f}"


def is_sinr(result: Result) -> bool:
    """Whether the objective is an SINR. If not, it is a rate."""
    return result.objective in RULES and not result.together


def objective_value(result: Result, value: float) -> str:
    """A value of the objective, with its unit."""
    if not is_sinr(result):
        return rate(value)
    return decibels(ratio_db(value, 1)) if value > 0 or result.objective == "er" else "zero"


def objective_name(result: Result) -> str:
    """One user's objective, or that of users who are served together."""
    rule = result.objective.removeprefix("goodput_")
    if is_sinr(result):
        return "SINR" if rule == "er" else f"SINR under rule {rule}"
    name = f"goodput under rule {rule}" if rule in GOODPUT_RULES else "ergodic rate"
    name = "weighted sum rate" if result.together else name
    return name + " before pilots" * (result.pilots is not None)


def everyone(result: Result) -> str:
    """What a median or a share is of."""
    if result.site.get("area"):
        return "the area"
    if result.users:
        return "the users"
    return "the " + "users and " * (len(result.site.get("users", ())) > 1) + "mountings"


def aim(result: Result) -> str:
    """The objective, and how it is combined over the users."""
    whole, share = everyone(result), result.tail_share or TAIL_SHARE
    over = {
        "fair": f", averaged {'in dB' if is_sinr(result) else 'geometrically'} over {whole}",
        "mean": f", averaged over {whole}",
        "worst": " of the worst user",
        "tail": f" of the worst {100 * share:g}% of {whole}",
    }
    mean = "mean " * (is_sinr(result) and result.combine not in ("fair", "mean"))
    return f"the {mean}{objective_name(result)}{over.get(result.combine or '', '')}"
