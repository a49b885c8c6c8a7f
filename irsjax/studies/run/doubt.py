"""A warning where a scenario's Gaussian figures differ from those of true products of links."""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from irsjax.channels.ensemble import Ensemble
from irsjax.channels.gaussian import ChannelModel
from irsjax.evaluation.merit import report_on
from irsjax.evaluation.transmission import Calibration
from irsjax.numerics.chunks import MEMORY
from irsjax.numerics.programs import program
from irsjax.objectives.making import make_problem
from irsjax.report import Report
from irsjax.scores import Scores
from irsjax.studies.request import Request
from irsjax.studies.run.channels import Channels, physical_cost

# A Gaussian figure is doubted past this share of a rate, or this difference in a success. Rates
# below 0.1 bit/s/Hz are allowed what that one is.
_TOLERANCE, _LEAST_RATE = 0.01, 0.1
# An error whose variance grows by this share takes 0.004 off a success of 0.95.
_STEADY_ERROR = 0.05
# The most that such a doubt may cost: a few seconds.
_MOST_PRODUCTS = 2**34


def warn_of_gaussian_model(request: Request, channels: Channels, v: Any, stated: Scores) -> None:
    """Check figures that are Gaussian only by default, if true products are quick to draw."""
    model = channels.problem.ensemble
    fits = model.num_elements * model.num_antennas <= MEMORY
    fits = fits and physical_cost(model) <= _MOST_PRODUCTS
    unasked = channels.source is not None and request.channel is None
    if not (unasked and fits and channels.name() == "gaussian"):
        return
    if stated.entries is not None:
        v = v.v[stated.entries.item()]
    if not surely_gaussian(model, v, stated):
        _warn_of_differences(jax.device_get(_true_report(model, v)), stated.pooled())


def surely_gaussian(users: Ensemble, v: Array, stated: Scores) -> bool:
    """Whether one user's cascade scatters too little for its law to matter.

    Its scatter C is all that true products change, and at worst it lies along the beam. It then
    moves a rate r by at most C/(2I·2ʳ) nats, to second order, and the error's variance by δ₁² times
    the cascade's own error, over all antennas.
    """
    if users.model_shape or not isinstance(users.models, ChannelModel):
        return False
    model = jax.device_get(users.models)
    power, csi = np.vdot(v, v).real * model.num_antennas, model.csi
    interference = 1 + stated.powers["interference"].item()
    rate = min(map(float, stated.pooled().goodput.values()))
    change = power * model.serving.cascaded_scatter / (2 * interference * 2**rate * math.log(2))
    error = power / model.num_antennas * csi.cascaded + csi.direct
    steady = csi.cascaded_share * power * csi.cascaded <= _STEADY_ERROR * error
    return bool(steady and change <= _TOLERANCE / 2 * max(rate, _LEAST_RATE))


@program()
def _true_report(users: Ensemble, v: Array) -> Report:
    """What the Gaussian model's own rules deliver on true products."""
    model = users.first()
    return report_on(make_problem(Ensemble(model).on("physical")), v, Calibration(model.csi.outage))


def _warn_of_differences(true: Report, stated: Report) -> None:
    """Warn of the figures that true products change by more than the tolerance and their error."""
    low, high = true.interval(0.99)

    def named(report: Report) -> dict[str, float]:
        found = {"the ergodic rate": report.ergodic_rate}
        found |= {f"the goodput of {rule}": x for rule, x in report.goodput.items()}
        found |= {f"the success of {rule}": x for rule, x in report.success_probability.items()}
        return {name: float(x) for name, x in found.items()}

    lows, highs, values, wrong = named(low), named(high), named(true), []
    for name, value in named(stated).items():
        slack = _TOLERANCE * (1 if "success" in name else max(value, _LEAST_RATE))
        if not lows[name] - slack <= value <= highs[name] + slack:
            wrong.append(f"{name} is {values[name]:.3f}, not {value:.3f}")
    if wrong:
        warnings.warn(
            f"the figures are of the paper's Gaussian model. On the physical channel "
            f"{'; '.join(wrong)}. Give --channel=physical for its figures",
            stacklevel=1,
        )
