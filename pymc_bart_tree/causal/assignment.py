"""Who was treated, the probability of that given X, and whether both arms are there."""

import numbers
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.response import with_progress
from pymc_bart_tree.common import Array, quietly, some, warn
from pymc_bart_tree.features import NUMBER, Schema, Table, column_or_vector
from pymc_bart_tree.forest import Draw, MeanProbability, Spec, encode
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES

PROPENSITY = "propensity"  # The name of the baseline's last column.


_RARER = 10  # The stabilised weight that a row of the scarce arm would get.
_MANY = 0.1
_TREES, _ALPHA, _BETA, _SCALE = 50, 0.95, 2.0, 1.5
_BURN_IN, _DRAWS, _SWEEPS = 50, 200, 10


def read_treated(table: Table, treated: Any) -> Array:
    """Say whether each row is treated. Which of two labels means treated is never guessed."""
    column = column_or_vector(table, treated, "treated")
    if column.missing.any():
        raise ValueError(f"`treated` has {column.missing.sum()} missing value(s). Drop those rows.")
    values = column.as_numbers()
    if values is None or not np.isin(values, (0, 1)).all():
        raise ValueError(
            "`treated` must be binary, as 0 and 1 or False and True, and holds "
            f"{some(column.distinct())}. Say which rows are treated with a comparison, such as "
            "`arm == 'drug'`."
        )
    return values == 1


def check_arms(share: float) -> None:
    """Refuse a study in which this share of the rows is treated, if one arm is empty."""
    if share in (0, 1):
        raise ValueError(
            f"`treated` has an empty arm: {'every' if share else 'no'} row of the study is "
            "treated, so there is nothing to compare."
        )


def read_propensity(table: Table, propensity: Any) -> Array:
    """Return each row's probability of treatment, from a name, a vector, or one number for all."""
    if isinstance(propensity, numbers.Real):
        if not 0 < float(propensity) < 1:
            raise ValueError(
                f"One `propensity` for all rows must be strictly between 0 and 1; got {propensity}."
                " Give a column by its name."
            )
        return np.full(table.n_rows, float(propensity))
    column = column_or_vector(table, propensity, "propensity")
    if column.kind != NUMBER or not ((column.values >= 0) & (column.values <= 1)).all():
        raise ValueError("`propensity` must hold probabilities, from 0 to 1, with none missing.")
    return column.values.astype(float)


def with_propensity(table: Table, values: Array) -> Table:
    """Return the table with the propensity as one more column."""
    longer = table.with_column(PROPENSITY, values)
    return longer if table.names else replace(longer, names=None)


def supported_range(share: float) -> tuple[float, float]:
    """The propensities at which neither arm is ten times rarer than in the whole study.

    `share` of the study is treated. Fixed limits would flag every row of a rare treatment.
    """
    return share / _RARER, 1 - (1 - share) / _RARER


def check_overlap(
    propensity: Array, treated: Array, share: float, weights: Array | None = None
) -> Array:
    """Flag the rows outside that range, and warn if they are over a tenth of either arm."""
    low, high = supported_range(share)
    flagged, rows = (propensity < low) | (propensity > high), np.arange(treated.size)
    by_arm = Groups(rows, 0 * rows, 1, weights).subdivided(treated, 2)
    if (by_arm.mean(flagged[by_arm.rows] * 1.0) > _MANY).any():
        arms = flagged[treated], flagged[~treated]
        warn(
            f"Overlap is poor: {arms[0].sum()} of {arms[0].size} treated rows and {arms[1].sum()} "
            f"of {arms[1].size} untreated ones have a propensity outside {low:.3g} to {high:.3g}. "
            "Their effects come from the prior and from other rows, and their intervals may be too "
            "narrow. treatment_effects marks them as `unsupported`: see plot_overlap, and report "
            "effects for the other rows."
        )
    return flagged


def estimate_propensity(
    table: Table, treated: Array, categorical: Collection[int], soft: bool = False
) -> MeanProbability:
    """Fit a probit forest to who was treated.

    That needs only the chain, and not PyMC. Its seed is fixed, so that the same data always give
    the same model: the estimate is a column of the baseline, and no part of the posterior.
    """
    with quietly():  # The terms that read this table give its warnings.
        schema = Schema.learn(table, categorical, soft=soft)
        codes, rows = schema.bin(table), schema.digest(table)
    splits = np.isin(np.arange(len(schema.columns)), schema.axes.column)
    weights = (splits / max(int(splits.sum()), 1)).tolist()
    spec = Spec(
        PROPENSITY, schema, _TREES, _ALPHA, _BETA, weights, learn_k=True, sparse=bool(splits.any())
    )
    chain = Chain(spec.prior, lay_out(codes, spec.prior), DEFAULT_MOVES, np.random.default_rng(0))
    center = float(ndtri((treated.sum() + 0.5) / (treated.size + 1)))
    count, draws = _BURN_IN + _DRAWS, []
    run = plain_draws(chain, treated, center, _SCALE, True, count, _SWEEPS)
    for _ in with_progress(run, count, "Propensity"):
        hyper = chain.record()[None]
        draws.append(encode(Draw(chain.freeze(center, _SCALE), hyper), spec, rows))
    return MeanProbability(spec, draws[_BURN_IN:])
