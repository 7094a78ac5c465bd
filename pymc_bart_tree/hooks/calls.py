"""Which of PyMC's functions is running, and with which arguments.

PyMC offers no hook into optimisers, into posterior prediction, or after the last draw. Where it
would give a wrong answer in silence, this library looks at the call stack instead. The names of
PyMC's functions and of their local variables appear in this file alone.
"""

import sys
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.kernels.jit import Array

_PACKAGES = ("pymc.", "pymc_extras.", "nutpie.")


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _variables_of(*functions: str) -> Mapping[str, Any] | None:
    """Return the local variables of the innermost running call of one of these functions."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name in functions and _module(frame).startswith(_PACKAGES):
            return frame.f_locals
        frame = frame.f_back
    return None


def optimiser_is_running() -> bool:
    """Say whether the caller is an optimiser, or nutpie's compiler."""
    return _variables_of("find_MAP", "_fit_MAP", "fit_laplace", "compile_pymc_model") is not None


def worker_is_starting() -> bool:
    """Say whether a worker of `pm.sample` is unpickling its step method."""
    return _variables_of("_unpickle_step_method") is not None


def prediction_is_asking() -> bool:
    """Say whether the caller was reached from an `isinstance` in PyMC's forward sampling."""
    frame = sys._getframe(2)
    while frame.f_back is not None and _module(frame) == "abc":
        frame = frame.f_back
    return _module(frame) == "pymc.sampling.forward"


class SampleCall(NamedTuple):
    """A running call of `pm.sample`."""

    started: float | None  # It tells one call from the next.
    chains: int
    draws: int


def sampling_with_checks() -> SampleCall | None:
    """Return the running call of `pm.sample`, if it asks for checks of convergence."""
    call = _variables_of("sample") or {}
    if not call.get("compute_convergence_checks") or call.get("quiet"):
        return None
    return SampleCall(call.get("t_start"), call["chains"], call["draws"])


class PredictionCall:
    """A running call of `pm.sample_posterior_predictive`."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self.model, self.idata = variables["model"], variables.get("idata")
        # The argument that lists the variables to draw afresh, in PyMC 6 and in PyMC 5.
        self.argument = "sample_vars" if "sample_vars" in variables else "var_names"
        self.resampled = variables.get(self.argument) or ()

    def draws_of(self, name: str) -> Array:
        """Return a variable's draws, flattened, from any kind of trace that PyMC takes."""
        trace = self._variables["trace"]
        return np.ravel([draw[name] for draw in trace] if isinstance(trace, list) else trace[name])

    def behind_stored_values(self) -> Iterator[Any]:
        """Return the variables on which the Deterministics in the trace depend."""
        stored = self._variables["vars_in_trace"]
        return ancestors([x for x in self.model.deterministics if x in stored])


def running_prediction() -> PredictionCall | None:
    """Return the running call of `pm.sample_posterior_predictive`, if there is one."""
    variables = _variables_of("sample_posterior_predictive")
    return None if variables is None else PredictionCall(variables)
