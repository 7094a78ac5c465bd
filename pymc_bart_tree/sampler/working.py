"""The likelihood that the conjugate sweep sees: a working residual and a weight for each row."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.probit import Probit


class WorkingLikelihood:
    """A function of d, the change in the fit since it was set. `precision` scales the weights."""

    def __init__(self, rows: Any, order: Array) -> None:
        self._rows, self._order, self._n_rows, self.precision = rows, order, order.size, 0.0
        self.probit: Probit | None = None

    def set_gaussian(self, gradient: Array, weight: Array) -> None:
        """Take as log likelihood `gradient @ d - weight @ d**2 / 2`."""
        rows, n = self._rows, self._n_rows
        top = float(weight.max())
        # Weights that float32 could not tell apart take the faster loop for equal ones.
        equal = top > 0 and weight.min() >= top * (1 - 2e-7)
        self.precision, self.probit = top if equal else max(top, 1.0), None
        rows.state["weighted"] = not equal
        rows.residual[:n] = gradient[self._order] / self.precision
        rows.weight[:n] = 1 if equal else weight[self._order] / self.precision

    def set_probit(self, mean: Array, slope: Array) -> None:
        """Take as likelihood the product of Phi(mean + slope * d)."""
        self.set_gaussian(np.zeros(self._n_rows), slope**2)
        self.probit = Probit(mean[self._order].astype(float), slope[self._order] / self.precision)

    def along(self, change: Array) -> tuple[float, float]:
        """Return the slope and the curvature of the log likelihood along a change in the fit.

        For a probit, this and the next two are given the latents.
        """
        rows, n, change = self._rows, self._n_rows, change[self._order]
        slope, curvature = rows.residual[:n] @ change, rows.weight[:n] @ change**2
        return self.precision * float(slope), self.precision * float(curvature)

    def move(self, change: Array) -> None:
        """Follow a change in the fit that no sweep made."""
        rows, n = self._rows, self._n_rows
        rows.residual[:n] -= rows.weight[:n] * change[self._order]

    @contextmanager
    def moved_by(self, change: Array) -> Iterator[None]:
        """Follow such a change for a while, and then return to the residual as it was."""
        before = self._rows.residual.copy()
        self.move(change)
        try:
            yield
        finally:
            self._rows.residual[:] = before

    def rows_in_sum_of_squares(self) -> int:
        """Count the rows that have weight, or return 0 if another has a gradient all the same."""
        rows = self._rows
        if not rows.state["weighted"][0]:
            return self._n_rows
        return 0 if rows.residual[rows.weight == 0].any() else int(np.count_nonzero(rows.weight))

    def sum_of_squares(self) -> float:
        """Return the sum of the squares of the standardised residuals."""
        rows, n = self._rows, self._n_rows
        squares = np.square(rows.residual[:n], dtype=float)
        if rows.state["weighted"][0]:
            squares /= np.maximum(rows.weight[:n], np.finfo(np.float32).tiny)
        return self.precision * float(squares.sum())
