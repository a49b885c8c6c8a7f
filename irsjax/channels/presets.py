"""Ready-made scenarios and sites."""

import math
from typing import Any

from irsjax.channels.scenario.source import Scenario
from irsjax.channels.site.bend import BEND
from irsjax.channels.site.source import Site
from irsjax.numerics.checks import check_choice

_PI = math.pi

# The paper does not state its Rician factors or arrival angles; those here are our choice.
_PAPER: dict[str, Any] = {
    "bs_xy_m": [(0, 0), (600, 0), (300, 300 * math.sqrt(3))],
    "user_xy_m": (300, 100 * math.sqrt(3)),
    "irs_xy_m": (300, -20),
    "bs_shape": (4, 4),
    "irs_shape": (8, 8),
    "power_dbm": 30,
    "noise_dbm": -90,
    "exponent_direct": 3.7,
    "exponent_bs_irs": 2,
    "exponent_irs_user": 3,
    "rician_bs_irs": 10,
    "rician_irs_user": 10,
    "arrival_rad": [(_PI / 6, _PI / 6), (_PI / 8, _PI / 8), (_PI / 8, _PI / 8)],
    "departure_rad": [(_PI / 3, _PI / 3), (_PI / 8, _PI / 8), (_PI / 8, _PI / 8)],
    "reflection_rad": (_PI / 6, _PI / 6),
    "delta_cascaded": 1e-6,
    "delta_direct": 1e-6,
    "success_probability": 0.95,
}
_NEAR_IRS = _PAPER | {
    "user_xy_m": (300, 0),
    "noise_dbm": -104,
    "arrival_rad": [(_PI / 6, _PI / 6), (_PI / 8, _PI / 8), (_PI / 4, _PI / 5)],
    "delta_cascaded": 0.3,
    "delta_direct": 0.3,
}
PRESETS = {"near_irs": _NEAR_IRS, "paper": _PAPER}

_OFFICE: dict[str, Any] = {
    "frequency_hz": 28e9,
    "noise_dbm": -84,
    "base_stations": [
        {"position_m": (1, 1.5, 2.5), "facing_deg": (0, 0), "shape": (2, 4), "power_dbm": 20},
        {"position_m": (30, 1.5, 2.5), "facing_deg": (180, 0), "shape": (2, 2), "power_dbm": 0},
    ],
    "surfaces": [{"position_m": (14, 0, 2.5), "facing_deg": (120, 0), "shape": (32, 32)}],
    "walls": [
        {"from_m": (0, 3), "to_m": (12, 3), "loss_db": 50},
        {"from_m": (16, 3), "to_m": (31, 3), "loss_db": 50},
    ],
    "area": {"x_m": (12.5, 15.5), "y_m": (5, 14), "z_m": 1.2, "points": (7, 10)},
    "rician_bs_irs": 30,
    "rician_irs_user": 10,
    "delta_cascaded": 0.3,
    "delta_direct": 0.3,
}
_CORRIDOR = _OFFICE | {
    "surfaces": [_OFFICE["surfaces"][0] | {"facing_tolerance_deg": 1}],
    "area": {"x_m": (12.5, 15.5), "y_m": (5, 14), "z_m": (0.8, 1.6)},
}
SITE_PRESETS = {"office": _OFFICE, "corridor": _CORRIDOR, "bend": BEND}


DEFAULT_PRESET = "near_irs"


def preset(name: str = DEFAULT_PRESET, **changes: Any) -> Any:
    """A named `Scenario` or `Site`, with any fields changed.

    "paper" is the paper's section VI, where the IRS hardly matters. "near_irs" moves the user
    to 20 m from the IRS, with less noise and a real CSI error, so that the design does matter.
    "office" is a site at 28 GHz: a surface at a junction lights 70 users in a side corridor.
    "corridor" is all of that corridor, at heights of 0.8 to 1.6 m, with a bracket within ±1°.
    The walls of those two only absorb. "bend" is a concrete corridor with a traced survey, whose
    far leg the reflections do not reach.

    Args:
        name: one of those five.
        changes: as for `Scenario.replace` or `Site.replace`.
    """
    if check_choice("preset", name, (*PRESETS, *SITE_PRESETS)) in SITE_PRESETS:
        return Site(**SITE_PRESETS[name]).replace(**changes)
    return Scenario(**PRESETS[name]).replace(**changes)
