"""`paper_figures`: the paper's numerical section in one call, to look at or to save."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from irsjax._version import __version__
from irsjax.channels.matrices import check_matrix_size
from irsjax.channels.pilot_fields import has_pilots
from irsjax.channels.scenario.source import Scenario
from irsjax.numerics import draws, limits
from irsjax.numerics.checks import check_choice, check_count, is_traced, show
from irsjax.numerics.progress import progress_bar
from irsjax.report import Report
from irsjax.solvers.choice import Solver, resolve_solver
from irsjax.studies.gaps import warn_of_worst
from irsjax.studies.paper import net_rates, verdicts
from irsjax.studies.paper.claims import Verdict, judge
from irsjax.studies.paper.designs import PROPOSED, Convergence, Outcome, solve
from irsjax.studies.paper.panels import METRICS, Panel, make_panel, simulate_point
from irsjax.studies.paper.studies import (
    STUDIES,
    irs_x_m,
    plan,
    user_distance_m,
    with_relative_errors,
)
from irsjax.studies.settings import Json, precision_bits, solver_to_json, strict_json
from irsjax.studies.sweep.kernel import GAPS
from irsjax.terms import GOODPUT_RULES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PILOT_FIELDS = (*net_rates.USUAL_PILOTS, "estimator")
_PANELS = {f"{metric}_vs_{varied}": (metric, varied) for metric in METRICS for varied in STUDIES}
NAMES = (*_PANELS, "layout", "convergence", *net_rates.NAMES)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PaperFigures:
    """The result of `paper_figures`.

    Attributes:
        data: each figure's table by the figure's name, as columns that `pandas.DataFrame` takes.
        verdicts: for each of the paper's claims, its `metric`, `claim`, `verdict` and `evidence`.
        settings: all that is needed to compute them again.
        scenario, panels, convergence, paid: what the figures are drawn from.
    """

    data: dict[str, dict[str, np.ndarray]]
    verdicts: list[Verdict]
    settings: Json
    scenario: Scenario
    panels: dict[str, Panel]
    convergence: Convergence
    paid: net_rates.NetRates | None = None

    def figure(self, name: str, *, difference_strip: bool = False) -> "Figure":
        """A new matplotlib figure. The names are the keys of `data`.

        `difference_strip` adds a strip under a panel, with each curve minus the first.
        """
        from irsjax.plots.paper import draw

        return draw(self, check_choice("figure", name, self.data), difference_strip)

    def save(self, out_dir: str | os.PathLike[str], *, difference_strip: bool = False) -> None:
        """Write each figure as PDF, PNG and CSV, the verdicts, and the settings."""
        from irsjax.files.paper import save_tables
        from irsjax.plots.paper import save_drawings

        save_tables(self, out_dir)
        save_drawings(self, out_dir, difference_strip)

    def __repr__(self) -> str:
        return f"PaperFigures({len(self.verdicts)} verdicts; figures: {', '.join(self.data)})"

    def _repr_markdown_(self) -> str:
        lines = ["# The claims of the paper's section VI", "", verdicts.RULES]
        if self.settings["rule"] is not None:
            lines += ["", f"Every scheme's goodput uses the rate rule {self.settings['rule']}."]
        for metric in METRICS:
            lines += ["", f"## {metric.replace('_', ' ').capitalize()}", ""]
            lines += ["| Claim | Verdict | Evidence |", "|---|---|---|"]
            lines += [f"| {' | '.join(row[1:])} |" for row in self.verdicts if row.metric == metric]
        return "\n".join(lines) + "\n"


def paper_figures(
    key: Array,
    scenario: Scenario,
    samples: int | None = None,
    *,
    solver: str | Solver = "ssca",
    rule: str | None = None,
    progress: bool = True,
    certify: bool = True,
    per_slot: bool = False,
    pilots: Mapping[str, Any] | None = None,
) -> PaperFigures:
    """Run the paper's five studies around a scenario, and judge the claims that it draws from them.

    Args:
        key: a JAX key.
        scenario: the point that the studies vary, one quantity at a time.
        samples: also simulate every point on this many whole-matrix draws, as the paper does.
        solver: for the proposed designs.
        rule: "gp1", "gp2" or "exact" gives every scheme's goodput that rate rule. By default each
            proposed design has its own, and the others have "gp1".
        progress: show the simulation's progress on standard error.
        certify: prove each proposed design's bound, for the column `optimality_gap`.
        per_slot: add the curve of phases that are designed anew in every slot.
        pilots: also draw each scheme's net rate, with these fields of pilots in place of δ. Those
            left out are slots of 2,000 symbols and pilots of 20 dBm, so `{}` will do.
    """
    words = draws.key_words(key)
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario must be a Scenario, such as preset(...), got {show(scenario)}")
    if is_traced((words, scenario)):
        raise ValueError("paper_figures needs a concrete key and scenario; call it outside jit")
    words, solver = jax.device_get(words), resolve_solver(solver)
    if rule is not None:
        check_choice("rule", rule, GOODPUT_RULES)
    if has_pilots(vars(scenario)):
        raise ValueError("the paper's panels vary δ, so give the pilots' fields as pilots={...}")
    paying = None if pilots is None else net_rates.with_pilots(scenario, pilots)
    base = with_relative_errors(scenario.replace())
    studies = plan(base)
    if samples is not None:
        samples = check_count("samples", samples, 2, limits.MAX_SAMPLES)
        check_matrix_size(int(studies["irs_side"].values[-1]) ** 2, int(np.prod(base.bs_shape)))

    scenarios = [each for study in studies.values() for each in study.scenarios]
    points, convergence = solve(words, base, scenarios, solver, certify, per_slot)
    places = [(varied, x) for varied, study in studies.items() for x in study.values]
    gaps = {
        f"{varied} = {x:g}, for {name}": [point[name].row[gap] for gap in GAPS]
        for (varied, x), point in zip(places, points, strict=True)
        for name in PROPOSED
    }
    warn_of_worst(
        np.array(list(gaps.values())), list(gaps).__getitem__, lambda _: ("ideal", False), solver
    )
    trials = [] if samples is None else _simulate(words, scenarios, points, samples, progress)
    panels = {}
    for name, (metric, varied) in _PANELS.items():
        x = studies[varied].values
        first = places.index((varied, x[0]))
        own = slice(first, first + len(x))
        panels[name] = make_panel(metric, varied, x, points[own], trials[own] or None, rule)
    data = {name: panel.columns() for name, panel in panels.items()}
    data |= {"layout": _layout(base), "convergence": convergence.columns()}
    paid = net_rates.net_rates(key, paying, solver, progress) if paying else None
    data |= paid.columns() if paid else {}
    settings = {
        "format_version": 1,
        "irsjax_version": __version__,
        "seed": draws.seed_of(words),
        "scenario": strict_json(scenario.to_dict()),
        "solver": solver_to_json(solver),
        "rule": rule,
        "samples": samples,
        "certify": bool(certify),
        "per_slot": bool(per_slot),
        "pilots": paying and {name: paying.to_dict().get(name) for name in _PILOT_FIELDS},
        "precision": precision_bits(),
    }
    return PaperFigures(data, judge(panels.values()), settings, base, panels, convergence, paid)


def _simulate(
    key: Array,
    scenarios: list[Scenario],
    points: list[dict[str, Outcome]],
    samples: int,
    progress: bool,
) -> list[dict[str, Report]]:
    """Fresh draws at each point."""
    # The solver takes the key's first subkeys, so these count down from the last.
    keys = np.asarray(draws.subkey(key, 2**32 - 2 - np.arange(len(points), dtype=np.uint32)))
    trials = []
    with progress_bar(bool(progress), len(points), "simulated points") as advance:
        for own_key, scenario, point in zip(keys, scenarios, points, strict=True):
            trials.append(simulate_point(own_key, scenario, point, samples))
            advance(1)
    return trials


def _layout(scenario: Scenario) -> dict[str, np.ndarray]:
    rows = [
        *((f"bs_{index}", xy) for index, xy in enumerate(scenario.bs_xy_m)),
        ("user", scenario.user_xy_m),
        ("irs", scenario.irs_xy_m),
        *(("user_place", each.user_xy_m) for each in user_distance_m(scenario).scenarios),
        *(("irs_place", each.irs_xy_m) for each in irs_x_m(scenario).scenarios),
    ]
    names, places = map(np.array, zip(*rows, strict=True))
    return {"node": names, "x_m": places[:, 0], "y_m": places[:, 1]}
