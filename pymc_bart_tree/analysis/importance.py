"""Which features the splitting rules use."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import ColumnKeys, TableLike, Trace
from pymc_bart_tree.analysis.grids import feature_groups
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.kernels import soft_walks, walks
from pymc_bart_tree.analysis.kernels.walks import parents
from pymc_bart_tree.analysis.response import ForestAlone
from pymc_bart_tree.analysis.response.forest import padded
from pymc_bart_tree.common import Array, one_at_a_time, slices, some, warn
from pymc_bart_tree.features import Schema
from pymc_bart_tree.forest import Fit, Forests, open_fit
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.tuning.mixing import LEAST_DRAWS_TO_JUDGE, r_hats

_MAX_ENTRIES = 2**29
_MOST_RHAT = 1.1  # Enough to rank features, which asks less than an interval does.


def _rules(forests: Forests) -> tuple[Array, Array]:
    """The interior nodes, and the forest of each."""
    nodes = np.flatnonzero(forests.axis != LEAF)
    return nodes, np.searchsorted(forests.start, nodes, side="right") - 1


def count_rules(forests: Forests, schema: Schema, weights: Array | None = None) -> Array:
    """Return the rules on each column, (forest, column). `weights` has one for each node."""
    nodes, forest = _rules(forests)
    counts = np.zeros((forests.center.size, len(schema.columns)))
    place = forest, schema.axes.column[forests.axis[nodes]]
    np.add.at(counts, place, 1 if weights is None else weights[nodes])
    return counts


def as_shares(counts: Array) -> Array:
    """Return each column's share of the rules. A forest with no rule gives zeros."""
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def _open_to_count(idata: Trace, var_name: str | None) -> Fit:
    """Open a fit, and say so if it has curves, which no count includes."""
    fit = open_fit(idata, var_name)
    if fit.spec.additive:
        warn(
            f"'{fit.spec.name}' has a curve for each column, and counts of rules leave the curves "
            "out. A feature with a large main effect can then have few rules, and go unselected. "
            "Rank features by shap_values or partial_dependence, which read the whole fit, or "
            "count the rules of a fit without `additive`."
        )
    return fit


def _warn_if_chains_disagree(name: str, uses: xr.DataArray) -> None:
    """Warn of a high R-hat in the use of any feature that is used at least as much as the average.

    The rules can mix far more slowly than the fit, which is all that `pm.sample` checks.
    """
    if uses.dims[:2] != ("chain", "draw") or uses.sizes["draw"] < LEAST_DRAWS_TO_JUDGE:
        return
    means = uses.values.mean(axis=(0, 1))
    leading = (means > 0) & (means >= means.mean(axis=-1, keepdims=True))
    if not leading.any():
        return
    r_hat = r_hats(uses.values[:, :, leading])
    if (high := r_hat > _MOST_RHAT).any():
        features = uses["feature"].values[np.unique(np.nonzero(leading)[-1][high])].tolist()
        warn(
            f"'{name}': the chains disagree on how often the rules use {some(features)} (R-hat "
            f"up to {r_hat[high].max():.2f}), though they may agree on the fit. Run longer, or "
            "rank features by shap_values or partial_dependence, which read the fit alone."
        )


@one_at_a_time()
def variable_inclusion(
    idata: Trace,
    var_name: str | None = None,
    *,
    weight_by: TableLike | None = None,
    weights: str | ArrayLike | None = None,
) -> xr.DataArray:
    """Return each feature's share of the splitting rules.

    Its mean is that of Chipman, George and McCulloch (2010, equation 20). It is sharpest with few
    trees, or with `sparse=True`.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.
    weight_by : table, optional
        Rows, usually the training X. Each rule then counts by the rows that reach it, or in a soft
        tree by their weight there.
    weights : str or array-like, optional
        The name of a column of `weight_by`, or a number for each of its rows. A row of
        weight 3 counts as three rows. They must be finite and not negative.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] feature).

    Raises
    ------
    ValueError
        If `var_name` picks no term, or `weight_by` lacks a column.

    Warns
    -----
    UserWarning
        If, with 100 draws a chain or more, a feature that is used at least as much as the average
        has an R-hat above 1.1. The rules can mix more slowly than the fit, as in a wide forest.
        Also if the term is `additive`, since the count leaves its curves out.

    See Also
    --------
    plot_variable_inclusion : Draw the result.
    variable_selection : Compare it with a shuffled response.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> share = pbt.variable_inclusion(idata).mean(("chain", "draw"))
    >>> round(float(share.sum()), 3)
    1.0
    """
    fit = _open_to_count(idata, var_name)
    schema, trees_of = fit.spec.schema, fit.spec.prior.without_curves
    if weight_by is None and weights is not None:
        raise ValueError("`weights` are those of the rows in `weight_by`, so pass that too.")
    if weight_by is None:
        counts = np.concatenate([count_rules(trees_of(x.forests), schema) for x in fit.batches()])
    else:
        response = ForestAlone(fit, weights_apart(weight_by, weights))
        by_row = read_groups(response.table, weights=weights).by_row(response.table.n_rows)
        counts = np.zeros((*fit.labels.shape, len(schema.columns)))
        for draws, chunk, (whole, table) in response.trees("Inclusion"):
            forests, kernels = trees_of(whole), soft_walks if schema.soft else walks
            reached = kernels.rows_in_nodes(forests, table, padded(by_row, chunk))
            counts[draws] += count_rules(forests, schema, reached).reshape(counts[draws].shape)
    shares = fit.labels.label(as_shares(counts), {"feature": schema.names}, "inclusion")
    _warn_if_chains_disagree(fit.spec.name, shares)
    return shares


@one_at_a_time()
def interactions(
    idata: Trace, var_name: str | None = None, *, features: ColumnKeys | None = None
) -> xr.DataArray:
    """Count how often a rule on one feature lies below a rule on another, in the same tree.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.
    features : list of str or int, optional
        The features to count for, by default all.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] feature, other): symmetric, and 0 on the diagonal.

    Raises
    ------
    ValueError
        If a feature is no column of the fit, or the result would exceed 2 GB.

    Warns
    -----
    UserWarning
        If the chains disagree on a leading feature's total count, as in `variable_inclusion`.
        Also if the term is `additive`, since the count leaves its curves out.

    See Also
    --------
    plot_interactions : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> pbt.interactions(idata).dims
    ('chain', 'draw', 'feature', 'other')
    """
    fit = _open_to_count(idata, var_name)
    schema = fit.spec.schema
    features = range(len(schema.columns)) if features is None else features
    chosen = list(
        dict.fromkeys(at for (at,) in feature_groups(features, schema.names, pairs=False))
    )
    forests = math.prod(fit.labels.shape)
    if forests * len(chosen) ** 2 > _MAX_ENTRIES:
        raise ValueError(
            f"Counts for all pairs of {len(chosen)} features in every draw would exceed 2 GB. "
            "Pass the `features` of interest, or thin the trace."
        )
    rank = np.full(len(schema.columns), -1)
    rank[chosen] = np.arange(len(chosen))
    rank_of_axis = rank[schema.axes.column]
    counts = np.zeros((forests, len(chosen), len(chosen)), np.int32)
    places = slices(forests, fit.draws_at_once * fit.spec.n_outputs)
    for place, draw in zip(places, fit.batches(), strict=True):
        trees = fit.spec.prior.without_curves(draw.forests)
        parent, (above, forest) = parents(trees.axis), _rules(trees)
        own = rank_of_axis[trees.axis[above]]
        while above.size:
            going = (parent[above] >= 0) & (own >= 0)
            above, forest, own = parent[above][going], forest[going], own[going]
            other = rank_of_axis[trees.axis[above]]
            pair = (other >= 0) & (other != own)
            np.add.at(counts[place], (forest[pair], own[pair], other[pair]), 1)
            np.add.at(counts[place], (forest[pair], other[pair], own[pair]), 1)
    names = [schema.names[at] for at in chosen]
    pairs = fit.labels.label(counts, {"feature": names, "other": names}, "interactions")
    _warn_if_chains_disagree(fit.spec.name, pairs.sum("other"))
    return pairs
