"""A numeric column's cuts."""

import numpy as np

from pymc_bart_tree.kernels.jit import Array

DEFAULT_CUTS = 100
_SHARE_BY_RANK = 0.5


def cut_grid(present: Array, most: int = DEFAULT_CUTS) -> Array:
    """Return cuts between distinct values: all of them, or `most` spread by rank and by value.

    Rank resolves the column where its rows are dense, and value where they are sparse, as in a
    long tail. Each interval between neighbouring values gets a share of a cut for its rows,
    and another for its width. A cut goes wherever the running total passes a half.
    """
    distinct, counts = np.unique(present, return_counts=True)
    low, high = distinct[:-1], distinct[1:]
    if low.size > most:
        limits = np.finfo(float)
        widths = np.clip(high / 2 - low / 2, limits.tiny, limits.max)
        by_rank = _share_out(_SHARE_BY_RANK * most, counts[:-1] + counts[1:], np.zeros(low.size))
        total = np.cumsum(_share_out(most, widths, by_rank))
        chosen = np.flatnonzero(np.diff(np.floor(total + 0.5), prepend=0))
        low, high = low[chosen], high[chosen]
    with np.errstate(invalid="ignore"):
        middle = low / 2 + high / 2
    # Beside an infinity, or between neighbouring floats, there is no midpoint.
    return np.where((low <= middle) & (middle < high), middle, low)


def _share_out(cuts: float, weights: Array, held: Array) -> Array:
    """Add to the shares already `held`, in proportion to `weights`, until they sum to `cuts`.

    No interval can use more than one cut, and its excess goes to the others. So a tie or a far
    outlier gets a cell of its own, and does not use up the cuts that the other values need.
    """
    shares, unfilled = held.copy(), held < 1
    while True:
        relative = weights[unfilled] / weights[unfilled].max()
        offered = held[unfilled] + max(cuts - shares.sum(), 0) * relative / relative.sum()
        if offered.max() <= 1:
            shares[unfilled] = offered
            return shares
        shares[np.flatnonzero(unfilled)[offered > 1]] = 1
        unfilled = shares < 1
