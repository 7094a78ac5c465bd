"""Data that describe a term in its traces, and through which it learns what PyMC is doing."""

import logging
import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorConstant

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks import calls
from pymc_bart_tree.hooks.calls import PredictionCall

# Each is called with a record as PyMC puts it in a trace, which is the end of any run.
WHEN_RECORDED: list[Callable[["Record"], None]] = []


class Record(TensorConstant):
    """A vector of int32, which PyMC copies into each trace's `constant_data`.

    A constant is the same object in every copy of a model, frozen or not, and never counts as
    changed. To count, it tells PyMC's test, and nothing else, that it is a shared variable with
    another value than the trace's.
    """

    _prediction_is_checked = False

    def __init__(self, name: str) -> None:
        self.name = name
        any_length = pt.TensorType("int32", (None,))  # TensorConstant would fix the length.
        Constant.__init__(self, any_length, self.own_data(), name)

    def own_data(self) -> Array:
        """Return what it holds for the model."""
        raise NotImplementedError

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say whether this call of posterior prediction may reuse stored values that read it."""
        raise NotImplementedError

    def before_fitting(self, model: Any) -> None:
        """Check the model's present data, which a step is about to fit."""

    def before_restoring(self, idata: Any) -> None:
        """Check the model against a trace whose trees it is about to take."""

    def restore(self, idata: Any) -> None:
        """Take what it needs from such a trace, once every check has passed."""

    def __hash__(self) -> int:
        """Check PyMC at the first prediction, which cannot walk the graph without hashing this."""
        if not self._prediction_is_checked and calls.running_prediction():
            _check_prediction()
            self._prediction_is_checked = True
        return id(self)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_prediction_is_checked": False}  # PyMC may differ there.

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def data(self) -> Array:
        """A prediction carries the record of its trace, so that merging the two loses nothing."""
        call = calls.running_prediction()
        if call is None and calls.trace_is_being_made():
            for listener in WHEN_RECORDED:
                listener(self)
        constants = getattr(call and call.idata, "constant_data", {})
        if self.name in constants and constants[self.name].ndim == 1:
            return constants[self.name].to_numpy().astype(np.int32)
        return self.own_data()

    @data.setter
    def data(self, value: Array) -> None:
        """Ignore the value, since a record is never set."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` accepts this as well as the object's own type."""
        if calls.prediction_is_asking():
            call = calls.running_prediction()
            if call is None or not self.is_unchanged(call):
                return SharedVariable
        return type(self)

    def get_value(self, borrow: bool = False) -> Array:
        """Return a value that equals no record, for PyMC's test of a shared variable."""
        return np.zeros(0, np.int32)


class _Trial(Record):
    """A record that reads all that real ones do, and then gives a set answer."""

    _prediction_is_checked = True

    def own_data(self) -> Array:
        return np.ones(1, np.int32)

    def is_unchanged(self, call: PredictionCall) -> bool:
        found = call.draws_of("stored_same").size and any(
            x is self for x in call.behind_stored_values()
        )
        return bool(found) and self.name == "same"


def _check_prediction() -> None:
    """Refuse a PyMC that does not reuse a stored value exactly when its record allows that."""
    log = logging.getLogger(pm.sample_posterior_predictive.__module__)
    thread = threading.get_ident()

    def from_other_threads(message: logging.LogRecord) -> bool:
        return message.thread != thread

    log.addFilter(from_other_threads)
    try:
        with pm.Model(model=None) as model:
            parts = []
            for record in (_Trial("same"), _Trial("changed")):
                model.register_data_var(record)
                parts.append(pm.Deterministic(f"stored_{record.name}", record * 1.0))
            pm.Deterministic("both", pt.concatenate(parts))
            found = pm.sample_posterior_predictive(
                [{"stored_same": np.zeros(1), "stored_changed": np.zeros(1)}],
                var_names=["both"],
                progressbar=False,
                return_inferencedata=False,
                compile_kwargs={"mode": Mode("py", None)},
            )
        works, cause = np.ravel(found["both"]).tolist() == [0, 1], None
    except Exception as error:
        works, cause = False, error
    finally:
        log.removeFilter(from_other_threads)
    if not works:
        raise calls.unknown_pymc(
            "its posterior prediction could return the training fit"
        ) from cause
