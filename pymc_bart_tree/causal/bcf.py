"""The Bayesian causal forest of Hahn, Murray and Carvalho (2020), as two BART terms."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree._warn import once_each, quietly
from pymc_bart_tree.causal import inputs, priors
from pymc_bart_tree.causal.baseline import add_propensity, check_directions, name_of_added_column
from pymc_bart_tree.causal.options import Columns, by_name
from pymc_bart_tree.causal.overlap import check_overlap
from pymc_bart_tree.causal.study import Study
from pymc_bart_tree.causal.treatment import StoredStudy, fixed_treatment, treatment_tensor
from pymc_bart_tree.features.groups import beside
from pymc_bart_tree.features.schema import Schema, find_column
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.arguments import chosen_columns
from pymc_bart_tree.model.bart import BART
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.model.predictors import open_predictors
from pymc_bart_tree.model.shapes import rows_first


@one_at_a_time()
def BCF(
    name: str,
    X: Any,
    treated: Any,
    Y: Any,
    *,
    propensity: Any = None,
    link: str | None = None,
    effect_columns: Any = None,
    categorical: Any = None,
    baseline_options: Mapping[str, Any] | None = None,
    effect_options: Mapping[str, Any] | None = None,
    dims: Any = None,
) -> Any:
    """Add `baseline(X, propensity) + treated * effect(X)` to the model, for any likelihood.

    The two forests are the BART terms `{name}_baseline` and `{name}_effect`. Read the fit with
    `treatment_effects`.

    Parameters
    ----------
    name
        The sum's name in the trace.
    X
        What was known before the treatment, in any form that `BART` takes.
    treated
        0 or 1 for each row, perhaps as `pm.Data`. Or the name of a column of a raw table, which
        is then taken out of X.
    Y
        The raw response, as in `BART`. None in a model that only predicts, which may have one arm.
    propensity
        The probability of treatment: the name of a column of X, a value for each row of a raw
        table, or one number for a randomised trial. By default a probit forest estimates it, with
        a fixed seed, and is saved with the fit.
    link, categorical, dims
        As in `BART`, for both forests.
    effect_columns
        Names or positions of the columns on which the effect may depend. By default all, except
        one that holds the propensity.
    baseline_options, effect_options
        Arguments of `BART` for one forest, such as `{"soft": True, "m": 50}`. As in every
        argument, a position counts the columns of X as it was given, the treatment among them.

    Returns
    -------
    TensorVariable
        Of shape (n,), on the scale of `link`. It has dims if X has.
    """
    model = pm.modelcontext(None)
    for_baseline = priors.check_options(baseline_options, "baseline_options")
    for_effect = priors.check_options(effect_options, "effect_options")
    dims = (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)
    if dims is not None and len(dims) != 1:
        raise ValueError(f"BCF has one output, so `dims` must name only its rows; got {dims}.")
    for suffix in ("", "_study", "_baseline", "_effect"):
        if model.name_for(name) + suffix in model.named_vars:
            raise ValueError(f"The `name` '{name}' needs '{name}{suffix}', which already exists.")

    matrix, row_dim = rows_first(X, dims, Y)
    table, is_data = open_predictors(matrix, model)[0], isinstance(matrix, Variable)
    is_treated = inputs.read_treated(beside(table, current_value(treated, "treated"), "treated"))
    unordered = chosen_columns(categorical, table.column_names, "categorical")
    moderators = _moderators(table, effect_columns, propensity, for_effect)
    columns = Columns(table.column_names, treated if isinstance(treated, str) else None, None)
    if isinstance(treated, str):
        table, (unordered, moderators) = _without(treated, table, is_data, unordered, moderators)
    share = float(is_treated.mean()) if table.n_rows else 0.0
    if Y is not None or not table.n_rows:
        inputs.check_arms(share)
        _check_not_in_table(is_treated, table)
    for_effect, common_sd = priors.effect_prior(
        by_name(for_effect, columns), for_baseline.get("scale"), Y, link, table
    )
    for_effect.setdefault("split_prior", priors.only_on(moderators, len(table.sources)))
    columns = columns._replace(added=name_of_added_column(table, propensity))
    for_baseline = priors.baseline_prior(by_name(for_baseline, columns), Y, link, table, is_treated)
    categorical = [table.column_names[position] for position in unordered]
    _try_out(table, categorical, for_effect)

    X = X if is_data else table
    baseline_X, probabilities, given = add_propensity(
        X, table, is_treated, propensity, unordered, for_baseline
    )
    if Y is not None:
        check_overlap(probabilities, is_treated, share)

    dims = dims or ((row_dim,) if row_dim else None)
    shared = {"link": link, "categorical": categorical, "dims": dims}
    with once_each():
        baseline = BART(f"{name}_baseline", baseline_X, Y, **shared, **for_baseline)
        effect = BART(f"{name}_effect", X, **shared, **for_effect)
    baseline_term, effect_term = (term_nodes(model)[x.name].op.term for x in (baseline, effect))
    effect_term.center_sd, effect_term.outcome_columns = common_sd, baseline_term.outcome_columns
    check_directions(baseline_term.spec, given)

    with quietly():
        rows = Schema.learn(table, unordered).digest(table).hex()
    record = StoredStudy(model.name_for(name), Study(share, given, rows), is_treated, baseline_term)
    model.register_data_var(record)
    if not isinstance(treated, Variable):
        treated = fixed_treatment(is_treated, treated if isinstance(treated, str) else "treated")
    n_rows = term_nodes(model)[effect.name].inputs[1].shape[0]
    mean = baseline + treatment_tensor(treated, n_rows, record, effect) * effect
    return pm.Deterministic(name, mean, dims=dims)


def _try_out(table: Table, categorical: list[str], for_effect: dict[str, Any]) -> None:
    """In a model of its own, so that an error in the effect leaves no baseline in the user's."""
    try:
        with pm.Model(model=None), quietly():
            BART("effect", table, categorical=categorical, **for_effect)
    except (TypeError, ValueError) as error:
        error.add_note("BCF was declaring the effect's forest.")
        raise


def _moderators(table: Table, chosen: Any, propensity: Any, options: Collection[str]) -> set[int]:
    """The positions of the columns that the effect may read."""
    names = table.column_names
    if chosen is None:
        hidden = propensity if isinstance(propensity, str) else None
        return {position for position, name in enumerate(names) if name != hidden}
    if "split_prior" in options:
        raise ValueError("Give `effect_columns` or a `split_prior` for the effect, and not both.")
    return chosen_columns(chosen, names, "effect_columns")


def _without(
    treated: str, table: Table, is_data: bool, *choices: set[int]
) -> tuple[Table, list[set[int]]]:
    """The table without the treatment's column, and sets of its columns in their new positions."""
    if is_data or table.names is None:
        raise ValueError(
            "`treated` can name a column only of a raw table with names. Leave the treatment out "
            "of X, and pass its values, or a pm.Data of its own."
        )
    dropped = find_column(table.names, treated, "treated")
    kept = [at for at in range(len(table.names)) if at != dropped]
    moved = [{kept.index(at) for at in chosen - {dropped}} for chosen in choices]
    return inputs.columns_of(table, kept), moved


def _check_not_in_table(treated: Array, table: Table) -> None:
    """With the treatment among its columns, the baseline would take a share of the effect."""
    for position, name in enumerate(table.column_names):
        levels = np.unique(table.column(position).values, return_inverse=True)[1]
        if (levels == treated).all() or (levels == ~treated).all():
            raise ValueError(
                f"Column {name!r} of X is the treatment itself, so its effect cannot be told from "
                f"the treatment's. Drop it from X, or pass its name as `treated`."
            )
