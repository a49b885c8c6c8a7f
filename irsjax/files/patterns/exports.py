"""A saved design's pattern, for a spreadsheet, MATLAB or a board."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from irsjax.files.designs.loading import is_lossy
from irsjax.files.patterns import formats as patterns
from irsjax.files.patterns.values import VARIABLES
from irsjax.numerics.checks import check_choice, check_count
from irsjax.studies.run.keys import GRIDS
from irsjax.studies.run.saved import SavedDesign, one_entry, surface_shapes, with_grids
from irsjax.studies.settings import MAX_SEED
from irsjax.surface.arrays import SPEED_OF_LIGHT
from irsjax.surface.groups import Group, Tiling, group_name
from irsjax.surface.hardware import Hardware, shares_a_phase, states_of

_VALUES = {**VARIABLES, "amplitudes": "amplitudes"}
# The OpenSourceRIS board's rows are 13 mm apart and its columns 20 mm. Its two states are furthest
# apart in phase at 5.53 GHz.
_BOARD_PITCH_M, _BOARD_HZ = np.array([0.013, 0.020]), 5.53e9
# Patterns × elements: 32,768 patterns of a 32×32 board, which take about 1 GB to write.
_MOST_RANDOM_ENTRIES = 2**25


def one_surface(saved: SavedDesign, index: int | None) -> SavedDesign:
    """The part of the pattern that is on one surface. None keeps it whole."""
    if index is None:
        return saved
    shapes = surface_shapes(saved)
    index = check_count("surface", index, 0, len(shapes) - 1)
    first, shape = sum(map(math.prod, shapes[:index])), shapes[index]
    span = slice(first, first + math.prod(shape))
    return with_grids(saved, lambda grid: grid.ravel()[span].reshape(shape))


def warn_of_pitch(saved: SavedDesign, surface: int) -> None:
    """Warn unless the design assumed the board's pitch. Samples assume none."""
    if site := saved.result.get("site"):
        # A file may spell its numbers with units.
        site = site if saved.scenario is None else saved.scenario.to_dict()
        node, wavelength = site["surfaces"][surface], SPEED_OF_LIGHT / site["frequency_hz"]
    elif saved.scenario is not None:
        node, wavelength = saved.scenario.to_dict(), SPEED_OF_LIGHT / _BOARD_HZ
    else:
        return
    pitch = node.get("spacing_m") or np.multiply(node.get("spacing_wavelengths", 0.5), wavelength)
    rows, columns = 1e3 * np.broadcast_to(pitch, 2)
    if not np.allclose(pitch, _BOARD_PITCH_M, rtol=0.02, atol=0):
        at = "" if site else f" at {_BOARD_HZ / 1e9:g} GHz"
        warnings.warn(
            f"the design assumes rows {rows:.3g} mm and columns {columns:.3g} mm apart{at}, but "
            "the board's pitch is 13 mm and 20 mm, so its beam will miss; design for a site with "
            "spacing_m = [0.013, 0.020]",
            stacklevel=2,
        )


def random_patterns(
    count: int,
    shape: tuple[int, int],
    hardware: Hardware | None,
    group: Group,
    seed: int,
    kind: str,
    values: str | None,
) -> bytes:
    """Patterns to measure, one in each line or row, in which every group's state is uniform."""
    if (states := states_of(hardware)) is None:
        raise ValueError("--random needs the board's states; give --phase_bits or --states")
    labels = Tiling(group_name(group or "1x1"), (shape,)).labels
    count = check_pattern_count("random", count, len(labels))
    rng = np.random.default_rng(check_count("seed", seed, 0, MAX_SEED))
    indices = rng.integers(len(states), size=(count, labels.max() + 1))[:, labels]
    return pattern_list(indices, shape, states, kind, values)


def check_pattern_count(name: str, count: int, elements: int) -> int:
    """Refuse more patterns than one file should hold."""
    return check_count(name, count, 1, _MOST_RANDOM_ENTRIES // elements)


def pattern_list(
    indices: np.ndarray, shape: tuple[int, int], states: np.ndarray, kind: str, values: str | None
) -> bytes:
    """The state indices (R, N) of patterns to measure, with a line or a row for each."""
    values = check_choice("values", values or "states", ["states"] if kind == "hex" else VARIABLES)
    if kind == "hex":
        return b"".join(patterns.to_hex(row.reshape(shape), len(states)) for row in indices)
    phases = np.angle(states) % math.tau
    written = {"states": np.arange(len(states)), "phases": phases, "degrees": np.degrees(phases)}
    table = written[values][indices]
    return patterns.to_csv(table) if kind == "csv" else patterns.to_mat({VARIABLES[values]: table})


def _codebook(saved: SavedDesign, kind: str, values: str | None) -> bytes:
    """All the patterns, one below another, with their count where the format does not show it."""
    count = len(saved.phases_rad)
    if kind == "hex":
        return b"".join(exported(one_entry(saved, k), kind, values) for k in range(count))
    grids: dict[str, Any] = {name: getattr(saved, name) for name in GRIDS}
    grids = {name: np.vstack(grid) for name, grid in grids.items() if grid is not None}
    content = exported(dataclasses.replace(saved, **grids), kind, values, codebook=count)
    return f"# codebook of {count} patterns\n".encode() * (kind == "csv") + content


def exported(saved: SavedDesign, kind: str, values: str | None, **more: int) -> bytes:
    """The bytes of the pattern's `values` as "csv", "mat" or "hex". `more` goes in a .mat."""
    if values is not None:
        check_choice("values", values, _VALUES)
    if saved.phases_rad.ndim == 3:
        return _codebook(saved, kind, values)
    states = states_of(saved.hardware)
    variables: dict[str, Any] = {
        "phases_rad": saved.phases_rad,
        "phases_deg": np.degrees(saved.phases_rad),
        "amplitudes": saved.amplitudes,
        "state_indices": saved.state_indices,
        "states": states,
        "v": saved.v[:, None],
    }
    if states is None and saved.hardware is not None and saved.hardware.amplitude is not None:
        variables["amplitude_curve"] = dataclasses.astuple(saved.hardware.amplitude)
    if kind == "hex":
        if values not in (None, "states"):
            raise ValueError(
                f"--values={values} does not go with the hex format, which holds states"
            )
        return patterns.to_hex(variables["state_indices"], None if states is None else len(states))
    if values == "states" and states is None:
        raise ValueError("the design has continuous phases; make it with --phase_bits or --states")
    if kind == "mat":
        names = variables if values is None else [_VALUES[values]]
        return patterns.to_mat({n: variables[n] for n in names if variables[n] is not None} | more)
    if values is None and states is not None and shares_a_phase(states):
        warnings.warn("two states share a phase, so these are state indices", stacklevel=1)
        values = "states"
    if values is None and is_lossy(saved):
        warnings.warn("these phases omit the elements' amplitudes; see --values", stacklevel=1)
    return patterns.to_csv(variables[_VALUES[values or "phases"]])
