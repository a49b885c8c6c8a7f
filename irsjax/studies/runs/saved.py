"""A design as it comes back from a file."""

import dataclasses
import math
import os
from collections.abc import Callable

import numpy as np

from irsjax.channels.source import Source
from irsjax.evaluation.transmission import Calibration
from irsjax.solvers.choice import Solver
from irsjax.studies.runs import keys
from irsjax.studies.settings import Json
from irsjax.surface.hardware import Hardware


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SavedDesign:
    """The result of `load_design`. Its arrays are NumPy arrays, shaped as the surface.

    Attributes:
        scenario: the `Scenario` or `Site`. None for a design from channel samples, whose settings
            are `result["scenario"]`, and for a site whose traced paths cannot be found.
        objective: its name, or "custom" for a Python function.
        solver: None if it was not recorded, or held a Python function or optimiser.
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
    def v(self) -> np.ndarray:
        """The flat vector amplitude·exp(−jφ), for `evaluate`, `simulate` and `transmit`."""
        return (self.amplitudes * np.exp(-1j * self.phases_rad)).ravel()


def surface_shapes(saved: SavedDesign) -> list[tuple[int, int]]:
    """The rows and columns of each surface that the design is for."""
    shapes = saved.result.get("surfaces") or [saved.phases_rad.shape]
    return [(int(rows), int(columns)) for rows, columns in shapes]


def with_grids(saved: SavedDesign, change: Callable[[np.ndarray], np.ndarray]) -> SavedDesign:
    """The design with its phases, amplitudes and states all rearranged alike."""
    grids = {name: getattr(saved, name) for name in keys.GRIDS}
    changed: Json = {n: change(grid) for n, grid in grids.items() if grid is not None}
    return dataclasses.replace(saved, **changed)


def reshaped(saved: SavedDesign, irs_shape: tuple[int, int]) -> SavedDesign:
    """The design on a surface of this shape. Only one row from samples can be laid out anew."""
    (rows, columns), size = saved.phases_rad.shape, saved.phases_rad.size
    if irs_shape == (rows, columns):
        return saved
    free = saved.scenario is None and rows == 1 and not saved.result.get("site")
    if not free or math.prod(irs_shape) != size:
        held = f"{size} elements" if free else f"{rows}x{columns} surface"
        raise ValueError(
            f"irs_shape {irs_shape[0]}x{irs_shape[1]} does not fit the design's {held}"
        )
    return with_grids(saved, lambda grid: grid.reshape(irs_shape))
