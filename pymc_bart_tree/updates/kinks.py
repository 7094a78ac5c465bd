"""A kink in each row's log likelihood, as in quantile regression, taken out of a surrogate's way.

No Gaussian is close to exp(-c |d|), where d is a row's distance from its kink. But it is a mixture
of Gaussians over their precision w, and given d, w is inverse Gaussian (Park and Casella 2008).

Target. The forest's conditional, times each row's conditional of w given d. Drawing w is a Gibbs
step, and given w the likelihood L becomes L x exp(c |d|) x exp(-w d**2 / 2).

That holds for any c and any place. If they are those of a kink of L, the first two factors are
smooth together, and the third is Gaussian. They may depend on anything but the forest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array

ByRow = Callable[[Array], Array]  # From a fit to one number for each row.

_REACH, _HALVINGS = 5.0, 20  # Kinks are sought within this many prior sds, by bisection.
_TOLERANCE = 2 * _REACH / 2**_HALVINGS
_WEAKEST = 1e-6  # A weaker turn does no harm, and may only be a gradient that underflows to 0.


class Kinks(NamedTuple):
    """The factor exp(-strength * |fit - place|) of each row. A row without one has strength 0."""

    place: Array
    strength: Array

    def _distance(self, fit: Array) -> Array:
        """Return |d|, rounded off at the very tip. That bounds w, and is as much a mixture."""
        return np.hypot(fit - self.place, _TOLERANCE)

    def log_factor(self, fit: Array) -> float:
        """Return the logarithm of the factor, summed over the rows."""
        return -float(self.strength @ self._distance(fit))

    def gradient(self, fit: Array) -> Array:
        """Return the gradient of `log_factor`."""
        return self.strength * (self.place - fit) / self._distance(fit)

    def draw_weights(self, fit: Array, rng: np.random.Generator) -> Array:
        """Draw w, as Michael, Schucany and Haas (1976) do, without NumPy's subtraction."""
        distance = self._distance(fit)
        with np.errstate(all="ignore"):
            half = rng.standard_normal(fit.size) ** 2 / (2 * self.strength * distance)
            root = 1 + half + np.sqrt(half * (half + 2))
            ratio = np.where(rng.random(fit.size) * (1 + root) < root, 1 / root, root)
            return np.where(self.strength > 0, ratio * self.strength / distance, 0)


def find_kinks(gradient: ByRow, rows: int, guess: Kinks | None = None) -> Kinks | None:
    """Look for a kink at each row's peak. A guess that still holds saves the search."""
    if guess is not None:
        strength = np.where(guess.strength > 0, _turn(gradient, guess.place, _TOLERANCE), 0)
        if np.count_nonzero(strength) == np.count_nonzero(guess.strength):
            return Kinks(guess.place, strength)
    place, step = np.zeros(rows), _REACH / 2
    for _ in range(_HALVINGS):
        place, step = place + np.where(gradient(place) > 0, step, -step), step / 2
    # A smooth peak also turns there, but by more the further out one looks.
    near, far = (_turn(gradient, place, reach * _TOLERANCE) for reach in (1, 8))
    sharp = (far > 0) & (near > far / 2)
    return Kinks(place, np.where(sharp, near, 0)) if sharp.any() else None


def _turn(gradient: ByRow, place: Array, reach: float) -> Array:
    """Return half the fall in the gradient across a place, or 0 if it does not change sign."""
    before, after = gradient(place - reach), gradient(place + reach)
    turns = (before > 0) & (after <= 0) & (before - after > _WEAKEST) & (before - after < 1e12)
    return np.where(turns, (before - after) / 2, 0)
