"""Find a kink in each row's log likelihood, as in quantile regression.

No polynomial is close to -c |d|, where d is a row's distance from its kink, so `sampler.remainder`
has a term for it. Any c and any place are exact. They may depend on anything but the forest.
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

    def gradient(self, fit: Array) -> Array:
        """Return the gradient of its logarithm."""
        return self.strength * np.sign(self.place - fit)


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
