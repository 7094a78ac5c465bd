"""A variable of the whole model with and without the treatment."""

from typing import Any

import numpy as np

from pymc_bart_tree.analysis.grids import binary_grid
from pymc_bart_tree.analysis.response.model.bound import BoundDeterministic
from pymc_bart_tree.analysis.response.model.mismatches import same, varies
from pymc_bart_tree.analysis.response.model.rows import read_by_value
from pymc_bart_tree.analysis.response.model.variable import ModelVariable
from pymc_bart_tree.causal.assignment import read_propensity, read_treated
from pymc_bart_tree.causal.response import Arms, propensity_at
from pymc_bart_tree.causal.study import open_study
from pymc_bart_tree.causal.treatment import treatments_in
from pymc_bart_tree.common import quietly, some
from pymc_bart_tree.features import find_column, read_table


def arms_of_model(
    idata: Any, model: Any, var_name: str | None, X: Any, treated: Any, propensity: Any
) -> Arms:
    """Return the arms of a Deterministic. The treatment is switched wherever it is read."""
    bound = BoundDeterministic(idata, model, var_name)
    fed = table = read_table(X, bound.names)
    if isinstance(treated, int | np.integer):
        treated = table.column_names[find_column(table.column_names, treated, "treated")]
    is_treated, causal = read_treated(table, treated), _causal_forests(bound)
    switched = _columns_to_switch(bound, treated, set(causal.values()))
    for name in switched:
        if not isinstance(treated, str) or name != treated:
            fed = fed.with_column(name, is_treated)

    stems = [stem for stem, column in causal.items() if column in switched]
    if len(stems) == 1:
        (stem,), forests = stems, {x.spec.name: x for x in bound.forests.values()}
        baseline, effect = forests[f"{stem}_baseline"], forests[f"{stem}_effect"]
        with quietly():
            alone = ModelVariable(BoundDeterministic(idata, model, effect.spec.name), fed)
        study, (own,) = open_study(idata, stem), alone.forests_tables()
        values = propensity_at(study, baseline.fit, effect.fit, own, table, propensity, True)
        share = study.share
        if isinstance(study.propensity, list):  # The baseline reads it.
            fed = fed.with_column(baseline.codes.names[-1], values)
    else:
        values = None if propensity is None else read_propensity(table, propensity)
        share = np.nan if values is None else float(values.mean())

    response = ModelVariable(bound, fed)
    positions = map(response.names.index, switched)
    changes = {at: binary_grid(response, at, "treated") for at in positions}
    return Arms(response, changes, is_treated, values, share)


def _causal_forests(bound: BoundDeterministic) -> dict[str, str]:
    """Return the name of each BCF that the variable reads, with its treatment's column."""
    found = {}
    for stem, treatment in treatments_in(bound.graph.output).items():
        behind = [x for x in bound.containers if x.variable in read_by_value([treatment])]
        if len(behind) == 1 and np.array_equal(behind[0].source.own, bound.own[treatment]):
            found[stem] = behind[0].names[0]
    return found


def _columns_to_switch(bound: BoundDeterministic, treated: Any, of_causal: set[str]) -> list[str]:
    """Return the treatment's column, and any other that holds the same values in the model."""
    if isinstance(treated, str) and treated in bound.names:
        chosen = treated
    elif len(of_causal) == 1:
        (chosen,) = of_causal
    else:
        raise ValueError(
            f"`treated` must name the column that is the treatment, among those that "
            f"'{bound.name}' reads: {some(bound.names, 100)}."
        )
    own = {name: x for each in bound.containers for name, x in each.own_columns().items()}
    twins = [name for name in own if name != chosen and same(own[name], own[chosen])]
    if varies(own[chosen].values):
        return [chosen, *twins]
    if of_causal.intersection(twins):
        raise ValueError(
            f"This model's rows do not tell whether {chosen!r} is the treatment of its BCF. Give "
            "BCF that same pm.Data as `treated`."
        )
    return [chosen]
