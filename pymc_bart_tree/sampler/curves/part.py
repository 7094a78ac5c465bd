"""The additive part of one chain."""

import numpy as np

from pymc_bart_tree.forest.curves import CurvePrior, as_stored, times_precision
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.curves.single import WorkingRows, update_each
from pymc_bart_tree.sampler.curves.together import Block, add_up, blocks_of
from pymc_bart_tree.sampler.layout import Layout
from pymc_bart_tree.sampler.working import WorkingLikelihood

# Between the updates that factorise a matrix. They can cost as much as a sweep of a wide forest.
SWEEPS_BETWEEN = 24
_BLOCKS_A_TURN = 3  # So their cost has a bound, however wide the table is.


class Curves:
    """Holds the level, the curves and their sds, and moves them under the working likelihood.

    An update replaces `values` and `sds`, so to undo it, put the old arrays back.
    """

    def __init__(
        self,
        prior: CurvePrior,
        layout: Layout,
        likelihood: WorkingLikelihood,
        rng: np.random.Generator,
    ) -> None:
        self.prior, self._layout, self._likelihood, self._rng = prior, layout, likelihood, rng
        self.values, self.sds = np.zeros(prior.correlation.size), prior.sd_scale
        self.all, self.blocks = np.arange(prior.axis.size), blocks_of(prior)

    @property
    def _rows(self) -> WorkingRows:
        return WorkingRows(self._layout.cells, *self._likelihood.by_place)

    def at_rows(self, values: Array, chosen: Array | None = None) -> Array:
        """Return the sum at the training rows of all the curves or of some, at these values."""
        sums = np.zeros(self._layout.order.size)
        add_up(self._layout.cells, self.all if chosen is None else chosen, values, sums)
        return sums[self._layout.places]

    def update_each(self, chosen: Array, step: float = 1.0) -> None:
        """Update these curves in turn, each with its sd."""
        self.values, self.sds = self.values.copy(), self.sds.copy()
        update_each(self.prior, chosen, self.values, self.sds, self._rows, step, self._rng)

    def blocks_due(self, sweeps_made: int) -> list[Block]:
        """Return the blocks whose turn it is, after that many sweeps."""
        turn, since = divmod(sweeps_made, SWEEPS_BETWEEN)
        turns = -(-len(self.blocks) // _BLOCKS_A_TURN)
        return [] if since else self.blocks[turn % turns :: turns]

    def update_together(self, block: Block, step: float = 1.0) -> None:
        """Update a block's curves at once."""
        noise, old = self._rng.standard_normal(block.size), self.values
        self.shift(block.change(self._rows, old, self.sds, step, noise))
        self._likelihood.move(self.at_rows(self.values - old, block.curves))

    def in_cells(self, curve: int) -> tuple[Array, Array]:
        """Return the gradient and the weight of the working likelihood in a curve's cells."""
        rows, (first, last) = self._rows, self.prior.start[curve : curve + 2]
        cells = rows.cells[curve]
        sums = [np.bincount(cells, x[: cells.size], last) for x in (rows.residual, rows.weight)]
        return rows.precision * sums[0][first:], rows.precision * sums[1][first:]

    def replace(self, curve: int, values: Array, sd: float, beside: Array) -> Array:
        """Set a curve, while the trees change in its cells too. Return the change in the fit."""
        own, change = slice(*self.prior.start[curve : curve + 2]), np.zeros(self.values.size)
        change[own] = values - self.values[own]
        self.shift(change)
        self.sds = np.where(self.all == curve, sd, self.sds)
        change[own] += beside
        self._likelihood.move(moved := self.at_rows(change, np.array([curve])))
        return moved

    def along(self, direction: Array) -> tuple[float, float]:
        """Return the slope and the curvature of the log prior along a change in the values."""
        pull = times_precision(self.prior, self.sds, direction)
        return -float(pull @ self.values), float(pull @ direction)

    def shift(self, change: Array) -> None:
        """Add to the values."""
        self.values = as_stored(self.values + change)

    @property
    def level(self) -> Array:
        """The change in the values that adds 1 at every row."""
        return np.eye(1, self.values.size)[0]

    def imitate(self) -> Array:
        """Return values that fit the working residual, and take them out of it.

        They depend on the sds, and not on the present values.
        """
        values = np.zeros(self.values.size)
        for block in self.blocks:
            change = block.change(self._rows, values, self.sds, 1.0, 0.0)
            self._likelihood.move(self.at_rows(change, block.curves))
            values += change
        return values
