"""Proposals for one tree: the four of CGM98, and a local shift of a rule.

Each writes the proposed tree to `draft` and returns the top of the subtree that differs, with
log q(tree | draft) - log q(draft | tree). The top is IMPOSSIBLE if the tree has no such move;
the ratio is -inf if the proposal is void. Both leave the tree as it is.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.prior import LOG, TreePrior, below, draw_rule, log_rule_given_axis
from pymc_bart_tree.forest.rowsets import bit
from pymc_bart_tree.forest.tree import (
    Tree,
    copy_resized,
    copy_rule,
    copy_tree,
    right_child,
    same_rule,
    size,
)
from pymc_bart_tree.kernels.jit import Array, inline

MOVES = ("grow", "prune", "change", "swap", "shift")
GROW, PRUNE, CHANGE, SWAP, SHIFT = range(len(MOVES))
WIDTH = len(MOVES)  # Soft trees make this move too, whatever the mix of the others.
IMPOSSIBLE = -1
_LEAVES, _TWIGS, _INTERIOR = range(3)  # Kinds of node. A twig is a parent of two leaves.


class Proposal(NamedTuple):
    """How moves and their axes are picked. None of it depends on the tree."""

    move_cdf: Array  # float64 (move,)
    log_prune_over_grow: float
    axis_cdf: Array  # float64 (axis,)
    log_axis: Array  # float64 (axis,)
    twin: Array  # int64 (axis,)
    reach: int  # The longest shift, in cuts.
    tries: int  # Proposals at each visit to a hard tree.
    slides: bool  # Whether the visit includes a slide of each cut.
    reversible: bool  # Whether the visit must be in detailed balance.


@inline
def _is_kind(tree: Tree, node: int, kind: int) -> bool:
    nodes_in_subtree = tree.nodes[node].end - node
    if kind == _INTERIOR:
        return nodes_in_subtree > 1
    return nodes_in_subtree == (1 if kind == _LEAVES else 3)


@inline
def _count(tree: Tree, kind: int) -> int:
    found = 0
    for node in range(size(tree)):
        found += _is_kind(tree, node, kind)
    return found


@inline
def _nth(tree: Tree, kind: int, rank: int) -> int:
    """Return the node of a kind that has `rank` of its kind before it."""
    node = 0
    for other in range(size(tree)):
        rank -= _is_kind(tree, other, kind)
        node += rank >= 0
    return node


@inline
def _propose_rule(
    tree: Tree, node: int, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> bool:
    """Draw an axis, open or not, so that its probability needs no normalising; then a rule."""
    if proposal.axis_cdf.size == 0:
        return False
    point, axis, span = rng.random(), 0, proposal.axis_cdf.size
    while span > 1:
        half = span >> 1
        axis += half * (proposal.axis_cdf[axis + half - 1] <= point)
        span -= half
    return proposal.log_axis[axis] > -np.inf and draw_rule(tree, node, axis, prior, rng)


@inline
def _log_rule_proposal(tree: Tree, node: int, prior: TreePrior, proposal: Proposal) -> float:
    return proposal.log_axis[tree.nodes[node].axis] + log_rule_given_axis(tree, node, prior)


@inline
def _log_grow_ratio(grown: Tree, twig: int, prior: TreePrior, proposal: Proposal) -> float:
    """Return log q(prune this twig) - log q(grow it from the smaller tree)."""
    leaves_before = size(grown) >> 1
    return (
        proposal.log_prune_over_grow
        - LOG[_count(grown, _TWIGS)]
        + LOG[leaves_before]
        - _log_rule_proposal(grown, twig, prior, proposal)
    )


@inline
def grow(
    tree: Tree, draft: Tree, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, float]:
    """Split a leaf."""
    if size(tree) == MAX_NODES:
        return IMPOSSIBLE, 0.0
    leaf = _nth(tree, _LEAVES, below(rng, (size(tree) >> 1) + 1))
    copy_resized(tree, leaf, 2, draft)
    if not _propose_rule(draft, leaf, prior, proposal, rng):
        return leaf, -np.inf
    return leaf, _log_grow_ratio(draft, leaf, prior, proposal)


@inline
def prune(
    tree: Tree, draft: Tree, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, float]:
    """Merge two sibling leaves."""
    if size(tree) == 1:
        return IMPOSSIBLE, 0.0
    twig = _nth(tree, _TWIGS, below(rng, _count(tree, _TWIGS)))
    copy_resized(tree, twig, -2, draft)
    return twig, -_log_grow_ratio(tree, twig, prior, proposal)


@inline
def change(
    tree: Tree, draft: Tree, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, float]:
    """Give any interior node a new rule."""
    if size(tree) == 1:
        return IMPOSSIBLE, 0.0
    node = _nth(tree, _INTERIOR, below(rng, size(tree) >> 1))
    copy_tree(tree, draft)
    if not _propose_rule(draft, node, prior, proposal, rng):
        return node, -np.inf
    back = _log_rule_proposal(tree, node, prior, proposal)
    return node, back - _log_rule_proposal(draft, node, prior, proposal)


@inline
def swap(tree: Tree, draft: Tree, rng: np.random.Generator) -> tuple[int, float]:
    """Exchange the rules of an interior node and its parent.

    If the sibling holds the same rule, both get the parent's. Either child then leads to the
    same draft, and from the draft back, so the proposal is symmetric in that case too.
    """
    if size(tree) < 5:
        return IMPOSSIBLE, 0.0
    child = _nth(tree, _INTERIOR, 1 + below(rng, (size(tree) >> 1) - 1))
    parent: int = np.int64(tree.nodes[child].parent)  # type: ignore[assignment]
    sibling = right_child(tree, parent) if child == parent + 1 else parent + 1
    copy_tree(tree, draft)
    copy_rule(tree, child, draft, parent)
    copy_rule(tree, parent, draft, child)
    if same_rule(tree, child, sibling):
        copy_rule(tree, parent, draft, sibling)
    return parent, 0.0


@inline
def shift(
    tree: Tree, draft: Tree, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, float]:
    """Nudge any interior node's rule, symmetrically: its cut, a level, or its missing values."""
    if size(tree) == 1:
        return IMPOSSIBLE, 0.0
    node = _nth(tree, _INTERIOR, below(rng, size(tree) >> 1))
    copy_tree(tree, draft)
    record = draft.nodes[node]
    cells = prior.cells[record.axis]
    if prior.unordered[record.axis]:
        level = below(rng, cells)
        draft.subsets[node, level >> 6] ^= bit(level)
    elif proposal.twin[record.axis] >= 0 and rng.random() < 0.2:
        record.axis = proposal.twin[record.axis]
    else:
        reach = min(proposal.reach, max(cells - 2, 1))
        step = below(rng, 2 * reach) - reach
        cut = record.cut + step + (step >= 0)
        if not 0 <= cut < cells - 1:
            return node, -np.inf
        record.cut = cut
    return node, 0.0


@inline
def propose(
    tree: Tree, draft: Tree, prior: TreePrior, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Pick a move and make it. Returns the move, then what the move returns."""
    point, move = rng.random(), 0
    for earlier in range(len(MOVES) - 1):
        move += proposal.move_cdf[earlier] <= point
    if move == GROW:
        top, log_ratio = grow(tree, draft, prior, proposal, rng)
    elif move == PRUNE:
        top, log_ratio = prune(tree, draft, prior, proposal, rng)
    elif move == CHANGE:
        top, log_ratio = change(tree, draft, prior, proposal, rng)
    elif move == SWAP:
        top, log_ratio = swap(tree, draft, rng)
    else:
        top, log_ratio = shift(tree, draft, prior, proposal, rng)
    return move, top, log_ratio


@inline
def accept(log_ratio: float, rng: np.random.Generator) -> bool:
    """Apply the Metropolis-Hastings rule. Below -40 no float64 uniform but 0 could accept."""
    return log_ratio >= 0 or (log_ratio > -40 and rng.random() < math.exp(log_ratio))
