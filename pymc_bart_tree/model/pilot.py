"""Split probabilities from a short run on Y, for a wide forest beside curves.

The few pairs of columns that interact need many trees each, or those trees are locked in place.
A sparse prior finds the pairs, but among thousands of trees it mixes far more slowly than the fit.
So a small sparse forest finds them once, and the prior is then fixed.
"""

from dataclasses import replace

import numpy as np

from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.features import Table
from pymc_bart_tree.forest import Spec
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES

_TREES, _DRAWS, _SWEEPS = 200, 40, 8  # The first half of the draws is discarded.
_EQUAL_SHARE = 0.1  # It keeps every column within reach, whatever the short run missed.


def _split_probabilities(prior: ForestPrior, codes: Array, y: Array) -> Array:
    """Return their posterior mean. The seed is fixed, so that the same data give the same prior."""
    seen = np.flatnonzero(np.isfinite(y))
    if not (seen.size and (reach := y[seen].max() / 2 - y[seen].min() / 2)):
        return prior.split_prior
    y = y[seen] / reach
    chain = Chain(
        prior, lay_out(codes.take(seen, 1), prior, True), DEFAULT_MOVES, np.random.default_rng(0)
    )
    draws = plain_draws(chain, (y - y.mean()) / y.std(), 0.0, 0.5, False, _DRAWS, _SWEEPS)
    return np.mean([np.exp(draw.hyper.log_column) for draw in draws][_DRAWS // 2 :], axis=0)


def with_pilot(spec: Spec, table: Table, responses: Array) -> Spec:
    """Return the description with new split probabilities: a mean over (response, row)."""
    small = replace(spec.prior, m=_TREES, learn_k=False, most_sd=0.0, sparse=True)
    with quietly():  # The term gives the table's warnings.
        codes = spec.schema.bin(table)
    distinct = {y.tobytes(): y for y in responses}.values()
    found = np.mean([_split_probabilities(small, codes, y) for y in distinct], axis=0)
    mixed = _EQUAL_SHARE * small.split_prior + (1 - _EQUAL_SHARE) * found
    return replace(spec, split_prior=mixed.tolist())
