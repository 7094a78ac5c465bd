"""How far a column's training values reach, and which new values lie well beyond that.

A random holdout has some rows outside the training range, and in a heavy tail far outside. So new
values count as beyond it only if a random holdout would hardly ever have so many so far out.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.common import Array
from pymc_bart_tree.features.fields import require

_RARE = 1e-4  # The chance, at each end of a column, below which it was no random holdout.
_MARGIN = 0.02  # Of the range. So near to an end, the fit at that end serves well.
_TAIL = 0.1  # A tail holds this share of the values, and spans at least this share of the range.


class Extent(NamedTuple):
    """A summary of a column's finite training values."""

    rows: float
    least: float
    low: float  # Where the lower tail ends.
    high: float  # Where the upper tail begins.
    greatest: float

    @classmethod
    def learn(cls, values: Array) -> "Extent | None":
        """Summarise the values, if any are finite."""
        finite = values[np.isfinite(values)]
        if not finite.size:
            return None
        ends = np.quantile(finite, [0, _TAIL, 1 - _TAIL, 1], method="nearest")
        return cls(float(finite.size), *ends.tolist())

    @classmethod
    def from_cuts(cls, cuts: Array) -> "Extent | None":
        """Estimate the extent for a fit that saved none: the cuts, and a cell more at each end."""
        if cuts.size < 2:
            return None
        with np.errstate(all="ignore"):
            return cls.learn(np.r_[2 * cuts[0] - cuts[1], cuts, 2 * cuts[-1] - cuts[-2]])

    @classmethod
    def from_json(cls, values: Any) -> "Extent | None":
        """Read a list of the fields, or None."""
        if values is None:
            return None
        extent = cls(*map(float, values))
        in_order = np.isfinite(extent).all() and list(extent[1:]) == sorted(extent[1:])
        require(in_order and extent.rows >= 1, "a column's range is out of order")
        return extent

    def count_beyond(self, values: Array, cuts: int, chosen: bool = False) -> int:
        """Count the values beyond an end of the range, if some are well beyond and not by chance.

        Values that were `chosen` are never there by chance. In a column of few values, and so few
        `cuts`, distances go by the step between the values.
        """
        values = values[np.isfinite(values) | chosen] / 2  # Halves have finite differences.
        least, low, high, greatest = np.array(self[1:]) / 2
        span, count = greatest - least, 0
        step = span / max(cuts, 1)
        for beyond, tail in ((least - values, low - least), (values - greatest, greatest - high)):
            far = np.sort(beyond[beyond > max(_MARGIN * span, step / 2)])[::-1]
            length = max(tail, _TAIL * span, step)
            if far.size and (chosen or self._is_rare(far, length, values.size)):
                count += int((beyond > 0).sum())
        return count

    def _is_rare(self, distances: Array, tail: float, new_rows: int) -> bool:
        """Say whether, for some k, a random holdout would rarely have k rows as far as the k-th.

        The chance that the k greatest of all the rows are new holds for any distribution. Beyond
        the range, the density is taken to fall by a factor of e with each length of the tail.
        """
        k = np.arange(1, distances.size + 1)
        log_chance = np.cumsum(np.log((new_rows - k + 1) / (self.rows + new_rows - k + 1)))
        with np.errstate(over="ignore"):
            lengths = distances / tail if tail else 0.0
            return bool((log_chance - k * lengths < np.log(_RARE)).any())
