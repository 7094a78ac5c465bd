"""The probit route of section 4."""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.routes.base import DrawPlan, secant
from pymc_bart_tree.step.term_forest import TermForest


class ProbitRoute:
    """Route 2. Each row has at most one observation, of probability Phi(affine in its fit)."""

    name = "probit"

    def __init__(self, output: TermForest, argument: Compiled, rows: Array) -> None:
        """`argument` gives what is inside Phi, and `rows` the row behind each element, or -1."""
        self.output, self._argument, self._rows = output, argument, rows

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain

    def _by_row(self, point: Point) -> Array:
        values = np.zeros(self.output.n_rows + 1)  # The last takes the elements of no row.
        values[self._rows] = self._argument(point)
        return values[:-1]

    def update(self, point: Point, plan: DrawPlan) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        mean, slope = secant(self._by_row, self.output, point)
        self.chain.set_probit_likelihood(mean, slope * self.output.scale)
        self.chain.sweep(plan.sweeps)
        return point, plan.sweeps
