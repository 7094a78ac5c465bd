"""The one road from a trace to values at rows."""

from typing import Any

from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Response, with_progress
from pymc_bart_tree.analysis.response.forest import ForestAlone
from pymc_bart_tree.analysis.response.transformed import Difference, Func, Transformed, read_offset
from pymc_bart_tree.forest import open_fit


def open_response(
    idata: Any, X: Any, var_name: str | None, model: Any, func: Func = None, **random: Any
) -> Response:
    """Return a variable of the model at the rows of X, or without a model, a forest.

    Only a caller that passes `random_seed`, be it None, can be given outcomes.
    """
    if model is None:
        response: Response = ForestAlone(open_fit(idata, var_name), X)
    else:
        from pymc_bart_tree.analysis.response.model import opening  # Only a model needs PyMC.

        response = opening.open_variable(idata, X, var_name, model, **random)
    return response if func is None else Transformed(response, func)
