"""Soft rules (Linero and Yang 2018): a row goes both ways, with weights that add up to its own.

The gate of an ordered rule is a smooth step in the row's position, centred on the cut. It is
exactly 0 or 1 further than half its width from there. A missing value lies at an infinite
position, so it goes one way, as a level of an unordered axis does.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.rowsets import aligned_zeros
from pymc_bart_tree.kernels.jit import Array, inline, vectorised
from pymc_bart_tree.kernels.lanes import LANES, clamp, like, load, multiply_add, store

MEAN_WIDTH = 0.6  # A tree's width has an exponential prior. A column runs from 0 to 1.
LOSS_AT_A_GATE = 1 / 8  # The mean of 2 g (1 - g), rounded, for a uniform position and cut.
TILE = 16  # Words of rows that go through a tree together, their weights in the L1 cache.


class Positions(NamedTuple):
    """A table's rows, as soft rules read them."""

    values: Array  # float32 (axis, padded row): positions, or on an unordered axis, cells.
    cuts: Array  # float32: the positions of the cuts, axis after axis.
    first: Array  # int64 (axis,): where each axis starts in `cuts`.
    unordered: Array
    n_rows: int


def position_table(codes: Array, axes: Axes) -> Positions:
    """Lay out what `Schema.bin` gives for soft trees, float32 (axis, row)."""
    rows = codes.shape[1]
    levels = codes[axes.unordered] if len(codes) == axes.cells.size else None
    if levels is None or not ((levels >= 0) & (levels <= axes.cells[axes.unordered, None])).all():
        raise ValueError("The binned columns do not fit their axes.")
    values = aligned_zeros((len(codes), -(-rows // LANES) * LANES), np.float32)
    values[:, :rows] = codes
    first = np.cumsum(axes.cells) - axes.cells
    return Positions(values, axes.cut_positions, first, axes.unordered, rows)


def new_lines(count: int, dtype: np.typing.DTypeLike) -> Array:
    """Allocate a tile's weights in `count` nodes. Line 0 is a root's, all ones."""
    lines = aligned_zeros((count, (TILE + 1) * LANES), dtype)  # Lines 4 KB apart would collide.
    lines[0] = 1
    return lines


@inline
def count_words(table: Positions) -> int:
    """Return the rows, in words of 64."""
    return table.values.shape[1] // LANES


@inline
def _share_to_left(distance: Any) -> Any:
    """Return the gate 1/2 - (3 s - s^3) / 4, at s half widths from the cut."""
    s = clamp(distance, like(distance, -1.0), like(distance, 1.0))
    return multiply_add(s, multiply_add(s * s, like(s, 0.25), like(s, -0.75)), like(s, 0.5))


@vectorised
def _mark_levels(cells: Array, subset: Array, shares: Array) -> None:
    for row in range(cells.size):
        level = np.uint64(np.int32(cells[row]))
        word = subset[0] if subset.size == 1 else subset[level >> np.uint64(6)]
        shares[row] = np.int32((word >> (level & np.uint64(63))) & np.uint64(1))


@inline
def divide(
    table: Positions,
    axis: int,
    cut: int,
    subset: Array,
    width: float,
    start: int,
    weights: Array,
    left: Array,
    right: Array,
) -> None:
    """Divide the `weights` of the tile that begins at word `start`. `right` may be `weights`."""
    values = table.values[axis][start * LANES : (start + TILE) * LANES]
    words = np.uint64(values.size // LANES)
    if table.unordered[axis]:
        _mark_levels(values, subset, left)
        for word in range(words):
            _store_sides(load(weights, word), load(left, word), word, left, right)
        return
    kind = load(weights, 0)
    middle, slope = like(kind, table.cuts[table.first[axis] + cut]), like(kind, 2.0 / width)
    for word in range(words):
        share = _share_to_left((like(kind, load(values, word)) - middle) * slope)
        _store_sides(load(weights, word), share, word, left, right)


@inline
def _store_sides(whole: Any, share: Any, word: int, left: Array, right: Array) -> None:
    part = whole * share
    store(left, word, part)
    store(right, word, whole - part)
