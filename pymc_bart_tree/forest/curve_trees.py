"""Curves written as trees, so that whatever evaluates a forest takes them in too.

A curve is a balanced tree whose leaves are its cells, in order. The level is a single leaf.
"""

from collections.abc import Iterator

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.curves import CurvePrior
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array

Node = tuple[int, int, int]  # Its axis, and the first and the last of the cells that go left.


def _halves(axis: int, low: int, high: int) -> Iterator[Node]:
    """Yield in preorder a tree with a leaf for each cell from `low` to `high`."""
    if low == high:
        yield LEAF, 0, 0
    else:
        middle = (low + high) // 2
        yield axis, low, middle
        yield from _halves(axis, low, middle)
        yield from _halves(axis, middle + 1, high)


def _nodes(prior: CurvePrior, axes: Axes) -> Iterator[Node]:
    yield LEAF, 0, 0
    for axis in prior.axis[1:].tolist():
        cells = _halves(axis, 0, int(axes.cells[axis] - 1 + axes.unordered[axis]))
        yield from [(axis + 2, 0, 0), *cells, (LEAF, 0, 0)] if axes.twin[axis] >= 0 else cells


class CurveTrees:
    """The rules of those trees, which are the same in every draw."""

    def __init__(self, prior: CurvePrior, axes: Axes) -> None:
        self._axis, low, high = np.array(list(_nodes(prior, axes))).T
        is_subset = np.isin(self._axis, np.flatnonzero(axes.unordered))
        self._cut, self._line = high * ~is_subset, is_subset.cumsum() * is_subset
        levels = np.arange(64 * axes.subset_words)
        go_left = (low[is_subset, None] <= levels) & (levels <= high[is_subset, None])
        self._subsets = np.packbits(go_left, axis=1, bitorder="little").view("<u8")

    def _are_curves(self, start: Array) -> Array:
        """Mark the nodes of the curves, which come last in each forest."""
        is_curve = np.zeros(start[-1], bool)
        is_curve[start[1:, None] - np.arange(1, self._axis.size + 1)] = True
        return is_curve

    def join(self, forests: Forests, curves: Array) -> Forests:
        """Return hard forests with their curves (forest, value) after their own trees."""
        count, size = len(curves), self._axis.size
        start = forests.start + size * np.arange(count + 1)
        is_curve = self._are_curves(start)

        def joined(own: Array, of_curves: Array) -> Array:
            both = np.empty(is_curve.size, own.dtype)
            both[~is_curve], both[is_curve] = own, np.broadcast_to(of_curves, (count, size)).ravel()
            return both

        values = np.zeros((count, size), np.float32)
        values[:, self._axis == LEAF] = curves
        lines = np.where(self._line, self._line + len(forests.subsets) - 1, 0)
        return forests._replace(
            axis=joined(forests.axis, self._axis),
            cut=joined(forests.cut, self._cut),
            value=joined(forests.value, values),
            subset=joined(forests.subset, lines),
            subsets=np.concatenate([forests.subsets, self._subsets]),
            start=start,
        )

    def split(self, forests: Forests) -> tuple[Forests, Array]:
        """Undo `join`."""
        is_curve, count = self._are_curves(forests.start), forests.center.size
        lines = forests.subset[~is_curve]
        trees = forests._replace(
            axis=forests.axis[~is_curve],
            cut=forests.cut[~is_curve],
            value=forests.value[~is_curve],
            subset=(lines > 0).cumsum(dtype=np.uint32) * (lines > 0),
            subsets=forests.subsets[np.r_[0, lines[lines > 0]]],
            start=forests.start - self._axis.size * np.arange(count + 1),
        )
        return trees, forests.value[is_curve].reshape(count, -1)[:, self._axis == LEAF]
