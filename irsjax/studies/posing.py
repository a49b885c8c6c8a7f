"""A study's arguments that make a `Problem` of each of its models."""

from typing import NamedTuple

import jax
import numpy as np

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.source import Source
from irsjax.channels.users import Weights
from irsjax.objectives.means import Objective
from irsjax.objectives.posing import pose
from irsjax.objectives.problem import Problem
from irsjax.surface.control import Control
from irsjax.surface.hardware import Hardware


class Posing(NamedTuple):
    """The arguments of `pose`, after its model."""

    objective: Objective = "er"
    hardware: Hardware | Control | None = None
    combine: str | None = None
    serve: str | None = None
    weights: Weights = None

    def of(self, model: Ensemble) -> Problem:
        """The checked problem on this model."""
        return pose(model, *self)

    def outline(self, source: Source, channel: str | None = None) -> Problem:
        """The checked problem on a source, with the shapes of its arrays and no numbers."""
        outage = outage_of(source.success_probability)
        return jax.eval_shape(lambda source: self.of(source.model(outage, channel)), source)

    def hashable(self) -> "Posing":
        """The same, fit to be a static argument."""
        if self.weights is None:
            return self
        return self._replace(weights=tuple(np.ravel(np.asarray(self.weights)).tolist()))
