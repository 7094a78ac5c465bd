"""A scale of noise that varies from row to row."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_bart_tree._types import TableLike
from pymc_bart_tree.common import Array, one_at_a_time, quietly, real_number, some
from pymc_bart_tree.features import Schema, Table, chosen_columns
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.model.arguments import read_dims, read_response, split_probabilities
from pymc_bart_tree.model.declare import Options, declare, is_redeclaring
from pymc_bart_tree.model.predictors import open_data
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES

_OF_THE_TREES = ("m", "alpha", "beta", "split_prior", "cuts", "sparse", "soft", "monotone")
_OWN: dict[str, Any] = {"m": 40, "scale": 0.6, "floor": 0.3}
_LEVEL_SD = 1.0
_PILOT_DRAWS, _PILOT_SWEEPS = 60, 5  # The first half is discarded.


@one_at_a_time()
def NoiseForest(
    name: str, X: TableLike | Variable, Y: ArrayLike | Variable | None = None, **options: Any
) -> TensorVariable:
    """Add a scale of noise that varies from row to row.

    This is the varying twin of `NoisePrior`. The scale is `sqrt(floor**2 + exp(2 * g(x)))`, where g
    is a level plus a forest. The forest's prior sd is learned as `{name}_spread`, and it shrinks
    towards zero where the noise is constant. The floor keeps the scale from collapsing on rows that
    the mean fits exactly. Functions that take a BART term take this one too, and describe the
    scale. Only `shap_values` and the tables of trees describe g.

    Parameters
    ----------
    name : str
        The scale's name in the trace.
    X : table or tensor
        The predictors, as in `BART`.
    Y : array-like, optional
        The response, from which `sigma_hat` is found. A model that only predicts needs none.
    **options
        `m` (by default 40), `alpha`, `beta`, `split_prior`, `cuts`, `sparse`, `soft`, `monotone`,
        `categorical` and `dims` are as in `BART`. `sigma_hat` is a rough estimate of the scale, by
        default the residual sd of a short run of the default forest. The level's prior is normal
        around its log, with an sd of 1. `floor` is the least scale as a share of `sigma_hat`, by
        default 0.3. The spread's prior is uniform from 0 to `scale`, by default 0.6.

    Returns
    -------
    TensorVariable
        A positive number for each row.

    Raises
    ------
    ValueError
        If `Y` is constant and there is no `sigma_hat`, or an argument is out of range.
    TypeError
        If an option is not one of those above.

    See Also
    --------
    NoisePrior : One sigma for all rows.
    kfold : Which of the two predicts better.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 2)), columns=["a", "b"])
    >>> y = X["a"] + rng.normal(0, 0.1 + 0.3 * X["b"])
    >>> with pm.Model():
    ...     sigma = pbt.NoiseForest("sigma", X, y)
    ...     _ = pm.Normal("y", pbt.BART("f", X, y), sigma, observed=y)
    ...     idata = pm.sample()
    >>> curves = pbt.partial_dependence(idata, X, "b", var_name="sigma")
    """
    options = _OWN | {key: value for key, value in options.items() if value is not None}
    allowed = [*_OF_THE_TREES, "categorical", "dims", "scale", "floor", "sigma_hat"]
    if others := [key for key in options if key not in allowed]:
        raise TypeError(f"NoiseForest does not take {some(others)}. It takes {some(allowed, 20)}.")
    most_sd = real_number(options["scale"], "scale", high=10)
    floor = real_number(options["floor"], "floor", high=1, zero=True)
    dims, sigma_hat = read_dims(options.get("dims")), options.get("sigma_hat")
    if dims and len(dims) > 1:
        raise ValueError("`dims` must name only the rows, since there is one scale for each.")
    data = open_data(X, dims, Y)
    unordered = chosen_columns(options.get("categorical"), data.table.column_names, "categorical")
    y = None if Y is None or is_redeclaring() else read_response(Y, data.table)[0]
    if sigma_hat is None and y is not None:
        sigma_hat = forest_sigma(data.table, y, unordered)
    sigma = 1.0 if sigma_hat is None else real_number(sigma_hat, "sigma_hat")
    if not 1e-140 < sigma < 1e140:
        raise ValueError(f"`sigma_hat` must be from 1e-140 to 1e140; got {sigma:.3g}.")
    trees = {key: options[key] for key in _OF_THE_TREES if key in options}
    prior = Options(k="learn", center=np.log(sigma), scale=1.0, **trees)
    fields: dict[str, Any] = {"center_sd": _LEVEL_SD, "lacks_prior": sigma_hat is None}
    noise = most_sd, floor * sigma
    return declare(name, data, prior, unordered, dims, Y=Y, noise=noise, **fields).add_to_model()


def forest_sigma(table: Table, y: Array, unordered: Collection[int]) -> float:
    """Return the residual sd of a short run of the default forest.

    Rows that repeat each other count once, since the forest would fit them exactly. The seed is
    fixed, so that the same data always give the same prior.
    """
    seen = np.flatnonzero(~np.isnan(y))
    if not (reach := np.ptp(y[seen]) / 2):
        raise ValueError(
            "`Y` is constant, so it cannot calibrate the prior. Pass `sigma_hat`, or in a model "
            "that only predicts, leave `Y` out."
        )
    with quietly():  # The term gives the table's warnings.
        schema = Schema.learn(table, unordered)
        codes = schema.bin(table)
    seen = seen[np.unique(np.vstack([codes, y]).T[seen], axis=0, return_index=True)[1]]
    y = (y[seen] - y[seen].min()) / reach - 1
    prior = ForestPrior(schema.axes, 200, 0.95, 2.0, split_probabilities(None, schema))
    layout = lay_out(codes.take(seen, axis=1), prior)
    chain = Chain(prior, layout, DEFAULT_MOVES, np.random.default_rng(0))
    draws = plain_draws(chain, y, 0.0, 0.5, False, _PILOT_DRAWS, _PILOT_SWEEPS)
    squares = [np.mean((y - 0.5 * draw.fit()) ** 2) for draw in draws]
    return float(reach * np.sqrt(np.mean(squares[_PILOT_DRAWS // 2 :])))
