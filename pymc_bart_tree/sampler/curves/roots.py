"""A curve and its sd, together with the part of the trees that could take the curve's place.

Where a tree's root splits on the curve's column, the mean of the leaves on each side adds a step
to the curve. Given those steps, the data hold a small sd nearly still. A side's mean is normal, and
independent of how its leaves differ from it, so the steps can be integrated out with the curve.

Target. The conditional of the sd, the curve and those means, under the working likelihood.

Draw. The sd takes a slice step under its marginal. The rest is a draw from the prior, corrected by
its misfit to the data (Hoffman and Ribak 1991). This is reversible, so it can serve as a proposal.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from pymc_bart_tree.forest.curves import correlations, draw_curve, log_prior_of_log_sd
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.curves.part import Curves
from pymc_bart_tree.sampler.curves.together import MOST_INFORMATION, Block, one_thread
from pymc_bart_tree.sampler.slice import slice_step

_MOST_CELLS = 256  # The cost is their cube, and a curve with more has few steps beside it.
_WIDTH = 1.5  # Of the slice's steps in log sd.


class Roots:
    """Holds a chain's leaves while they move. An update replaces `leaves`, as it does `values`."""

    def __init__(self, chain: Chain, curves: Curves) -> None:
        self._chain, self._curves, self.leaves = chain, curves, chain.leaves()
        nodes, subsets = chain.state.trees
        counts = (nodes["end"][:, 0].astype(int) + 1) // 2
        split = np.flatnonzero(counts > 1)  # All that follows is of the trees that have a rule.
        self._axis, self._cut = nodes["axis"][split, 0], nodes["cut"][split, :1]
        self._subsets = subsets[split, 0].astype("<u8").view("u1")
        first, on_left = (counts.cumsum() - counts)[split], nodes["end"][split, 1:2].ravel() // 2
        self._first_leaves = np.array([first, first + on_left])
        self._counts = np.array([on_left, counts[split] - on_left])

    def movable(self, blocks: Iterable[Block]) -> list[int]:
        """Return the curves of these blocks that are small enough for the update."""
        sizes = np.diff(self._curves.prior.start)
        return [int(x) for block in blocks for x in block.curves[1:] if sizes[x] <= _MOST_CELLS]

    def _sides(self, first: int, cells: Array) -> tuple[Array, Array, Array]:
        """Return the sides of the roots on a column, (side, cell), given its first axis.

        The other two are the leaves on those sides, and the side of each.
        """
        axes = self._chain.prior.axes
        trees = np.flatnonzero(axes.column[self._axis] == axes.column[first])
        left, axis = cells <= self._cut[trees], self._axis[trees]
        if axes.unordered[first]:
            left = np.unpackbits(self._subsets[trees], 1, cells.size, bitorder="little") > 0
        elif axes.twin[first] >= 0:  # The last cell holds the missing values.
            left[axis == first + 2], left[:, -1] = True, axis == first
        counts = self._counts[:, trees].ravel()
        side = np.repeat(np.arange(counts.size), counts)
        offsets = self._first_leaves[:, trees].ravel() + counts - counts.cumsum()
        return np.vstack([left, ~left]).astype(float), np.arange(side.size) + offsets[side], side

    def update(self, curve: int) -> Array | float:
        """Update a curve with the roots on its column. Return the change in the fit."""
        chain, curves, prior, rng = self._chain, self._curves, self._curves.prior, self._chain.rng
        own = slice(*prior.start[curve : curve + 2])
        sides, leaves, side = self._sides(prior.axis[curve], np.arange(own.stop - own.start))
        counts = np.bincount(side)
        means, variances = (
            np.bincount(side, self.leaves[leaves]) / counts,
            chain.leaf_variance / counts,
        )
        total, (gradient, weight) = curves.values[own] + means @ sides, curves.in_cells(curve)
        # The likelihood is that of observing `root * total` with standard normal noise.
        root, pull = np.sqrt(weight), gradient + weight * total
        with np.errstate(all="ignore"):
            observed = np.where(pull, pull / root, 0)
            if not observed @ observed + weight.sum() * variances.sum() < MOST_INFORMATION:
                return 0.0
        of_curve, scaled = correlations(prior, curve), sides * root
        of_rest = np.eye(root.size) + (scaled.T * variances) @ scaled
        of_unit_sd = of_curve * np.outer(root, root)

        def factor(log_sd: float) -> Array:
            covariance = of_rest + math.exp(2 * log_sd) * of_unit_sd
            return cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

        def log_density(log_sd: float) -> float:
            lower = factor(log_sd)
            z = solve_triangular(lower, observed, lower=True, check_finite=False)
            log_prior = log_prior_of_log_sd(math.exp(log_sd), prior.sd_scale[curve])
            return log_prior - np.log(lower.diagonal()).sum() - z @ z / 2

        log_sd = slice_step(log_density, math.log(curves.sds[curve]), _WIDTH, rng)
        sd = math.exp(log_sd)
        values, drawn = sd * draw_curve(prior, curve, rng), rng.normal(0, np.sqrt(variances))
        misfit = observed - root * (values + drawn @ sides) - rng.standard_normal(root.size)
        correction = root * cho_solve((factor(log_sd), True), misfit, check_finite=False)
        values += sd**2 * of_curve @ correction
        drawn += variances * (sides @ correction)
        self.leaves = self.leaves + np.bincount(leaves, (drawn - means)[side], self.leaves.size)
        return curves.replace(curve, values, sd, beside=(drawn - means) @ sides)


@contextmanager
def moving_roots(chain: Chain, curves: Curves) -> Iterator[Roots]:
    """Give a chain's leaves to `Roots`, and take them back."""
    roots = Roots(chain, curves)
    with one_thread():
        yield roots
    chain.set_leaves(roots.leaves)
