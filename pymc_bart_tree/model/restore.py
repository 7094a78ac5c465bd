"""Hand a saved fit's trees to a model."""

from typing import Any

import pymc as pm

from pymc_bart_tree._warn import some
from pymc_bart_tree.forest.fit import open_fit
from pymc_bart_tree.forest.stored import decode, forest_id
from pymc_bart_tree.model.ops import term_nodes


def restore(idata: Any, model: Any = None) -> None:
    """Give a rebuilt model the trees in a trace, for PyMC's predictive and log-likelihood tools.

    Parameters
    ----------
    idata
        A trace from `pm.sample`, perhaps reloaded from a file.
    model
        By default the model in context. Declare its terms with the training X, and then use
        `pm.set_data` for new rows.
    """
    terms = [node.op.term for node in term_nodes(pm.modelcontext(model)).values()]
    if not terms:
        raise ValueError("The model has no BART term to restore.")
    fits = [open_fit(idata, term.spec.name) for term in terms]
    for term, fit in zip(terms, fits, strict=True):
        if fit.spec.fingerprint != term.spec.fingerprint:
            ours = [column.to_json() for column in term.spec.schema.columns]
            differing = [c.name for c in fit.spec.schema.columns if c.to_json() not in ours]
            what = f"X, in {some(differing)}" if differing else "X, `m`, `shape`, `k` or `sparse`"
            raise ValueError(
                f"The trace's '{term.spec.name}' does not match the model's in its {what}. "
                "Declare the term as it was fitted, and pass new rows with pm.set_data."
            )
        for text in fit.texts.flat:
            decode(text, term.spec)
    for term, fit in zip(terms, fits, strict=True):
        term.store.texts.update((forest_id(text), text) for text in fit.texts.flat)
