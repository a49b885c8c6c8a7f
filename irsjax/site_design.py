"""Design on some of a user's samples, and report on the rest."""

from typing import Any

import numpy as np
from jax import Array

from irsjax import draws, simulation
from irsjax.empirical import SampleModel
from irsjax.evaluation import evaluate
from irsjax.hardware import Hardware
from irsjax.objectives import Objective
from irsjax.policy import Calibration
from irsjax.records import Record
from irsjax.reports import Trial
from irsjax.sites import Data, as_data, held_out_model, sample_model
from irsjax.solvers.design import Design, Solver, design_phases


class SiteDesign(Record):
    """The result of `design_from_samples`."""

    design: Design  # its objective_value is on the training samples
    report: Trial  # on the held-out samples, or on all where none are held out
    calibration: Calibration | None
    training: SampleModel  # pass this one to `transmit`
    held_out: SampleModel | None


def design_from_samples(
    key: Array,
    data: Data,
    *,
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    hardware: Hardware | None = None,
    holdout: float = 0.2,
    calibrate: bool = False,
    **settings: Any,
) -> SiteDesign:
    """Design phases from channel samples, and score them on samples that were held out.

    Args:
        key: a JAX key, which also picks the held-out samples.
        data: a `ChannelData`, or a dict of NumPy arrays with its names.
        objective: as for `design_phases`, as are `solver` and `hardware`.
        holdout: the share of samples kept out of the design and the calibration.
        calibrate: calibrate the `exact` rule on the training samples.
        **settings: `power_dbm`, `noise_dbm` and the other arguments of `sample_model`.
    """
    words = draws.key_words(key)
    seed = int.from_bytes(np.asarray(words).astype(">u4").tobytes())
    training_data, held_data = as_data(data).split(holdout, seed)
    training = sample_model(training_data, **settings)
    held_out = None if held_data is None else held_out_model(held_data, training, **settings)
    design = design_phases(words, training, objective, solver, hardware=hardware)
    calibration = simulation.calibrate(words, training, design.v) if calibrate else None
    report = evaluate(held_out or training, design.v, objective, calibration=calibration)
    assert isinstance(report, Trial)
    return SiteDesign(design, report, calibration, training, held_out)
