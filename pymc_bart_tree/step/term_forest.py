"""One forest of a term, and its place in a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.term import Term
from pymc_bart_tree.step.density import Point


@dataclass(frozen=True, eq=False)
class TermForest:
    """Forest `index` of a term whose value variable is `state`."""

    term: Term
    index: int
    state: Any
    n_rows: int

    @property
    def center(self) -> float:
        """The prior mean of the sum."""
        return float(self.term.center[self.index])

    @property
    def scale(self) -> float:
        """The prior standard deviation of the sum."""
        return float(self.term.scale[self.index])

    @property
    def place(self) -> slice:
        """Where the fit is in the value variable."""
        start = self.term.fit_start + self.index * self.n_rows
        return slice(start, start + self.n_rows)

    def fit(self, point: Point) -> Array:
        """The fit at a point."""
        return point[self.state.name][self.place]

    def with_fit(self, point: Point, fit: Array | float) -> Point:
        """A copy of a point with another fit."""
        state = np.array(point[self.state.name])
        state[self.place] = fit
        return point | {self.state.name: state}
