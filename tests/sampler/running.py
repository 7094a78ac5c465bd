"""Run a chain on a tiny design, and name its trees as the oracle does."""

import numpy as np
import pymc as pm

import pymc_bart_tree as pbt
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.layout import lay_out
from tests.oracle import Design

# Two cuts on one column and one on the other, so nodes soon run out of rules.
GRID_X = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], float)
GRID = Design([([0, 1, 2, 0, 1, 2], False, 1), ([0, 0, 0, 1, 1, 1], False, 2.5)])
GRID_TERM = {"X": GRID_X, "split_prior": [1, 2.5]}
PRIOR = {"center": 0, "scale": 1, "beta": 0.7}


def new_chain(moves, seed=0, proposals=None, merge=False, rows=slice(None), **term):
    with pm.Model():
        mu = pbt.BART("mu", **PRIOR | term)
    term, X = mu.owner.inputs[0].owner.op.term, mu.owner.inputs[0].owner.inputs[1].data
    codes = term.spec.schema.bin(term.predictors.read(X))[:, rows].copy()
    layout = lay_out(codes, term.prior, merge)
    chain = Chain(term.prior, layout, moves, np.random.default_rng(seed))
    if proposals:  # As many a visit as a large table gets.
        chain.proposals.tries = proposals
        chain.proposals.favour(np.exp(chain.state.prior.log_axis))
    return chain


def shapes(chain):
    trees, unordered = chain.state.trees, chain.prior.axes.unordered

    def read(nodes, subsets):
        index, (axis, cut) = next(nodes)
        if axis == LEAF:
            return None
        if unordered[axis]:
            cut = frozenset(level for level in range(8) if int(subsets[index, 0]) >> level & 1)
        return axis, cut, read(nodes, subsets), read(nodes, subsets)

    found = []
    for nodes, subsets in zip(*trees, strict=True):
        nodes = nodes[: nodes["end"][0]]
        found.append(
            read(
                enumerate(zip(nodes["axis"].tolist(), nodes["cut"].tolist(), strict=True)), subsets
            )
        )
    return found[0] if len(found) == 1 else tuple(found)


def record(chain, advance, draws):
    """Each draw's trees, and each row's f and f^2. `advance` is given the current fit."""
    keys, fits, fit = [], [], np.zeros(chain.n_rows)
    for _ in range(draws + 100):
        advance(fit)
        fit = chain.fit()
        keys.append(shapes(chain))
        fits.append(np.r_[fit, fit * fit])
    return keys[100:], np.array(fits[100:])
