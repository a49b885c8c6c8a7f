"""The phases that a design is compared with, and a warning where it loses to them."""

import math
import warnings

import jax
import numpy as np
from jax import Array

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import AnyModel
from irsjax.channels.site.nodes import Area, User
from irsjax.channels.site.source import Site
from irsjax.evaluation.score import score
from irsjax.numerics.chunks import WHOLE
from irsjax.solvers.design import aligned_phases
from irsjax.solvers.shortfall import ShortfallWarning
from irsjax.studies.run.channels import Channels
from irsjax.studies.settings import Json, key_from_seed

# A smaller loss is within the solvers' own precision.
_NEGLIGIBLE_LOSS = 1e-3


def aligned_baseline(channels: Channels) -> Array:
    """Phases aligned to the serving BS and the users, or to the centre of an area.

    Aligning to all of an area's points would focus on a few, and so depend on the grid.
    """
    site = channels.source
    model: AnyModel = channels.model
    if isinstance(site, Site) and site.area is not None and model.user_shape:
        # The conditions of a box hold the model of its centre already.
        box = site.area.points is None and site.area.polygon_m is None
        model = channels.model.first() if box else _at_centre(site.as_stated(), site.area)
    return jax.device_get(aligned_phases(model))


def _at_centre(site: Site, area: Area) -> AnyModel:
    """The model of one user at the area's centre. Traced paths give the nearest that they reach."""
    points = np.asarray(site.user_positions)
    corners = area.outline_m()
    centre = np.append((corners.min(axis=0) + corners.max(axis=0)) / 2, area.z_m.mean())
    outage = outage_of(site.success_probability)
    if site.paths is None:
        serving = site.base_stations[0]
        if serving.size * math.prod(site.irs_shape) > WHOLE:  # A second such model would not fit.
            serving = serving.replace(shape=(1, 1))
        alone = {"area": None, "users": (User(centre),), "base_stations": (serving,)}
        return site.unchecked(vars(site) | alone).build(outage, False)
    numbers = site.paths.numbers("user")
    reached = np.unique(numbers[(numbers >= 0) & (site.paths.numbers("surface") >= 0)])
    return site.ensemble().user(reached[np.linalg.norm(points[reached] - centre, axis=1).argmin()])


def warn_of_loss(channels: Channels, comparison: Json, seed: int) -> None:
    """Warn if the design's objective is below that with no surface, or with the aligned phases."""
    problem, ours = channels.scored, comparison["design"]["objective_value"]

    def beats(value: float) -> bool:
        return ours < value - _NEGLIGIBLE_LOSS * abs(value)

    aligned = comparison["aligned"]["objective_value"]
    if beats(aligned) and problem.control.elements.hardware is not None:
        # Real elements are to be held only to the aligned phases that they can take.
        rounded = {"": problem.control.nearest(aligned_baseline(channels))}
        scores = score(key_from_seed(seed), problem, rounded, ["objective"])[""]
        aligned = float(scores.objective_value().value)
    bare = comparison["no_irs"]["objective_value"]
    for name, value, advice in (
        ("no IRS", bare, "here the surface may do more harm than good"),
        ("the aligned phases", aligned, "try more iterations, more samples or another seed"),
    ):
        if beats(value):
            message = f"the design's objective, {ours:.6g}, is below the {value:.6g} of {name}"
            warnings.warn(f"{message}; {advice}", ShortfallWarning, stacklevel=3)
