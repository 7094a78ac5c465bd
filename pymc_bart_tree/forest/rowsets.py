"""Sets of rows as bits, and the set that each splitting rule sends left.

A rule splits on an *axis*: a column, binned to cells 0, 1, ... On an ordered axis it sends the
cells up to a cut left; on an unordered one, a subset of the cells. With every cut's rows tabled
as bits, the rows in a node are an AND of a few table lines, 64 rows at a time.
"""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.kernels.jit import Array, compiled, inline, vectorised
from pymc_bart_tree.kernels.lanes import LANES
from pymc_bart_tree.kernels.words import popcount


class RowSets(NamedTuple):
    """A table's rows, as the sets from which any rule is made."""

    bits: Array  # uint64 (line, word). Line 0 is every row; bits past the last row are 0.
    first: Array  # int64 (axis,): line of cut 0 (rows in cells <= 0), or of level 0 (its rows).
    cells: Array
    unordered: Array
    n_rows: int


def aligned_zeros(shape: tuple[int, ...], dtype: np.typing.DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def row_sets(codes: Array, axes: Axes, group: int = 1) -> RowSets:
    """Turn cell numbers, uint16 (axis, row), into row sets of whole groups of that many words."""
    lines = np.where(axes.unordered, axes.cells + 1, axes.cells)
    if codes.shape[0] != lines.size or (codes.max(axis=1, initial=0) >= lines).any():
        raise ValueError("The binned columns do not fit their axes.")
    first = 1 + np.cumsum(lines) - lines
    words = -(-codes.shape[1] // (LANES * group)) * group
    bits = aligned_zeros((1 + int(lines.sum()), words), np.uint64)
    sets = RowSets(bits, first, axes.cells, axes.unordered, codes.shape[1])
    _fill(sets, np.ascontiguousarray(codes))
    return sets


@compiled
def _fill(sets: RowSets, codes: Array) -> None:
    for row in range(codes.shape[1]):
        sets.bits[0, row >> 6] |= bit(row)
    for axis in range(codes.shape[0]):
        first = sets.first[axis]
        for row in range(codes.shape[1]):
            sets.bits[first + codes[axis, row], row >> 6] |= bit(row)
        if not sets.unordered[axis]:
            for line in range(first + 1, first + sets.cells[axis]):
                for word in range(sets.bits.shape[1]):
                    sets.bits[line, word] |= sets.bits[line - 1, word]


@inline
def bit(index: int) -> np.uint64:
    """The word in which only the bit of `index` is set."""
    return np.uint64(1) << np.uint64(index & 63)


@inline
def contains(bits: Array, index: int) -> bool:
    """Whether a set of rows or of levels holds `index`."""
    return (bits[index >> 6] & bit(index)) != 0


@vectorised
def count(bits: Array) -> int:
    """The size of a set of rows or of levels."""
    size = 0
    for word in range(bits.size):
        size += popcount(bits[word])
    return size


@inline
def copy_bits(source: Array, target: Array) -> None:
    """Overwrite one set with another."""
    for word in range(target.size):
        target[word] = source[word]


@vectorised
def _divide(rows: Array, line: Array, left: Array, right: Array) -> None:
    for word in range(rows.size):
        inside, chosen = rows[word], line[word]
        left[word] = inside & chosen
        right[word] = inside & ~chosen


@vectorised
def _gather_levels(lines: Array, start: int, subset: Array, rows: Array, left: Array) -> None:
    for word in range(rows.size):
        left[word] = 0
    for level in range(lines.shape[0]):
        if contains(subset, level):
            line = lines[level][start:]
            for word in range(rows.size):
                left[word] |= line[word]


@inline
def split_rows(
    sets: RowSets,
    axis: int,
    cut: int,
    subset: Array,
    start: int,
    rows: Array,
    left: Array,
    right: Array,
) -> None:
    """Divide `rows`, which begin at word `start` of the table, into `left` and `right`.

    `rows` may be one of the two, unless the rule is unordered and it is `left`.
    """
    first = sets.first[axis]
    if sets.unordered[axis]:
        _gather_levels(sets.bits[first : first + sets.cells[axis] + 1], start, subset, rows, left)
        _divide(rows, left, left, right)
    else:
        _divide(rows, sets.bits[first + cut][start:], left, right)
