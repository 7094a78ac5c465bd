"""An order of the rows in which neighbours fall on the same side of most rules.

A pass over a node's rows skips each word of 64 that holds none of them. With similar rows side by
side, that is often two thirds of the words. The order changes the speed, and not the posterior.
"""

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.kernels.lanes import LANES

_MOST_AXES, _MOST_ROWS = 64, 1024  # Those that are looked at to choose an axis.
_LEAST_SHARE = 1 / 16  # Of a run's words, on each side of its division. It bounds the depth.


def order_rows(codes: Array, axes: Axes, weights: Array) -> Array:
    """Return the rows as the leaves of a k-d tree. `weights` are the axes' shares of the rules."""
    order = np.arange(codes.shape[1])
    used = np.argsort(-weights, kind="stable")[:_MOST_AXES]
    runs = [order] if used.size else []
    while runs:
        run = runs.pop()
        words = -(-run.size // LANES)
        if words < 2:
            continue
        least = max(int(_LEAST_SHARE * words), 1)
        ends = LANES * np.arange(least, words - least + 1)
        step = -(-run.size // _MOST_ROWS)
        sample = np.sort(codes[np.ix_(used, run[::step])], axis=1, kind="stable")
        places = np.unique(np.clip(ends // step, 1, sample.shape[1] - 1))
        best = np.argmax(weights[used] * _gains(sample, places, axes, used).max(axis=1))
        axis = used[best : best + 1]
        run[:] = run[np.argsort(codes[axis[0], run], kind="stable")]
        end = _division(codes[axis[0], run], ends, axes, axis)
        runs += [run[:end], run[end:]]
    return order


def _division(cells: Array, ends: Array, axes: Axes, axis: Array) -> int:
    """Return where to divide sorted cells: near a change of cell, at the end of a word.

    The smaller part takes the word that is shared. Its last few rows would otherwise be strewn
    over the words of the larger.
    """
    steps = np.flatnonzero(cells[1:] != cells[:-1]) + 1
    if not steps.size:
        return int(ends[ends.size // 2])
    step = steps[np.argmax(_gains(cells[None], steps, axes, axis))]
    words = -(-step // LANES) if 2 * step < cells.size else step // LANES
    return int(np.clip(LANES * words, ends[0], ends[-1]))


def _gains(cells: Array, ends: Array, axes: Axes, chosen: Array) -> Array:
    """Return what dividing sorted cells (axis, row) at each end gains, for each bit that it takes.

    The gain is the variance between the two parts, where the distance between two rows is about
    the chance that a rule on the axis parts them.
    """
    sums, rows = np.cumsum(cells, axis=1, dtype=np.int64), cells.shape[1]
    left, share = sums[:, ends - 1], ends / rows
    apart = (sums[:, -1:] - left) / (rows - ends) - left / ends
    cuts = axes.cells[chosen, None] - 1
    distance = np.where(
        axes.unordered[chosen, None], np.minimum(apart, 1) / np.minimum(cuts, 2), apart / cuts
    )
    entropy = -share * np.log(share) - (1 - share) * np.log1p(-share)
    return distance**2 * share * (1 - share) / entropy
