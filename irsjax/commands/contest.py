"""Which scheme wins once each has paid for its pilots, in one sentence."""

from irsjax.studies.result import Result
from irsjax.studies.run.rivals import EVERY_ELEMENT, SLOW


def contest_sentence(result: Result) -> str:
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
        f"{rates[best]:.2f} bit/s/Hz, against {'a barely higher ' * close}{rates[rival]:.2f} for "
        f"{_scheme(rival)}; {', and '.join(changes)}."
    )


def _scheme(name: str) -> str:
    tile = name.removeprefix(f"{EVERY_ELEMENT}_")
    named = {SLOW: "slow phases", EVERY_ELEMENT: "new phases in every slot"}
    return named.get(name, f"{tile} tiles that turn in every slot")
