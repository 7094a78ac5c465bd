"""Variable selection against a permuted response, after Bleich and others (2014)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import Seed, TableLike, Trace
from pymc_bart_tree.analysis.importance import as_shares, count_rules, variable_inclusion
from pymc_bart_tree.analysis.response import with_progress
from pymc_bart_tree.common import Array, one_at_a_time, quietly
from pymc_bart_tree.features import axis_labels, read_table
from pymc_bart_tree.forest import decode
from pymc_bart_tree.forest.fit import Fit, group, open_fit, sampler_statistic, statistics
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.layout import Layout, lay_out
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES

_BURN_IN, _DRAWS, _SWEEPS = 50, 200, 5


def _null_inclusion(
    fit: Fit, layout: Layout, y: Array, probit: bool, rng: np.random.Generator
) -> Array:
    """Return mean inclusion in the plain regression or probit model, under the term's own prior."""
    spec, first = fit.spec, decode(fit.texts.flat[0], fit.spec).forests
    chain = Chain(spec.prior, layout, DEFAULT_MOVES, rng)
    center, scale, trees_of = first.center[0], first.scale[0], spec.prior.without_curves
    shares = [
        as_shares(count_rules(trees_of(draw.freeze(center, scale)), spec.schema))[0]
        for draw in plain_draws(chain, y, center, scale, probit, _BURN_IN + _DRAWS, _SWEEPS)
    ]
    return np.mean(shares[_BURN_IN:], axis=0)


def _fit_permutations(idata: Any, fit: Fit, X: Any, Y: Any, count: int, seed: Any) -> Array:
    spec = fit.spec
    route = str(sampler_statistic(statistics(idata), f"{spec.name}_route").values.flat[0])
    # The effect of a BCF reaches only the treated rows, so no Y can stand for it alone.
    stem, _, suffix = spec.name.rpartition("_")
    is_effect = suffix == "effect" and f"{stem}_study" in group(idata, "constant_data")
    if spec.outputs or is_effect or route not in ("conjugate", "probit"):
        raise ValueError(
            f"'{spec.name}' is not a plain Gaussian or probit term. Fit your model to permuted "
            "responses, and pass those traces as `null`."
        )
    if X is None or Y is None:
        raise ValueError("Pass the training `X` and `Y`, or else `null`.")
    rows = read_table(X, spec.schema.given.names)
    rows.pair_with("`Y`", axis_labels(Y)[0])
    codes = spec.schema.bin(rows)
    y: Array = np.ma.asarray(Y, float).filled(np.nan)
    if y.shape != codes.shape[1:] or not np.isfinite(y).all() or not np.ptp(y):
        raise ValueError("`Y` must vary, with one finite, unmasked value for each row of X.")
    if route == "probit" and not np.isin(y, (0, 1)).all():
        raise ValueError("`Y` must be 0 or 1 for a probit term.")
    layout, rng = lay_out(codes, spec.prior), np.random.default_rng(seed)
    shares = []
    for _ in with_progress(range(count), count, "Permutations"):
        shares.append(_null_inclusion(fit, layout, rng.permutation(y), route == "probit", rng))
    return np.array(shares)


@one_at_a_time()
def variable_selection(
    idata: Trace,
    X: TableLike | None = None,
    Y: ArrayLike | None = None,
    var_name: str | None = None,
    *,
    permutations: int = 50,
    level: float = 0.95,
    simultaneous: bool = True,
    null: Sequence[Trace] | None = None,
    random_seed: Seed | None = None,
) -> xr.Dataset:
    """Select the features that the trees use more than they do when the response is shuffled.

    This is the permutation test of Bleich and others (2014). It is sharpest with few trees, such
    as m=20. Shares add up to 1, so it can miss a real predictor that needs few rules.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table, optional
        The training rows.
    Y : array-like, optional
        The training response. The term alone is refitted to its permutations, with normal noise
        or a probit link, so subtract any other terms first.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.
    permutations : int, default 50
        How many times to shuffle and refit.
    level : float, default 0.95
        The quantile of the null that a feature's mean inclusion must exceed.
    simultaneous : bool, default True
        Hold that level for all features together, by the largest standardised inclusion in
        each permutation. Otherwise it holds for each feature.
    null : list of DataTree or InferenceData, optional
        In place of X and Y, traces of your own model fitted to permuted responses.
    random_seed : int or Generator, optional
        For the permutations and their fits.

    Returns
    -------
    Dataset
        `inclusion` (chain, draw, feature), `null` (permutation, feature), and each feature's
        `threshold` and `selected`.

    Raises
    ------
    ValueError
        If the term is not a plain Gaussian or probit one and there is no `null`, or there are too
        few permutations for `level`.

    Warns
    -----
    UserWarning
        If the term is `additive`, since the counts leave its curves out. A feature is then not
        selected for its main effect.

    See Also
    --------
    plot_variable_selection : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> found = pbt.variable_selection(idata, X, y, permutations=20, random_seed=0)
    >>> found["selected"].dims
    ('feature',)
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must be strictly between 0 and 1; got {level!r}.")
    count = permutations if null is None else len(null)
    rank = math.ceil(level * (count + 1) - 1e-9)
    if rank > count:
        raise ValueError(
            f"`level`={level} needs at least {math.ceil(level / (1 - level) - 1e-9)} "
            f"`permutations` or `null` traces; got {count}."
        )
    fit, inclusion = open_fit(idata, var_name), variable_inclusion(idata, var_name)
    observed = inclusion.mean(fit.samples.dims)
    if null is None:
        values = _fit_permutations(idata, fit, X, Y, count, random_seed)
        shuffled = xr.DataArray(
            values, {"feature": observed["feature"]}, ("permutation", "feature")
        )
    else:
        with quietly():  # With nothing to find, their chains may well favour different features.
            means = [variable_inclusion(each, var_name).mean(("chain", "draw")) for each in null]
        shuffled = xr.concat([observed, *means], "permutation", join="exact")[1:]
    # Standardising the real response along with the others keeps them exchangeable.
    pooled = xr.concat([shuffled, observed.expand_dims("permutation")], "permutation")
    mean, sd = pooled.mean("permutation"), pooled.std("permutation")
    scores = (shuffled - mean) / sd.where(sd > 0, 1)
    scores = scores.max("feature") if simultaneous else scores
    critical = scores.reduce(lambda x, axis: np.sort(x, axis).take(rank - 1, axis), "permutation")
    threshold = mean + sd * critical
    return xr.Dataset(
        {
            "inclusion": inclusion,
            "null": shuffled,
            "threshold": threshold,
            "selected": observed > threshold,
        }
    )
