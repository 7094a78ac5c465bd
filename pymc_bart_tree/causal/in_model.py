"""A variable of the whole model with and without the treatment."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_bart_tree._warn import quietly, some
from pymc_bart_tree.analysis.response import Func
from pymc_bart_tree.analysis.whole_model.mismatches import same, varies
from pymc_bart_tree.analysis.whole_model.reading import Reading
from pymc_bart_tree.analysis.whole_model.rows import read_by_value
from pymc_bart_tree.analysis.whole_model.variable import ModelVariable
from pymc_bart_tree.causal import inputs
from pymc_bart_tree.causal.outcomes import Outcomes, propensity_at
from pymc_bart_tree.causal.study import open_study
from pymc_bart_tree.causal.treatment import treatments_in
from pymc_bart_tree.features.groups import beside
from pymc_bart_tree.features.raw import NUMBER, RawColumn
from pymc_bart_tree.features.schema import find_column
from pymc_bart_tree.features.tables import Table, read_table
from pymc_bart_tree.kernels.jit import Array


def of_model(
    idata: Any, model: Any, var_name: str | None, X: Any, treated: Any, propensity: Any, func: Func
) -> tuple[Outcomes, dict[str, str]]:
    """Return the treatment's effect on a Deterministic, and the attributes that name that."""
    reading = Reading(idata, model, var_name)
    fed = table = read_table(X, reading.names)
    if isinstance(treated, int | np.integer):
        treated = table.column_names[find_column(table.column_names, treated, "treated")]
    is_treated = inputs.read_treated(beside(table, treated, "treated"))
    causal = _causal_forests(reading)
    switched = _columns_to_switch(reading, treated, set(causal.values()))
    for name in switched:
        if not isinstance(treated, str) or name != treated:
            fed = _with_column(fed, name, is_treated)

    stems = [stem for stem, column in causal.items() if column in switched]
    if len(stems) == 1:
        (stem,), forests = stems, {x.spec.name: x for x in reading.forests.values()}
        baseline, effect = forests[f"{stem}_baseline"], forests[f"{stem}_effect"]
        with quietly():
            (own,) = ModelVariable(Reading(idata, model, effect.spec.name), fed).forests_tables()
        study = open_study(idata, stem)
        values = propensity_at(stem, study, baseline.fit, effect.fit, own, table, propensity, True)
        share = study.share
        if isinstance(study.propensity, list) and values is not None:  # The baseline reads it.
            fed = _with_column(fed, baseline.codes.names[-1], values)
    else:
        values = None if propensity is None else inputs.read_propensity(table, propensity)
        share = np.nan if values is None else float(values.mean())

    response = ModelVariable(reading, fed)
    changes = dict(_arms(response, name) for name in switched)
    draws = response.differences(changes, func, "Treatment effects")
    found = Outcomes(response.layout, table, is_treated, draws, None, values, share)
    return found, response.attrs(func)


def _causal_forests(reading: Reading) -> dict[str, str]:
    """Return the name of each BCF that the variable reads, with its treatment's column."""
    found = {}
    for stem, treatment in treatments_in(reading.graph.output).items():
        behind = [x for x in reading.containers if x.variable in read_by_value([treatment])]
        if len(behind) == 1 and np.array_equal(behind[0].source.own, reading.own[treatment]):
            found[stem] = behind[0].names[0]
    return found


def _columns_to_switch(reading: Reading, treated: Any, of_causal: set[str]) -> list[str]:
    """Return the treatment's column, and any other that holds the same values in the model."""
    if isinstance(treated, str) and treated in reading.names:
        chosen = treated
    elif len(of_causal) == 1:
        (chosen,) = of_causal
    else:
        raise ValueError(
            f"`treated` must name the column that is the treatment, among those that "
            f"'{reading.name}' reads: {some(reading.names, 100)}."
        )
    own = {name: x for each in reading.containers for name, x in each.own_columns().items()}
    twins = [name for name in own if name != chosen and same(own[name], own[chosen])]
    if varies(own[chosen].values):
        return [chosen, *twins]
    if of_causal.intersection(twins):
        raise ValueError(
            f"This model's rows do not tell whether {chosen!r} is the treatment of its BCF. Give "
            "BCF that same pm.Data as `treated`."
        )
    return [chosen]


def _with_column(table: Table, name: str, values: Array) -> Table:
    columns = dict(zip(table.column_names, table.sources, strict=True)) | {name: values}
    return replace(table, names=list(columns), sources=list(columns.values()))


def _arms(response: ModelVariable, name: str) -> tuple[int, Array]:
    """Return a column's position, and its numbers without and with the treatment."""
    position = response.names.index(name)
    feature = response.feature(position)
    with quietly():
        numbers = feature.column.numbers(RawColumn(NUMBER, np.array([0.0, 1.0])), False)
    if feature.levels is None or set(feature.levels) != set(numbers):
        raise ValueError(f"`treated` must be binary, and in the fit {name!r} was not.")
    return position, numbers[:, None]
