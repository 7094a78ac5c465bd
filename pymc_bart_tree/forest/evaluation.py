"""Forests at a table's rows. The table's type tells the kernels of hard and soft trees apart."""

import numpy as np

from pymc_bart_tree.common import Array, others_may_run
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import TILE, Positions, position_table
from pymc_bart_tree.forest.hard_sums import evaluate_hard
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros, row_sets
from pymc_bart_tree.forest.soft_sums import evaluate_soft, new_stack
from pymc_bart_tree.kernels.lanes import LANES

Tabled = RowSets | Positions


def tabulate(codes: Array, axes: Axes) -> Tabled:
    """Lay out what `Schema.bin` gives, for rules to read."""
    return position_table(codes, axes) if axes.soft else row_sets(codes, axes)


@others_may_run()
def evaluate(forests: Forests, table: Tabled, out: Array) -> Array:
    """Write each forest's value at each row of the table to `out` (forest, row)."""
    if out.shape != (forests.center.size, table.n_rows):
        raise ValueError("The output does not fit the forests and the table.")
    if isinstance(table, Positions):
        evaluate_soft(forests, table, new_stack(), aligned_zeros((TILE * LANES,), np.float64), out)
    else:
        evaluate_hard(forests, table, out)
    return out
