"""Where an ordered column's values lie between 0 and 1, for the gates of soft trees."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.common import Array
from pymc_bart_tree.features.fields import floats_from_text, floats_to_text, require


class Ruler(NamedTuple):
    """An increasing map that is linear between its marks, and constant beyond them."""

    marks: Array  # float64: the least training value, the cuts, and the greatest.
    positions: Array  # float64: of the marks, from 0 to 1.

    @classmethod
    def learn(cls, present: Array, cuts: Array) -> "Ruler":
        """Place each cut at the mean of its shares of the rows and of the finite range."""
        present = np.sort(present)
        marks = np.r_[present[0], cuts, present[-1]]
        by_rank = np.r_[0, np.searchsorted(present, cuts, side="right") / present.size, 1]
        finite = present[np.isfinite(present)]
        if not finite.size or finite[0] / 2 == finite[-1] / 2:
            return cls(marks, by_rank)
        return cls(marks, (by_rank + _share_of_span(marks, finite[0], finite[-1])) / 2)

    def measure(self, values: Array) -> Array:
        """Return the positions of values, none of which may be missing."""
        cell = np.searchsorted(self.marks[1:-1], values)
        share = _share_of_span(values, self.marks[cell], self.marks[cell + 1])
        return self.positions[cell] + share * np.diff(self.positions)[cell]

    def values_at(self, positions: Array) -> Array:
        """Undo `measure`, within the finite marks."""
        finite = np.isfinite(self.marks)
        if not finite.any():
            return np.full(positions.shape, np.nan)
        return np.interp(positions, self.positions[finite], self.marks[finite])

    def to_text(self) -> str:
        """Return its two ends, and the positions of its cuts."""
        return floats_to_text(np.r_[self.marks[[0, -1]], self.positions[1:-1]])

    @classmethod
    def from_text(cls, text: str, cuts: Array) -> "Ruler":
        """Undo `to_text`."""
        floats = floats_from_text(text)
        require(
            floats.size == cuts.size + 2, "a column's cuts and their positions differ in number"
        )
        ruler = cls(np.r_[floats[0], cuts, floats[1]], np.r_[0, floats[2:], 1])
        in_order = all((line[:-1] <= line[1:]).all() for line in ruler)
        require(in_order, "the positions of a column's cuts are out of order")
        return ruler


def _share_of_span(values: Array, low: Array, high: Array) -> Array:
    """Rescale to 0 at `low` and 1 at `high`. Halving first keeps the widest spans finite."""
    with np.errstate(all="ignore"):
        share = np.nan_to_num((values / 2 - low / 2) / (high / 2 - low / 2), nan=0.5)
    return np.where(values <= low, 0.0, np.where(values >= high, 1.0, share))
