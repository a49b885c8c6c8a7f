"""What a design is made for or scored on: a scenario, or a user's channel samples."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from absl import flags

from irsjax.channels.fitting import fit_model, held_out_model, sample_model
from irsjax.channels.protocol import Model
from irsjax.channels.sampled import SampleModel
from irsjax.channels.samples import ChannelData
from irsjax.channels.scenario import Scenario
from irsjax.channels.source import channel_model
from irsjax.commands.channel_flags import define_channel_flags
from irsjax.evaluation import holdout
from irsjax.files.design_checks import SITE_FIELDS, site_fields

_SITE_DEFAULTS = {
    "delta_cascaded": 0.0,
    "delta_direct": 0.0,
    "delta_units": "relative",
    "success_probability": 0.95,
}
_SAMPLE_FLAGS = ("holdout", "fit", "rank")


@dataclasses.dataclass(frozen=True)
class Setting:
    """The channels of one run. `fields` and `channels` are the result's keys for them."""

    model: Model  # what the phases are designed on, and certified for
    fields: dict[str, Any]
    scenario: Scenario | None = None
    channels: dict[str, Any] | None = None
    training: SampleModel | None = None
    scored: SampleModel | None = None  # the samples behind the figures; None for the model's own

    def warn_of_overfit(self, v: Any) -> None:
        """Warn where a null on the training samples does not carry over to held-out ones."""
        if self.training is not None and self.scored is not self.training:
            holdout.warn_of_overfit(self.training, self.scored, v)


@dataclasses.dataclass(frozen=True)
class SampleUse:
    """How samples are split and modelled."""

    holdout: float
    split_seed: int
    fit: bool
    rank: int | None


def define_sample_flags(flag_values: flags.FlagValues, holdout_help: str) -> None:
    """Define the flags that find channel samples, and those that say how to use them."""
    define_channel_flags(flag_values)
    flags.DEFINE_float("holdout", None, holdout_help, flag_values=flag_values)
    flags.DEFINE_boolean(
        "fit",
        False,
        "Work on the Gaussian model fitted to the samples (mean and scatter). The figures are "
        "that model's, unless samples are held out.",
        flag_values=flag_values,
    )
    flags.DEFINE_integer(
        "rank",
        None,
        "Keep this many of the strongest parts of the fitted mean; 1 allows a certificate. "
        "Implies --fit. Default: all.",
        flag_values=flag_values,
    )


def sample_use(flag_values: flags.FlagValues, default: SampleUse) -> SampleUse:
    """`default`, with what --holdout, --fit and --rank change."""
    holdout = default.holdout if flag_values.holdout is None else flag_values.holdout
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be at least 0 and below 1, got {holdout:g}")
    fit, rank = default.fit, default.rank
    if flag_values["fit"].present or flag_values.rank is not None:
        fit, rank = flag_values.fit or not flag_values["fit"].present, flag_values.rank
        if rank is not None and not fit:
            raise ValueError("--rank has no effect with --fit off")
    return SampleUse(holdout, default.split_seed, fit, rank)


def refuse_sample_flags(flag_values: flags.FlagValues) -> None:
    """Refuse the flags that mean nothing without channel samples."""
    for name in _SAMPLE_FLAGS:
        if flag_values[name].present:
            raise ValueError(f"--{name} has no effect without channel samples; give --channels")


def sample_fields(changes: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The settings for samples: the changes, over those saved, over the defaults."""
    for name in changes:
        if name not in SITE_FIELDS:
            raise ValueError(
                f"{name} has no effect on channel samples; they take only {', '.join(SITE_FIELDS)}"
            )
    fields = site_fields({**_SITE_DEFAULTS, **saved, **changes})
    if missing := [f"--{name}" for name in ("power_dbm", "noise_dbm") if name not in fields]:
        raise ValueError(f"channel samples hold gains only, so give {' and '.join(missing)}")
    return fields


def scenario_setting(scenario: Scenario) -> Setting:
    """The setting of a scenario's Gaussian model."""
    return Setting(channel_model(scenario), scenario.to_dict(), scenario)


def sample_setting(
    data: ChannelData, source: Mapping[str, str], fields: dict[str, Any], use: SampleUse
) -> Setting:
    """The setting of channel samples, split as `design_from_samples` splits them."""
    kept, held = data.split(use.holdout, use.split_seed)
    training = sample_model(kept, **fields)
    model: Model = fit_model(kept, rank=use.rank, **fields) if use.fit else training
    scored = None if use.fit else training
    if held is not None:
        scored = held_out_model(held, training, **fields)
    channels = {
        "source": dict(source),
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
