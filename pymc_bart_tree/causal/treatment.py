"""The treatment in the model's graph.

A stored mean must not be reused under another treatment. PyMC's own test can miss that, for the
reasons in model/freshness.py, so the treatment passes through a node that also reads a `Record`.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_bart_tree.causal.study import Study
from pymc_bart_tree.hooks.calls import PredictionCall
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import current_value, has_dims

_CHECK = CheckAndRaise(ValueError, "`treated` must be binary, with a value for each row of X.")


class StoredStudy(Record):
    """The model's data `{name}_study`."""

    def __init__(self, name: str, study: Study) -> None:
        self.mean_name, self.array = name, study.to_array()
        super().__init__(f"{name}_study")

    def own_data(self) -> Array:
        """Return the study as it was declared."""
        return self.array

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say whether each stored mean is what the stored terms give under this treatment."""
        try:
            mean, baseline, effect = (
                call.draws_of(self.mean_name + suffix) for suffix in ("", "_baseline", "_effect")
            )
        except KeyError:  # Nothing tells the treatment. That is harmless if nothing stored read it.
            return not any(x is self for x in call.behind_stored_values())
        try:
            treated = current_value(self._treatment_in(call.model), "treated")
            added = (effect.reshape(-1, treated.size) * treated).ravel()
        except (LookupError, StopIteration, TypeError, ValueError):
            return False
        return bool((np.abs(baseline + added - mean) <= np.abs(effect) / 2).all())

    def _treatment_in(self, model: Any) -> Any:
        """Return the treatment in a model, which may be a copy in which `pm.do` replaced it."""
        checked = (x.owner for x in ancestors([model[self.mean_name]]) if x.owner)
        return next(node.inputs[0] for node in checked if node.op == _CHECK)


def treatment_tensor(treated: Any, n_rows: Any, record: StoredStudy, effect: Any) -> Any:
    """Return `treated` as a factor of `effect`, checked again if it is ever replaced."""
    values = pt.as_tensor(treated.values if has_dims(treated) else treated).astype("float64")
    values = values.ravel()
    valid = pt.all(pt.eq(values, 0) | pt.eq(values, 1)) & pt.eq(values.size, n_rows)
    checked = _CHECK(values, valid, record[0] > 0)
    if has_dims(effect):
        from pytensor.xtensor import as_xtensor  # Only those who use dims pay for the import.

        return as_xtensor(checked, dims=effect.dims)
    return checked
