"""Open a variable of either kind of model."""

from typing import Any

from pymc_bart_tree.analysis.response.model.choose import Target, choose_variable
from pymc_bart_tree.analysis.response.model.plain.bound import BoundVariable
from pymc_bart_tree.analysis.response.model.plain.variable import PlainVariable
from pymc_bart_tree.analysis.response.model.table.variable import TableVariable
from pymc_bart_tree.analysis.response.model.variable import ModelVariable
from pymc_bart_tree.model.table_model import TableModel


def choose_mean(model: Any, var_name: str | None) -> Target:
    """Return the variable that is meant, and refuse an observed one."""
    if (target := choose_variable(model, var_name)).outcome:
        raise ValueError(
            f"'{target.name}' is observed, and only `predict` draws outcomes. Set `var_name` to "
            "their mean: a Deterministic, or a parameter of the likelihood such as 'mu' or 'p'."
        )
    return target


def open_variable(
    idata: Any, X: Any, var_name: str | None, model: Any, **random: Any
) -> ModelVariable:
    """Return a variable of the model at the rows of X. Outcomes need the key `random_seed`."""
    target = (choose_variable if random else choose_mean)(model, var_name)
    seed = random.get("random_seed")
    if isinstance(model, TableModel):
        return TableVariable(idata, model, target.name, X, seed)
    return PlainVariable(BoundVariable(idata, model, target, X), X, seed)
