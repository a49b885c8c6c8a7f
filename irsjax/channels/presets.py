"""Ready-made scenarios."""

import math
from typing import Any

from irsjax.channels.scenario import Scenario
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


def preset(name: str = "near_irs", **changes: Any) -> Scenario:
    """A named scenario, with any fields changed.

    "paper" is the paper's section VI, where the IRS hardly matters. "near_irs" moves the user
    to 20 m from the IRS, with less noise and a real CSI error, so that the design does matter.
    """
    return Scenario(**PRESETS[check_choice("preset", name, PRESETS)]).replace(**changes)
