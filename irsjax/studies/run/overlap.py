"""Whether the samples that a design is scored on are ones that it was made from."""

import warnings

import numpy as np

from irsjax.channels.samples.data import ChannelData
from irsjax.studies.settings import Json


def seen_samples(trained_on: Json | None, channels: Json) -> int | None:
    """How many of the scored samples the design was made from, with a warning unless it is 0.

    None means that it cannot be told, as a design saved from Python has no checksum.
    """
    if not trained_on or trained_on.get("samples") != channels["samples"]:
        return 0
    if trained_on.get("checksum") is None:
        warnings.warn(
            f"if these are the {channels['samples']:,} samples that the design was made from, the "
            "figures are optimistic; its held-out figures are the saved ones",
            stacklevel=2,
        )
        return None
    if trained_on["checksum"] != channels["checksum"]:
        return 0
    training, scored = _split(trained_on)[0], _split(channels)[-1]
    if seen := int(np.isin(scored, training).sum()):
        warnings.warn(
            f"the design was made from {seen:,} of the {len(scored):,} scored samples, so the "
            "figures are optimistic",
            stacklevel=2,
        )
    return seen


def _split(record: Json) -> list[np.ndarray]:
    """The numbers of the training samples, and of the held-out ones if there are any."""
    numbers = np.arange(1, record["samples"] + 1, dtype=complex)
    parts = ChannelData(cascaded=numbers.reshape(-1, 1, 1)).split(
        record.get("holdout") or 0, int(record.get("split_seed") or 0)
    )
    return [part.cascaded.real.ravel() for part in parts if part is not None]
