"""Self-calibrating tomography: recover a scanner's true geometry from the scan itself."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tomocal.api import calibrate
    from tomocal.errors import InputError, TomocalError, TomocalWarning
    from tomocal.results import Result, load

__version__ = "0.2.0"
__all__ = ["InputError", "Result", "TomocalError", "TomocalWarning", "calibrate", "load"]

_HOMES = {"calibrate": "api", "Result": "results", "load": "results"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `tomocal --help` starts at once.
    if name not in __all__:
        raise AttributeError(f"module 'tomocal' has no attribute {name!r}")
    return getattr(import_module(f"tomocal.{_HOMES.get(name, 'errors')}"), name)
