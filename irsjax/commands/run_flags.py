"""The flags that `design` and `evaluate` share, as the arguments of their library calls."""

from typing import Any

import numpy as np
from absl import flags

from irsjax.commands import channel_flags
from irsjax.commands.options import INTEGER, SWITCH, Option, given
from irsjax.files.quantities import parse_quantities, parse_quantity
from irsjax.studies.run.scoring import CALIBRATION_FAILURES, CALIBRATION_SLOTS

USER_FLAGS = {
    "combine": Option(
        "Whom to design for, among users served in turn or over an area: fair (everyone, by the "
        "mean in dB), mean (everyone, by the plain mean), worst (the worst user) or tail (the "
        "worst --tail_share of them, by the mean in dB). "
        "Default: fair."
    ),
    "tail_share": Option(
        "The worst share of the users or the area, for --combine=tail and the levels reported, in "
        "[0.001, 1], as 0.1 or 10%. Default: 0.05."
    ),
    "serve": Option(
        "in_turn (one user in each slot) or together (all in every slot, for the "
        "weighted sum rate). Default: in_turn."
    ),
    "weights": Option("One weight for each user, as in 1,1,2. Default: the site's, or all 1."),
}
USER_FLAGS_OVER_SAVED = {
    name: option._replace(help=option.help.replace("Default: ", "Default: as saved, or else "))
    for name, option in USER_FLAGS.items()
}
CHANNELS = "physical (the true product of the surface's two links) or gaussian (the paper's model)"
CHANNEL_FLAGS = {
    "channel": Option(
        f"The channel on which the rates are worked out: {CHANNELS}. Default: physical for a site "
        "and for phases in every slot, else gaussian."
    )
}
SCORING_FLAGS = {
    "per_slot": Option(
        "Also design the phases anew in every slot, and say what share of that rate the slow "
        "phases keep. With pilots each scheme pays for its estimates, and the summary says which "
        "wins.",
        SWITCH,
        False,
    ),
    "calibrate": Option(
        "Tune the exact rule so that it delivers success_probability on the physical channel, or "
        "on the channel samples that are not held out. The figures come from separate draws.",
        SWITCH,
        False,
    ),
    "calibration_samples": Option(
        f"The slots to calibrate on. Default: {CALIBRATION_SLOTS[0]:,}, or enough to see "
        f"{CALIBRATION_FAILURES} failures.",
        INTEGER,
    ),
}


def user_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """`combine`, `serve`, `weights` and `tail_share`."""
    weights = flag_values.weights
    if weights is not None:
        weights = np.ravel(parse_quantities("weights", weights, "no unit"))
    parsed = {"weights": weights} | _share(flag_values, "tail_share")
    return {name: flag_values[name].value for name in USER_FLAGS} | parsed


def _share(flag_values: flags.FlagValues, name: str) -> dict[str, float]:
    text = flag_values[name].value
    return {} if text is None else {name: parse_quantity(name, text, "probability")}


def sample_flags(holdout_help: str) -> dict[str, Option]:
    """The flags that find channel samples, and those that say how to use them."""
    return {
        **channel_flags.FLAGS,
        "holdout": Option(holdout_help),
        "fit": Option(
            "Work on the Gaussian model fitted to the samples (mean and scatter). The figures are "
            "that model's, unless samples are held out. Default: off.",
            SWITCH,
        ),
        "rank": Option(
            "Keep this many of the strongest parts of the fitted mean. Implies --fit. "
            "Default: all.",
            INTEGER,
        ),
    }


def run_options(flag_values: flags.FlagValues) -> dict[str, Any]:
    """The arguments that `run_design` and `run_evaluation` share."""
    names = ("seed", *SCORING_FLAGS, "fit", "rank")
    options = given(flag_values, names) | _share(flag_values, "holdout") | user_options(flag_values)
    margin = given(flag_values, ["margin_db"])
    return options | {name: parse_quantity(name, text, "dB") for name, text in margin.items()}
