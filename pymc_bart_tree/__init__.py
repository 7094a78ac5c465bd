"""Bayesian additive regression trees for PyMC.

The names here are the public interface. Subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use: reading a saved fit needs no PyMC, and extras stay optional.
_MODULES = {
    "BART": "model.bart",
    "Data": "model.data",
    "NoisePrior": "model.noise",
    "TreeStep": "model.step",
    "encode": "model.data",
    "predict": "analysis.predict",
    "restore": "model.restore",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
