"""A flat metal plate in a surface's place: the cheapest thing that a surface must beat."""

import math
from typing import Any

import numpy as np

from irsjax.channels.site.checks import mounting_entries
from irsjax.channels.site.nodes import Surface
from irsjax.channels.site.source import Site
from irsjax.numerics.chunks import WHOLE
from irsjax.numerics.safe import complex_dtype

# What only a surface's elements have.
_OF_ELEMENTS = dict.fromkeys(("phase_error_deg", "dead_share", "transmittance"))


def as_plate(site: object) -> tuple[Site, Any] | None:
    """The site with each surface turned to mirror the BS onto the users' centre, and equal phases.

    It is None without the positions for that, or where a second model would not fit in memory.
    """
    if not isinstance(site, Site) or site.user_positions is None:
        return None
    station = site.base_stations[0].position_m
    unplaced = station is None or any(x.position_m is None for x in site.surfaces)
    if unplaced or mounting_entries(site) > WHOLE:
        return None
    centre = np.average(site.user_positions, axis=0, weights=site.user_weights)
    if site.area is not None and site.area.polygon_m is None:
        centre = np.array([np.mean(x) for x in (site.area.x_m, site.area.y_m, site.area.z_m)])

    def turned(surface: Surface) -> Surface:
        lines = np.stack([station, centre]) - surface.position_m
        x, y, z = (lines / np.linalg.norm(lines, axis=1, keepdims=True).clip(1e-9)).sum(axis=0)
        facing = np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y))])
        return surface.unchecked(vars(surface) | _OF_ELEMENTS | {"facing_deg": facing})

    plates = {"surfaces": tuple(map(turned, site.surfaces)), "cell": None}
    return site.unchecked(vars(site) | plates), np.ones(math.prod(site.irs_shape), complex_dtype())
