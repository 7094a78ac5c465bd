"""The probability of treatment given X, from the probit model of Chipman, George and McCulloch.

The fit needs only the chain, and not PyMC. Its seed is fixed, so that the same data always give the
same model: the estimate is a column of the baseline, and no part of the posterior.
"""

from collections.abc import Collection

import numpy as np
from scipy.special import ndtri

from pymc_bart_tree._warn import quietly
from pymc_bart_tree.analysis.blocks import with_progress
from pymc_bart_tree.causal.inputs import PROPENSITY
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.score import MeanProbability
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, encode
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES

_TREES, _ALPHA, _BETA, _SCALE = 50, 0.95, 2.0, 1.5
_BURN_IN, _DRAWS, _SWEEPS = 50, 200, 10


def estimate_propensity(
    table: Table, treated: Array, categorical: Collection[int], soft: bool = False
) -> MeanProbability:
    """Fit a probit forest to who was treated."""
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
        hyper = spec.prior.record(chain.hyper)[None]
        draws.append(encode(Draw(chain.freeze(center, _SCALE), hyper), spec, rows))
    return MeanProbability(spec, draws[_BURN_IN:])
