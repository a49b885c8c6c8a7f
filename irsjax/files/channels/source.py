"""Where channel samples are, as the text of the flags. A saved design records it."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from irsjax.channels.samples.axes import AXES
from irsjax.channels.samples.data import ChannelData
from irsjax.files.channels.reading import read_channels
from irsjax.files.channels.specs import parse_spec
from irsjax.files.channels.values import GainWarning
from irsjax.files.containers.opening import matching_files
from irsjax.files.sources.scenarios import parse_shape

PLACE_KEYS = ("channels", *AXES)
SOURCE_KEYS = (*PLACE_KEYS, "cascaded_gain_db", "direct_gain_db", "element_order", "irs_shape")
# No receiver is this noisy, so the channels must have been scaled by the noise.
_NORMALISED_NOISE_DBM = -30


def source_files(source: Mapping[str, str]) -> list[str]:
    """The files that the channel flags name. A `*` that matches nothing stays as it is."""
    specs = [parse_spec(name, source[name]) for name in AXES if name in source]
    names = [source.get("channels"), *(part.file for spec in specs for part in spec.parts())]
    patterns = [os.path.expanduser(name) for name in names if name]
    return [path for pattern in patterns for path in matching_files(pattern) or [pattern]]


def read_source(source: Mapping[str, str], noise_dbm: float | None = None) -> ChannelData:
    """The samples that the channel flags name. Beside a normalised noise, a link may gain power."""
    options: dict[str, Any] = dict(source)
    if "irs_shape" in options:
        options["irs_shape"] = parse_shape("irs_shape", options["irs_shape"])
    with warnings.catch_warnings():
        if noise_dbm is not None and noise_dbm >= _NORMALISED_NOISE_DBM:
            warnings.simplefilter("ignore", GainWarning)
        return read_channels(options.pop("channels", None), **options)
