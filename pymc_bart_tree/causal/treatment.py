"""The treatment in the model's graph.

A stored mean must not be reused under another treatment. PyMC's own test can miss that, for the
reasons in model/freshness.py, so the treatment passes through a node that also reads a `Record`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_bart_tree.causal.assignment import check_arms, check_overlap, read_propensity
from pymc_bart_tree.causal.study import Study
from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.forest import MeanProbability, forest_id
from pymc_bart_tree.hooks.calls import PredictionCall
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.graphs import current_value, has_dims, with_dims_of
from pymc_bart_tree.model.ops import fitted_term_nodes
from pymc_bart_tree.model.term import Term

_CHECK = CheckAndRaise(ValueError, "`treated` must be binary, with a value for each row of X.")


def _last_draw(baseline: Term) -> float | None:
    """Return an id of the baseline's estimated propensity, which `restore` may replace."""
    score = baseline.spec.schema.score
    return forest_id(score.draws[-1]) if isinstance(score, MeanProbability) else None


class StoredStudy(Record):
    """The model's data `{name}_study`."""

    def __init__(self, name: str, study: Study, treated: Array, baseline: Term) -> None:
        self.mean_name, self.study, self.array = name, study, study.to_array()
        self._treated, self._baseline = treated, baseline
        self._rows, self._score = baseline.declared_rows, _last_draw(baseline)
        super().__init__(f"{name}_study")

    def own_data(self) -> Array:
        """Return the study as it was last fitted."""
        return self.array

    def before_fitting(self, model: Any) -> None:
        """Refuse a propensity that belongs to other data, and note the share that is treated."""
        node = fitted_term_nodes(model).get(self._baseline.spec.name)
        try:
            treated = current_value(self._treatment_in(model), "treated") == 1
        except (LookupError, StopIteration, TypeError):  # This copy of the model has no such data.
            return
        if node is None:
            return
        with quietly():
            table = self._baseline.predictors.read(current_value(node.inputs[1], "X"))
            same_rows = self._baseline.spec.schema.digest(table) == self._rows
        is_same = same_rows and np.array_equal(treated, self._treated)
        if _last_draw(self._baseline) != self._score or (
            not is_same and isinstance(self.study.propensity, list | None)
        ):
            raise ValueError(
                f"Cannot refit '{self.mean_name}': its propensity belongs to other rows or "
                "another treatment. Declare the BCF in a new model with the new data."
            )
        share = float(treated.mean())
        if not is_same:
            check_arms(share)
            check_overlap(read_propensity(table, self.study.propensity), treated, share)
        self.array = replace(self.study, share=share).to_array()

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


def fixed_treatment(treated: Array, column: str) -> Any:
    """Return a constant that a table's column can replace, as it would a container."""
    constant = pt.constant(treated)
    constant.tag.bart_column = column
    return constant


def treatments_in(variable: Any) -> dict[str, Any]:
    """Return the treatment of each causal forest in a graph, by the forest's name."""
    checks = [x.owner for x in ancestors([variable]) if x.owner and x.owner.op == _CHECK]
    return {
        record.mean_name: node.inputs[0]
        for node in checks
        for record in ancestors(node.inputs[1:])
        if isinstance(record, StoredStudy)
    }


def treatment_tensor(treated: Any, n_rows: Any, record: StoredStudy, effect: Any) -> Any:
    """Return `treated` as a factor of `effect`, checked again if it is ever replaced."""
    values = pt.as_tensor(treated.values if has_dims(treated) else treated).astype("float64")
    values = values.ravel()
    valid = pt.all(pt.eq(values, 0) | pt.eq(values, 1)) & pt.eq(values.size, n_rows)
    checked = _CHECK(values, valid & (record[0] > 0))  # PyTensor vectorises a single condition.
    return with_dims_of(effect, checked)
