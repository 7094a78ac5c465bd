"""How the baseline of a causal forest comes to read the propensity."""

import numbers
from dataclasses import replace
from typing import Any

import pandas as pd
from pytensor.graph.basic import Variable

from pymc_bart_tree._warn import some, warn
from pymc_bart_tree.causal import inputs
from pymc_bart_tree.causal.propensity import estimate_propensity
from pymc_bart_tree.features.schema import Scored
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.kernels.jit import Array


def name_of_added_column(table: Table, propensity: Any) -> str | None:
    """Return the name that the baseline gives the propensity, unless it needs no column more."""
    if isinstance(propensity, str | numbers.Real):  # X has it already, or it does not vary.
        return None
    if inputs.PROPENSITY in table.column_names:
        raise ValueError(
            "X has a column 'propensity' already. To use it, pass propensity='propensity', and "
            "otherwise rename it."
        )
    return inputs.PROPENSITY if propensity is None or table.names else f"x{len(table.sources)}"


def add_propensity(
    X: Any,
    table: Table,
    treated: Array,
    propensity: Any,
    unordered: set[int],
    options: dict[str, Any],
) -> tuple[Any, Array, float | str | list[float] | None]:
    """Return the baseline's X, each row's propensity, and what `Study` keeps of it."""
    if isinstance(propensity, str | numbers.Real):
        given = propensity if isinstance(propensity, str) else float(propensity)
        return X, inputs.read_propensity(table, propensity), given
    if propensity is None:
        score = estimate_propensity(table, treated, unordered, options.get("soft") in (True,))
        # Through the propensity, the baseline could otherwise fall along a rising column.
        monotone = options.get("monotone")
        directed = set(monotone.index[monotone != 0]) if isinstance(monotone, pd.Series) else set()
        held = [at for at, name in enumerate(table.column_names) if name in directed]
        return Scored(X, replace(score, held=held)), score(table), None
    if isinstance(X, Variable) or isinstance(propensity, Variable):
        raise ValueError(
            "A given `propensity` must change along with the rows of a data container. Make it a "
            "column of X, and pass that column's name."
        )
    values = inputs.read_propensity(table, propensity)
    return inputs.with_propensity(table, values), values, values.tolist()


def check_directions(baseline: Spec, propensity: float | str | list[float] | None) -> None:
    """Warn if a monotone baseline reads a given propensity, which may follow the same columns."""
    names = baseline.schema.names
    if baseline.monotone and isinstance(propensity, str | list):
        own = names.index(propensity) if isinstance(propensity, str) else len(names) - 1
        directed = [x for at, x in enumerate(names) if baseline.monotone[at] and at != own]
        if directed and baseline.split_prior[own]:
            warn(
                f"The baseline is monotone in {some(directed)} only while the given `propensity` "
                "stays the same. Where that changes with them, the baseline can go either way. "
                "Let BCF estimate the propensity, or give it a `split_prior` of 0."
            )
