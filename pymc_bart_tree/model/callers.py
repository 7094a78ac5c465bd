"""Which of PyMC's functions is running, and with which arguments.

PyMC offers a term no hook into optimisers or posterior prediction. Where it would give a wrong
answer in silence, the term looks at the call stack. This reads, and changes nothing.
"""

import sys
from collections.abc import Mapping
from types import FrameType
from typing import Any

_PACKAGES = ("pymc.", "pymc_extras.", "nutpie.")


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def call_of(*functions: str) -> Mapping[str, Any] | None:
    """The variables of the innermost call of one of these, in PyMC, pymc-extras or nutpie."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name in functions and _module(frame).startswith(_PACKAGES):
            return frame.f_locals
        frame = frame.f_back
    return None


def asking_module() -> str:
    """The module that called the caller, past the frames through which `isinstance` goes."""
    frame = sys._getframe(2)
    while frame.f_back is not None and _module(frame) == "abc":
        frame = frame.f_back
    return _module(frame)
