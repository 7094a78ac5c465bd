"""Warnings that point at the user's line."""

import sys
import warnings
from contextlib import AbstractContextManager
from typing import Any

_LIBRARIES = ("pymc_bart_tree", "pymc", "pytensor", "functools", "sklearn", "contextlib")


def warn(message: str) -> None:
    """Issue a UserWarning from the first frame outside this library and PyMC."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def quietly() -> AbstractContextManager[Any]:
    """A context for a look at data whose real use will give the warnings."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def some(items: list[str], most: int = 8) -> str:
    """Quote the first few of a list."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more
