"""Gaussian stand-ins for a likelihood. They set the speed of the general route, not its target.

All fits here are on the chain's scale. A stand-in is expanded around what tuning saw, so it
follows the model's other variables, and never the forest's current state.
"""

import numpy as np
from scipy.linalg import orth

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.all_leaves import Readings
from pymc_bart_tree.sampler.curves import Curves
from pymc_bart_tree.sampler.kinks import ByRow
from pymc_bart_tree.sampler.surrogate import LogLikelihood, Quadratic

_MAX_ROWS_TO_PROBE = 5000


class TuningMoments:
    """Running moments of the fit that forget the start. `probe` is a typical deviation."""

    def __init__(self, n_rows: int, centred: bool) -> None:
        """With `centred`, probes leave the level alone, which may be far freer than the rest."""
        self.mean, self.probe = np.zeros(n_rows), np.full(n_rows, 0.1)
        self.draws_seen, self._variance, self._centred = 0, self.probe**2, centred

    def observe(self, fit: Array) -> None:
        """Fold in a tuning draw."""
        self.draws_seen += 1
        rate, deviation = 5 / (self.draws_seen + 4), fit - self.mean
        self.mean += rate * deviation
        deviation -= self._centred * deviation.mean()
        self._variance += min(rate, 0.5) * (((1 - rate) * deviation) ** 2 - self._variance)
        # With a real draw's signs, a secant also sees coupled rows the way moves will.
        self.probe = np.copysign(np.sqrt(self._variance + 1e-12), deviation)
        up = self.probe > 0
        if self._centred and up.any() and not up.all():
            balance = np.sqrt(-self.probe[~up].sum() / self.probe[up].sum())
            self.probe *= np.where(up, balance, 1 / balance)


def _usable(q: Quadratic) -> Quadratic:
    usable = (np.abs(q.gradient) < 1e30) & (np.abs(q.weight) < 1e30)
    weight = np.where(usable, np.maximum(q.weight, 0), 0)
    return Quadratic(q.around, np.where(usable, q.gradient, 0), weight)


def from_gradients(gradient: ByRow, around: Array, probe: Array) -> Quadratic:
    """Secants across the fit's own spread, which also give a kink its curvature."""
    low, middle, high = (gradient(around + side * probe) for side in (-1, 0, 1))
    below, above = (low - middle) / probe, (middle - high) / probe
    sound = np.isfinite(below + above) & (below >= 0) & (above >= 0)
    weight = np.where(np.isfinite(below + above), (below + above) / 2, np.fmin(below, above))
    return _usable(Quadratic(around, np.where(sound, (low + high) / 2, middle), weight))


def curves(gradient: ByRow, q: Quadratic, probe: Array) -> Curves:
    """What q leaves out, well beyond the fit's own spread."""
    return Curves.from_gradient(
        lambda at: gradient(at) - q.gradient_at(at), q.around, 5 * abs(probe)
    )


def from_row_values(logliks: ByRow, around: Array, probe: Array) -> Quadratic:
    """Differences of each row's own log likelihood."""
    low, middle, high = (logliks(around + side * probe) for side in (-1, 0, 1))
    gradient, weight = (high - low) / (2 * probe), (2 * middle - low - high) / probe**2
    return _usable(Quadratic(around, gradient, weight))


def from_total(loglik: LogLikelihood, around: Array, probe: Array) -> Quadratic:
    """Differences of the total, moving one row at a time. With too many rows, a flat stand-in."""
    if around.size > _MAX_ROWS_TO_PROBE:
        return Quadratic(around, 0 * around, 0 * around)

    def one_row_moved(fit: Array) -> Array:
        if np.array_equal(fit, around):
            return np.full(around.size, loglik(around))
        rows = np.arange(around.size)
        return np.array([loglik(np.where(rows == row, fit, around)) for row in rows])

    return from_row_values(one_row_moved, around, probe)


def readings_from_gradients(gradient: ByRow, around: Array, probes: Array) -> Readings | None:
    """A stand-in that couples rows, from the gradient's response to probes (probe, row).

    It equals a Gaussian likelihood if that has no more dimensions than there are probes, or if
    the probes span every fit that the trees can make.
    """
    low, high = (np.array([gradient(around + side * x) for x in probes]) for side in (-1, 1))
    responses, slope = (low - high).T / 2, (low + high).mean(axis=0) / 2
    if not np.isfinite(responses).all():
        return None
    reachable = orth(probes.T, 1e-9)
    if reachable.shape[1] < len(probes):
        responses = reachable @ (reachable.T @ responses)
    basis = orth(responses, 1e-9)
    if not basis.size:
        return None
    hessian = np.linalg.lstsq(probes @ basis, responses.T @ basis)[0]
    precisions, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = precisions > 1e-12 * np.abs(precisions).max()
    if not kept.any():
        return None
    directions, roots = (basis @ rotation[:, kept]).T, np.sqrt(precisions[kept])
    observed = roots * (directions @ around) + directions @ slope / roots
    return Readings(roots[:, None] * directions, observed)
