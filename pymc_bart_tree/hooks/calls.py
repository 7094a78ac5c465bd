"""Which of PyMC's functions is running, and with which arguments.

PyMC offers no hook into optimisers, into posterior prediction, or after the last draw. Where it
would give a wrong answer in silence, this library looks at the call stack instead. A call is known
by the code of the public function, so PyMC may move or wrap it. The names of its local variables
appear in this file alone, and each has a safe default.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.common import Array

_PACKAGES = ("pymc", "pymc_extras", "nutpie")


def unknown_pymc(what: str) -> RuntimeError:
    """Return the error for a PyMC that does not do what a guard relies on."""
    return RuntimeError(
        f"pymc-bart-tree cannot work safely with PyMC {pm.__version__}: {what}. Upgrade "
        "pymc-bart-tree, or install an earlier PyMC. pymc_bart_tree.predict needs no PyMC."
    )


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _frames() -> Iterator[FrameType]:
    """Yield the running calls, from the innermost. A forked worker's parent has none of them."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and _module(frame) != "multiprocessing.process":
        yield frame
        frame = frame.f_back


def _call_of(public: str, *names: str) -> FrameType | None:
    """Return the innermost call of `pm.{public}`, or of a function of PyMC's with such a name."""
    if not callable(function := getattr(pm, public, None)):
        raise unknown_pymc(f"it has no pm.{public}")
    code, names = getattr(inspect.unwrap(function), "__code__", None), (public, *names)
    for frame in _frames():
        is_named = frame.f_code.co_name in names and _module(frame).partition(".")[0] in _PACKAGES
        if is_named or frame.f_code is code:
            return frame
    return None


def optimiser_is_running(over: str | None = None) -> bool:
    """Say whether the caller is an optimiser, or nutpie's compiler.

    With `over`, say False if its model is known and has no free variable of that name.
    """
    frame = _call_of("find_MAP", "_fit_MAP", "fit_laplace", "compile_pymc_model")
    if frame is None:
        return False
    model = frame.f_locals.get("model") or pm.Model.get_context(error_if_none=False)
    return over is None or model is None or any(x.name == over for x in model.free_RVs)


def log_likelihood_is_wanted() -> bool:
    """Say whether PyMC builds the log density only to take the observations' part of it."""
    return _call_of("compute_log_likelihood") is not None


def trace_is_being_made() -> bool:
    """Say whether PyMC is turning draws into a trace for ArviZ."""
    return _call_of("to_inference_data") is not None


def trace_is_asking() -> bool:
    """Say whether the caller was called from the module that fills a trace's `constant_data`."""
    return _module(sys._getframe(2)) == pm.to_inference_data.__module__


def model_being_recorded() -> Any:
    """Return the model whose data PyMC is putting in a trace, in memory or on disk, or None."""
    frame = _call_of("to_inference_data", "init_traces")
    if frame is not None and "model" not in frame.f_locals:  # A method has that name too.
        frame = frame.f_back
    return frame and (frame.f_locals.get("model") or pm.Model.get_context(error_if_none=False))


def prediction_is_asking() -> bool:
    """Say whether the caller was reached from an `isinstance` in PyMC's forward sampling."""
    frame = sys._getframe(2)
    while frame.f_back is not None and _module(frame) == "abc":
        frame = frame.f_back
    if _module(frame) == "pymc.sampling.forward":
        return True
    return _module(frame).startswith("pymc.sampling.") and running_prediction() is not None


class SampleCall(NamedTuple):
    """A running call of `pm.sample`. The defaults are those of an unknown call."""

    identity: Any = None  # It tells one call from the next.
    checks: bool = True  # Whether convergence is to be checked.
    size: int | None = None  # The draws of all the chains.
    model: Any = None


def running_sample() -> SampleCall | None:
    """Return the call of `pm.sample` that this thread is in, if any."""
    frame = _call_of("sample")
    if frame is None:
        return None
    call = frame.f_locals
    checks = bool(call.get("compute_convergence_checks", True) and not call.get("quiet"))
    chains, draws = call.get("chains"), call.get("draws")
    size = None if chains is None or draws is None else chains * draws
    return SampleCall((id(frame), call.get("t_start")), checks, size, call.get("model"))


class PredictionCall:
    """A running call of `pm.sample_posterior_predictive`.

    If PyMC has renamed a variable, reading it raises a LookupError.
    """

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables, self.idata = variables, variables.get("idata")
        # The argument that lists the variables to draw afresh, in PyMC 6 and in PyMC 5.
        self.argument = "sample_vars" if "sample_vars" in variables else "var_names"
        self.resampled = variables.get(self.argument) or ()

    @property
    def model(self) -> Any:
        """The model that predicts."""
        return self._variables["model"]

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
    frame = _call_of("sample_posterior_predictive")
    return None if frame is None else PredictionCall(frame.f_locals)
