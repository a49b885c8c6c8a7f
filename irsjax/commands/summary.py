"""A result in words: the answer, one table of figures, and then what they rest on."""

import math
from collections.abc import Iterator

import numpy as np

from irsjax.channels.reductions import TAIL_SHARE
from irsjax.commands import wording
from irsjax.commands.contest import per_slot_sentence
from irsjax.commands.opening import has_spread, is_of_gaussian_model, levels, opening
from irsjax.commands.rate_rules import rate_rules
from irsjax.commands.wording import count, decibels, prose, rate, table
from irsjax.evaluation.coverage import level_words
from irsjax.solvers.plan import ALGORITHMS
from irsjax.studies.place import words
from irsjax.studies.result import Result
from irsjax.studies.settings import Json
from irsjax.studies.targets import UNITS
from irsjax.surface.arrays import SPEED_OF_LIGHT

_MOST_NAMED = 12  # users who get a line each
_AS_WELL = 0.98  # the share of the design's objective from which a plate is said to match it
_SAID_AS_RATES = ("median_db", "percentile_db")  # the levels that the opening gives
_SURVEY_ADVICE = "Give --survey, which irsjax survey can make."


def summary(result: Result) -> str:
    """What `design`, `evaluate` and `place` print without --json."""
    notes = (_pilots, _target, per_slot_sentence, _plate, _losers, _hardware_loss)
    plan = {} if result.needless else result.placement
    caveat = f"* {result.no_irs_caveat} {_SURVEY_ADVICE}" * bool(result.mark)
    return wording.page(
        opening(result),
        prose(*(note(result) for note in notes)) + prose(caveat),
        table(words.mount_table(plan)) if plan else (),
        table(words.size_table(plan)) if "sizes" in plan else (),
        _figures(result),
        rate_rules(result),
        prose(_set_up(result), _link_budget(result), *_basis(result)),
    )


def _target(result: Result) -> str:
    """What the opening has no room to say of the plan."""
    target = words.verdict_sentence(result) and words.target_sentence(result)
    return f"{target} {words.margin_sentence(result)}".strip()


def _pilots(result: Result) -> str:
    if result.pilots is None:
        return ""
    spent = (result.pilots, result.comparison["no_irs"]["pilots"])
    ours, bare = (f"{x:,.1f}".removesuffix(".0") for x in spent)
    whose = "Each user's pilots" if result.together else "Pilots"
    return (
        f"{whose} take {ours} of the slot's {result.fields['coherence_symbols']:,.0f} symbols"
        f"{' on average' * has_spread(result)}, and {bare} with no surface{result.mark}."
    )


def _plate(result: Result) -> str:
    ours, plate = (
        result.comparison.get(x, {}).get("objective_value", 0) for x in ("design", "plate")
    )
    if result.needless or "plate" in words.target_sentence(result) or not plate > _AS_WELL * ours:
        return ""
    return (
        "A flat metal plate of the same size, turned to mirror the BS, would do as well or better."
    )


def _losers(result: Result) -> str:
    worse = sum(user["worse_off"] for user in result.users)
    lost = sum(not user["reached"] for user in result.users)
    left_out = ", whom the design leaves out" * (not result.together)
    sentences = [f"The surface makes {count(worse, 'user')} worse off{result.mark}."] * bool(worse)
    sentences += [f"No signal can reach {count(lost, 'user')}{left_out}."] * bool(lost)
    return " ".join(sentences)


def _hardware_loss(result: Result) -> str:
    if not result.hardware or result.hardware_loss_db is None:
        return ""
    loss = float(result.hardware_loss_db)
    share, ideal = 1 - 10 ** (-loss / 10), result.ideal_objective_value or 0
    amount = f"{loss:z.2f} dB" if wording.is_sinr(result) else rate(ideal * share)
    where = " on the training samples" * bool(result.channels)
    where = where or " on the paper's Gaussian model" * is_of_gaussian_model(result)
    return f"The hardware's loss against ideal elements is {amount}{where}."


def _figures(result: Result) -> Iterator[str]:
    """A column for each pattern, and a row for each figure that the opening has not given."""
    titles = {"design": "this design", "no_irs": f"no surface{result.mark}"}
    titles |= {"aligned": "aligned phases", "plate": "metal plate"}
    compared = {x: result.comparison[key] for key, x in titles.items() if key in result.comparison}
    rows = [
        *_objective_rows(result, list(compared.values())),
        *_rate_rows(result, list(compared.values())),
    ]
    if result.service:
        for key, level in result.level_names.items():
            label = "received power" + f", {level}" * (len(result.level_names) > 1)
            rows.append(
                [label, *(decibels(x["received_dbm"][key], "dBm", 1) for x in result.levels[:2])]
            )
    rows = [row + [""] * (1 + len(compared) - len(row)) for row in rows]
    return table([["Details", *compared], *rows])


def _objective_rows(result: Result, compared: list[Json]) -> Iterator[list[str]]:
    """The objective as it was combined, and then its other levels over an area or the users."""
    name, found = wording.objective_name(result), result.coverage
    share = found.get("tail_share") or result.tail_share or TAIL_SHARE
    names = level_words(share) | {
        "fair_db": "mean in dB" if wording.is_sinr(result) else "geometric mean"
    }
    own = names.get(f"{result.combine}_db", result.combine)
    label = f"{name}, {own}{_on_grid(result)}" if has_spread(result) else name
    yield [label, *(wording.objective_value(result, x["objective_value"]) for x in compared)]
    for key, level in names.items():
        is_new = key not in _SAID_AS_RATES and f"{name}, {level}" != label
        if is_new and key in found and found["conditions"] > 1:
            pair = (10 ** (float(row[key]) / 10) for row in (found, found["no_irs"]))
            yield [f"{name}, {level}", *(wording.objective_value(result, x) for x in pair)]


def _on_grid(result: Result) -> str:
    """What marks a mean over an area's points, beside levels that are of the whole area."""
    return " (grid)" * bool(result.site.get("area") and result.users and result.has_conditions)


def _rate_rows(result: Result, compared: list[Json]) -> Iterator[list[str]]:
    """The mean rate, the ends of the listed users' rates, and each named user's."""
    name, key = "net rate" if result.pilots is not None else "rate", result.rate
    if has_spread(result) or result.together:
        yield [
            f"{name}, mean{_on_grid(result)}",
            *(rate(x[key]) for x in [vars(result), *compared[1:]]),
        ]
    if len(result.users) > 1 and not result.site.get("area"):
        said = levels(result)[0].get(key, {}).values() if has_spread(result) else ()
        for level, pick in (("lowest", min), ("highest", max)):
            ours, bare = (rate(pick(x[k] for x in result.users)) for k in (key, f"no_irs_{key}"))
            if ours not in map(rate, said):
                yield [f"{name}, {level}", ours, bare]
    for user in [user for user in result.users if "name" in user][:_MOST_NAMED]:
        figure, level = result.levels.rate, decibels(user["received_dbm"], "dBm", 1)
        cells = (rate(user[k], UNITS[figure]) for k in (figure, f"no_irs_{figure}") if k in user)
        yield [f"{user['name']}, at {level}", *cells]


def _set_up(result: Result) -> str:
    fields, channels = result.fields, result.channels
    if channels:
        antennas, interferers = channels["antennas"], channels["interferers"]
    elif stations := fields.get("base_stations"):
        antennas, interferers = math.prod(stations[0]["shape"]), len(stations) - 1
    else:
        antennas, interferers = math.prod(fields["bs_shape"]), len(fields["bs_xy_m"]) - 1
    parts = [" and ".join(_surfaces(result)), *_hardware(result)]
    parts += [count(antennas, "BS antenna"), count(interferers, "interferer")]
    if result.users:
        parts.append(f"{count(len(result.users), 'user')} served {result.serve}".replace("_", " "))
    if result.codebook:
        parts.append(f"each place on the best of {count(len(result.codebook), 'pattern')}")
    if result.site:
        parts.append(_hertz(fields["frequency_hz"]))
    if "bandwidth_hz" in fields:
        split = f" in {result.service['subbands']} sub-bands" * (result.service["subbands"] > 1)
        parts.append(f"a band of {_hertz(fields['bandwidth_hz'])}{split}")
    if result.made_by == "design" and "algorithm" in result.solver:
        parts.append(f"designed by {ALGORITHMS[result.solver['algorithm']]}")
    return f"Set-up: {', '.join(parts)}."


def _surfaces(result: Result) -> Iterator[str]:
    for index, (rows, columns) in enumerate(result.shapes):
        text = f"{rows}x{columns} elements"
        if site := result.site:
            surface, wavelength = site["surfaces"][index], SPEED_OF_LIGHT / site["frequency_hz"]
            pitch = surface.get("spacing_m") or np.multiply(
                surface["spacing_wavelengths"], wavelength
            )
            high, wide = np.multiply((rows, columns), pitch)
            name = f'"{surface["name"]}", ' if "name" in surface else ""
            text += f" ({name}{wide:.3g} m wide, {high:.3g} m high)"
        yield text


def _hardware(result: Result) -> Iterator[str]:
    hardware = result.hardware
    if hardware.get("phase_bits"):
        yield f"{hardware['phase_bits']}-bit phases"
    if hardware.get("states"):
        yield f"{len(hardware['states'])} states"
    if hardware.get("amplitude"):
        yield "an amplitude that depends on the phase"
    if group := result.group:
        yield f"driven by {group}{' tile' * group[0].isdigit()}s"


def _hertz(value: float) -> str:
    power = min(max(int(math.log10(value) // 3), 0), 4)
    return f"{value / 1000**power:.6g} {['', *'kMGT'][power]}Hz"


def _link_budget(result: Result) -> str:
    """An area has its received power in the table instead."""
    names = ("direct", "reflected", "interference")
    powers = {name: float(result.link_budget[f"{name}_db"]) + result.noise_dbm for name in names}
    parts = [
        f"{name} {decibels(power, 'dBm', 1)}{result.mark * (name == 'direct')}"
        for name, power in (powers | {"noise": result.noise_dbm}).items()
        if power > -math.inf
    ]
    return f"Mean powers: {', '.join(parts)}." * (not result.site.get("area"))


def _basis(result: Result) -> Iterator[str]:
    """Where the figures come from, and how sure they are."""
    fields, channels = result.fields, result.channels
    if channels:
        held, seen = channels["held_out_samples"], channels.get("seen_samples", 0)
        use = f"{held or 'none'} held out"
        if held and seen != 0:
            use = f"{held} scored" + (f", {seen} of which the design was made from" if seen else "")
        rank = f" of rank {channels['rank']}" if channels["rank"] else ""
        fit = f", with a fitted Gaussian model{rank}" if channels["fit"] else ""
        yield f"The file has {count(channels['samples'], 'channel sample')} ({use}){fit}."
        if min(result.shapes[0]) > 1:
            by_columns = channels["source"].get("element_order") == "column"
            order = "column by column" if by_columns else "row by row; see --element_order"
            yield f"Its elements are taken to run {order}."
    if (survey := fields.get("survey")) is not None:
        own, stations = len(set(survey.get("bs", [0]))), len(fields["base_stations"])
        some = f", which covers {own} of the {stations} BSs" * (own < stations)
        yield f"The direct link is from a survey of {count(len(survey['x_m']), 'point')}{some}."
    if fields.get("paths"):
        yield f"The paths are traced, with {fields['path_phases']} phases."
    if "bandwidth_hz" in fields:
        limits = [f", at most {fields[k]:g} bit/s/Hz" for k in ("max_bits_per_hz",) if k in fields]
        limits += [f", less {100 * fields[k]:g}% of overhead" for k in ("overhead",) if k in fields]
        whose = " for a user who has the band alone" * (result.serve == "in_turn")
        yield f"The throughput is Shannon's{whose}{''.join(limits)}."
    aligned = ["focused on the area's centre"] * bool(result.site.get("area"))
    if aligned := aligned + ["of ideal elements"] * bool(result.hardware):
        yield f"The aligned phases are {' and '.join(aligned)}."
    if result.has_conditions:
        cases = f"{result.coverage['conditions']:,} places and mountings"
        yield f"The levels are from {cases} that the design has not seen."
        if result.channel == "physical" and not result.sampling.get("slots"):
            return
    interval, key = result.confidence_interval, "sum_rate" if result.together else result.rate
    error = (interval["high"][key] - interval["low"][key]) / 2 if interval else 0
    sure = f", with a 95% interval of ±{error:.4f} bit/s/Hz" * (error >= 5e-5)
    yield f"The {'sum' if result.together else 'ergodic'} rate is {_method(result)}{sure}."
    if result.sampling.get("slots"):
        yield "Only this design's rates are from those slots, so others differ by chance too."


def _method(result: Result) -> str:
    sampling, channels = result.sampling, result.channels
    if not sampling and result.fields.get("paths"):
        return "that of the one channel that the traced phases give"
    if not sampling:
        return "computed on the " + ("fitted" if channels else "paper's") + " Gaussian model"
    if sampling["channel"] != "samples":
        each = " for each user" * bool(result.combine and result.users)
        return f"from {sampling['samples']:,} slots of the {sampling['channel']} channel{each}"
    fresh = channels["held_out_samples"] and channels.get("seen_samples", 0) == 0
    return f"measured on {count(sampling['samples'], 'held-out sample' if fresh else 'sample')}"
