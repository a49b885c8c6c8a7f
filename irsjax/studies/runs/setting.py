"""What a design is made for or scored on: a scenario, a site, or a user's channel samples."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from irsjax.channels.fields import FIELDS, as_field, as_shape
from irsjax.channels.samples.data import ChannelData
from irsjax.channels.samples.fitting import fit_model, held_out_model, sample_model
from irsjax.channels.scenario.source import Scenario
from irsjax.channels.source import Source, channel_model
from irsjax.evaluation import holdout
from irsjax.numerics.checks import check_choice
from irsjax.objectives.together import serving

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
_SAMPLE_DEFAULTS = {
    "delta_cascaded": 0.0,
    "delta_direct": 0.0,
    "delta_units": "relative",
    "success_probability": 0.95,
}


@dataclasses.dataclass(frozen=True)
class Setting:
    """The channels of one run. `fields` and `channels` are the result's keys for them."""

    model: Any  # what the phases are designed on, and certified for
    fields: dict[str, Any]
    source: Any = None  # the scenario or site
    channels: dict[str, Any] | None = None
    training: Any = None
    scored: Any = None  # the samples behind the figures; None for the model's own

    @property
    def is_site(self) -> bool:
        return self.source is not None and not isinstance(self.source, Scenario)

    @property
    def perfect_csi(self) -> bool:
        """Whether every estimate is the true channel."""
        return not (self.fields["delta_cascaded"] or self.fields["delta_direct"])

    @property
    def user_positions(self) -> Any:
        return self.source.user_positions if self.is_site else None

    def keys(self) -> dict[str, Any]:
        """The result's record of this setting."""
        if not self.is_site:
            return {"scenario": self.fields, "channels": self.channels}
        shapes = [list(surface.shape) for surface in self.source.surfaces]
        return {"site": self.fields, "surfaces": shapes if len(shapes) > 1 else None}

    def serving(self, combine: str | None, serve: str | None, weights: Any) -> "Setting":
        """The setting with its users combined, served and weighted so."""
        models = {name: getattr(self, name) for name in ("model", "training", "scored")}
        changes = {n: serving(m, combine, serve, weights) for n, m in models.items() if m}
        return dataclasses.replace(self, **changes)

    def warn_of_overfit(self, v: Any) -> None:
        """Warn where a null on the training samples does not carry over to held-out ones."""
        if self.channels and self.channels["held_out_samples"]:
            holdout.warn_of_overfit(self.training, self.scored, v)


@dataclasses.dataclass(frozen=True)
class SampleUse:
    """How samples are split and modelled."""

    holdout: float
    split_seed: int
    fit: bool = False
    rank: int | None = None

    def changed(self, holdout: float | None, fit: bool | None, rank: int | None) -> "SampleUse":
        """This use, with what is given in place of None. A rank implies a fit."""
        holdout = self.holdout if holdout is None else holdout
        if fit is None and rank is None:
            return dataclasses.replace(self, holdout=holdout)
        if rank is not None and fit is False:
            raise ValueError("--rank has no effect with --fit off")
        return SampleUse(holdout, self.split_seed, fit is not False, rank)


def refuse_sample_use(**given: Any) -> None:
    """Refuse the options that mean nothing without channel samples."""
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"--{name} has no effect without channel samples; give --channels")


def plain_fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """Checked settings for channel samples, as plain values. Equal powers become one."""
    fields = {}
    for name, value in values.items():
        if check_choice("setting for channel samples", name, SAMPLE_FIELDS) == "irs_shape":
            value = None if value is None else list(as_shape(name, value))
        elif name in FIELDS:
            array = as_field(name, value)
            value = array.flat[0].item() if np.all(array == array.flat[0]) else array.tolist()
        fields[name] = value
    return {name: fields[name] for name in SAMPLE_FIELDS if fields.get(name) is not None}


def sample_fields(changes: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The settings for samples: the changes, over those saved, over the defaults."""
    for name in changes:
        if name not in SAMPLE_FIELDS:
            raise ValueError(
                f"{name} has no effect on channel samples; "
                f"they take only {', '.join(SAMPLE_FIELDS)}"
            )
    fields = plain_fields({**_SAMPLE_DEFAULTS, **saved, **changes})
    if missing := [f"--{name}" for name in ("power_dbm", "noise_dbm") if name not in fields]:
        raise ValueError(f"channel samples hold gains only, so give {' and '.join(missing)}")
    return fields


def source_setting(source: Source) -> Setting:
    """The setting of a scenario or a site."""
    return Setting(channel_model(source), source.to_dict(), source)


def sample_setting(
    data: ChannelData, origin: Mapping[str, str], fields: dict[str, Any], use: SampleUse
) -> Setting:
    """The setting of channel samples, split as `design_from_samples` splits them."""
    kept, held = data.split(use.holdout, use.split_seed)
    training = sample_model(kept, **fields)
    model = fit_model(kept, rank=use.rank, **fields) if use.fit else training
    scored = None if use.fit else training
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
        **vars(use),
    }
    fields = fields | {"irs_shape": list(model.irs_shape)}
    return Setting(model, fields, None, channels, training, scored)
