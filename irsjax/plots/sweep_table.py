"""A sweep as its user holds it: a table that can save and draw itself."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jax import Array

from irsjax.channels.source import Source
from irsjax.files.sweeps.checkpoints import Checkpoint
from irsjax.files.sweeps.tables import read_sweep, save_table
from irsjax.objectives.means import Objective
from irsjax.plots.sweep import plot_table
from irsjax.solvers.choice import Solver
from irsjax.studies.sweeps.entry import run_study
from irsjax.studies.sweeps.grid import Grid
from irsjax.studies.sweeps.kernel import Method, Serving
from irsjax.studies.sweeps.study import Schemes, make_study
from irsjax.studies.sweeps.table import Table
from irsjax.surface.hardware import Hardware

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SweepTable(Table):
    """What `sweep` and `load_sweep` return.

    `table["ergodic_rate"]` has one dimension for each of `table.axes`, of which the last is the
    scheme. `table["ergodic_rate", "proposed"]` leaves that one out. A row whose `status` is
    "failed" has NaN figures. `optimality_gap` is NaN where there is no bound.

    Attributes:
        axes: each axis's values by name, in order.
        settings: the seed, scenario, objective, solver and all else behind the results.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .csv, .npz or .mat. A CSV's settings go in NAME.settings.json beside it."""
        save_table(self, path)

    def plot(
        self,
        column: str | None = None,
        *,
        kind: str | None = None,
        at: Mapping[Any, Any] | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw one axis as a line for each scheme, or two as a heat map for each.

        Args:
            column: the figure to draw: by default `ergodic_rate`, or for several users
                `objective_value`, which is their combination.
            kind: "lines" draws two axes as a family of lines; "heatmap" is their default.
            at: axes to hold at one value each, such as {"delta": 0.3, "scheme": "proposed"}.
            path: where to save the matplotlib figure that is returned.
        """
        return plot_table(self, column, kind, at, path)


def sweep(
    key: Array,
    scenario: Source,
    vary: Mapping[Any, Any],
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    *,
    schemes: Schemes = ("proposed",),
    rule: str | None = None,
    hardware: Hardware | None = None,
    combine: str | None = None,
    serve: str | None = None,
    weights: Any = None,
    certify: bool = True,
    chunk_size: int | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: int | Sequence[Any] | None = None,
) -> SweepTable:
    """Design and score the phases at every point of a grid of scenarios.

    Args:
        key: a JAX key. Every point uses it, so curves are smooth, and each row is what
            `design_phases` gives with this key.
        scenario: a `Scenario` or a `Site`, with the fields that do not vary.
        vary: each axis's values. An axis is a field ("noise_dbm"), part of one ("irs_xy_m[0]"),
            an alias ("delta", "rician", "irs_side", "irs_x_m"), or several tied together in a
            tuple or by "+". A site's are named as in "surfaces[0].facing_deg[0]".
        objective: as in `design_phases`.
        solver: as in `design_phases`.
        schemes: "all", names in `SCHEMES`, or functions `scheme(key, model, objective, solver)`
            that return v. A mapping gives each a name of its own. "per_slot", which "all" leaves
            out, designs the phases anew in every slot.
        rule: the rate rule behind every scheme's `goodput`. By default the proposed design has
            its objective's rule, and the others have "gp1".
        hardware: real elements. The proposed design is made for them, and the other schemes are
            rounded to the nearest state.
        combine: as in `design_phases`, as are `serve` and `weights`. With several users,
            `objective_value` is the combination, and the other figures are weighted means.
        certify: also prove each point's bound, for `optimality_gap`. False is quicker.
        chunk_size: the points between two checkpoints, rounded up to a block for each device.
        checkpoint_dir: a folder for finished chunks, from which the same call resumes.
        progress: whether to show a bar. By default, only in a terminal or a notebook.
        devices: how many of each process's devices to use, or which. By default, all of
            them, or fewer for a sweep too short to repay compiling for each.

    No result depends on the last four. Under `jax.distributed`, every process must make the same
    call, and each gets the whole table.
    """
    named: Any = solver
    method = Method(objective, named, hardware, Serving(combine, serve, weights), bool(certify))
    study = make_study(key, Grid(scenario, vary), method, schemes, rule)
    store = None if checkpoint_dir is None else functools.partial(Checkpoint, checkpoint_dir)
    return SweepTable.of(run_study(study, chunk_size, store, progress, devices))


def load_sweep(path: str | os.PathLike[str]) -> SweepTable:
    """Read a sweep that was saved as .npz."""
    return SweepTable.of(read_sweep(path))
