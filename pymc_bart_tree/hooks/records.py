"""Data that describe a term in its traces, and that tell PyMC when stored values are stale."""

from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorConstant

from pymc_bart_tree.hooks.calls import PredictionCall, prediction_is_asking, running_prediction
from pymc_bart_tree.kernels.jit import Array


class Record(TensorConstant):
    """A vector of int32, which PyMC copies into each trace's `constant_data`.

    A constant is the same object in every copy of a model, frozen or not, and never counts as
    changed. To count, it tells PyMC's test, and nothing else, that it is a shared variable with
    another value than the trace's.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        any_length = pt.TensorType("int32", (None,))  # TensorConstant would fix the length.
        Constant.__init__(self, any_length, self.data, name)

    def own_data(self) -> Array:
        """Return what it holds for the model."""
        raise NotImplementedError

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say whether this call of posterior prediction may reuse stored values that read it."""
        raise NotImplementedError

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def data(self) -> Array:
        """A prediction carries the record of its trace, so that merging the two loses nothing."""
        call = running_prediction()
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
        if prediction_is_asking():
            call = running_prediction()
            if call is None or not self.is_unchanged(call):
                return SharedVariable
        return type(self)

    def get_value(self, borrow: bool = False) -> Array:
        """Return a value that equals no record, for PyMC's test of a shared variable."""
        return np.zeros(0, np.int32)
