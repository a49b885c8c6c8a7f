"""A result object in words."""

import decimal
import math
import textwrap
from collections.abc import Iterator

import numpy as np

from irsjax.channels.reductions import TAIL_SHARE
from irsjax.commands.contest import contest_sentence
from irsjax.commands.opening import opening
from irsjax.commands.plan_flags import plan_summary
from irsjax.evaluation.coverage import level_words
from irsjax.scores import Distribution
from irsjax.solvers.plan import ALGORITHMS
from irsjax.studies.result import Result
from irsjax.studies.run.keys import ratio_db
from irsjax.studies.settings import Json
from irsjax.terms import GOODPUT_RULES, RULES

# In characters: a line of prose, and a table's first column.
_WIDTH, _LABEL = 88, 26
# Below this gain in bit/s/Hz, and this share of the rate, the surface is said to hardly matter.
_NEGLIGIBLE_RATE, _NEGLIGIBLE_SHARE = 0.05, 0.1


def summary(result: Result) -> str:
    """What `design` and `evaluate` print without --json."""
    sections = (
        plan_summary,
        opening,
        _heading,
        _link_budget,
        _comparison,
        _coverage,
        _users,
        _rates,
        _hardware,
        _certificate,
    )
    blocks = ("\n".join(line.rstrip() for line in section(result)) for section in sections)
    return "\n\n".join(block for block in blocks if block) + "\n"


def _row(label: str, *cells: str, width: int = 14) -> str:
    return f"  {label:<{_LABEL - 2}}" + "".join(f"{cell:>{width}}" for cell in cells)


def _header(title: str, *columns: str, width: int = 14) -> str:
    return title.ljust(_LABEL) + "".join(name.rjust(width) for name in columns)


def _prose(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _heading(result: Result) -> Iterator[str]:
    fields, channels, solver = result.fields, result.channels, result.solver
    shapes = result.shapes
    stations = fields.get("base_stations", ())
    if channels:
        antennas, interferers = channels["antennas"], channels["interferers"]
    elif stations:
        antennas, interferers = math.prod(stations[0]["shape"]), len(stations) - 1
    else:
        antennas, interferers = math.prod(fields["bs_shape"]), len(fields["bs_xy_m"]) - 1
    parts = [
        " and ".join(f"{rows}x{columns}" for rows, columns in shapes) + " surface",
        _count(antennas, "antenna"),
        _count(interferers, "interferer"),
    ]
    parts[0] += "s" * (len(shapes) > 1)
    if group := result.group:
        parts[0] += f" driven by {group}{' tile' * group[0].isdigit()}s"
    if users := result.users:
        parts.append(f"{_count(len(users), 'user')} served {str(result.serve).replace('_', ' ')}")
    elif result.has_conditions:
        parts.append("over all places and mountings")
    yield ", ".join(parts)
    aim = f"{'Designed' if result.made_by == 'design' else 'Scored'} for {_aim(result)}"
    if patterns := result.codebook:
        aim += f", each place on the best of {_count(len(patterns), 'pattern')}"
    yield from _prose(aim)
    how = [] if result.together else [f"objective {result.objective}"]
    how += [f"combine {result.combine}"] if result.combine else []
    if result.made_by == "design":
        by = f" by {ALGORITHMS[solver['algorithm']]}" if "algorithm" in solver else ""
        how += [f"solver {solver['name']}{by}", f"seed {result.seed}"]
    if how:
        yield f"({', '.join(how)})"
    if channels:
        held, seen = channels["held_out_samples"], channels["seen_samples"]
        use = f"{held or 'none'} held out"
        if held and seen != 0:
            use = f"{held} scored" + (f", {seen} of which the design was made from" if seen else "")
        rank = f" of rank {channels['rank']}" if channels["rank"] else ""
        fit = f"; fitted Gaussian model{rank}" if channels["fit"] else ""
        yield f"{_count(channels['samples'], 'channel sample')}, {use}{fit}"
        if min(shapes[0]) > 1:
            by_columns = channels["source"].get("element_order") == "column"
            order = "column by column" if by_columns else "row by row; see --element_order"
            yield f"The file's elements are taken to run {order}"
    if (survey := fields.get("survey")) is not None:
        own = set(survey.get("bs", [0]))
        yield f"The direct link is from a survey of {_count(len(survey['x_m']), 'point')}" + (
            f", which covers {len(own)} of the {len(stations)} BSs" * (len(own) < len(stations))
        )
    if fields.get("paths"):
        yield f"Traced paths, with {fields['path_phases']} phases"


def _aim(result: Result) -> str:
    """The objective and its combination, in words."""
    if result.together:
        return "the weighted sum rate"
    rule = result.objective.removeprefix("goodput_")
    figure = {"er": "the mean SINR", "ergodic_rate": "the ergodic rate"}.get(rule)
    if rule in GOODPUT_RULES:
        figure = f"the mean SINR that rule {rule} counts on"
        figure = figure if rule == result.objective else f"the goodput of rule {rule}"
    whole = "area" if result.site.get("area") else "users" if result.users else "mountings"
    over = {
        "fair": f", fairly over the {whole}",
        "mean": f", on average over the {whole}",
        "worst": " of the worst user",
        "tail": f" of the worst {100 * (result.tail_share or TAIL_SHARE):g}% of the {whole}",
    }
    return (figure or "an objective of your own") + over.get(result.combine or "", "")


def _value(result: Result, value: float) -> str:
    """The objective's, in dB if it is an SINR."""
    return f"{ratio_db(value, 1):.2f} dB" if _objective_is_sinr(result) else f"{value:.4f}"


def _objective_is_sinr(result: Result) -> bool:
    """If not, it is a rate."""
    return result.objective in RULES and not result.together


def _link_budget(result: Result) -> Iterator[str]:
    noise = result.noise_dbm
    title = "Mean link budget" if result.users else "Link budget"
    yield _header(title, "dB over noise", "dBm")
    for name in ("direct", "reflected", "interference", "noise"):
        power = float(result.link_budget.get(f"{name}_db", 0))
        cells = (f"{power:.1f}", f"{power + noise:.1f}") if math.isfinite(power) else ("none",)
        yield _row(name + result.mark * (name == "direct"), *cells)


def _difference(result: Result, value: float, reference: float) -> str:
    """A gain in dB for an SINR, and in bit/s/Hz for a rate."""
    if not _objective_is_sinr(result):
        return f"{value - reference:+.4f}"
    gain = ratio_db(value, reference)
    return f"{gain:+.2f} dB" if math.isfinite(gain) else f"{value - reference:+.4g}"


def _comparison(result: Result) -> Iterator[str]:
    table = result.comparison
    names = {"no_irs": f"no IRS{result.mark}", "aligned": "aligned phases", "plate": "a flat plate"}
    ours, others = table["design"], {x: table[name] for name, x in names.items() if name in table}
    titles = (
        "sum rate" if result.together else "SINR" if _objective_is_sinr(result) else "objective",
        "mean rate" if result.users else "ergodic rate",
    )
    yield _header("Phases", *titles)
    for label, row in {"this design": ours, **others}.items():
        yield _row(label, _value(result, row["objective_value"]), f"{row['ergodic_rate']:.4f}")
    for label, row in others.items():
        yield _row(
            f"gain over {label}",
            _difference(result, ours["objective_value"], row["objective_value"]),
            f"{ours['ergodic_rate'] - row['ergodic_rate']:+.4f}",
        )
    gains = [ours["ergodic_rate"] - row["ergodic_rate"] for row in others.values()]
    gains += [u["ergodic_rate"] - u["no_irs_ergodic_rate"] for u in result.users]
    if max(map(abs, gains)) <= min(_NEGLIGIBLE_RATE, _NEGLIGIBLE_SHARE * ours["ergodic_rate"]):
        yield "The IRS hardly matters here."
    if result.site.get("area"):
        yield "The aligned phases are focused on the area's centre."
    if result.hardware:
        yield "The aligned phases are those of ideal elements."
    if result.contest:
        yield from _prose(contest_sentence(result))
    elif fast := table.get("per_slot"):
        rate = fast["sum_rate" if result.together else "ergodic_rate"]
        of = f" of the {fast['channel']} channel" if "channel" in fast else ""
        other = fast.get("channel", result.channel) != result.channel
        there = f" There they give {rate * fast['share_kept']:.4f}." * other
        yield from _prose(
            f"Phases designed anew in every slot give {rate:.4f} bit/s/Hz (from "
            f"{fast['slots']:,} slots{of}). These slow phases keep {fast['share_kept']:.1%} of "
            f"that.{there}"
        )


def _coverage(result: Result) -> Iterator[str]:
    found = result.coverage
    if not found.get("conditions", 0) > 1:
        return
    share, levels = f"{100 * found['tail_share']:g}%", level_words(found["tail_share"])
    levels = {name: words for name, words in levels.items() if name in found}
    yield _header("Objective's coverage, dB", *levels.values(), width=12)
    rows = {
        "this design": found,
        "standard error": found["standard_error"],
        f"no IRS{result.mark}": found["no_irs"],
    }
    for label, row in rows.items():
        sign = "" if row is found["standard_error"] else "+"
        yield _row(label, *(f"{float(row[name]):{sign}.2f}" for name in levels), width=12)
    yield f"The worst {share} is the mean of that share, and the {share} level is where it ends."
    if result.has_conditions:
        yield f"From {found['conditions']:,} conditions that the design has not seen."


def _users(result: Result) -> Iterator[str]:
    if not (users := result.users):
        return
    # The opening has the median and the percentile of a whole area, or of all the mountings.
    shares, on_grid = {"lowest": 0.0, "highest": 1.0}, result.site.get("area")
    if not result.has_conditions:
        tail = result.service.get("tail_share") or result.tail_share or TAIL_SHARE
        shares = {"lowest": 0, f"{100 * tail:g}% level": tail, "median": 0.5, "highest": 1}
    yield _header("Rates on the grid" if on_grid else "Users' ergodic rates", *shares, width=12)
    weights = np.array([user["weight"] for user in users], float)
    rows = {"this design": "ergodic_rate", f"no IRS{result.mark}": "no_irs_ergodic_rate"}
    for label, key in rows.items():
        rates = np.array([user[key] for user in users])
        spread = Distribution(rates, weights)
        ends = {0.0: rates.min(), 1.0: rates.max()}
        cells = (ends[x] if x in ends else spread.percentile(x).value for x in shares.values())
        yield _row(label, *(f"{rate:.4f}" for rate in cells), width=12)
    worse, lost = sum(user["worse_off"] for user in users), sum(not u["reached"] for u in users)
    left_out = ", left out of the combination" if lost and not result.together else ""
    simulated = result.sampling.get("slots")
    yield from _prose(
        f"The surface makes {_count(worse, 'user')} worse off. "
        f"Nothing reaches {_count(lost, 'user')}{left_out}."
        + " Only the first row is from the simulated slots, so the rows differ by chance too."
        * bool(simulated)
    )


def _basis(result: Result) -> str:
    sampling = result.sampling
    if not sampling and result.fields.get("paths"):
        return "on the one channel that the traced phases give"
    if not sampling:
        return "by quadrature on the Gaussian model"
    if sampling["channel"] != "samples":
        each = " each" * bool(result.combine and result.users)
        return f"from {sampling['samples']:,} slots{each} of the {sampling['channel']} channel"
    channels = result.channels
    fresh = channels["held_out_samples"] and channels["seen_samples"] == 0
    kind = "held-out sample" if fresh else "sample"
    return f"on {_count(sampling['samples'], kind)}"


def _theorem_1_holds(result: Result) -> bool:
    """It needs CSI errors that are independent of the estimate, as the Gaussian model's are."""
    fields, sampling = result.fields, result.sampling
    perfect_csi = not (fields["delta_cascaded"] or fields["delta_direct"])
    return perfect_csi or not sampling or sampling["channel"] == "gaussian"


def _never_fails(result: Result) -> bool:
    """Whether there is no CSI error to speak of, so that every rule sends what the slot carries."""
    if result.together:
        return False
    same = (math.isclose(x, result.ergodic_rate, rel_tol=1e-4) for x in result.throughput.values())
    return all(same) and min(result.success_probability.values()) == 1


def _rates(result: Result) -> Iterator[str]:
    target = result.fields["success_probability"]
    decimals = min(max(4, math.ceil(1 - math.log10(1 - target))), 9)
    bound = "ergodic rate's bound" if _theorem_1_holds(result) else "rate at the mean SINR"
    rows: dict[str, tuple[str, ...]] = {
        "ergodic rate": ("ergodic_rate",),
        bound: ("ergodic_rate_bound",),
        **{f"goodput, {rule}": ("goodput", rule) for rule in GOODPUT_RULES},
    }
    if certain := _never_fails(result):
        # The paper's goodput would take 1 − ρ off a rate that is always delivered.
        rows = dict(list(rows.items())[:2]) | {"delivered, any rule": ("throughput", "exact")}
    if together := result.together:
        rows = {"weighted sum rate": ("sum_rate",), "mean rate of a user": ("ergodic_rate",)}
    means = ", as weighted means" if result.combine else ""
    yield f"Rates in bit/s/Hz{means}, {_basis(result)}"
    if not result.standard_error:
        for label, (key, *rule) in rows.items():
            line = _row(label, f"{_at(vars(result), (key, *rule)):.4f}")
            if rule:
                success = result.success_probability[rule[0]]
                line += f"   success {success:.{decimals}f} (target {target:.9g})"
            yield line
    else:
        rules = () if together or certain else GOODPUT_RULES
        rows |= {f"success, {rule}": ("success_probability", rule) for rule in rules}
        interval, model = result.confidence_interval, result.quadrature
        yield (
            _row("", "value", "std. error", width=12)
            + f"{interval['confidence']:.0%} interval".rjust(24)
            + ("quadrature".rjust(12) if model else "")
        )
        for label, path in rows.items():
            places = decimals if path[0] == "success_probability" else 4
            tables = (vars(result), result.standard_error, interval["low"], interval["high"], model)
            value, error, low, high, *exact = (f"{_at(t, path):.{places}f}" for t in tables if t)
            line = _row(label, value, error, width=12) + f"{low} to {high}".rjust(24)
            yield line + "".join(cell.rjust(12) for cell in exact)
        missed = result.sampling["missed_rules"]
        verdict = f"Missed by {', '.join(missed)}" if missed else "No rule misses it"
        if rules:
            yield f"The target success is {target:.9g}. {verdict}, allowing for sampling error."
    if certain:
        yield "With no CSI error, no slot fails."
    if calibration := result.calibration:
        channel = calibration.get("channel")
        where = {None: "", "samples": " on the samples"}.get(channel, f" on the {channel} channel")
        ends = dict.fromkeys(f"{f(calibration['nominal_outage']):.4g}" for f in (np.min, np.max))
        yield f"The exact rule is calibrated{where}: nominal outage {' to '.join(ends)}."


def _at(table: Json, path: tuple[str, ...]) -> float:
    return table[path[0]] if len(path) == 1 else table[path[0]][path[1]]


def _stands_in(result: Result) -> bool:
    """Whether the solver's objective is the Gaussian model's, and differs from the printed one."""
    physical = result.channel == "physical" and not result.fields.get("paths")
    return physical and (result.objective != "er" or result.together)


def _hardware(result: Result) -> Iterator[str]:
    hardware = result.hardware
    if not hardware:
        return
    kinds = [
        hardware["phase_bits"] and f"{hardware['phase_bits']}-bit phases",
        hardware["states"] and f"{len(hardware['states'])} states",
        hardware["amplitude"] and "phase-dependent amplitude",
    ]
    text = f"Hardware: {' with '.join(kind for kind in kinds if kind)}."
    if result.hardware_loss_db is not None and result.ideal_objective_value is not None:
        ideal, loss = result.ideal_objective_value, float(result.hardware_loss_db)
        rate = f"{ideal * (1 - 10 ** (-loss / 10)):.4f} bit/s/Hz"
        amount = f"{loss:.2f} dB" if _objective_is_sinr(result) else rate
        where = " on the training samples" if result.channels else ""
        where = where or " on the Gaussian model" * _stands_in(result)
        reached = _value(result, ideal)
        text += f" The loss against ideal elements is {amount}; they reach {reached}{where}."
    yield from _prose(text)


def _certificate(result: Result) -> Iterator[str]:
    bound, gap = result.objective_upper_bound, result.optimality_gap
    if bound is None or gap is None:
        yield from _prose(f"No certificate: {result.no_certificate_reason}.")
        return
    scope, channels = "", result.channels
    if channels and not channels["fit"]:
        scope = (
            " on the training samples alone" if channels["held_out_samples"] else " on the samples"
        )
    elif result.fields.get("paths"):
        scope = " on the traced paths" * bool(result.calibration)
    elif channels or result.quadrature or result.calibration:
        scope = f" on the {'fitted' if channels else 'Gaussian'} model"
    scope += ", before calibration" if result.calibration else ""
    gap = max(gap, 1e-6)
    share = _rounded(
        100 * (1 - gap), min(max(2 - math.floor(math.log10(gap)), 3), 6), decimal.ROUND_FLOOR
    )
    limit = f"{_rounded(bound, 6, decimal.ROUND_CEILING)} bit/s/Hz"
    if _objective_is_sinr(result):
        limit = f"{np.ceil(1000 * ratio_db(bound, 1)) / 1000:.3f} dB"
    if confidence := result.bound_confidence:
        above = ratio_db(bound, result.objective_value)
        verdict = (
            f"is {above:.1f} dB above these. It is not certain, and part of that gap is its "
            "own looseness."
            if above >= 0.05
            else "these reach, to within sampling error. It is not certain."
        )
        yield from _prose(
            f"Statistical bound: with {confidence:.0%} confidence, no phases exceed {limit}, which "
            + verdict
        )
        return
    claim = {
        "ideal": f"No unit-modulus phases exceed {limit}.",
        "hardware": f"No pattern of this hardware exceeds {limit}.",
        "relaxed": f"Even better elements cannot exceed {limit}, "
        "so the gap includes the hardware's loss.",
    }[str(result.bound_kind)]
    if result.group:
        claim = f"With these groups, {claim[0].lower()}{claim[1:]}"
    if _stands_in(result) and result.quadrature:
        claim += f" There this design has {_value(result, result.quadrature['objective_value'])}."
    yield from _prose(
        f"Certificate: {share}% of the certified upper bound is reached{scope}. {claim}"
    )


def _rounded(value: float, digits: int, towards: str) -> str:
    """A figure in few digits, rounded so that it never flatters."""
    return f"{float(decimal.Context(digits, towards).create_decimal(str(value))):g}"
