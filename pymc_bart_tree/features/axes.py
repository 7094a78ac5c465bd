"""What the trees see of a table: its columns, binned to cells on axes."""

from typing import NamedTuple

from pymc_bart_tree.common import Array
from pymc_bart_tree.kernels.lanes import LANES


class Axes(NamedTuple):
    """The directions that rules can split on."""

    cells: Array  # int64 (axis,). An unordered axis has one more code, `cells`, for unseen levels.
    unordered: Array  # bool (axis,)
    column: Array  # int64 (axis,): the user's column. With missing values it has up to three.
    twin: Array  # int64 (axis,): the same cuts with missing values on the other side, or -1.
    soft: bool  # Whether rules read positions on the ordered axes, in place of cells.
    cut_positions: Array  # float32: if soft, one for each cell, axis after axis.

    @property
    def subset_words(self) -> int:
        """Words in a subset of the widest unordered axis, with its bit for unseen levels."""
        return int((self.cells[self.unordered] // LANES + 1).max(initial=0))
