"""The flags that `design` and `evaluate` share, as the arguments of their library calls."""

from typing import Any

import numpy as np
from absl import flags

from irsjax.commands.channel_flags import define_channel_flags
from irsjax.files.quantities import parse_quantities
from irsjax.studies.runs.scoring import CALIBRATION_FAILURES, CALIBRATION_SLOTS


def define_user_flags(flag_values: flags.FlagValues) -> None:
    """Define how several users are served."""
    helps = {
        "combine": "For several users served in turn: fair (the weighted geometric mean of their "
        "objectives), mean or worst. Default: fair.",
        "serve": "in_turn (one user in each slot) or together (all in every slot, for the "
        "weighted sum rate). Default: in_turn.",
        "weights": "One weight for each user, as in 1,1,2. Default: the site's, or all 1.",
    }
    for name, text in helps.items():
        flags.DEFINE_string(name, None, text, flag_values=flag_values)


def user_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """`combine`, `serve` and `weights`."""
    weights = flag_values.weights
    if weights is not None:
        weights = np.ravel(parse_quantities("weights", weights, "no unit"))
    return {"combine": flag_values.combine, "serve": flag_values.serve, "weights": weights}


def define_scoring_flags(flag_values: flags.FlagValues) -> None:
    """Define --per_slot, --calibrate and its sample count."""
    flags.DEFINE_boolean(
        "per_slot",
        False,
        "Also design the phases anew in every slot, and say what share of that rate the slow "
        "phases keep.",
        flag_values=flag_values,
    )
    flags.DEFINE_boolean(
        "calibrate",
        False,
        "Tune the exact rule so that it delivers success_probability on the physical channel, or "
        "on the channel samples that are not held out. The figures come from separate draws.",
        flag_values=flag_values,
    )
    flags.DEFINE_integer(
        "calibration_samples",
        None,
        f"The slots to calibrate on. Default: {CALIBRATION_SLOTS[0]:,}, or enough to see "
        f"{CALIBRATION_FAILURES} failures.",
        flag_values=flag_values,
    )


def define_sample_flags(flag_values: flags.FlagValues, holdout_help: str) -> None:
    """Define the flags that find channel samples, and those that say how to use them."""
    define_channel_flags(flag_values)
    flags.DEFINE_float("holdout", None, holdout_help, flag_values=flag_values)
    flags.DEFINE_boolean(
        "fit",
        None,
        "Work on the Gaussian model fitted to the samples (mean and scatter). The figures are "
        "that model's, unless samples are held out. Default: off.",
        flag_values=flag_values,
    )
    flags.DEFINE_integer(
        "rank",
        None,
        "Keep this many of the strongest parts of the fitted mean. Implies --fit. Default: all.",
        flag_values=flag_values,
    )


def run_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """The arguments that `run_design` and `run_evaluation` share."""
    names = ("seed", "per_slot", "calibrate", "calibration_samples", "holdout", "fit", "rank")
    return {name: flag_values[name].value for name in names} | user_options(flag_values)
