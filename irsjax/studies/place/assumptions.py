"""What a plan rests on and what it leaves out, for a reader who has not seen the site's file."""

import math
import re
from collections.abc import Iterator

import numpy as np

from irsjax.channels.site.direct import surveyed_stations
from irsjax.channels.site.layout import wall_losses_db
from irsjax.channels.site.nodes import BaseStation, Floor, Node, Surface, Wall
from irsjax.channels.site.source import GROUPS, Site
from irsjax.studies.place.words import numbers, whom
from irsjax.studies.result import Result

_MOST_LISTED = 12  # BSs
_NOUNS = dict(zip(GROUPS, ("base station", "surface", "user", "wall", "mount"), strict=True))
_PATTERNS = {"cosine": "a cosine pattern", "tr38901": "the sector pattern of 3GPP TR 38.901"}
_AIMS = {"er": "signal-to-interference-and-noise ratio (SINR)", "ergodic_rate": "data rate"}


def assumptions(site: Site, result: Result) -> Iterator[str]:
    """The settings behind the figures."""
    band = "" if site.bandwidth_hz is None else f", in a band of {site.bandwidth_hz / 1e6:g} MHz"
    yield (
        f"The carrier is at {site.frequency_hz / 1e9:g} GHz{band}, and the noise is "
        f"{site.radio.noise_dbm:.1f} dBm."
    )
    limits = [] if result.together else ["for a user who has the band alone"]
    limits += [f"at most {x:g} bit/s/Hz" for x in [site.max_bits_per_hz] if x is not None]
    limits += [f"less {100 * x:g}% of overhead" for x in [site.overhead] if x is not None]
    yield ", ".join(["Rates are Shannon's limit", *limits]) + "."
    for index, station in enumerate(site.base_stations[:_MOST_LISTED]):
        yield _station(index, station)
    if (more := len(site.base_stations) - _MOST_LISTED) > 0:
        yield f"There are {more} more interferers."
    if area := site.area:
        (left, front), (right, back) = area.outline_m().min(0), area.outline_m().max(0)
        heights = " to ".join(f"{z:g}" for z in np.ravel(area.z_m))
        yield (
            f"The area{_called(area)} lies within x from {left:.9g} to {right:.9g} m and y from "
            f"{front:.9g} to {back:.9g} m, at a height of {heights} m."
        )
    yield from _propagation(site)
    yield from filter(None, (_tolerances(site, *each) for each in enumerate(site.surfaces)))
    yield _elements(result)
    errors = [100 * float(x) ** 2 for x in (site.delta_cascaded, site.delta_direct)]
    if result.pilots is not None:
        yield (
            f"The base station estimates the channel from pilots that a user sends at "
            f"{site.pilot_power_dbm:g} dBm. They take {result.pilots:.3g} of each slot's "
            f"{site.coherence_symbols:,.0f} symbols on average, and every rate is net of them."
        )
    elif any(errors):
        yield (
            "The base station misses {:.3g}% of the fading's power through the surface, and "
            "{:.3g}% on the direct link, when it estimates the channel.".format(*errors)
        )
    else:
        yield "The base station knows the channel exactly."
    yield _aim(result)
    yield (
        "The figures are of "
        + (
            "the channel as it fades"
            if result.channel == "physical"
            else "a Gaussian approximation"
        )
        + ", at places and mountings that the design has not seen" * result.has_conditions
        + "."
    )


def left_out(site: Site, result: Result) -> Iterator[str]:
    """What no figure allows for."""
    yield "This is the downlink only. A phone sends far less power, so its uplink may fail first."
    yield "There is no polarisation: every antenna and element is taken to match every wave."
    yield "There are no people and no furniture. A body in a line of sight can cost 20 dB or more."
    if site.paths is None:
        yield (
            "The paths to and from the surface are straight lines. Walls would add reflections to "
            "them, so the surface's own share errs low."
        )
    if result.codebook:
        yield "The time to switch between the surface's patterns is not counted."


def in_plain_words(site: Site, message: str) -> str:
    """A warning without its advice on flags and fields, and with each part under its name."""

    def part(found: re.Match) -> str:
        nodes, index = getattr(site, found[1]), int(found[2])
        name = nodes[index].name if index < len(nodes) else None
        return (
            f"the {_NOUNS[found[1]]} \0{index}{found[1]}\0"
            if name
            else f"{_NOUNS[found[1]]} {index + 1}"
        )

    text = re.split(r"; (?=[^;]*(?:--\w|\w_\w|\w\[|leave points))", message)[0]
    text = re.sub(rf'({"|".join(GROUPS)})\[(\d+)\](?: "[^"]*")?', part, text)
    # A field's name becomes words, and users' own names are put back afterwards.
    pieces = text.split("\0")
    for number, piece in enumerate(pieces):
        if number % 2:
            index, group = re.split(r"(?<=\d)(?=\D)", piece, maxsplit=1)
            pieces[number] = f'"{getattr(site, group)[int(index)].name}"'
        else:
            piece = re.sub(r"(?<=[a-z])_(?:m|deg|dbm?|dbi|hz|wavelengths)\b", "", piece)
            pieces[number] = re.sub(r"^\.(?=[a-z])|(?<=\d)\.(?=[a-z])", "'s ", piece).replace(
                "_", " "
            )
    text = "".join(pieces).replace("the objective's ", "the ").rstrip(".")
    return f"{text[:1].upper()}{text[1:]}."


def _called(node: Node) -> str:
    return f' "{node.name}"' * bool(node.name)


def _station(index: int, station: BaseStation) -> str:
    where = "" if station.position_m is None else f" at {numbers(list(station.position_m), 3)} m"
    antennas = "one antenna" if station.size == 1 else "{}x{} antennas".format(*station.shape)
    pattern = f", with {_PATTERNS.get(str(station.pattern), 'a measured pattern')}"
    return (
        f"{'An interfering' if index else 'The serving'} base station{_called(station)}{where} "
        f"sends {station.power_dbm:g} dBm from {antennas} of {station.gain_dbi:g} dBi"
        f"{pattern * station.directional}."
    )


def _made_of(sheet: Wall | Floor) -> str:
    return f"{100 * sheet.thickness_m:.3g} cm of {str(sheet.material).replace('_', ' ')}"


def _propagation(site: Site) -> Iterator[str]:
    if site.traced:
        yield "Every path comes from a ray tracer, with its reflections."
        return
    kinds: dict[str, int] = {}
    for wall, loss in zip(site.walls, wall_losses_db(site) if site.walls else (), strict=True):
        kind = f"{loss:.0f} dB" if loss < 300 else "all"
        kind = f"of {_made_of(wall)}, losing {kind}" if wall.material else f"losing {kind}"
        kinds[kind] = kinds.get(kind, 0) + 1
    listed = [f"{count} wall{'s' * (count > 1)} {kind}" for kind, count in kinds.items()]
    listed = listed[:_MOST_LISTED] + ["and others"] * (len(listed) > _MOST_LISTED)
    yield f"The plan has {'; '.join(listed)}." if listed else "There are no walls."
    for name, sheet in (("floor", site.floor), ("ceiling", site.ceiling)):
        if sheet is not None:
            yield f"The {name} is {_made_of(sheet)}."
    own = surveyed_stations(site)
    if site.survey is None:
        yield "There is no survey, so nothing reflects but the surface."
    else:
        yield f"The level with no surface comes from a survey of {len(site.survey):,} points."
        lacking = [
            f"base station{_called(station) or f' {number + 1}'}"
            for number, station in enumerate(site.base_stations)
            if number not in own
        ]
        if lacking:
            yield (
                f"There is no survey for {', '.join(lacking[:_MOST_LISTED])}, whose direct signal "
                "is taken through the walls, with no reflections."
            )
    links = {"direct link": "direct", "way to the surface": "bs_irs", "way from it": "irs_user"}
    factors = {link: float(getattr(site, f"rician_{name}")) for link, name in links.items()}
    shares = (
        f"{1 if math.isinf(k) else k / (1 + k):.0%} on the {link}" for link, k in factors.items()
    )
    yield f"The steady share of the power is {', '.join(shares)}. The rest fades."
    exponents = {link: float(getattr(site, f"exponent_{name}")) for link, name in links.items()}
    if steep := [f"{x:g} on the {link}" for link, x in exponents.items() if x != 2]:
        yield f"The path-loss exponent is {', '.join(steep)}, where free space has 2."


def _tolerances(site: Site, index: int, surface: Surface) -> str:
    said = {
        "may hang up to {:g} m off": (surface.position_tolerance_m, 1),
        "may face up to {:g}° off": (surface.facing_tolerance_deg, 1),
        "has phase errors of {:g}°": (surface.phase_error_deg, 1),
        "has {:g}% of dead elements": (surface.dead_share, 100),
    }
    parts = [text.format(scale * np.max(x)) for text, (x, scale) in said.items() if np.any(x)]
    label = _called(surface) or f" {index + 1}" * (len(site.surfaces) > 1)
    return f"The figures allow that the surface{label} {', and '.join(parts)}." * bool(parts)


def _elements(result: Result) -> str:
    hardware = result.hardware
    count = 2 ** hardware["phase_bits"] if hardware.get("phase_bits") else None
    count = len(hardware["states"]) if hardware.get("states") else count
    text = f"Each element has {count} states" if count else "Each element takes any phase"
    text += ", with a loss that depends on its phase" * bool(hardware.get("amplitude"))
    if group := result.group:
        text += f", and each {group}{' tile' * group[0].isdigit()} is set as one"
    if result.codebook:
        text += f". Each place takes the best of {len(result.codebook)} patterns"
    return f"{text}."


def _aim(result: Result) -> str:
    figure = _AIMS.get(result.objective, "data rate that can be promised")
    if result.together:
        return "The pattern aims at the highest total rate of users who are served at once."
    over = {
        "fair": f", fairly over {whom(result)}",
        "mean": f", on average over {whom(result)}",
        "worst": " for the worst user",
        "tail": f" in the worst {100 * (result.tail_share or 0.05):g}% of {whom(result)}",
    }
    if result.objective == "custom":
        return "The pattern was made for its designer's own aim."
    return f"The pattern aims at the best mean {figure}{over.get(result.combine or '', '')}."
