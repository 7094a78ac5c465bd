"""Call a model's function on several tables, and compare the values that it gives the same rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree.analysis.response.model.table.build import Build
from pymc_bart_tree.analysis.response.model.table.frames import NO_ROWS, Frames, NewRows
from pymc_bart_tree.analysis.response.model.table.trials import Trials
from pymc_bart_tree.common import Array

OUTSIDE = (
    "Compute the mean, sd, range, ranks or knots outside the function, once, and use them in it "
    "as plain numbers. Make anything that is computed by group, and any lag, a column of the table."
)
Results = list[
    Array
]  # A variable in a trial, or each of an outcome's parameters, and then the terms.


def culprits(names: Sequence[str], matter: Callable[[Sequence[str]], bool]) -> list[str]:
    """Return the columns that matter to a test, by halving each set that does."""
    if not names or not matter(names):
        return []
    halves = [names[: len(names) // 2], names[len(names) // 2 :]] if len(names) > 1 else []
    return [name for half in halves for name in culprits(half, matter)] or list(names)


class Comparisons:
    """What the function does with the training rows. It must give them their fitted values."""

    def __init__(
        self, frames: Frames, build: Callable[[Any], Build], fitted: Build, trials: Trials
    ) -> None:
        self.frames, self.build, self.fitted, self.trials = frames, build, fitted, trials
        self._rng, self.own = np.random.default_rng(0), np.arange(frames.size)
        self._twice = np.r_[self.own, self._rng.permutation(frames.size)]
        self._expected: dict[tuple[str, ...], Results] = {(): fitted.results(trials.of_fit)}
        doubled = self.results(self.between(NO_ROWS))
        pairs = zip(self.expected()[:-1], doubled, strict=False)
        self.axes = [*(_doubled_axis(*pair, frames.size) for pair in pairs), 1]
        self._check_is_by_row(doubled)
        self._scrambled = {name: self._scramble(name) for name in frames.columns}
        # The columns that a row reads in other rows, as with `groupby("site")["poverty"].first()`.
        self.shared = culprits(list(frames.columns), self._are_read_in_others)

    def between(self, new: NewRows, shuffled: Sequence[str] = ()) -> Any:
        """Return the training rows, some new rows, and the training rows in another order.

        In that last part, the `shuffled` columns are moved on by a row.
        """
        size = self.frames.size
        other = np.r_[self.own, np.roll(self._twice[size:], 1)]
        return self.frames.stack(self._twice, new, size, {name: other for name in shuffled})

    def after(self, new: NewRows, **options: Any) -> Any:
        """Return the training rows, and then some new ones."""
        return self.frames.stack(self.own, new, self.frames.size, **options)

    def results(self, frame: Any, extended: Sequence[str] = ()) -> Results:
        """Return a trial on a frame. `extended` are the parameters that have new groups."""
        build = self.build(frame)
        return build.results(self.trials.run(build, extended))

    def expected(self, extended: Sequence[str] = ()) -> Results:
        """Return a trial on the training table."""
        if (key := tuple(extended)) not in self._expected:
            self._expected[key] = self.fitted.results(self.trials.run(self.fitted, extended))
        return self._expected[key]

    def differing(self, found: Results, at: Array, wanted: Results, rows: Array) -> Array:
        """Say for each pair of a row `at` and one of `rows` whether two trials differ there."""
        differs, tolerance = np.zeros(len(rows), bool), self.fitted.tolerance
        count = len(found) - (len(found[-1]) != len(wanted[-1]))  # A new level may add a term.
        for ours, theirs, axis in list(zip(found, wanted, self.axes, strict=True))[:count]:
            if axis is not None and ours.shape[axis] > at.max():
                ours, theirs = (np.moveaxis(x, axis, -1) for x in (ours, theirs))
                ours, theirs = ours[..., at], theirs[..., rows]
            if ours.shape != theirs.shape:
                return np.ones_like(differs)
            sizes = np.nan_to_num(np.abs(np.atleast_1d(theirs) * 1.0), posinf=0)
            usual = np.median(sizes, axis=-1, keepdims=True) if sizes.size else 0.0
            is_off = ~np.isclose(ours, theirs, tolerance, tolerance * usual, equal_nan=True)
            differs |= is_off.any() if axis is None else is_off.reshape(-1, len(rows)).any(axis=0)
        return differs

    def changes(
        self, frame: Any, at: Array, wanted: Results, rows: Array, extended: Sequence[str] = ()
    ) -> Array:
        """Return `differing` for a trial on a frame. If that fails, all rows differ."""
        try:
            return self.differing(self.results(frame, extended), at, wanted, rows)
        except ValueError:
            return np.ones(len(rows), bool)

    def keeps_training_rows(self, found: Results, new: int, extended: Sequence[str] = ()) -> bool:
        """Say whether a trial on the frame of `between` gives the training rows their values."""
        size, pairs = self.frames.size, zip(found, self.axes, strict=True)
        if any(axis is not None and x.shape[axis] != 2 * size + new for x, axis in pairs):
            return False
        at = np.r_[:size, size + new : 2 * size + new]
        return not self.differing(found, at, self.expected(extended), self._twice).any()

    def is_read(self, names: Sequence[str]) -> bool:
        """Say whether the training rows' values depend on some of these columns."""
        frame, at = self.between(NO_ROWS, names), np.arange(self._twice.size)
        return bool(self.changes(frame, at, self.expected(), self._twice).any())

    def _check_is_by_row(self, doubled: Results) -> None:
        name = self.fitted.name
        if set(self.axes[:-1]) == {None}:
            raise ValueError(
                f"'{name}' has no value for each row of the table. If it is a summary or a "
                "parameter, read it from the trace, and for a Hazard call survival_curves. "
                "Otherwise the function must keep every row: drop rows beforehand."
            )
        if self.keeps_training_rows(doubled, 0):
            return
        if self.changes(self.after(NO_ROWS), self.own, self.expected(), self.own).any():
            raise ValueError(
                "The model's function is random, or reads the table's index: another call on the "
                f"training rows gives '{name}' other values. Make what it reads a column."
            )
        raise ValueError(
            f"'{name}' is not computed row by row. It depends on a row's position or index, as "
            "with a lag, a running sum or a sorted table, or on the number of rows. Sort the "
            f"table beforehand, and make any position a column. {OUTSIDE}"
        )

    def _scramble(self, name: str) -> Array:
        """Return training rows that give a column its values twice over, in a random order.

        Their first appearances keep their order, since `factorize` codes by that.
        """
        codes = pd.factorize(self.frames.columns[name].values, use_na_sentinel=False)[0]
        shuffled = pd.factorize(self._rng.permutation(np.tile(codes, 2)))[0]
        return np.unique(codes, return_index=True)[1][shuffled]

    def _are_read_in_others(self, names: Sequence[str]) -> bool:
        """Say whether the training rows change between others in which columns are scrambled."""
        own, size, mixed = self.own, self.frames.size, self._scrambled
        other = {name: np.r_[mixed[name], own, mixed[name][size:]] for name in names}
        frame = self.frames.stack(np.tile(own, 4), NO_ROWS, 0, other)
        return bool(self.changes(frame, 2 * size + own, self.expected(), own).any())


def _doubled_axis(once: Array, twice: Array, rows: int) -> int | None:
    """Return the axis of the rows, which doubles with the table."""
    pairs = enumerate(zip(once.shape, twice.shape, strict=False))
    return next((axis for axis, pair in pairs if pair == (rows, 2 * rows)), None)
