"""Keep posterior prediction from reusing a stored fit at other rows.

PyMC reuses a stored Deterministic unless one of its inputs counts as changed, and its test cannot
be relied on. It compares data within a tolerance, against a group of the trace that predicting may
have overwritten, and a constant never counts. Yet the term must not always count as changed,
because PyMC 5 then redraws every free variable whose prior reads it, and PyMC 6 warns.

So the term answers for itself. Each stored draw records the rows it was fitted on, and one input of
the sum counts as changed unless the model's X holds exactly those rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant

from pymc_bart_tree._warn import quietly
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.evaluation import evaluate, tabulate
from pymc_bart_tree.forest.fit import open_fit
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import decode, origin
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.callers import asking_module, call_of
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import all_term_nodes
from pymc_bart_tree.model.term import Term


class StoredSpec(TensorConstant):
    """The model's data `{name}_spec`, which PyMC copies into each trace, and an input of the sum.

    A constant is the same object in every copy of a model, frozen or not, and never counts as
    changed. To count, it tells PyMC's test, and nothing else, that it is a shared variable with
    another value than the trace's.
    """

    def __init__(self, term: Term) -> None:
        self.term = term
        any_length = pt.TensorType("int32", (None,))  # TensorConstant would fix the length.
        Constant.__init__(self, any_length, self.data, f"{term.spec.name}_spec")

    def __copy__(self) -> "StoredSpec":
        return self

    def __deepcopy__(self, memo: Any) -> "StoredSpec":
        return self

    @property
    def data(self) -> Array:
        """A prediction carries the spec of its trace, so that merging the two loses nothing."""
        call, name = call_of("sample_posterior_predictive") or {}, f"{self.term.spec.name}_spec"
        constants = getattr(call.get("idata"), "constant_data", {})
        if name in constants and constants[name].ndim == 1:
            return constants[name].to_numpy().astype(np.int32)
        return self.term.spec.array

    @data.setter
    def data(self, value: Array) -> None:
        """It follows the term, whose spec `restore` may replace."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` accepts this as well as the object's own type."""
        if asking_module() == "pymc.sampling.forward":
            call = call_of("sample_posterior_predictive")
            if call is None or not _holds_training_rows(self.term, call):
                return SharedVariable
        return type(self)

    def get_value(self, borrow: bool = False) -> Array:
        """As a shared variable, it equals no spec."""
        return np.zeros(0, np.int32)


def _holds_training_rows(term: Term, call: Mapping[str, Any]) -> bool:
    """Whether every draw of the call's trace is proved to have been fitted at the model's X."""
    term.predictors.check_sources(call["model"])
    nodes = [node for node in all_term_nodes(call["model"]) if node.op.term is term]
    try:
        with quietly():
            tables = [term.predictors.read(current_value(node.inputs[1], "X")) for node in nodes]
            return all(_fitted_at(table, term, call) for table in tables)
    except (LookupError, ValueError, TypeError):  # Evaluating the term will name the fault.
        return False


def _draws_of(trace: Any, name: str) -> Array:
    """A variable's draws, flattened, from any kind of trace that PyMC takes."""
    return np.ravel([point[name] for point in trace] if isinstance(trace, list) else trace[name])


def _fitted_at(table: Table, term: Term, call: Mapping[str, Any]) -> bool:
    name, trace, store = term.spec.name, call["trace"], term.store
    keys = _draws_of(trace, f"{name}_forest").tolist()
    if all(key in store.texts for key in keys):
        texts, specs = [store.texts[key] for key in keys], store.specs
    else:  # Stored values need no trees, and so no `restore`.
        fit = open_fit(call["idata"], name)
        texts, specs = list(fit.texts.flat), {fit.spec.fingerprint: fit.spec}
    (fingerprint, rows), *others = set(map(origin, texts))
    spec = specs[fingerprint]
    if others or not term.predictors.has_columns_of(spec.schema):
        return False
    if rows is not None:
        return rows == spec.schema.digest(table)
    try:
        return _trees_give(_draws_of(trace, name), texts, spec, table)
    except KeyError:  # Nothing tells the rows, which is harmless if no stored value reads the term.
        stored = [x for x in call["model"].deterministics if x in call["vars_in_trace"]]
        return not any(getattr(x, "term", None) is term for x in ancestors(stored))


def _trees_give(stored: Array, texts: list[str], spec: Spec, table: Table) -> bool:
    """Format 1 does not record the rows, so each stored fit is compared with its trees'."""
    rows = tabulate(spec.schema.bin(table), spec.schema.axes)
    out = np.empty((spec.n_outputs, table.n_rows))
    for text, fit in zip(texts, stored.reshape(len(texts), out.size), strict=True):
        forests = decode(text, spec).forests
        found = evaluate(forests, rows, out).ravel()
        if not np.allclose(found, fit, rtol=1e-14, atol=1e-12 * forests.scale.min()):
            return False
    return True
