"""The three ways in which a forest meets its likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.gradient import NullTypeGradError

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.density import Compiled, Density, Point
from pymc_bart_tree.model.noise_update import NoiseUpdate
from pymc_bart_tree.model.output import Output
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.surrogate import Quadratic, Surrogate

_MAX_ROWS_TO_PROBE = 5000


class Effort(NamedTuple):
    """How to run one draw."""

    sweeps: int
    exact_count: bool  # The user chose `sweeps`.
    tune: bool
    anchor: float  # The part of the forest's level that only offsets other variables.


def _secant(function: Any, output: Output, point: Point) -> tuple[Array, Array]:
    """The value of a function that is affine in each row's fit, and its slopes."""
    fit = output.fit(point)
    moved = fit + output.scale
    value = function(point)
    return value, (function(output.with_fit(point, moved)) - value) / (moved - fit)


class Conjugate:
    """Route 1. The log likelihood is quadratic in the fit, with a diagonal Hessian."""

    name = "conjugate"

    def __init__(self, output: Output, gradient: Compiled, noise: NoiseUpdate | None) -> None:
        self.output, self._gradient, self._noise = output, gradient, noise

    def expand(self, point: Point) -> tuple[Array, Array] | None:
        """Gradient and weights on the chain's scale, or None if they are not a Gaussian's."""
        output = self.output
        gradient, slope = _secant(lambda at: self._gradient(at)[output.place], output, point)
        gradient, weight = gradient * output.scale, -slope * output.scale**2
        if not (np.isfinite(weight) & (weight >= -1e-9 * np.abs(gradient))).all():
            return None
        return gradient, np.maximum(weight, 0)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain

    def update(self, point: Point, effort: Effort) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        expansion = self.expand(point)
        if expansion is None:
            raise SamplingError(
                f"The likelihood of '{self.output.term.spec.name}' has a negative or non-finite "
                "precision at the current values of the other variables."
            )
        self.chain.face_gaussian(*expansion)
        if self._noise is not None:
            return self._noise.sweep(self.chain, point, effort.sweeps), effort.sweeps
        self.chain.sweep(effort.sweeps)
        return point, effort.sweeps


class Latent:
    """Route 2. Each row has at most one observation, of probability Phi(affine in its fit)."""

    name = "probit"

    def __init__(self, output: Output, argument: Compiled, rows: Array) -> None:
        """`argument` gives what is inside Phi, and `rows` the row behind each element, or -1."""
        self.output, self._argument, self._rows = output, argument, rows

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain

    def _by_row(self, point: Point) -> Array:
        values = np.zeros(self.output.n_rows + 1)  # The last takes the elements of no row.
        values[self._rows] = self._argument(point)
        return values[:-1]

    def update(self, point: Point, effort: Effort) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        mean, slope = _secant(self._by_row, self.output, point)
        self.chain.face_probit(mean, slope * self.output.scale)
        self.chain.sweep(effort.sweeps)
        return point, effort.sweeps


class General:
    """Route 3. Any likelihood; see `sampler.surrogate`."""

    name = "general"

    def __init__(
        self, output: Output, density: Density, factors: Sequence[int], by_row: bool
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

    def _approximate(self, point: Point, anchor: float) -> Quadratic:
        around, seen = self.surrogate.mean + anchor, self.surrogate.draws_seen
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

    def update(self, point: Point, effort: Effort) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        output, surrogate = self.output, self.surrogate
        fit = (output.fit(point) - output.center) / output.scale
        anchor = effort.anchor / output.scale
        if effort.tune:
            surrogate.observe(fit - anchor)
        sweeps = effort.sweeps if effort.exact_count else surrogate.affordable_sweeps(effort.sweeps)
        with np.errstate(all="ignore"):
            q = self._approximate(point, anchor)
            surrogate.sweep(
                fit, q, lambda at: float(self._loglik(self._at(point, at))), sweeps, effort.tune
            )
        return point, sweeps


Route = Conjugate | Latent | General
