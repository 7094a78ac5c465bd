"""The training rows, as the sweeps read them."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.evaluation import Tabled, evaluate
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import position_table
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.rowsets import row_sets
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.kernels.words import GROUP
from pymc_bart_tree.sampler.hard.row_order import order_rows
from pymc_bart_tree.sampler.hard.slide import SortedRows, sort_rows


class Layout(NamedTuple):
    """The rows in the sweeps' own order. Outside `sampler`, they are always in the user's."""

    table: Tabled
    by_cell: SortedRows
    order: Array  # int64: the user's row at each place.
    places: Array  # int64: the place of each of the user's rows.

    def evaluate(self, forest: Forests) -> Array:
        """Return one finished forest's values at the rows, in the user's order."""
        return evaluate(forest, self.table, np.empty((1, self.order.size)))[0, self.places]


def lay_out(codes: Array, prior: ForestPrior) -> Layout:
    """Arrange what `Schema.bin` gives. Chains that take turns can share the result."""
    axes = prior.axes
    if axes.soft:
        order = np.arange(codes.shape[1])
        return Layout(position_table(codes, axes), sort_rows(codes, axes), order, order)
    order = order_rows(codes, axes, np.exp(prior.log_axis(prior.initial_hyper())))
    codes = codes.take(order, axis=1)
    return Layout(row_sets(codes, axes, GROUP), sort_rows(codes, axes), order, np.argsort(order))
