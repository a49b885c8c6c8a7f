"""The one table of options that have no effect somewhere, and the error that says so."""

from collections.abc import Iterable

_SAMPLE_USE = ("holdout", "fit", "rank")
_OF_CHANNELS = (
    *("objective", "serve", "tail_share", "channel", "codebook", "per_slot", "samples"),
    *("calibrate", "calibration_samples", *_SAMPLE_USE),
)
ANY = None  # for a row whose callers name only options that it does not take

# For each circumstance: the options that it does not take, and the end of the sentence.
IDLE: dict[str, tuple[tuple[str, ...] | None, str]] = {
    # What the run is on.
    "source": (_SAMPLE_USE, "without channel samples; give --channels"),
    "scenario": (ANY, "without a site; give --site"),
    "site": (ANY, "on a site, whose file gives its geometry"),
    "traced paths": (
        ANY,
        "with traced paths, which fix the places and the propagation; trace the scene again",
    ),
    "traced channel": (("channel 'gaussian'",), "on traced paths, which are physical"),
    "no pilots": (ANY, "without pilots; give coherence_symbols and pilot_power_dbm"),
    "no survey": (ANY, "without --survey"),
    "no paths": (ANY, "without traced paths; give --paths"),
    "samples": (("channel", "sampler"), "on channel samples, which are used as they are"),
    "samples' fields": (
        ANY,
        "on channel samples; they take only the powers, the noise, the deltas, "
        "success_probability and irs_shape",
    ),
    "no samples": (ANY, "without a file; give --channels"),
    "perfect samples": (("samples",), "on channel samples with perfect CSI"),
    "perfect CSI": (("calibrate",), "with perfect CSI; give --delta_cascaded or --delta_direct"),
    "fit off": (("rank",), "with --fit off"),
    "log": (_OF_CHANNELS, "on measured powers"),
    "later log": ((*_OF_CHANNELS, "group", "combine", "weights"), "on measured powers"),
    "log's fields": (ANY, "on measured powers"),
    "fitted log": (("seed",), "on measured powers, as the design has its own fit"),
    "no log": (ANY, "without --measurements"),
    # What is designed, and how.
    "Objective": (
        ("combine", "serve", "weights", "tail_share", "channel"),
        "on an Objective, which draws its own slots and combines the users itself",
    ),
    "Control": (("group",), "on a Control; repeat the parameters in its build"),
    "codebook": (("initial_v",), "on a codebook, which starts from its clusters"),
    "one pattern": (("entry",), "here, as the design is not a codebook"),
    "certified": (("initial_v",), "on solver 'certified', which is global"),
    "design alone": (ANY, "on --design alone; add --schemes=proposed"),
    "no tail": (("tail_share",), "here without combine='tail'"),
    "no tail or coverage": (("tail_share",), "without combine='tail' or any coverage"),
    # What else is asked for.
    "no calibration": (("calibration_samples",), "without --calibrate"),
    "no target": (("coverage", "margin_db", "max_size_m"), "without a target"),
    "no draws": (("seed",), "here, as nothing is drawn; give --samples or --channel"),
    "no taker": (ANY, "as no scheme or objective has an argument of that name"),
    "no net rates": (ANY, "with --nonet_rates"),
    "no plot": (ANY, "without --plot=FILE"),
}


def refuse_idle(circumstance: str, given: Iterable[str], dashes: str = "") -> None:
    """Refuse the first of the `given` options that has no effect in this circumstance."""
    options, why = IDLE[circumstance]
    for name in given:
        if options is ANY or name in options:
            raise ValueError(f"{dashes}{name} has no effect {why}")


def names_given(**options: object) -> list[str]:
    """The names of those that were given: not None, and no switch that is off."""
    return [name for name, value in options.items() if value is not None and value is not False]
