"""What a joint draw of all the leaves of a soft forest would add to each draw's sweeps."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import linalg

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import Array, Run, mixing, timed
from pymc_bart_tree.sampler.chain import DEFAULT_MOVES, Chain, lay_out
from pymc_bart_tree.sampler.linear import leaf_sums

SWEEPS = 16


def draw_leaves(chain: Chain, basis: Array, y: Array, sd: float) -> None:
    """From their Gaussian conditional, given all the rules and widths."""
    precision = basis.T @ basis / sd**2 + np.eye(basis.shape[1]) / chain.leaf_variance
    factor = linalg.cholesky(precision, lower=True)
    scores = linalg.solve_triangular(factor, y @ basis / sd**2, lower=True)
    scores += chain.rng.standard_normal(scores.size)
    chain.set_leaves(linalg.solve_triangular(factor.T, scores))


def fit(joint: bool, n: int, seed: int, draws: int) -> dict[str, Any]:
    """Four chains of 50 sparse trees, with sigma known. Forming the basis is not timed."""
    X, _, y = friedman(n, seed=seed)
    with pm.Model():
        term = pbt.BART("mu", X, y, m=50, soft=True, sparse=True).owner.inputs[0].owner.op.term
    layout = lay_out(term.spec.schema.bin(X), term.prior.axes)
    y, sd = (y - term.center[0]) / term.scale[0], 1 / term.scale[0]
    weight, fits, seconds = np.full(n, sd**-2), np.empty((4, draws, n)), 0.0
    for own, rng in zip(fits, np.random.default_rng(seed).spawn(4), strict=True):
        chain = Chain(term.prior, layout, DEFAULT_MOVES, rng)
        for draw in range(-draws // 2, draws):
            chain.set_gaussian_likelihood(weight * (y - chain.fit()), weight)
            seconds += timed(chain.sweep, SWEEPS)[1]
            if joint:
                seconds += timed(draw_leaves, chain, leaf_sums(chain, np.eye(n)), y, sd)[1]
            own[max(draw, 0)] = chain.fit()
    return mixing(fits[..., :200], seconds)


if __name__ == "__main__":
    run = Run("joint_leaves", __doc__)
    fit(True, 50, 0, 4)  # Compile.
    for seed in range(run.pick(3, 1)):
        for joint in (False, True):
            run.case(fit, joint=joint, n=run.pick(1000, 100), seed=seed, draws=run.pick(500, 10))
    run.show()
