"""One predictor: what it held in training, and how new values are matched to that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_bart_tree._limits import MAX_CUTS, MAX_LEVELS
from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.features.fields import field, floats_from_text, floats_to_text, require
from pymc_bart_tree.features.intervals import place_intervals
from pymc_bart_tree.features.raw import KINDS, NUMBER, ORDERED, UNORDERED, RawColumn, number_in
from pymc_bart_tree.features.rulers import Ruler

UNSEEN = -1.0
DEFAULT_CUTS = 100
_SHARE_BY_RANK = 0.5


def sorted_levels(labels: Iterable[str]) -> list[str]:
    """Sort unordered levels: first those that spell numbers, by value, and then the others."""

    def key(label: str) -> tuple[int, float, str]:
        number = number_in(label)
        return (1, 0.0, label) if np.isnan(number) else (0, number, label)

    return sorted(labels, key=key)


@dataclass(frozen=True, eq=False)
class Column:
    """A predictor. Its *numbers* are its values, or positions in `levels`, and NaN if missing."""

    name: str
    kind: str
    levels: list[str] | None
    cuts: Array  # float64, on the scale of the numbers. Empty if unordered.
    has_missing: bool = False
    median: float = 0.0
    ruler: Ruler | None = None  # For soft trees, if there are cuts.
    extent: Extent | None = None  # If it holds numbers or times.
    by_period: bool = False  # If so, the cuts end a hazard's periods, within which it is constant.

    @classmethod
    def describe(cls, name: str, raw: RawColumn) -> "Column":
        """Name a column's kind and levels. `calibrate` completes it."""
        levels = raw.labels
        if raw.labels is not None and raw.kind == UNORDERED:
            levels = sorted_levels(raw.distinct())
        if levels is not None and len(levels) > MAX_LEVELS:
            raise ValueError(
                f"Column {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS:,}. "
                "Drop it if it is an id, or convert it if it holds numbers or dates as text."
            )
        return cls(name, raw.kind, levels, np.zeros(0))

    def calibrate(self, numbers: Array, cuts: int | Array, soft: bool) -> "Column":
        """Fix the grid from the training values. `cuts` is the most that it gets, or the grid."""
        present = numbers[~np.isnan(numbers)]
        column = replace(self, has_missing=present.size < numbers.size)
        if not present.size:
            return replace(column, median=np.nan)
        if self.kind == UNORDERED:
            return column
        median = float(np.partition(present, (present.size - 1) // 2)[(present.size - 1) // 2])
        grid = cuts if isinstance(cuts, np.ndarray) else cut_grid(present, cuts)
        ruler = Ruler.learn(present, grid) if soft and grid.size else None
        extent = Extent.learn(present) if self.levels is None else None
        return replace(column, cuts=grid, median=median, ruler=ruler, extent=extent)

    def numbers(self, raw: RawColumn, from_array: bool) -> Array:
        """Match a column's values to this one's."""
        if self.levels is not None:
            return self._match_levels(raw, self.levels)
        if raw.labels is not None and self.kind == NUMBER:
            try:
                return np.array([*map(float, raw.labels), np.nan])[raw.values]
            except ValueError as error:
                raise ValueError(
                    f"Column {self.name!r} held numbers in training and now holds text ({error})."
                ) from None
        seconds = from_array and raw.kind == NUMBER
        empty = raw.labels is None and np.isnan(raw.values).all()
        if raw.kind != self.kind and not seconds and not empty:
            found = raw.kind if raw.labels is None else "text"
            raise ValueError(
                f"Column {self.name!r} was of kind '{self.kind}' in training and is now "
                f"'{found}'. Convert it."
            )
        return np.ascontiguousarray(raw.values, dtype=float)

    def _match_levels(self, raw: RawColumn, levels: list[str]) -> Array:
        if (positions := raw.level_codes()) is not None:
            warn(
                f"Column {self.name!r} holds the codes of a pymc_bart_tree.Data. They are read as "
                "those of the model that was fitted. Pass the table itself, to match by label."
            )
            known = np.where(positions < len(levels), positions, UNSEEN)
            return np.where(positions < 0, np.nan, known)
        raw = raw.as_labels()
        place = {level: float(position) for position, level in enumerate(levels)}
        for truth, number in (("False", "0"), ("True", "1")):  # A dtype apart, not a level.
            if (truth in place) != (number in place):
                place[truth] = place[number] = place.get(truth, place.get(number, UNSEEN))
        labels = raw.labels or []
        if self.kind == ORDERED and (new := [label for label in labels if label not in place]):
            place |= place_intervals(new, levels)
        numbers = np.array([*(place.get(label, UNSEEN) for label in labels), np.nan])[raw.values]
        unseen = [labels[position] for position in np.unique(raw.values[numbers == UNSEEN])]
        if unseen:
            rule = "Each rule sends them to a random side, as it would a level with no rows."
            if self.kind == ORDERED:
                rule = "They have no place in its order, and are treated as missing."
            warn(f"Column {self.name!r} has levels not seen in training: {some(unseen)}. {rule}")
        return numbers

    def values_of(self, numbers: Array) -> Array:
        """Undo `numbers`. Times with a zone are given in UTC."""
        if self.levels is None:
            return RawColumn(self.kind, numbers).in_own_type()
        return np.array([self.levels[int(x)] if x >= 0 else "(missing)" for x in numbers])

    @property
    def training_extent(self) -> Extent | None:
        """The extent, or for a fit that saved none, its estimate from the cuts."""
        return self.extent or (None if self.levels else Extent.from_cuts(self.cuts))

    def count_beyond(self, numbers: Array, chosen: bool = False) -> int:
        """Count the values beyond those of training, if they go well beyond."""
        if self.levels is not None:  # Only a new interval has a position outside the levels'.
            return int(
                ((numbers < 0) & (numbers != UNSEEN) | (numbers > len(self.levels) - 1)).sum()
            )
        extent = self.training_extent
        return extent.count_beyond(numbers, self.cuts.size, chosen) if extent else 0

    @property
    def axis_cells(self) -> list[int]:
        """The number of cells on each axis that the column gives.

        An ordered column with missing values gives three: they go left, they go right, and
        missing or not. In an unordered one they are one more level.
        """
        if self.kind == UNORDERED:
            cells = len(self.levels or []) + self.has_missing
            return [cells] if cells > 1 else []
        ordered = [self.cuts.size + 1] if self.cuts.size else []
        return ordered * 2 + [2] if self.has_missing and not self.is_empty else ordered

    @property
    def is_empty(self) -> bool:
        """Whether the column held only missing values."""
        return bool(np.isnan(self.median))

    @property
    def cut_positions(self) -> list[Array]:
        """For soft trees, the position of the cut above each cell of each axis."""
        axes = self.axis_cells
        ruled = [] if self.ruler is None else [self.ruler.positions[1:]] * min(len(axes), 2)
        return ruled + [np.zeros(cells) for cells in axes[len(ruled) :]]

    def codes(self, numbers: Array, soft: bool) -> list[Array]:
        """Return each row's cell on each axis, or for soft trees its position if ordered."""
        axes = self.axis_cells
        if not axes:
            return []
        missing = np.isnan(numbers)
        if missing.any() and not self.has_missing:
            rule = "a level not seen" if self.kind == UNORDERED else "the column's median"
            warn(
                f"Column {self.name!r} has missing values, and had none in training. "
                f"They are treated as {rule} in training."
            )
        if self.kind == UNORDERED:
            codes = np.where(missing, len(self.levels or []), numbers)
            return [np.where(numbers == UNSEEN, axes[0], codes)]
        if self.kind == ORDERED:
            missing |= numbers == UNSEEN
        numbers = np.where(missing, self.median, numbers)
        if self.by_period:  # A period includes its end, even with round-off.
            numbers = period_middles(self.cuts)[np.searchsorted(self.cuts * (1 + 1e-10), numbers)]
        codes = self.ruler.measure(numbers) if self.ruler else np.searchsorted(self.cuts, numbers)
        if not self.has_missing:
            return [codes]
        low, high = (-np.inf, np.inf) if soft else (0, self.cuts.size)
        indicator = np.where(missing, high, low) if soft else missing
        return [*(np.where(missing, end, codes) for end in (low, high)), indicator][-len(axes) :]

    def to_json(self) -> dict[str, Any]:
        """Return plain values, without the extent."""
        return {
            "name": self.name,
            "kind": self.kind,
            "levels": self.levels,
            "has_gaps": self.has_missing,  # The stored format fixes this key.
            "median_and_cuts": floats_to_text(np.append(self.median, self.cuts)),
        } | ({"ruler": self.ruler.to_text()} if self.ruler else {})

    @classmethod
    def from_json(cls, fields: Any, extent: Extent | None) -> "Column":
        """Undo `to_json`, or raise ValueError if no table could have given these fields."""
        kind, levels = field(fields, "kind", str), field(fields, "levels", list, None, of=(str,))
        floats, count = floats_from_text(field(fields, "median_and_cuts", str)), len(levels or [])
        require(0 < floats.size <= MAX_CUTS + 1, "a column has too many cuts")
        require(len(set(levels or [])) == count <= MAX_LEVELS, "a column's levels repeat or abound")
        median, cuts = float(floats[0]), floats[1:]
        fits_kind = kind in KINDS and (levels is not None) == (kind in (ORDERED, UNORDERED))
        require(fits_kind, "a column's levels do not suit its kind")
        no_order = kind == UNORDERED or np.isnan(median)
        require(not (cuts.size and no_order), "a column without an order has cuts")
        in_order = (cuts[:-1] < cuts[1:]).all() and not np.isnan(cuts).any()
        among_levels = levels is None or ((cuts >= 0) & (cuts < count - 1)).all()
        require(in_order and among_levels, "a column's cuts are out of order")
        text, has_missing = field(fields, "ruler", str, None), field(fields, "has_gaps", bool)
        ruler = None if text is None else Ruler.from_text(text, cuts)
        name = field(fields, "name", str)
        return cls(name, kind, levels, cuts, has_missing, median, ruler, extent)


def period_middles(breaks: Array) -> Array:
    """Return the time that stands for each period, taking the last as long as the one before.

    So they follow from the breaks alone, and are the same for other subjects.
    """
    starts = np.r_[0, breaks]
    lengths = np.diff(starts)
    return starts + np.r_[lengths, lengths[-1:] if lengths.size else 0] / 2


def cut_grid(present: Array, most: int = DEFAULT_CUTS) -> Array:
    """Return cuts between distinct values: all of them, or `most` spread by rank and by value.

    Rank resolves the column where its rows are dense, and value where they are sparse, as in a
    long tail. Each interval between neighbouring values gets a share of a cut for its rows,
    and another for its width. A cut goes wherever the running total passes a half.
    """
    distinct, counts = np.unique(present, return_counts=True)
    low, high = distinct[:-1], distinct[1:]
    if low.size > most:
        limits = np.finfo(float)
        widths = np.clip(high / 2 - low / 2, limits.tiny, limits.max)
        by_rank = _share_out(_SHARE_BY_RANK * most, counts[:-1] + counts[1:], np.zeros(low.size))
        total = np.cumsum(_share_out(most, widths, by_rank))
        chosen = np.flatnonzero(np.diff(np.floor(total + 0.5), prepend=0))
        low, high = low[chosen], high[chosen]
    with np.errstate(invalid="ignore"):
        middle = low / 2 + high / 2
    # Beside an infinity, or between neighbouring floats, there is no midpoint.
    return np.where((low <= middle) & (middle < high), middle, low)


def _share_out(cuts: float, weights: Array, held: Array) -> Array:
    """Add to the shares already `held`, in proportion to `weights`, until they sum to `cuts`.

    No interval can use more than one cut, and its excess goes to the others. So a tie or a far
    outlier gets a cell of its own, and does not use up the cuts that the other values need.
    """
    shares, unfilled = held.copy(), held < 1
    while True:
        relative = weights[unfilled] / weights[unfilled].max()
        offered = held[unfilled] + max(cuts - shares.sum(), 0) * relative / relative.sum()
        if offered.max() <= 1:
            shares[unfilled] = offered
            return shares
        shares[np.flatnonzero(unfilled)[offered > 1]] = 1
        unfilled = shares < 1
