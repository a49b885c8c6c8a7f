"""The precision that a command works in."""

import contextlib

import jax
from absl import flags

from irsjax.channels.presets import SITE_PRESETS, preset
from irsjax.channels.site.source import Site
from irsjax.commands.options import Option

BITS = ("64", "32")
FLAGS = {
    "precision": Option(
        "Bits in a real number: 64 or 32. Default: 32 over a whole area, where that is twice as "
        "quick, and else 64."
    )
}


def suited_to(flag_values: flags.FlagValues, source: object) -> contextlib.AbstractContextManager:
    """Single precision for a whole area, unless --precision is given.

    Only a deep null, or the phase of a far direct link, needs more, and neither holds over an area.
    """
    source = preset(source) if isinstance(source, str) and source in SITE_PRESETS else source
    single = flag_values.precision is None and isinstance(source, Site) and source.gridless
    return jax.enable_x64(False) if single else contextlib.nullcontext()
