"""Finished forests, laid out for prediction: all nodes in one preorder run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.rowsets import bit, copy_bits, count
from pymc_bart_tree.forest.tree import LEAF, Tree
from pymc_bart_tree.kernels.jit import Array, compiled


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
    width: Array  # float32 (node,): that of the node's tree. Empty if the trees are hard.


def flatten(
    trees: Tree, axes: Axes, center: float, scale: float, rng: np.random.Generator
) -> Forests:
    """Freeze editable trees as one forest.

    Each unordered rule also sends unseen levels to one side, as it would a typical level: left
    with the share of its available levels that go left.
    """
    sizes, words = trees.nodes["end"][:, 0], trees.subsets.shape[2]
    nodes = int(sizes.sum())
    flat = Forests(
        np.zeros(nodes, np.uint16),
        np.zeros(nodes, np.uint16),
        np.zeros(nodes, np.float32),
        np.zeros(nodes, np.uint32),
        np.zeros((1 + nodes // 2, words), np.uint64),
        np.array([0, nodes]),
        np.array([center], float),
        np.array([scale], float),
        np.repeat(trees.nodes["width"][:, 0], sizes) if axes.soft else np.zeros(0, np.float32),
    )
    lines = _flatten(trees, axes, rng.random(1 + nodes // 2 if words else 0), flat)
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
        np.concatenate([part.width for part in parts]),
    )
