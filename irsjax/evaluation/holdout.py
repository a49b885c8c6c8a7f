"""Design on some of a user's samples, and report on the rest."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from irsjax.channels.ensemble import AnyModel, as_given, ensemble_of
from irsjax.channels.samples.fitting import Data, as_data, held_out_model, sample_model
from irsjax.channels.users import Weights
from irsjax.evaluation.calibration import calibrate as calibrate_rule
from irsjax.evaluation.merit import evaluate, link_budget
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics import draws
from irsjax.numerics.records import Record, static
from irsjax.objectives.making import served
from irsjax.problem import Objective
from irsjax.report import Report
from irsjax.solvers.choice import Solver
from irsjax.solvers.design import Design, design_phases
from irsjax.surface.hardware import Hardware

_OVERFIT_DB = 1.0


class SampleDesign(Record):
    """The result of `design_from_samples`."""

    design: Design  # its objective_value is on the training samples
    report: Report  # on the held-out samples, or on all where none are held out
    calibration: Calibration | None
    training: AnyModel
    held_out: AnyModel | None
    _settings: tuple[tuple[str, Any], ...] = static()

    @property
    def model(self) -> AnyModel:
        """The model for `transmit`. Its interference is that of samples the design has not seen."""
        return self.held_out or self.training

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that `sample_model` was given."""
        return dict(self._settings)


def warn_of_overfit(training: AnyModel, held_out: AnyModel | None, v: Array) -> None:
    """Warn where the phases null the training samples' interference but not other samples'."""
    if held_out is None or not ensemble_of(training).models.interferers.los.size:
        return
    seen, fresh = (
        np.logaddexp(0, link_budget(model, v).interference_db * np.log(10) / 10)
        for model in (training, held_out)
    )
    if (excess_db := 10 / np.log(10) * np.max(fresh - seen)) > _OVERFIT_DB:
        warnings.warn(
            f"interference is {excess_db:.1f} dB higher on the held-out samples than on those "
            "that the design saw, so its nulls are overfitted; use more samples",
            stacklevel=3,
        )


def design_from_samples(
    key: Array,
    data: Data,
    *,
    objective: Objective = "er",
    solver: str | Solver = "ssca",
    hardware: Hardware | None = None,
    holdout: float = 0.2,
    calibrate: bool = False,
    combine: str | None = None,
    serve: str | None = None,
    weights: Weights = None,
    tail_share: float | None = None,
    **settings: Any,
) -> SampleDesign:
    """Design phases from channel samples, and score them on samples that were held out.

    Args:
        key: a JAX key, which also picks the held-out samples.
        data: a `ChannelData`, or a dict of NumPy arrays with its names.
        objective: as for `design_phases`, as are `solver`, `hardware`, `combine`, `serve`,
            `weights` and `tail_share`.
        holdout: the share of samples kept out of the design and the calibration.
        calibrate: calibrate the `exact` rule on the training samples.
        **settings: `power_dbm`, `noise_dbm` and the other arguments of `sample_model`.
    """
    words = draws.key_words(key)
    training_data, held_data = as_data(data).split(holdout, draws.seed_of(words))
    users = ensemble_of(sample_model(training_data, **settings))
    training = as_given(served(users, combine, serve, weights, tail_share))
    held_out = None if held_data is None else held_out_model(held_data, training, **settings)
    design = design_phases(words, training, objective, solver, hardware=hardware)
    calibration = calibrate_rule(words, training, design.v) if calibrate else None
    report = evaluate(held_out or training, design.v, objective, calibration=calibration)
    warn_of_overfit(training, held_out, design.v)
    plain = {name: np.asarray(value).tolist() for name, value in settings.items()}
    frozen = tuple((name, tuple(x) if isinstance(x, list) else x) for name, x in plain.items())
    return SampleDesign(design, report, calibration, training, held_out, frozen)
