"""A design as it comes back from a file."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from irsjax.channels.codebook import flat_v
from irsjax.channels.source import Source
from irsjax.evaluation.transmission import Calibration
from irsjax.idle import refuse_idle
from irsjax.numerics.checks import check_count
from irsjax.solvers.choice import Solver
from irsjax.studies.run import keys
from irsjax.studies.settings import Json
from irsjax.surface.hardware import Hardware, states_of, states_with_phases


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SavedDesign:
    """The result of `load_design`. Its arrays are NumPy arrays, shaped as the surface.

    Attributes:
        scenario: the `Scenario` or `Site`. None for a design from channel samples, whose settings
            are `result["scenario"]`, and for a site whose traced paths cannot be found.
        objective: its name, or "custom" for a Python function.
        solver: None if it was not recorded, or held a Python function or optimiser.
        phases_rad: for a codebook, with a first axis of its K patterns, like the other grids.
        result: the whole JSON object, with the figures as they were saved.
    """

    phases_rad: np.ndarray
    amplitudes: np.ndarray
    state_indices: np.ndarray | None
    scenario: Source | None
    objective: str
    solver: Solver | None
    seed: int | None
    hardware: Hardware | None
    calibration: Calibration | None
    result: Json = dataclasses.field(repr=False)
    folder: str = os.curdir  # of its file: the second place to look for its channels

    @property
    def group(self) -> str | None:
        """Which elements share a setting, as `design_phases` takes it."""
        return self.result.get("group")

    @property
    def tail_share(self) -> float | None:
        """That of its combination or of its coverage, if it has either."""
        return self.result.get("tail_share") or (self.result.get("coverage") or {}).get(
            "tail_share"
        )

    @property
    def irs_shape(self) -> tuple[int, int]:
        return self.phases_rad.shape[-2], self.phases_rad.shape[-1]

    @property
    def v(self) -> Any:
        """The flat vector amplitude·exp(−jφ), or a `Codebook` of them, for `evaluate`."""
        return flat_v(self.amplitudes, self.phases_rad)


def surface_shapes(saved: SavedDesign) -> list[tuple[int, int]]:
    """The rows and columns of each surface that the design is for."""
    shapes = saved.result.get("surfaces") or [saved.irs_shape]
    return [(int(rows), int(columns)) for rows, columns in shapes]


def with_grids(saved: SavedDesign, change: Callable[[np.ndarray], np.ndarray]) -> SavedDesign:
    """The design with its phases, amplitudes and states all rearranged alike."""
    grids = {name: getattr(saved, name) for name in keys.GRIDS}
    each = change if saved.phases_rad.ndim == 2 else lambda all: np.stack(list(map(change, all)))
    changed: Json = {n: each(grid) for n, grid in grids.items() if grid is not None}
    return dataclasses.replace(saved, **changed)


def one_entry(saved: SavedDesign, index: int | None) -> SavedDesign:
    """One pattern of a codebook. None keeps it whole."""
    if index is None:
        return saved
    if saved.phases_rad.ndim == 2:
        refuse_idle("one pattern", ["entry"], "--")
    index = check_count("entry", index, 0, len(saved.phases_rad) - 1)
    grids: Json = {name: getattr(saved, name) for name in keys.GRIDS}
    return dataclasses.replace(saved, **jax.tree.map(lambda grid: grid[index], grids))


def on_states(saved: SavedDesign, hardware: Hardware) -> SavedDesign:
    """The design's state indices on other states, such as those of a site's cell."""
    states, own = np.array(hardware.states), states_of(saved.hardware)
    if own is None and (indices := states_with_phases(states, saved.phases_rad)) is not None:
        saved, own = dataclasses.replace(saved, state_indices=indices), states
    if saved.state_indices is None or own is None or len(own) != len(states):
        raise ValueError(f"the site's cell has {len(states)} states, so the design needs as many")
    shown = states[saved.state_indices]
    grids: Json = {"phases_rad": np.angle(shown) % (2 * np.pi), "amplitudes": abs(shown)}
    result = saved.result | {"amplitudes": abs(shown)}
    return dataclasses.replace(saved, hardware=hardware, result=result, **grids)


def reshaped(saved: SavedDesign, irs_shape: tuple[int, int]) -> SavedDesign:
    """The design on a surface of this shape. Only one row from samples can be laid out anew."""
    (rows, columns), size = saved.irs_shape, math.prod(saved.irs_shape)
    if irs_shape == (rows, columns):
        return saved
    free = saved.scenario is None and rows == 1 and not saved.result.get("site")
    if not free or math.prod(irs_shape) != size:
        held = f"{size} elements" if free else f"{rows}x{columns} surface"
        raise ValueError(
            f"irs_shape {irs_shape[0]}x{irs_shape[1]} does not fit the design's {held}"
        )
    return with_grids(saved, lambda grid: grid.reshape(irs_shape))
