"""Where channel samples are, as the text of the flags. A saved design records it."""

import os
from collections.abc import Mapping

from irsjax.channels.sample_axes import AXES
from irsjax.channels.samples import ChannelData
from irsjax.files.channels import read_channels
from irsjax.files.specs import parse_spec

SOURCE_KEYS = ("channels", *AXES)


def source_files(source: Mapping[str, str]) -> list[str]:
    """The files that the channel flags name."""
    names = (text if n == "channels" else parse_spec(n, text).file for n, text in source.items())
    return [os.path.expanduser(name) for name in names if name]


def read_source(source: Mapping[str, str]) -> ChannelData:
    """The samples that the channel flags name."""
    specs = dict(source)
    return read_channels(specs.pop("channels", None), **specs)
