"""The five studies: what each varies, and over which range.

The paper does not state its ranges, so each follows from the scenario by one fixed rule.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsjax.channels.scenario.model import link_gains
from irsjax.channels.scenario.source import Scenario, serving_scatter
from irsjax.numerics import limits
from irsjax.surface.geometry import distance_m

# The points of each study: sizes, Rician factors, errors, and places as shares of a span.
_SIZES = 8
_RICIAN_DB = np.arange(-10.0, 31.0, 5.0)
_DELTAS = np.arange(10) / 10
_OFFSETS = np.arange(-5, 6) / 10
# What moves keeps this share of the study's span away from everything else.
_CLEARANCE = 0.05


class Series(NamedTuple):
    """A scenario for each value of one quantity."""

    values: np.ndarray
    scenarios: list[Scenario]


def with_relative_errors(scenario: Scenario) -> Scenario:
    """The same scenario with δ as a share of the scatter, which stays valid as the links change."""
    if scenario.delta_units == "relative":
        return scenario
    shares = {
        name: min(getattr(scenario, name) / math.sqrt(power), 1) if power > 0 else 0
        for name, power in serving_scatter(link_gains(scenario)).items()
    }
    return scenario.replace(delta_units="relative", **shares)


def irs_side(scenario: Scenario) -> Series:
    """Mᵣ = Nᵣ in eight equal steps, up to about twice the side of the scenario's own surface."""
    step = math.ceil(2 * math.sqrt(math.prod(scenario.irs_shape)) / _SIZES)
    sides = min(step, math.isqrt(limits.MAX_ELEMENTS) // _SIZES) * np.arange(1, _SIZES + 1)
    return Series(sides, [scenario.replace(irs_shape=(side, side)) for side in sides])


def rician_db(scenario: Scenario) -> Series:
    """K₀ᵣ = Kᵣ₀ from −10 to 30 dB. The interferers keep their own factors."""
    others = scenario.rician_bs_irs[1:]
    scenarios = [
        scenario.replace(rician_bs_irs=[factor, *others], rician_irs_user=factor)
        for factor in 10 ** (_RICIAN_DB / 10)
    ]
    return Series(_RICIAN_DB.copy(), scenarios)


def delta(scenario: Scenario) -> Series:
    """Relative δ₁ = δ₂ from 0 to 0.9."""
    scenarios = [scenario.replace(delta_cascaded=d, delta_direct=d) for d in _DELTAS]
    return Series(_DELTAS.copy(), scenarios)


def user_distance_m(scenario: Scenario) -> Series:
    """d₀₀ from 0.5 to 1.5 times its own value, along the ray from BS 0 through the user."""
    serving = scenario.bs_xy_m[0]
    others = np.vstack([scenario.bs_xy_m, scenario.irs_xy_m])
    places = _walk(scenario.user_xy_m, scenario.user_xy_m - serving, others)
    return Series(distance_m(places, serving), [scenario.replace(user_xy_m=xy) for xy in places])


def irs_x_m(scenario: Scenario) -> Series:
    """dᵣ, the IRS's x, centred on its own. The span is the larger of its offsets from BS 0."""
    span = np.abs(scenario.irs_xy_m - scenario.bs_xy_m[0]).max()
    others = np.vstack([scenario.bs_xy_m, scenario.user_xy_m])
    places = _walk(scenario.irs_xy_m, np.array([span, 0]), others)
    return Series(places[:, 0], [scenario.replace(irs_xy_m=xy) for xy in places])


def _walk(centre: np.ndarray, span: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Eleven places along `span`, less those too near the others. The centre always stays."""
    places = centre + _OFFSETS[:, None] * span
    least = np.minimum(_CLEARANCE * np.hypot(*span), distance_m(centre, others))
    return places[(distance_m(places[:, None], others) >= least).all(axis=1)]


STUDIES: dict[str, Callable[[Scenario], Series]] = {
    study.__name__: study for study in (irs_side, rician_db, delta, user_distance_m, irs_x_m)
}


def check_size(scenario: Scenario) -> None:
    """Refuse a surface whose study of sizes would pass the limit on elements."""
    most = limits.MAX_ELEMENTS // 4
    if math.prod(scenario.irs_shape) > most:
        rows, columns = scenario.irs_shape
        raise ValueError(
            f"irs_shape {rows}x{columns} is too large for the figures, which go up to twice its "
            f"side; the limit is {most:,} elements"
        )


def plan(scenario: Scenario) -> dict[str, Series]:
    """All five studies of a scenario whose δ is relative."""
    check_size(scenario)
    studies = {}
    for name, study in STUDIES.items():
        try:
            studies[name] = study(scenario)
        except ValueError as error:
            raise ValueError(f"the study of {name} reaches an invalid scenario: {error}") from None
    return studies
