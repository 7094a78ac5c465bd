"""What the compiled sweeps of both kinds of tree are given."""

from typing import Any, NamedTuple

from pymc_bart_tree.forest.monotone import Monotone
from pymc_bart_tree.forest.prior import TreePrior
from pymc_bart_tree.forest.tree import Tree
from pymc_bart_tree.kernels.jit import Array, inline


class LeafModel(NamedTuple):
    """R_i ~ N(mu, 1 / (precision * weight_i)) and mu ~ N(0, variance)."""

    precision: float
    variance: float
    overrelaxation: float  # In [0, 1). 0 is an independent draw.


class Backfit(NamedTuple):
    """All that a sweep reads and writes."""

    trees: Tree
    draft: Tree
    prior: TreePrior
    monotone: Monotone | None
    table: Any  # RowSets, or for soft trees Positions.
    by_cell: Any  # SortedRows, which only hard trees read.
    rows: Any  # Rows, or for soft trees SoftRows.
    tally: Array  # int64 (move, 2): proposed, accepted.


@inline
def log_prior_below(tree: Tree, top: int) -> float:
    """Return the log of the factors of p(T) at and below `top`, as `score` left them."""
    log_prior = 0.0
    for node in range(top, tree.nodes[top].end):
        log_prior += tree.nodes[node].log_prior
    return log_prior
