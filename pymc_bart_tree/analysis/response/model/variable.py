"""What a variable of a plain model and one of a `TableModel` have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Feature, Response
from pymc_bart_tree.analysis.response.model.choose import Target
from pymc_bart_tree.analysis.response.model.draws import ForestInput
from pymc_bart_tree.common import Array, once_each, quietly, warn
from pymc_bart_tree.features import NUMBER, RawColumn, Table

_BESIDE = np.array([0, -1e-3, 1e-3, -1e-2, 1e-2])[:, None]
_ROWS_TRIED = 100


def each_draw(function: Any, runs: Mapping[Any, Array], count: int) -> Iterator[Any]:
    """Call a compiled function of some inputs, given a run of draws for each."""
    for draw in range(count):
        yield function(*(np.asarray(run[draw], x.dtype) for x, run in runs.items()))


class ModelVariable(Response):
    """A variable of a model at the rows of a table."""

    target: Target
    _is_finite = True

    def __init__(self) -> None:
        self._features: dict[int, Feature] = {}

    @abstractmethod
    def _describe(self, position: int) -> tuple[Feature, Array]:
        """Return a feature, and its numbers at the model's own rows."""

    @abstractmethod
    def _trial(self, rows: Array, changes: Changes) -> Array:
        """Return it at one made-up draw, and so quickly, as (output, point, row)."""

    @abstractmethod
    def _forests_at(self, rows: Array, changes: Changes) -> dict[ForestInput, Table]:
        """Return the X of each forest that follows the rows."""

    def forests_tables(self) -> dict[ForestInput, Table]:
        """Return the X of each forest that follows the rows, at all of the table's."""
        return self._forests_at(np.arange(self.table.n_rows), {})

    def feature(self, position: int) -> Feature:
        if position not in self._features:
            feature, own = self._describe(position)
            self._features[position] = feature
            values = np.unique(np.r_[feature.numbers, own])
            values = values[np.isfinite(values)]
            is_whole = feature.column.kind == NUMBER and values.size and not (values % 1).any()
            if is_whole and self._has_only_whole_values(position, feature.numbers):
                levels = values if feature.levels is None else feature.levels
                limits = feature.limits or (values[0], values[-1])
                self._features[position] = feature._replace(levels=levels, limits=limits, unit=1.0)
        return self._features[position]

    @staticmethod
    def _with_two_levels(feature: Feature, own: Array, is_training: bool) -> Feature:
        """Give levels to a feature that has only 0 and 1, or had only two values in training."""
        values = np.unique(np.r_[feature.numbers, own])
        values = values[~np.isnan(values)]
        if set(values) <= {0, 1}:
            return feature._replace(levels=np.array([0.0, 1.0]))
        return feature._replace(levels=values) if values.size == 2 and is_training else feature

    def _changed(self, position: int, numbers: Array, points: int, rows: int) -> RawColumn:
        """Return a feature's column at each point's rows in turn."""
        column, values = self.feature(position).column, np.broadcast_to(numbers, (points, rows))
        if column.levels is not None:
            values = np.nan_to_num(values, nan=-1).astype(int)
        return RawColumn(column.kind, values.ravel(), column.levels)

    def _has_only_whole_values(self, position: int, numbers: Array) -> bool:
        """Say whether the variable jumps on both sides of a whole number, or takes no other.

        So it is with an index, or with `grade == 2`. Between whole numbers it then means nothing.
        """
        firsts = np.unique(numbers, return_index=True)[1]
        rows = np.union1d(
            *(x[:: 1 + x.size // _ROWS_TRIED] for x in (firsts, np.arange(numbers.size)))
        )
        with quietly(), np.errstate(all="ignore"):
            try:
                found = self._trial(rows, {position: numbers[rows] + _BESIDE})
            except ValueError:
                self._trial(rows, {})  # It raises if the fractions were not the cause.
                return True
            change = np.abs(found[:, 1:] - found[:, :1])
            near, far = change[:, :2], change[:, 2:]
            is_jump = (near > far / 2) & (near > 1e-6 * np.abs(found[:, :1]))
        return bool(is_jump.all(axis=1).any())

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        row = np.zeros(1, int)
        before, after = (self._forests_at(row, x) for x in ({}, {position: numbers[:, None]}))
        with once_each():
            for forest in before:
                with quietly():
                    old, new = forest.numbers(before[forest]), forest.numbers(after[forest])
                for at, column in enumerate(forest.spec.schema.given.columns):
                    if not np.array_equal(new[at], old[at].repeat(numbers.size), equal_nan=True):
                        forest.spec.warn_if_beyond(at, new[at], what)
                        column.codes(new[at], forest.spec.soft)  # It warns of missing values.

    def _gathered(
        self, each: Callable[[slice], Iterator[Array]], points: int, rows: int
    ) -> Evaluate:
        """Return the function that lays out each draw's values, (output, point and row)."""

        def at_draws(draws: slice) -> Array:
            out = np.empty((draws.stop - draws.start, self.labels.n_outputs, points * rows))
            for draw, values in enumerate(each(draws)):
                out[draw] = values
            if self._is_finite and not np.isfinite(out).all():
                self._is_finite = False
                warn(
                    f"'{self.labels.name}' is NaN or infinite at some rows. Look for missing "
                    "values, and for those that the model cannot take, such as 0 under a "
                    "logarithm, in X and in any grid or step."
                )
            return out.reshape(len(out), -1, points, rows)

        return at_draws

    @property
    def dtype(self) -> Any:
        is_count = self.target.outcome and not self.target.variable.dtype.startswith("float")
        return np.int64 if is_count else float
