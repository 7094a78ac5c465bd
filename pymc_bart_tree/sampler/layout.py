"""The training rows, as the sweeps read them."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.curves import cells_of
from pymc_bart_tree.forest.evaluation import Tabled, evaluate
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import position_table
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.rowsets import row_sets
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.kernels.words import GROUP
from pymc_bart_tree.sampler.hard.row_order import order_rows
from pymc_bart_tree.sampler.hard.slide import SortedRows, sort_rows

# Rows are merged if that leaves at most this share of them. Merged rows have unequal weights,
# which cost more than equal ones.
_WORTH_MERGING = 2 / 3


class Layout(NamedTuple):
    """The rows in the sweeps' own order. Outside `sampler`, they are always in the user's.

    Rows that no rule can part may share a place, with the sum of their weights.
    """

    table: Tabled
    by_cell: SortedRows
    order: Array  # int64: one of the user's rows at each place.
    places: Array  # int64: the place of each of the user's rows.
    cells: Array  # uint16 (curve, place): which of the curves' values is read there.

    @property
    def is_merged(self) -> bool:
        """Whether some rows share a place."""
        return self.order.size < self.places.size

    def collect(self, by_row: Array) -> Array:
        """Return the sum at each place of some values of the user's rows."""
        return np.bincount(self.places, by_row) if self.is_merged else by_row[self.order]

    def evaluate(self, forest: Forests) -> Array:
        """Return one finished forest's values at the rows, in the user's order."""
        return evaluate(forest, self.table, np.empty((1, self.order.size)))[0, self.places]


def _distinct_rows(codes: Array) -> tuple[Array, Array] | None:
    """Return one row of each kind and the kind of each row, or None if there are too many kinds."""
    first, kinds = np.zeros(1, np.int64), np.zeros(codes.shape[1], np.int64)
    for cells in codes:
        pairs = kinds << 32 | np.unique(cells, return_inverse=True)[1]
        _, first, kinds = np.unique(pairs, return_index=True, return_inverse=True)
        if first.size > _WORTH_MERGING * kinds.size:
            return None
    return first, kinds


def lay_out(codes: Array, prior: ForestPrior, merge: bool = False) -> Layout:
    """Arrange what `Schema.bin` gives. Chains that take turns can share the result.

    A probit needs a latent variable for each row, so its rows must not be merged.
    """
    axes, cells = prior.axes, np.zeros((0, 0), np.uint16)
    if merge and (distinct := _distinct_rows(codes)):
        first, kinds = distinct
        layout = lay_out(codes.take(first, axis=1), prior)
        return layout._replace(order=first[layout.order], places=layout.places[kinds])
    if axes.soft:
        order = np.arange(codes.shape[1])
        return Layout(position_table(codes, axes), sort_rows(codes, axes), order, order, cells)
    order = order_rows(codes, axes, np.exp(prior.log_axis(prior.initial_hyper())))
    codes = codes.take(order, axis=1)
    cells = cells_of(prior.curves, codes, axes) if prior.curves else cells
    table, places = row_sets(codes, axes, GROUP), np.argsort(order)
    return Layout(table, sort_rows(codes, axes), order, places, cells)
