"""Values that are allowed, but are more likely a mistake in the unit or the sign."""

import warnings
from collections.abc import Mapping

import numpy as np

from irsjax.channels.fields import FIELDS
from irsjax.numerics.checks import is_traced

# A full turn, however it was rounded.
_TURN_RAD = 6.3


def warn_of_doubts(fields: Mapping[str, object]) -> None:
    """Warn once for each doubtful field. Traced values, and those to be refused, pass quietly."""
    for name, value in fields.items():
        if is_traced([value]):
            continue
        try:
            values = np.asarray(value, float)
        except (TypeError, ValueError):
            continue
        allowed = FIELDS[name].contains(values) if name in FIELDS else np.isfinite(values)
        if values.size and np.all(allowed) and (doubt := _doubt(name, values)):
            warnings.warn(f"{name} {doubt}", stacklevel=2)


def _doubt(name: str, values: np.ndarray) -> str | None:
    largest = values.flat[np.abs(values).argmax()]
    if name.endswith("_rad") and abs(largest) > _TURN_RAD:
        return (
            f"is in radians, and {largest:g} is beyond 2π; for degrees, write {largest:g}deg in a "
            "flag or file, or use numpy.radians"
        )
    if name == "reference_loss_db" and (least := values.min()) < 0:
        return f"is a loss, so {least:g} amplifies; a path gain of {least:g} dB is {-least:g} here"
    if name == "noise_dbm" and values.min() > 0 and largest < 1e-3:
        return f"is in dBm, so {largest:g} is about 1 mW; for watts, write {largest:g}W"
    return None
