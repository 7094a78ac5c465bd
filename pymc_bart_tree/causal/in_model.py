"""A variable of the whole model with and without the treatment."""

from typing import Any

import numpy as np

from pymc_bart_tree.analysis.grids import binary_grid
from pymc_bart_tree.analysis.response import Response
from pymc_bart_tree.analysis.response.model.opening import choose_mean, open_variable
from pymc_bart_tree.analysis.response.model.plain.bound import BoundVariable
from pymc_bart_tree.analysis.response.model.plain.mismatches import varies
from pymc_bart_tree.analysis.response.model.plain.variable import PlainVariable
from pymc_bart_tree.analysis.response.model.table.variable import TableVariable
from pymc_bart_tree.causal.assignment import read_propensity, read_treated
from pymc_bart_tree.causal.response import Arms, propensity_at
from pymc_bart_tree.causal.study import Study, open_study
from pymc_bart_tree.causal.treatment import treatments_in
from pymc_bart_tree.common import quietly, some
from pymc_bart_tree.features import NUMBER, RawColumn, Table, find_column, read_table
from pymc_bart_tree.forest import open_fit
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.subgraph import read_by_value
from pymc_bart_tree.model.table_model import TableModel


def arms_of_model(
    idata: Any, model: Any, var_name: str | None, X: Any, treated: Any, propensity: Any
) -> Arms:
    """Return the arms of a model's variable. The treatment is switched wherever it is read."""
    target, is_plain = choose_mean(model, var_name), not isinstance(model, TableModel)
    bound = BoundVariable(idata, model, target, X) if is_plain else None
    fed = table = read_table(X, bound.names if bound else read_table(model.data).column_names)
    if isinstance(treated, int | np.integer):
        treated = table.column_names[find_column(table.column_names, treated, "treated")]
    is_treated = read_treated(table, treated)
    causal, switched = (
        _in_containers(bound, treated) if bound else _in_table(model, target, treated)
    )
    for name in switched:
        if not isinstance(treated, str) or name != treated:
            fed = fed.with_column(name, is_treated)

    stems = [stem for stem, column in causal.items() if column in switched]
    if len(stems) == 1:
        study = open_study(idata, stems[0])
        values = _propensity(idata, model, stems[0], study, fed, table, propensity)
        share = study.share
        if bound and isinstance(study.propensity, list):  # The baseline reads it.
            forests = {x.spec.name: x for x in bound.forests.values()}
            fed = fed.with_column(forests[f"{stems[0]}_baseline"].codes.names[-1], values)
    else:
        values = None if propensity is None else read_propensity(table, propensity)
        share = np.nan if values is None else float(values.mean())

    response: Response
    if bound:
        response = PlainVariable(bound, fed)
    else:
        response = TableVariable(idata, model, target.name, fed)
        if not response.compare.is_read(switched):
            raise ValueError(
                f"`treated` must be a column that '{target.name}' reads; got {switched[0]!r}."
            )
    positions = map(response.names.index, switched)
    changes = {at: binary_grid(response, at, "treated") for at in positions}
    return Arms(response, changes, is_treated, values, share)


def _propensity(
    idata: Any, model: Any, stem: str, study: Study, fed: Table, X: Table, given: Any
) -> Any:
    """Return the propensity of the model's BCF at the rows of X."""
    is_computed = isinstance(model, TableModel) and isinstance(study.propensity, list)
    if is_computed and given is not None:
        raise ValueError(
            "The model's function gives each row's propensity: leave `propensity` out."
        )
    with quietly():
        forest = open_variable(
            idata, fed, stem + ("_baseline" if is_computed else "_effect"), model
        )
        (own,) = forest.forests_tables().values()
    if is_computed:
        return read_propensity(own, own.column_names[-1])
    baseline, effect = (open_fit(idata, f"{stem}_{x}") for x in ("baseline", "effect"))
    return propensity_at(study, baseline, effect, own, X, given, True)


def _chosen(treated: Any, names: list[str], causal: dict[str, str], variable: str) -> str:
    """Return the treatment's column: the one that was named, or else that of the only BCF."""
    if isinstance(treated, str) and treated in names:
        return treated
    if len(set(causal.values())) == 1:
        return next(iter(causal.values()))
    raise ValueError(
        f"`treated` must name the column that is the treatment, among those that '{variable}' "
        f"reads: {some(names, 100)}."
    )


def _in_table(model: TableModel, target: Any, treated: Any) -> tuple[dict[str, str], list[str]]:
    """Return each BCF that a variable reads with its treatment's column, and the one to switch."""
    columns, causal = read_table(model.data).readable(), dict[str, str]()
    for stem, treatment in treatments_in(target.variable).items():
        own = RawColumn(NUMBER, current_value(treatment, "treated"))
        names = [name for name, column in columns.items() if column.equals(own)]
        names = [treated] if isinstance(treated, str) and treated in names else names
        causal |= {stem: names[0]} if len(names) == 1 else {}
    return causal, [_chosen(treated, list(columns), causal, target.name)]


def _in_containers(bound: BoundVariable, treated: Any) -> tuple[dict[str, str], list[str]]:
    """Return each BCF that a variable reads with its treatment's column, and those to switch.

    Those are the treatment's, and any other that holds the same values in the model.
    """
    causal = {}
    for stem, treatment in treatments_in(bound.graph.results[0]).items():
        behind = [x for x in bound.containers if x.variable in read_by_value([treatment])]
        if len(behind) == 1 and np.array_equal(behind[0].source.own, bound.own[treatment]):
            causal[stem] = behind[0].names[0]
    chosen = _chosen(treated, bound.names, causal, bound.name)
    own = {name: x for each in bound.containers for name, x in each.own_columns().items()}
    twins = [name for name in own if name != chosen and own[name].equals(own[chosen])]
    if varies(own[chosen].values):
        return causal, [chosen, *twins]
    if set(causal.values()).intersection(twins):
        raise ValueError(
            f"This model's rows do not tell whether {chosen!r} is the treatment of its BCF. Give "
            "BCF that same pm.Data as `treated`."
        )
    return causal, [chosen]
