"""What a design is made for or scored on: a scenario, a site, or a user's channel samples."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from irsjax.channels.ensemble import AnyModel, Ensemble, ensemble_of
from irsjax.channels.field_paths import spelled_out
from irsjax.channels.fields import as_irs_shape
from irsjax.channels.model import SOLVED_AS_GAUSSIAN
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.samples.fitting import fit_model, held_out_model, sample_model
from irsjax.channels.scenario.source import FIELDS, as_field
from irsjax.channels.source import Source, checked_source
from irsjax.effort import quick_slots
from irsjax.evaluation import holdout
from irsjax.evaluation.holdout import SampleDesign
from irsjax.idle import refuse_idle
from irsjax.numerics.checks import check_choice
from irsjax.problem import Problem
from irsjax.studies.coverage import has_coverage
from irsjax.studies.request import Request
from irsjax.studies.settings import Json

# The scenario fields that still mean something when the channels come from samples.
SAMPLE_FIELDS = (
    "power_dbm",
    "noise_dbm",
    "delta_cascaded",
    "delta_direct",
    "delta_units",
    "success_probability",
    "irs_shape",
)
# About a minute for each of a result's reports, on two cores.
_MOST_PRODUCTS = 2**38
_SAMPLE_DEFAULTS = {
    "delta_cascaded": 0.0,
    "delta_direct": 0.0,
    "delta_units": "relative",
    "success_probability": 0.95,
}


class Channels(NamedTuple):
    """The channels of one run, with the problem that its request makes of them."""

    record: Json  # the result's keys for them
    model: Ensemble  # as the source or the samples give it
    problem: Problem  # what the phases are designed on, and certified for
    scored: Problem  # what the figures are of: the same, or the samples that are held out
    source: Source | None = None  # the scenario or site
    training: Ensemble | None = None  # the samples to calibrate on

    @property
    def covered(self) -> bool:
        """Whether its results have a `coverage`."""
        return has_coverage(self.source, self.problem)

    @property
    def fields(self) -> Json:
        """Those of the scenario, the site or the samples."""
        return self.record.get("site") or self.record["scenario"]

    @property
    def samples(self) -> Json:
        """The record of the samples, which is empty where there are none."""
        return self.record.get("channels", {})

    @property
    def perfect_csi(self) -> bool:
        """Whether every estimate is the true channel."""
        if self.training is None:
            errors = ("delta_cascaded", "delta_direct", "coherence_symbols")
            return not any(map(self.fields.get, errors))
        csi = self.training.models.csi  # Samples may bring their own estimates, in place of δ.
        return not (np.any(csi.cascaded) or np.any(csi.direct))

    def name(self, model: Ensemble | None = None) -> str:
        """The channel that its model's figures are of, or those of another of its source."""
        traced = self.source is not None and self.source.traced
        return "physical" if traced or (model or self.model).channel == "physical" else "gaussian"

    def warn_of_overfit(self, v: Array) -> None:
        """Warn where a null on the training samples does not carry over to held-out ones."""
        if self.training and self.samples["held_out_samples"]:
            holdout.warn_of_overfit(self.training, self.scored.ensemble, v)


def _channels(
    request: Request,
    record: Json,
    model: AnyModel,
    scored: AnyModel | None = None,
    source: Source | None = None,
    training: AnyModel | None = None,
) -> Channels:
    problem = request.problem(model)
    request.check_share(has_coverage(source, problem))
    figures = problem if scored is None else request.problem(scored)
    return Channels(
        record,
        ensemble_of(model),
        problem,
        figures,
        source,
        None if training is None else ensemble_of(training),
    )


def plain_fields(values: Json) -> Json:
    """Checked settings for channel samples, as plain values. Equal powers become one."""
    fields = {}
    for name, value in values.items():
        if check_choice("setting for channel samples", name, SAMPLE_FIELDS) == "irs_shape":
            value = None if value is None else list(as_irs_shape(value))
        elif name in FIELDS:
            array = as_field(name, value)
            value = array.flat[0].item() if np.all(array == array.flat[0]) else array.tolist()
        fields[name] = value
    return {name: fields[name] for name in SAMPLE_FIELDS if fields.get(name) is not None}


def sample_fields(changes: Json, saved: Json) -> Json:
    """The settings for samples: the changes, over those saved, over the defaults."""
    changes = spelled_out(changes)
    refuse_idle("samples' fields", (name for name in changes if name not in SAMPLE_FIELDS))
    fields = plain_fields({**_SAMPLE_DEFAULTS, **saved, **changes})
    if missing := [f"--{name}" for name in ("power_dbm", "noise_dbm") if name not in fields]:
        raise ValueError(f"channel samples hold gains only, so give {' and '.join(missing)}")
    return fields


def source_channels(source: Source, request: Request) -> Channels:
    """Those of a scenario or a site, on the channel that is asked for or else on its own."""
    source.check_study(request.channel)
    model = affordable_model(checked_source(source), request.channel)
    return _channels(request, source.record(), model, source=source)


def affordable_model(source: Source, channel: str | None) -> Ensemble:
    """Its ensemble on that channel, or by default on its own, unless that would take too long."""
    model = source.ensemble(channel)
    if channel is None and model.channel == "physical" and physical_cost(model) > _MOST_PRODUCTS:
        warnings.warn(
            "the physical channel would take many minutes to score at this size, so the figures "
            "are the Gaussian model's, and may be far from true; --channel=physical insists",
            stacklevel=1,
        )
        return source.ensemble("gaussian")
    return model


def physical_cost(model: Ensemble) -> int:
    """Roughly the complex products in a physical report: M² for each element and each slot."""
    count, slots = math.prod(model.model_shape), quick_slots(model)
    return count * model.num_antennas**2 * (3 * model.num_elements + 4 * slots)


def model_channels(model: AnyModel, request: Request, split: SampleDesign | None) -> Channels:
    """Those of a model from samples, as far as it is known."""
    channels: Json = {"fit": model.channel in SOLVED_AS_GAUSSIAN}
    held = split.held_out if split else None
    if model.num_samples is not None:
        fresh = (held and held.num_samples) or 0
        count = model.num_samples + fresh
        channels |= {"samples": count, "holdout": fresh / count, "held_out_samples": fresh}
    fields = plain_fields((split.settings if split else {}) | {"irs_shape": model.irs_shape})
    return _channels(request, {"scenario": fields, "channels": channels}, model, held)


def sample_channels(
    data: ChannelData, request: Request, origin: Mapping[str, str], fields: Json
) -> Channels:
    """Those of channel samples, split as `design_from_samples` splits them."""
    kept, held = data.split(request.holdout, request.split_seed)
    training = sample_model(kept, **fields)
    model = fit_model(kept, rank=request.rank, **fields) if request.fit else training
    scored = None if request.fit else training
    if held is not None:
        scored = held_out_model(held, training, **fields)
    channels = {
        "source": dict(origin),
        "checksum": data.checksum(),
        "samples": data.num_samples,
        "held_out_samples": 0 if held is None else held.num_samples,
        "seen_samples": data.num_samples if held is None else 0,
        "antennas": data.num_antennas,
        "interferers": data.num_interferers,
        **{name: vars(request)[name] for name in ("holdout", "split_seed", "fit", "rank")},
    }
    if request.group and model.irs_shape[0] == 1 and "irs_shape" not in fields:
        raise ValueError("--group needs the surface's rows and columns; give --irs_shape")
    fields = fields | {"irs_shape": list(model.irs_shape)}
    record = {"scenario": fields, "channels": channels}
    return _channels(request, record, model, scored, training=training)
