"""A study's arguments that make a `Problem` of each of its models."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from irsjax.channels.csi import outage_of
from irsjax.channels.ensemble import Ensemble
from irsjax.channels.source import Source
from irsjax.channels.users import Weights, check_tail_share
from irsjax.objectives.means import Objective
from irsjax.objectives.own import OwnObjective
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
    tail_share: float | None = None  # for coverage too, so it need not come with "tail"

    @property
    def coupled(self) -> bool:
        """Whether the objective needs the source as well as its model."""
        return isinstance(self.objective, OwnObjective)

    def of(self, model: Ensemble, source: Source | None = None) -> Problem:
        """The checked problem on this model."""
        if isinstance(objective := self.objective, OwnObjective):
            if source is None:
                raise ValueError("a result cannot hold an Objective; use design_phases or sweep")
            objective = dataclasses.replace(objective, source=source)
        share = self.tail_share if self.combine == "tail" else None
        return pose(model, objective, *self[1:-1], share)

    def check_share(self, covered: bool) -> None:
        """Refuse a `tail_share` that neither the design nor any coverage would use."""
        if self.tail_share is not None:
            check_tail_share(self.tail_share)
            if not (covered or self.combine == "tail"):
                raise ValueError("tail_share has no effect without combine='tail' or any coverage")

    def outline(self, source: Source, channel: str | None = None) -> Problem:
        """The checked problem on a source, with the shapes of its arrays and no numbers."""
        outage = outage_of(source.success_probability)
        return jax.eval_shape(lambda source: self.of(source.model(outage, channel), source), source)

    def hashable(self) -> "Posing":
        """The same, fit to be a static argument."""
        if self.weights is None:
            return self
        return self._replace(weights=tuple(np.ravel(np.asarray(self.weights)).tolist()))
