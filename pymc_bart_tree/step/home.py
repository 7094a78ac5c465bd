"""Whether a step is in the process that called `pm.sample`, or in one of that call's workers."""

import os
from typing import Any

from pymc_bart_tree.model.callers import call_of


def unpickling_in_worker() -> bool:
    """A copy that is unpickled anywhere else, as in a joblib job, has come to be sampled there."""
    return call_of("_unpickle_step_method") is not None


class Home:
    """The process to which draws and warnings must go."""

    def __init__(self) -> None:
        self._process = os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._process = state["_process"] if unpickling_in_worker() else os.getpid()

    @property
    def is_here(self) -> bool:
        """Whether this is that process."""
        return os.getpid() == self._process
