"""A numeric column's cuts."""

import numpy as np

from pymc_bart_tree._limits import MAX_CUTS
from pymc_bart_tree.kernels.jit import Array


def cut_grid(present: Array) -> Array:
    """Cuts between distinct values: all of them, or MAX_CUTS spread by rank.

    Only order and ties decide which rows a cut separates, so an increasing transform of the
    column changes nothing at the training rows.
    """
    distinct, counts = np.unique(present, return_counts=True)
    after = np.arange(distinct.size - 1)
    if after.size > MAX_CUTS:
        # A heavy tie counts as two cells' worth of rows: enough to get a cell of its own,
        # without using up the cuts that the other values need.
        weights = counts.astype(float)
        for _ in range(30):
            weights = np.minimum(weights, 2 * weights.sum() / (MAX_CUTS + 1))
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        after = np.flatnonzero(np.diff(np.floor(middles * (MAX_CUTS + 1))))
    low, high = distinct[after], distinct[after + 1]
    with np.errstate(invalid="ignore"):
        middle = low / 2 + high / 2
    # Beside an infinity, or between neighbouring floats, there is no midpoint.
    return np.where((low <= middle) & (middle < high), middle, low)
