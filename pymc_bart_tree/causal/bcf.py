"""The Bayesian causal forest of Hahn, Murray and Carvalho (2020), as two BART terms."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_bart_tree._types import ColumnKeys, TableLike
from pymc_bart_tree.causal import assignment, options
from pymc_bart_tree.causal.study import Study
from pymc_bart_tree.causal.treatment import StoredStudy, fixed_treatment, treatment_tensor
from pymc_bart_tree.common import Array, once_each, one_at_a_time, quietly, some, warn
from pymc_bart_tree.features import Table, chosen_columns
from pymc_bart_tree.forest import MeanProbability, Spec
from pymc_bart_tree.model.arguments import read_dims, read_response
from pymc_bart_tree.model.declare import Options, check_names_are_free, declare, is_redeclaring
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.predictors import TermData, open_data


@one_at_a_time()
def BCF(
    name: str,
    X: TableLike | Variable,
    treated: str | ArrayLike | Variable,
    Y: ArrayLike | Variable | None,
    *,
    propensity: str | ArrayLike | None = None,
    link: str | None = None,
    effect_columns: ColumnKeys | None = None,
    categorical: ColumnKeys | None = None,
    baseline_options: Mapping[str, Any] | None = None,
    effect_options: Mapping[str, Any] | None = None,
    dims: str | Sequence[str | None] | None = None,
) -> TensorVariable:
    """Add a Bayesian causal forest to the model.

    This is `baseline(X, propensity) + treated * effect(X)` (Hahn, Murray and Carvalho 2020), for
    any likelihood. The two forests are the BART terms `{name}_baseline` and `{name}_effect`.

    Parameters
    ----------
    name : str
        The sum's name in the trace.
    X : table or tensor
        What was known before the treatment, in any form that `BART` takes.
    treated : array-like, tensor or str
        The treatment, 0 or 1 for each row, perhaps as `pm.Data`. Or the name of a column of a raw
        table, which is then taken out of X.
    Y : array-like or None
        The raw response, as in `BART`. None in a model that only predicts, which may have one arm.
    propensity : str, array-like or float, optional
        The probability of treatment: the name of a column of X, which the effect then does not
        read, a value for each row of a raw table, or one number for a randomised trial. By default
        it is estimated, and the fit computes it at any new rows.
    link : {"identity", "probit", "logit", "log"}, optional
        The scale on which the sum lives, as in `BART`.
    effect_columns : str, int or list, optional
        Names or positions of the columns on which the effect may depend, by default all. The
        others get a `split_prior` of 0, so new rows still need them.
    categorical : str, int or list, optional
        Names or positions of columns to treat as unordered, whatever their dtype.
    baseline_options, effect_options : mapping, optional
        Arguments of `BART` for one forest: `m`, `alpha`, `beta`, `k`, `center`, `scale`,
        `split_prior`, `cuts`, `sparse`, `soft`, `wide`, `additive` and `monotone`. A wide or
        additive forest takes the defaults that those arguments set.
    dims : str, optional
        The name of the rows' dim.

    Returns
    -------
    TensorVariable
        Of shape (rows,), on the scale of `link`. It is a variable of `pymc.dims` if X is one.

    Raises
    ------
    ValueError
        If `treated` is not 0 or 1, a column of X is the treatment itself, or `BART` refuses an
        argument.

    Warns
    -----
    UserWarning
        If overlap is poor, or a given `propensity` can undo a monotone baseline.

    See Also
    --------
    treatment_effects : Average and individual effects from the fit.

    Notes
    -----
    The estimated propensity is the mean probability over 200 draws of a probit forest with 50
    trees, `sparse=True` and `k="learn"`, which is soft if the baseline is. It is made once, at
    declaration, with a fixed seed and without the outcome. It then is the baseline's last column,
    named "propensity", as are values given for each row. A monotone baseline reads the estimate
    with the monotone columns at their medians, so the constraint holds at any rows. It still
    adjusts for those columns directly, and the check of overlap reads the whole estimate.

    In every argument, a position counts the columns of X as it was given, the treatment among
    them. The propensity comes after them all. Unless `split_prior` gives it a weight, it gets the
    mean of the positive ones.

    For posterior prediction, give X as `Data` and `treated` as `pm.Data`, and replace either or
    both. To fit other rows or another treatment, declare a new `BCF`: a refit is refused if its
    propensity was estimated for other data, or given row by row for them.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(200, 2))
    >>> treated = rng.uniform(size=200) < 0.3 + 0.4 * X[:, 0]
    >>> y = X[:, 0] + treated * X[:, 1] + rng.normal(0, 0.2, 200)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BCF("f", X, treated, y), 0.2, observed=y)
    ...     idata = pm.sample()
    >>> ate = pbt.treatment_effects(idata, X, treated)["ate"]
    """
    model, dims = pm.modelcontext(None), read_dims(dims)
    for_baseline = options.read(baseline_options, "baseline_options")
    for_effect = options.read(effect_options, "effect_options", alpha=0.5, center=0.0)
    if dims is not None and len(dims) != 1:
        raise ValueError(f"BCF has one output, so `dims` must name only its rows; got {dims}.")
    check_names_are_free(name, ("", "_study"), model.named_vars)

    data, Y = open_data(X, dims, Y), None if is_redeclaring() else Y
    given, column = data.table.column_names, treated if isinstance(treated, str) else None
    is_treated = assignment.read_treated(data.table, current_value(treated, "treated"))
    data = data if column is None else _without(column, data)
    table, names = data.table, data.table.column_names
    chosen = [given[at] for at in chosen_columns(categorical, given, "categorical")]
    unordered = {at for at, own in enumerate(names) if own in chosen}
    share = float(is_treated.mean()) if table.n_rows else 0.0
    if Y is not None or not table.n_rows:
        assignment.check_arms(share)
        _check_not_in_table(is_treated, table)
    with quietly():  # The baseline gives its warnings.
        y = None if Y is None else read_response(Y, table)

    moderators = _moderators(given, effect_columns, propensity, for_effect)
    for_effect = options.by_name(for_effect, given, column, [])
    for_effect = for_effect.filled(split_prior=options.moderator_weights(names, moderators))
    for_effect, common_sd = options.effect_prior(for_effect, for_baseline, y, link)
    for_baseline = options.by_name(for_baseline, given, column, _added_column(table, propensity))
    for_baseline = options.baseline_prior(for_baseline, y, link, is_treated)
    shared: dict[str, Any] = {"link": link, "outcome_columns": set()}
    with once_each():
        try:
            own = data, for_effect, unordered, dims
            effect = declare(f"{name}_effect", *own, center_sd=common_sd, **shared)
        except (TypeError, ValueError) as error:
            error.add_note("BCF was declaring the effect's forest.")
            raise
        found = _propensity(data, is_treated, propensity, unordered, for_baseline)
        own = found.data, for_baseline, unordered, dims
        baseline = declare(f"{name}_baseline", *own, Y=Y, score=found.score, **shared)
    if Y is not None:
        assignment.check_overlap(found.values, is_treated, share)
    _check_directions(baseline.term.spec, found.given)

    study = Study(share, found.given, effect.term.declared_rows.hex())
    record = StoredStudy(model.name_for(name), study, is_treated, baseline.term)
    untreated, change = baseline.add_to_model(), effect.add_to_model()
    model.register_data_var(record)
    if not isinstance(treated, Variable):
        treated = fixed_treatment(is_treated, column or "treated")
    mean = untreated + treatment_tensor(treated, effect.X.shape[0], record, change) * change
    return pm.Deterministic(name, mean, dims=effect.dims)


def _moderators(names: list[str], chosen: Any, propensity: Any, effect: Options) -> list[str]:
    """Return the names of the columns that the effect may read."""
    if chosen is None:
        return [name for name in names if not (isinstance(propensity, str) and name == propensity)]
    if effect.split_prior is not None:
        raise ValueError("Give `effect_columns` or a `split_prior` for the effect, and not both.")
    return [names[at] for at in chosen_columns(chosen, names, "effect_columns")]


def _without(treated: str, data: TermData) -> TermData:
    """Take the treatment's column out of X."""
    if data.variable is not None or data.table.names is None:
        raise ValueError(
            "`treated` can name a column only of a raw table with names. Leave the treatment out "
            "of X, and pass its values, or a pm.Data of its own."
        )
    return TermData(data.table.without(data.table.names.index(treated)))


def _check_not_in_table(treated: Array, table: Table) -> None:
    """With the treatment among its columns, the baseline would take a share of the effect."""
    for position, name in enumerate(table.column_names):
        levels = np.unique(table.column(position).values, return_inverse=True)[1]
        if (levels == treated).all() or (levels == ~treated).all():
            raise ValueError(
                f"Column {name!r} of X is the treatment itself, so its effect cannot be told from "
                f"the treatment's. Drop it from X, or pass its name as `treated`."
            )


def _added_column(table: Table, propensity: Any) -> list[str]:
    """Return the name that the baseline gives the propensity, if it needs a column for that."""
    if isinstance(propensity, str | numbers.Real):  # X has it already, or it does not vary.
        return []
    if assignment.PROPENSITY in table.column_names:
        raise ValueError(
            "X has a column 'propensity' already. To use it, pass propensity='propensity', and "
            "otherwise rename it."
        )
    return [
        assignment.PROPENSITY if propensity is None or table.names else f"x{len(table.sources)}"
    ]


class _Propensity(NamedTuple):
    values: Array  # (row,)
    given: float | str | list[float] | None  # What `Study` keeps of it.
    data: TermData  # The baseline's X.
    score: MeanProbability | None = None  # If the baseline computes it from X.


def _propensity(
    data: TermData, treated: Array, propensity: Any, unordered: set[int], baseline: Options
) -> _Propensity:
    """Read or estimate the propensity, and give it to the baseline."""
    table = data.table
    if isinstance(propensity, str | numbers.Real):
        given = propensity if isinstance(propensity, str) else float(propensity)
        return _Propensity(assignment.read_propensity(table, propensity), given, data)
    if propensity is None and is_redeclaring():  # The fit has its own.
        return _Propensity(np.zeros(0), None, data)
    if propensity is None:
        score = assignment.estimate_propensity(table, treated, unordered, baseline.soft in (True,))
        # Through the propensity, the baseline could otherwise fall along a rising column.
        monotone = baseline.monotone if isinstance(baseline.monotone, pd.Series) else pd.Series()
        held = [at for at, x in enumerate(table.column_names) if x in monotone[monotone != 0]]
        return _Propensity(score(table), None, data, replace(score, held=held))
    if data.variable is not None or isinstance(propensity, Variable):
        raise ValueError(
            "A given `propensity` must change along with the rows of a data container. Make it a "
            "column of X, and pass that column's name."
        )
    values = assignment.read_propensity(table, propensity)
    return _Propensity(values, values.tolist(), TermData(assignment.with_propensity(table, values)))


def _check_directions(baseline: Spec, propensity: float | str | list[float] | None) -> None:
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
