"""Finished forests, laid out for prediction: all nodes in one preorder run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.rowsets import (
    RowSets,
    aligned_zeros,
    bit,
    copy_bits,
    count,
    split_rows,
)
from pymc_bart_tree.forest.tree import LEAF, Tree
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, add_where, load, splat, store

_TILE = 32  # Words whose float64 sums fit in half of the L1 cache.


class Forests(NamedTuple):
    """Any number of forests. Each one's value is `center + scale * (sum of its leaves)`."""

    axis: Array  # uint16 (node,): LEAF for a leaf.
    cut: Array  # uint16 (node,)
    value: Array  # float32 (node,)
    subset: Array  # uint32 (node,): the line of `subsets`; 0 unless the rule is unordered.
    subsets: Array  # uint64 (line, word). Line 0 is a blank.
    start: Array  # int64 (forest + 1,): each forest's first node.
    center: Array  # float64 (forest,)
    scale: Array  # float64 (forest,)


def flatten(
    trees: Tree, axes: Axes, center: float, scale: float, rng: np.random.Generator
) -> Forests:
    """Freeze editable trees as one forest.

    Each unordered rule also sends unseen levels to one side, as it would a typical level: left
    with the share of its available levels that go left.
    """
    nodes = int(trees.nodes["end"][:, 0].sum())
    width = trees.subsets.shape[2]
    flat = Forests(
        np.zeros(nodes, np.uint16),
        np.zeros(nodes, np.uint16),
        np.zeros(nodes, np.float32),
        np.zeros(nodes, np.uint32),
        np.zeros((1 + nodes // 2, width), np.uint64),
        np.array([0, nodes]),
        np.array([center], float),
        np.array([scale], float),
    )
    lines = _flatten(trees, axes, rng.random(1 + nodes // 2 if width else 0), flat)
    return flat._replace(subsets=flat.subsets[:lines])


@compiled
def _flatten(trees: Tree, axes: Axes, coins: Array, flat: Forests) -> int:
    place, lines = 0, 1
    for tree in range(trees.nodes.shape[0]):
        for node in range(trees.nodes[tree, 0].end):
            record = trees.nodes[tree, node]
            flat.axis[place] = record.axis
            if record.axis == LEAF:
                flat.value[place] = record.value
            elif axes.unordered[record.axis]:
                subset, unseen = flat.subsets[lines], axes.cells[record.axis]
                copy_bits(trees.subsets[tree, node], subset)
                if coins[lines] * record.choices < count(subset):
                    subset[unseen >> 6] |= bit(unseen)
                flat.subset[place] = lines
                lines += 1
            else:
                flat.cut[place] = record.cut
            place += 1
    return lines


def take(forests: Forests, first: int, stop: int) -> Forests:
    """A view of some of the forests."""
    start = forests.start[first : stop + 1]
    return forests._replace(
        start=start, center=forests.center[first:stop], scale=forests.scale[first:stop]
    )


def concatenate(parts: Sequence[Forests]) -> Forests:
    """Join forests over the same axes."""
    if len(parts) == 1:
        return parts[0]
    nodes = np.cumsum([0] + [part.axis.size for part in parts])
    lines = np.cumsum([0] + [len(part.subsets) - 1 for part in parts], dtype=np.uint32)
    return Forests(
        np.concatenate([part.axis for part in parts]),
        np.concatenate([part.cut for part in parts]),
        np.concatenate([part.value for part in parts]),
        np.concatenate([p.subset + (p.subset > 0) * n for p, n in zip(parts, lines, strict=False)]),
        np.concatenate([parts[0].subsets[:1], *(part.subsets[1:] for part in parts)]),
        np.concatenate([[0], *(p.start[1:] + n for p, n in zip(parts, nodes, strict=False))]),
        np.concatenate([part.center for part in parts]),
        np.concatenate([part.scale for part in parts]),
    )


def evaluate(forests: Forests, table: RowSets, out: Array) -> Array:
    """Write each forest's value at each row of the table to `out` (forest, row)."""
    if out.shape[0] != forests.center.size or -(-out.shape[1] // LANES) != table.bits.shape[1]:
        raise ValueError("The output does not fit the forests and the table.")
    stack = np.empty((MAX_LEAVES + 1, 2, _TILE), np.uint64)
    _evaluate(forests, table, stack, aligned_zeros((_TILE * LANES,), np.float64), out)
    return out


@inline
def split_at(
    forests: Forests, node: int, table: RowSets, start: int, rows: Array, left: Array, right: Array
) -> None:
    """Divide `rows` by the rule of an interior node."""
    subset = forests.subsets[forests.subset[node]]
    split_rows(table, forests.axis[node], forests.cut[node], subset, start, rows, left, right)


@inline
def add_to_rows(sums: Array, rows: Array, value: float) -> None:
    """Add `value` to the elements of `sums`, padded to whole words, that are in a set."""
    lanes = splat(np.float64(value))
    for word in range(rows.size):
        store(sums, word, add_where(load(sums, word), rows[word], lanes))


@kernel
def _add_forest(
    forests: Forests, forest: int, table: RowSets, start: int, stack: Array, sums: Array
) -> None:
    """Walk all of a tile's rows down each tree at once. The stack holds the waiting sets."""
    words = min(_TILE, table.bits.shape[1] - start)
    everyone = table.bits[0][start : start + words]
    rows, waiting = everyone, 0
    for node in range(forests.start[forest], forests.start[forest + 1]):
        if forests.axis[node] == LEAF:
            add_to_rows(sums, rows, forests.value[node])
            rows = stack[waiting - 1, 1][:words] if waiting else everyone
            waiting = max(waiting - 1, 0)
        else:
            left, right = stack[waiting, 0][:words], stack[waiting, 1][:words]
            split_at(forests, node, table, start, rows, left, right)
            rows, waiting = left, waiting + 1


@compiled
def _evaluate(forests: Forests, table: RowSets, stack: Array, sums: Array, out: Array) -> None:
    for start in range(0, table.bits.shape[1], _TILE):
        first = start * LANES
        for forest in range(out.shape[0]):
            sums[:] = 0.0
            _add_forest(forests, forest, table, start, stack, sums)
            for row in range(min(sums.size, out.shape[1] - first)):
                out[forest, first + row] = (
                    forests.center[forest] + forests.scale[forest] * sums[row]
                )
