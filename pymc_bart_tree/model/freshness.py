"""Keep posterior prediction from reusing a stored fit at other rows.

PyMC reuses a stored Deterministic unless one of its inputs counts as changed, and its test cannot
be relied on. It compares data within a tolerance, against a group of the trace that predicting may
have overwritten, and a constant never counts. Yet the term must not always count as changed,
because PyMC 5 then redraws every free variable whose prior reads it, and PyMC 6 warns.

So the term answers for itself. Each stored draw records the rows it was fitted on, and one input of
the sum counts as changed unless the model's X holds exactly those rows.
"""

import numpy as np

from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.features import Table
from pymc_bart_tree.forest import Spec, Text, decode, evaluate, open_fit, origin, tabulate
from pymc_bart_tree.hooks.calls import PredictionCall, model_being_recorded
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.by_row import other_parameters
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import all_term_nodes, refuse_optimisers
from pymc_bart_tree.model.term import Term


class StoredSpec(Record):
    """The model's data `{name}_spec`, and an input of the sum."""

    def __init__(self, term: Term) -> None:
        self.term = term
        super().__init__(f"{term.spec.name}_spec")

    def __hash__(self) -> int:
        """Guard a density that a frozen model has cached, and so does not build again."""
        if name := getattr(self, "name", None):  # Unpickling may hash it while it is still empty.
            refuse_optimisers(name.removesuffix("spec") + "forest")
        return super().__hash__()

    def own_data(self) -> Array:
        """Return the term's present spec, which `restore` may have replaced.

        In a trace it also names the model's parameters that have no value for each row.
        """
        model = model_being_recorded()
        names = [] if model is None else other_parameters(model)
        return self.term.spec.packed(parameters=names) if names else self.term.spec.array

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say whether the model's rows are those of the trace."""
        self.term.forget_rows()  # Each call then gives the warnings about its rows.
        return _holds_training_rows(self.term, call)


def _holds_training_rows(term: Term, call: PredictionCall) -> bool:
    """Say whether every draw of the call's trace is proved to be fitted at the model's X."""
    term.predictors.check_sources(call.model)
    nodes = [node for node in all_term_nodes(call.model) if node.op.term is term]
    try:
        with quietly():
            tables = [term.predictors.read(current_value(node.inputs[1], "X")) for node in nodes]
            return all(_fitted_at(table, term, call) for table in tables)
    except (LookupError, ValueError, TypeError):  # Evaluating the term will name the fault.
        return False


def _fitted_at(table: Table, term: Term, call: PredictionCall) -> bool:
    name, store = term.spec.name, term.store
    keys = call.draws_of(f"{name}_forest").tolist()
    if all(key in store.texts for key in keys):
        texts, specs = [store.texts[key] for key in keys], store.specs
    else:  # Stored values need no trees, and so no `restore`.
        fit = open_fit(call.idata, name)
        texts, specs = list(fit.texts.flat), {fit.spec.fingerprint: fit.spec}
    (fingerprint, rows), *others = set(map(origin, texts))
    spec = specs[fingerprint]
    if (
        others
        or spec.outputs != term.spec.outputs
        or not term.predictors.has_columns_of(spec.schema)
    ):
        return False
    if rows is not None:
        return rows == spec.schema.digest(table)
    try:
        return _trees_give(call.draws_of(name), texts, spec, table)
    except KeyError:  # Nothing tells the rows, which is harmless if no stored value reads the term.
        return not any(getattr(x, "term", None) is term for x in call.behind_stored_values())


def _trees_give(stored: Array, texts: list[Text], spec: Spec, table: Table) -> bool:
    """Compare each stored fit with its trees', since format 1 does not record the rows."""
    rows = tabulate(spec.schema.bin(table), spec.schema.axes)
    out = np.empty((spec.n_outputs, table.n_rows))
    for text, fit in zip(texts, stored.reshape(len(texts), out.size), strict=True):
        forests = decode(text, spec).forests
        found = evaluate(forests, rows, out).ravel()
        if not np.allclose(found, fit, rtol=1e-14, atol=1e-12 * forests.scale.min()):
            return False
    return True
