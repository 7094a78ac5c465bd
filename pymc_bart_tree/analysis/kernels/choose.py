"""The seam between hard and soft trees: the walks that read a table."""

from collections.abc import Callable
from typing import NamedTuple

from pymc_bart_tree.analysis.kernels import shapley, soft_shapley, soft_walks, walks
from pymc_bart_tree.forest.evaluation import Tabled
from pymc_bart_tree.forest.gates import Positions
from pymc_bart_tree.kernels.jit import Array


class Walks(NamedTuple):
    """Each takes the same arguments for both kinds of tree."""

    rows_in_nodes: Callable[..., Array]
    cross: Callable[..., None]
    add_shapley: Callable[..., None]


def walks_over(table: Tabled) -> Walks:
    """The walks for the kind of tree that a table was laid out for."""
    if isinstance(table, Positions):
        return Walks(soft_walks.rows_in_nodes, soft_walks.cross, soft_shapley.add_shapley)
    return Walks(walks.rows_in_nodes, walks.cross, shapley.add_shapley)
