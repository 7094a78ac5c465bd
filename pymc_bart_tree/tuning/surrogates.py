"""Gaussian surrogates for a likelihood with a term for each row.

All fits here are on the chain's scale. A surrogate is expanded around what tuning saw, so it
follows the model's other variables, and never the forest's current state.
"""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.tuning.adaptation import adapt
from pymc_bart_tree.tuning.kinks import ByRow
from pymc_bart_tree.updates.surrogate import LogLikelihood, Surrogate

_FIRST_SD = 0.1  # Of the fit, in prior sds: a guess for runs without tuning.
_MOST_ROWS_TO_PROBE = 5000  # One by one, their cost grows with the square of their number.


class FitMoments:
    """The running mean and variance of the fit in tuning."""

    def __init__(self, n_rows: int, centred: bool) -> None:
        """Start them. With `centred`, probes leave out the level, which may be far freer."""
        self.mean, self._deviation = np.zeros(n_rows), np.zeros(n_rows)
        self.draws, self._variance, self._centred = 0, np.full(n_rows, _FIRST_SD**2), centred

    @property
    def is_time_to_search(self) -> bool:
        """Whether to repeat a costly search: at tuning draws 1, 2, 4, 8 and so on."""
        return self.draws.bit_count() == 1

    def observe(self, fit: Array, overshoot: Array | float = 0.0) -> None:
        """Fold in a tuning draw, and how far beyond it a rejected proposal went.

        The spread is that of the proposals. Where a surrogate overshoots, the chain stands still,
        and its own spread would hide the very places at which the surrogate is wrong.
        """
        self.draws += 1
        self.mean = adapt(self.mean, fit - self.mean, self.draws)
        deviations = np.array([fit, fit + np.nan_to_num(overshoot).clip(-1, 1)]) - self.mean
        if self._centred:
            deviations -= deviations.mean(axis=1, keepdims=True)
        self._deviation, proposed = deviations
        self._variance = adapt(self._variance, proposed**2 - self._variance, self.draws)

    @property
    def sd(self) -> Array:
        """The standard deviation of each row's fit."""
        return np.sqrt(self._variance + 1e-12)

    @property
    def probe(self) -> Array:
        """A typical deviation. With a real draw's signs, it sees coupled rows as moves will."""
        probe = np.copysign(self.sd, self._deviation)
        up = probe > 0
        if self._centred and up.any() and not up.all():
            balance = np.sqrt(-probe[~up].sum() / probe[up].sum())
            probe *= np.where(up, balance, 1 / balance)
        return probe


def _usable(around: Array, gradient: Array, weight: Array) -> Surrogate:
    """Return a surrogate that is flat in the rows where its numbers would overflow float32."""
    usable = (np.abs(gradient) < 1e30) & (np.abs(weight) < 1e30)
    return Surrogate(around, np.where(usable, gradient, 0), np.where(usable, weight.clip(0), 0))


def from_secants(low: Array, middle: Array, high: Array, around: Array, probe: Array) -> Surrogate:
    """Return the surrogate of the gradients at `around`, and a probe below and above it."""
    below, above = (low - middle) / probe, (middle - high) / probe
    concave = np.isfinite(below + above) & (below >= 0) & (above >= 0)
    weight = np.where(np.isfinite(below + above), (below + above) / 2, np.fmin(below, above))
    return _usable(around, np.where(concave, (low + high) / 2, middle), weight)


def from_gradients(gradient: ByRow, around: Array, probe: Array) -> Surrogate:
    """Return the surrogate of the gradient's secants across the fit's own spread."""
    low, middle, high = (gradient(around + side * probe) for side in (-1, 0, 1))
    return from_secants(low, middle, high, around, probe)


def from_row_values(logliks: ByRow, around: Array, probe: Array) -> Surrogate:
    """Return the surrogate of the differences of each row's own log likelihood."""
    low, middle, high = (logliks(around + side * probe) for side in (-1, 0, 1))
    return _usable(around, (high - low) / (2 * probe), (2 * middle - low - high) / probe**2)


def from_total(loglik: LogLikelihood, around: Array, probe: Array) -> Surrogate:
    """Return the surrogate of the total's differences, row by row. Too many rows get a flat one."""
    if around.size > _MOST_ROWS_TO_PROBE:
        return Surrogate(around, 0 * around, 0 * around)

    def one_row_moved(fit: Array) -> Array:
        if np.array_equal(fit, around):
            return np.full(around.size, loglik(around))
        rows = np.arange(around.size)
        return np.array([loglik(np.where(rows == row, fit, around)) for row in rows])

    return from_row_values(one_row_moved, around, probe)
