"""Slow phases against phases that change in every slot, in words."""

from irsjax.commands.wording import rate
from irsjax.studies.result import Result
from irsjax.studies.run.rivals import EVERY_ELEMENT, SLOW


def per_slot_sentence(result: Result) -> str:
    """What --per_slot found; empty without it."""
    if result.contest:
        return _contest(result)
    if not (fast := result.comparison.get("per_slot")):
        return ""
    value, kept = fast["sum_rate" if result.together else "ergodic_rate"], fast["share_kept"]
    of = f" of the {fast['channel']} channel" if "channel" in fast else ""
    other = fast.get("channel", result.channel) != result.channel
    where = "on a scenario or a site, " * bool(result.channels)
    return (
        f"New phases in every slot give {rate(value)} (from {fast['slots']:,} slots{of}), and "
        f"these slow phases keep {kept:.1%} of that{f', or {rate(value * kept)} there' * other}. "
        f"The figure for new phases pays nothing for its channel estimates; {where}"
        "--coherence_symbols and --pilot_power_dbm make it pay."
    )


def _contest(result: Result) -> str:
    """Which scheme wins once each has paid for its pilots."""
    found, symbols = result.contest, result.fields["coherence_symbols"]
    best, rates = found["best"], found["net_rates"]
    rival = SLOW if best != SLOW else max(list(rates)[1:], key=rates.get)
    changes = [
        f"{_scheme(change['scheme'])} win {side} about {change['coherence_symbols']:,} symbols"
        if change["scheme"]
        else f"that holds {reach} to {change['coherence_symbols']:,} symbols"
        for change, side, reach in (
            (found["shorter"], "below", "down"),
            (found["longer"], "above", "up"),
        )
        if change
    ]
    close = rates[rival] > rates[best]
    return (
        f"In slots of {symbols:,.0f} symbols, {_scheme(best)} win with a net rate of "
        f"{rate(rates[best])}, against {'a barely higher ' * close}{rate(rates[rival])} for "
        f"{_scheme(rival)}; {', and '.join(changes)}."
    )


def _scheme(name: str) -> str:
    tile = name.removeprefix(f"{EVERY_ELEMENT}_")
    named = {SLOW: "slow phases", EVERY_ELEMENT: "new phases in every slot"}
    return named.get(name, f"{tile} tiles that turn in every slot")
