"""Robust phase shifts, beamformers and rates for intelligent reflecting surfaces, in JAX."""

# The names load on first use, so that a command can guard against Ctrl-C before JAX is imported,
# and imports only what it needs.
import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irsjax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and not importlib.util.find_spec(f"irsjax.{name}"):
            api = importlib.import_module("irsjax._api")
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'irsjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
