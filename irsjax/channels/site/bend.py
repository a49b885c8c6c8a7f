"""The preset `bend`: a concrete corridor with one bend, whose far leg needs a surface."""

import itertools
from typing import Any

import numpy as np

_CONCRETE = {"material": "concrete", "thickness_m": 0.2}
_CORNERS = [(0, 0), (24, 0), (24, 20), (20, 20), (20, 3), (0, 3), (0, 0)]

# Path losses in dB at a height of 1.2 m, traced with 32 bounces and 16 million rays in cells of
# 1 m. They are of the points inside the building: along y = 1 and 2 m, and then along
# x = 21, 22 and 23 m.
_LOSSES_DB = """
    78.2 66.9 64.5 65.0 66.0 66.9 67.7 68.5 69.1 69.6 70.0 70.4 70.8 71.1 71.4 71.6 71.9 72.1
    72.2 72.4 72.6 72.7 72.8
    78.2 66.9 64.5 65.0 66.0 66.9 67.8 68.5 69.1 69.6 70.1 70.4 70.8 71.1 71.4 71.6 71.9 72.1
    72.3 72.5 72.6 72.8 73.1
    75.2 86.7 90.9 95.6 101.4 105.8 109.9 114.0 115.7 119.9 122.3 125.5 127.3 130.6 133.5 135.1
    136.6
    75.2 85.2 91.8 97.5 102.1 105.7 110.8 112.8 117.4 119.8 122.7 126.3 127.4 131.6 133.3 134.8
    137.8
    75.3 82.5 92.0 98.4 101.2 106.1 108.8 112.5 116.9 119.7 122.2 125.9 128.9 129.8 133.2 135.2
    137.0
"""
_POINTS = np.array(
    [(x, y) for y in (1, 2) for x in range(1, 24)]
    + [(x, y) for x in (21, 22, 23) for y in range(3, 20)]
)

BEND: dict[str, Any] = {
    "frequency_hz": 28e9,
    "bandwidth_hz": 100e6,
    "noise_figure_db": 7,
    "base_stations": [
        {"position_m": (1, 1.5, 2.5), "shape": (2, 4), "power_dbm": 20, "pattern": "tr38901"}
    ],
    "surfaces": [
        {
            "position_m": (23, 1, 2.5),
            "facing_deg": (135, 0),
            "shape": (32, 32),
            "facing_tolerance_deg": 1,
        }
    ],
    "walls": [{"from_m": a, "to_m": b} | _CONCRETE for a, b in itertools.pairwise(_CORNERS)],
    "floor": _CONCRETE,
    "ceiling": _CONCRETE | {"height_m": 3},
    "area": {"x_m": (20.5, 23.5), "y_m": (10, 19), "z_m": (0.9, 1.5)},
    "rician_bs_irs": 30,
    "survey": {
        "x_m": _POINTS[:, 0],
        "y_m": _POINTS[:, 1],
        "z_m": 1.2,
        "path_gain_db": -np.array(_LOSSES_DB.split(), float),
    },
}
