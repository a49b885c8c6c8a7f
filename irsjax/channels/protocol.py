"""Where programs for releases up to 0.3.0 find the base class of their own models."""

from irsjax.channels.model import Model

__all__ = ["Model"]
