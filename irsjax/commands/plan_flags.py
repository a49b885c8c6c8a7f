"""A target and a report, which `place`, `design` and `evaluate` share."""

from absl import flags

from irsjax.channels.presets import SITE_PRESETS
from irsjax.channels.site.source import Site
from irsjax.commands.options import Option
from irsjax.plots.report import check_report_path

LEVELS = "10dB of mean SINR, -85dBm received, 2.5bit/s/Hz or 500Mbit/s."
TARGET_HELP = f"Report the share of a site's area or users that reaches this: {LEVELS}"
FLAGS = {
    "target": Option(f"{TARGET_HELP} Default: none."),
    "margin_db": Option(
        "Count --target as met only where it would be with this loss [dB] on every link, for "
        "people, polarisation and all else that the model leaves out. Default: 0."
    ),
    "report": Option("Write a site's plan to this .html file, as one page. Default: none."),
}


def outputs(flag_values: flags.FlagValues) -> list[tuple[str, str | None]]:
    """The files to be written, for `check_outputs`."""
    if flag_values.report is not None:
        check_report_path(flag_values.report)
    return [(name, flag_values[name].value) for name in ("out", "plot", "report")]


def check_site(flag_values: flags.FlagValues, source: object) -> None:
    """Refuse a report on anything else, before the work starts."""
    if flag_values.report is not None and not (isinstance(source, Site) or _names_site(source)):
        raise ValueError("--report needs a site; give --site")


def _names_site(source: object) -> bool:
    return isinstance(source, str) and source in SITE_PRESETS
