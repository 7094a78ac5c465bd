"""The likelihood that the conjugate sweep sees: a working residual and a weight for each row."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.layout import Layout
from pymc_bart_tree.sampler.probit import Probit


class WorkingLikelihood:
    """A function of d, the change in the fit since it was set. `precision` scales the weights."""

    def __init__(self, rows: Any, layout: Layout) -> None:
        self._rows, self._layout, self._order = rows, layout, layout.order
        self._n_rows, self.precision = layout.order.size, 0.0
        self.probit: Probit | None = None

    @property
    def by_place(self) -> tuple[Array, Array, float]:
        """The weighted residual and the weights, in the sweeps' order, and their `precision`."""
        return self._rows.residual, self._rows.weight, float(self.precision)

    def set_gaussian(self, gradient: Array, weight: Array) -> None:
        """Take as log likelihood `gradient @ d - weight @ d**2 / 2`."""
        rows, n = self._rows, self._n_rows
        gradient, weight = self._layout.collect(gradient), self._layout.collect(weight)
        top = float(weight.max())
        # Weights that float32 could not tell apart take the faster loop for equal ones.
        equal = top > 0 and weight.min() >= top * (1 - 2e-7)
        self.precision, self.probit = top if equal else max(top, 1.0), None
        rows.state["weighted"] = not equal
        rows.residual[:n] = gradient / self.precision
        rows.weight[:n] = 1 if equal else weight / self.precision

    def set_probit(self, mean: Array, slope: Array) -> None:
        """Take as likelihood the product of Phi(mean + slope * d)."""
        assert not self._layout.is_merged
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

    def sum_of_squares(self) -> float:
        """Return the sum of the squares of the standardised residuals, of merged rows as one."""
        rows, n = self._rows, self._n_rows
        squares = np.square(rows.residual[:n], dtype=float)
        if rows.state["weighted"][0]:
            squares /= np.maximum(rows.weight[:n], np.finfo(np.float32).tiny)
        return self.precision * float(squares.sum())
