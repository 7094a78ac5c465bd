"""The general route: any likelihood, through a Gaussian stand-in."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.surrogate import Quadratic, Surrogate
from pymc_bart_tree.step.density import Compiled, Density, Point
from pymc_bart_tree.step.routes.base import DrawPlan
from pymc_bart_tree.step.term_forest import TermForest

_MAX_ROWS_TO_PROBE = 5000


class GeneralRoute:
    """Route 3. Any likelihood; see `sampler.surrogate`."""

    name = "general"

    def __init__(
        self, output: TermForest, density: Density, factors: Sequence[int], by_row: bool
    ) -> None:
        """`by_row` says that each factor has one element a row."""
        self.output, self._loglik = output, density.compiled_sum(factors)
        self._gradient = self._row_logliks = None
        try:
            self._gradient = density.compiled_gradient(factors, output.state)
        except (NotImplementedError, NullTypeGradError):
            if by_row:
                rows = pt.add(0.0, *(density.factors[index] for index in factors))
                self._row_logliks = density.compile(rows)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain, self.surrogate = chain, Surrogate(chain)
        self._probed: tuple[float, Quadratic] | None = None

    def _at(self, point: Point, fit: Array) -> Point:
        return self.output.with_fit(point, self.output.center + self.output.scale * fit)

    def _from_gradients(self, gradient: Compiled, point: Point, around: Array) -> Quadratic:
        """Secants across the fit's own spread, which also give a kink its curvature."""
        probe, output = self.surrogate.probe, self.output
        low, middle, high = (
            gradient(self._at(point, around + side * probe))[output.place] * output.scale
            for side in (-1, 0, 1)
        )
        below, above = (low - middle) / probe, (middle - high) / probe
        sound = np.isfinite(below + above) & (below >= 0) & (above >= 0)
        return Quadratic(
            around,
            np.where(sound, (low + high) / 2, middle),
            np.where(np.isfinite(below + above), (below + above) / 2, np.fmin(below, above)),
        )

    def _from_values(self, point: Point, around: Array) -> Quadratic:
        probe, rows = self.surrogate.probe, self.output.n_rows
        if self._row_logliks is not None:
            at = (self._at(point, around + side * probe) for side in (-1, 0, 1))
            low, middle, high = map(self._row_logliks, at)
        elif rows <= _MAX_ROWS_TO_PROBE:
            middle, (low, high) = self._loglik(self._at(point, around)), np.empty((2, rows))
            for row in range(rows):
                step = probe * (np.arange(rows) == row)
                low[row] = self._loglik(self._at(point, around - step))
                high[row] = self._loglik(self._at(point, around + step))
        else:
            low = middle = high = np.zeros(rows)
        return Quadratic(around, (high - low) / (2 * probe), (2 * middle - low - high) / probe**2)

    def _approximate(self, point: Point, level_offset: float) -> Quadratic:
        around, seen = self.surrogate.mean + level_offset, self.surrogate.draws_seen
        if self._gradient is not None:
            q = self._from_gradients(self._gradient, point, around)
        elif self._row_logliks is not None:
            q = self._from_values(point, around)
        else:  # Probing row by row is dear, so it is done at ever longer intervals of tuning.
            if self._probed is None or seen > 1.5 * self._probed[0]:
                self._probed = seen, self._from_values(point, around)
            q = self._probed[1]
        usable = (np.abs(q.gradient) < 1e30) & (np.abs(q.weight) < 1e30)
        weight = np.where(usable, np.maximum(q.weight, 0), 0)
        return Quadratic(q.around, np.where(usable, q.gradient, 0), weight)

    def update(self, point: Point, plan: DrawPlan) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        output, surrogate = self.output, self.surrogate
        fit = (output.fit(point) - output.center) / output.scale
        level_offset = plan.level_offset / output.scale
        if plan.tune:
            surrogate.observe(fit - level_offset)
        sweeps = plan.sweeps if plan.exact_count else surrogate.affordable_sweeps(plan.sweeps)
        with np.errstate(all="ignore"):
            q = self._approximate(point, level_offset)
            surrogate.sweep(
                fit, q, lambda at: float(self._loglik(self._at(point, at))), sweeps, plan.tune
            )
        return point, sweeps
