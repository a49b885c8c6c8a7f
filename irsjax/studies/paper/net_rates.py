"""The study that the paper lacks: what each scheme keeps once it has paid for its pilots."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from irsjax.channels.scenario.source import Scenario
from irsjax.solvers.choice import Solver
from irsjax.studies.run.rivals import usual_tiles, winner
from irsjax.studies.schemes import TurnedTiles
from irsjax.studies.sweep.entry import sweep
from irsjax.studies.sweep.table import SweepTable

NAMES = ("net_rate_vs_coherence", "net_rate_vs_elements", "best_scheme")
USUAL_PILOTS = {"coherence_symbols": 2000, "pilot_power_dbm": 20}
_SYMBOLS = (20, 100, 500, 2_000, 10_000, 100_000)
_RICIAN = (0, 0.1, 1, 10)
_SIDES = (4, 8, 12, 16)
_SLOTS = 128  # every point meets the same ones, so the curves are smooth


class NetRates(NamedTuple):
    """Sweeps over (the Rician factor from the IRS to the user, T), and over the elements.

    No figure shows a goodput, so the schemes that set phases in every slot have none.
    """

    by_slot: SweepTable
    by_size: SweepTable
    scenario: Scenario

    @property
    def own(self) -> int:
        """The step of the scenario's own Rician factor."""
        return self.by_slot["rician_irs_user"].tolist().index(self.scenario.rician_irs_user)

    @property
    def best(self) -> np.ndarray:
        """The winner at each point of `by_slot`, as an index of its schemes."""
        table = self.by_slot
        rates, errors = (table[x][..., :-1] for x in ("net_rate", "net_rate_standard_error"))
        return np.vectorize(winner, signature="(n),(n)->()")(rates, errors)

    def columns(self) -> dict[str, dict[str, np.ndarray]]:
        """Each figure's table."""
        shown = ("scheme", "net_rate", "net_rate_standard_error", "pilots", "status")
        slot, size = (table.to_dict() for table in self[:2])
        own = slot["rician_irs_user"] == self.scenario.rician_irs_user
        winners = self.by_slot["scheme"][self.best].repeat(self.by_slot.shape[-1])
        tables = (
            {name: slot[name][own] for name in ("coherence_symbols", *shown)},
            {name: size[name] for name in ("num_elements", *shown)},
            {name: slot[name] for name in ("rician_irs_user", "coherence_symbols", *shown)}
            | {"best": winners == slot["scheme"]},
        )
        return dict(zip(NAMES, tables, strict=True))


def with_pilots(scenario: Scenario, fields: Mapping[str, Any]) -> Scenario:
    """The checked scenario of this study."""
    if "pilots" in fields:
        raise ValueError("in these figures each scheme takes its best number of pilots; give none")
    return scenario.replace(**USUAL_PILOTS | dict(fields))


def net_rates(key: Array, scenario: Scenario, solver: Solver, progress: bool) -> NetRates:
    """Both sweeps, on the physical channel, for a scenario with pilots."""

    def run(vary: Mapping[Any, Any], tiles: list[str]) -> SweepTable:
        named = {f"per_slot_{tile}": tile for tile in tiles} | {"per_slot": "1x1"}
        fast = {name: TurnedTiles(tile, _SLOTS, with_rules=False) for name, tile in named.items()}
        schemes: Any = {"Slow phases": "proposed", **fast, "no_irs": "no_irs"}
        options: Any = {"certify": False, "progress": None if progress else False}
        return sweep(key, scenario, vary, "er", solver, schemes=schemes, **options)

    rician = sorted({*_RICIAN, float(scenario.rician_irs_user)})
    by_slot = {"rician_irs_user": rician, "coherence_symbols": _SYMBOLS}
    by_size = {"num_elements": [side**2 for side in _SIDES]}
    return NetRates(
        run(by_slot, usual_tiles((scenario.irs_shape,))), run(by_size, ["2x2"]), scenario
    )
