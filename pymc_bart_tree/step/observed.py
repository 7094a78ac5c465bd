"""The observed values that a term helps to explain."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.step.prior_checks.probe import advice


def observed_through(model: Any, node: Any, n_rows: int) -> list[Array]:
    """Return each observed vector that has a value for each row, and whose law reads the term."""
    found: list[Array] = []
    for variable in model.observed_RVs:
        others = [x for x in model.observed_RVs if x is not variable]
        if any(x is node.outputs[0] for x in ancestors([variable], blockers=others)):
            values = np.asarray(advice(current_value, model.rvs_to_values[variable], "observed"))
            if n_rows in values.shape and values.ndim <= 2:
                lines = values.T if values.shape[-1] != n_rows else values
                found += list(lines.reshape(-1, n_rows).astype(float))
    return found
