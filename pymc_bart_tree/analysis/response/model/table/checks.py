"""Check that a function computes each new row from that row alone.

The function is a black box, so it is called on several tables. The training rows must keep their
fitted values in any company, and so must each new row keep its value.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_bart_tree.analysis.response.model.table.build import Build
from pymc_bart_tree.analysis.response.model.table.frames import NO_ROWS, Frames, NewRows
from pymc_bart_tree.analysis.response.model.table.groups import Parameters, coupled
from pymc_bart_tree.analysis.response.model.table.trials import Trials
from pymc_bart_tree.common import Array, some
from pymc_bart_tree.model.subgraph import indexing_nodes, value_readers

_OUTSIDE = (
    "Compute the mean, sd, range, ranks or knots outside the function, once, and use them in it "
    "as plain numbers. Make anything that is computed by group, and any lag, a column of the table."
)


class Checked(NamedTuple):
    """A build on the training rows, the new rows, and the training rows again."""

    build: Build
    values: dict[Any, Any]  # Of its graph, in a trial.
    middle: slice  # The new rows.
    extended: list[str]  # The parameters that have new groups.


def culprits(names: Sequence[str], is_changed_by: Callable[[Sequence[str]], bool]) -> list[str]:
    """Return the columns that matter to a test, by halving those that do."""
    if not names or not is_changed_by(names):
        return []
    if len(names) == 1:
        return list(names)
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    return [name for half in halves for name in culprits(half, is_changed_by)] or list(names)


class RowChecks:
    """The checks of one variable."""

    def __init__(
        self,
        frames: Frames,
        build: Callable[[Any], Build],
        fitted: Build,
        trials: Trials,
        parameters: Parameters,
    ) -> None:
        self.frames, self._build, self._fitted = frames, build, fitted
        self._trials, self._parameters = trials, parameters
        self._rng, size = np.random.default_rng(0), frames.size
        self._own, self._shuffled = np.arange(size), self._rng.permutation(size)
        self.values = trials.run(fitted)
        self.tolerance = 1e-5 if fitted.is_single else 1e-10
        self._expected: dict[tuple[str, ...], list[Array]] = {}
        self.axes = self._find_rows()
        self._scrambled = {name: self._scramble(name) for name in frames.columns}
        self.shared = culprits(list(frames.columns), self._is_read_from_others)

    def _results(self, build: Build, extended: Collection[str] = ()) -> list[Array]:
        values = self._trials.run(build, extended)
        return [np.asarray(values[x]) for x in build.graph.results]

    def _find_rows(self) -> list[int | None]:
        """Return each result's axis of rows, which doubles with the table."""
        size, name = self.frames.size, self._fitted.name
        twice = self._results(self._build(self._stack(NO_ROWS)))
        axes: list[int | None] = []
        for x, doubled in zip(self._fitted.graph.results, twice, strict=True):
            pairs = zip(np.shape(self.values[x]), doubled.shape, strict=True)
            axes.append(
                next((at for at, pair in enumerate(pairs) if pair == (size, 2 * size)), None)
            )
        if set(axes) == {None}:
            raise ValueError(
                f"'{name}' has no value for each row of the table. If it is a summary or a "
                "parameter, read it from the trace, and for a Hazard call survival_curves. "
                "Otherwise the function must keep every row: drop rows beforehand."
            )
        self.axes = axes
        if not self._keeps_training_rows(twice, 0):
            again = self._results(self._build(self.frames.stack(self._own, NO_ROWS, 0)))
            if self._differing(again, self._own, self._expect(()), self._own).any():
                raise ValueError(
                    "The model's function is random: two calls on the training table give "
                    f"'{name}' other values. Draw the random numbers once, and make them a column."
                )
            raise ValueError(
                f"'{name}' is not computed row by row. It depends on a row's position or index, "
                "as with a lag, a running sum or a sorted table, or on the number of rows. Sort "
                f"the table beforehand, and make any position a column. {_OUTSIDE}"
            )
        return axes

    def _stack(self, new: NewRows, **other: Any) -> Any:
        rows = np.r_[self._own, self._shuffled]
        return self.frames.stack(rows, new, self.frames.size, **other)

    def _expect(self, extended: Collection[str]) -> list[Array]:
        if (key := tuple(extended)) not in self._expected:
            self._expected[key] = self._results(self._fitted, extended)
        return self._expected[key]

    def _differing(self, found: list[Array], at: Array, wanted: list[Array], rows: Array) -> Array:
        """Say for each of some rows whether two builds differ there."""
        differs = np.zeros(len(rows), bool)
        for ours, theirs, axis in zip(found, wanted, self.axes, strict=True):
            if axis is not None and ours.shape[axis] > at.max():
                ours, theirs = (np.moveaxis(x, axis, -1) for x in (ours, theirs))
                ours, theirs = ours[..., at], theirs[..., rows]
            if ours.shape != theirs.shape:
                return ~np.zeros_like(differs)
            sizes = np.abs(theirs[np.isfinite(theirs)] * 1.0)
            usual = self.tolerance * np.median(sizes) if sizes.size else 0.0
            is_off = ~np.isclose(ours, theirs, self.tolerance, usual, equal_nan=True)
            differs |= is_off.any() if axis is None else is_off.reshape(-1, len(rows)).any(axis=0)
        return differs

    def is_same_at(self, checked: Checked, other: dict[Any, Any]) -> bool:
        """Say whether another trial of a build gives its new rows the same values."""
        results, rows = checked.build.graph.results, np.r_[checked.middle]
        ours, theirs = ([np.asarray(own[x]) for x in results] for own in (other, checked.values))
        return not self._differing(ours, rows, theirs, rows).any()

    def _keeps_training_rows(self, found: list[Array], new: int, extended: Any = ()) -> bool:
        size = self.frames.size
        at, rows = np.r_[:size, size + new : 2 * size + new], np.r_[self._own, self._shuffled]
        lengths = {
            x.shape[axis] for x, axis in zip(found, self.axes, strict=True) if axis is not None
        }
        is_whole = lengths == {2 * size + new}
        return is_whole and not self._differing(found, at, self._expect(extended), rows).any()

    def _changes(
        self, frame: Any, at: Array, wanted: list[Array], rows: Array, extended: Any = ()
    ) -> Array:
        """Return `_differing` for the build on a frame. All rows differ if there is none."""
        try:
            return self._differing(self._results(self._build(frame), extended), at, wanted, rows)
        except ValueError:
            return np.ones(len(rows), bool)

    def shuffling(self, names: Sequence[str]) -> Any:
        """Return the training table twice, with some columns shuffled in the second copy."""
        other = dict.fromkeys(names, np.r_[self._own, np.roll(self._shuffled, 1)])
        return self._stack(NO_ROWS, other=other)

    def is_read(self, names: Sequence[str]) -> bool:
        """Say whether the training rows' values depend on some of these columns."""
        at = self.frames.size + self._own
        return bool(
            self._changes(self.shuffling(names), at, self._expect(()), self._shuffled).any()
        )

    def _scramble(self, name: str) -> Array:
        """Return twice the training rows, shuffled so that a column's values first come in order.

        That order is kept since `factorize` codes by it.
        """
        codes = pd.factorize(self.frames.columns[name].values, use_na_sentinel=False)[0]
        shuffled = pd.factorize(self._rng.permutation(np.tile(codes, 2)))[0]
        return np.unique(codes, return_index=True)[1][shuffled]

    def _is_read_from_others(self, names: Sequence[str]) -> bool:
        """Say whether rows read these columns in other rows, as with `groupby(...).first()`."""
        size = self.frames.size
        other = {
            name: np.r_[self._scrambled[name], self._own, self._scrambled[name][size:]]
            for name in names
        }
        frame = self.frames.stack(np.tile(self._own, 4), NO_ROWS, 0, other)
        return bool(self._changes(frame, 2 * size + self._own, self._expect(()), self._own).any())

    def build(self, new: NewRows) -> Checked:
        """Return the build for some new rows, or raise if their values would be wrong."""
        size, name = self.frames.size, self._fitted.name
        build = self._build(self._stack(new))
        extended = self._parameters.extended_in(build)
        for parameter in extended:
            self._parameters.check_independent(build, parameter)
        values = self._trials.run(build, extended)
        checked = Checked(build, values, slice(size, size + new.size), extended)
        if _has_negative_index(build, values) and not _has_negative_index(
            self._fitted, self.values
        ):
            raise ValueError(
                f"A group index of '{name}' is negative at X, which is how pandas marks a missing "
                "or unlisted label. Check X's labels. To allow new groups, list the labels inside "
                'the function, from its table, as in `site = pd.Categorical(data["site"])`.'
            )
        found = [np.asarray(values[x]) for x in build.graph.results]
        for parameter in extended:
            self._check_groups_apart(checked, parameter)
        if not self._keeps_training_rows(found, new.size, extended):
            raise ValueError(
                f"The rows of '{name}' read each other: with the rows of X added to the table, "
                f"the training rows lose their fitted values. {_OUTSIDE}"
                + " If the cause is a new level, check its spelling."
                * bool(extended)
            )
        self._check_new_rows(new, found, extended)
        return checked

    def _check_groups_apart(self, checked: Checked, name: str) -> None:
        """Refuse new groups whose effects are computed from the others', as by a running sum."""
        build, values, graph = checked.build, checked.values, checked.build.graph
        inputs = [x for x, own in graph.parameters.items() if own == name]
        places = self._parameters.places(build, name)
        if not inputs or values[inputs[0]].dtype.kind != "f":
            return
        is_old = np.all(np.meshgrid(*(at >= 0 for at in places), indexing="ij"), axis=0)
        other = self._trials.again(build, values, {inputs[0]: values[inputs[0]] * (1 - is_old / 7)})
        pairs = zip(build.axes(name), places, strict=True)
        for dim, at in [(dim, at) for (dim, _), at in pairs if (at < 0).any()]:
            for x in value_readers(graph.results, inputs) & other.keys():
                shape = np.shape(values[x])
                is_moved = np.atleast_1d(~np.isclose(values[x], other[x], equal_nan=True))
                axes = [axis for axis, length in enumerate(shape) if length == len(at)]
                is_mixed = all(is_moved.compress(at < 0, axis).any() for axis in axes)
                if axes and is_mixed and build.size not in shape:
                    labels = self._parameters.new_labels(build, name)[dim]
                    raise coupled(name, dim, labels, "the model's formula")

    def _check_new_rows(self, new: NewRows, found: list[Array], extended: list[str]) -> None:
        """Refuse new rows whose values depend on each other, or on the columns that they lack."""
        size, name = self.frames.size, self._fitted.name
        everyone, kinds = np.arange(new.size), np.arange(new.size) * 2 // max(new.size, 2)

        def changes(frame: Any, rows: Array) -> Array:
            return self._changes(frame, size + np.arange(len(rows)), found, size + rows, extended)

        if self.shared:  # A row may differ there from the training rows only if it reads none.
            is_known, distinct = self._shared_values(new)
            kinds += 2 * distinct
            for row in () if is_known.all() else (0, self._unlike_first_row(self.shared)):
                other = dict.fromkeys(self.shared, np.full(size, row))
                if changes(self.frames.stack(self._own, new, size, other), everyone)[~is_known].any():
                    raise self.shared_refusal()
        lacking = [x for x in self.frames.columns if x not in new.columns]
        refilled = new._replace(filler=self._unlike_first_row(lacking))
        for half in _halves(kinds):
            rows = np.resize(half, max(half.size, 2 * size))  # So many would also move a median.
            if changes(self.frames.stack(self._own, refilled.take(rows), size), rows).any():
                if self.shared and not changes(self._stack(refilled), everyone).any():
                    raise self.shared_refusal()
                if lacking and changes(self._stack(refilled), everyone).any():
                    raise ValueError(
                        f"X lacks a column that '{name}' reads at these rows: one of "
                        f"{some(lacking, 30)}."
                    )
                raise ValueError(
                    f"The rows of '{name}' read each other: a row's value depends on "
                    f"which other rows X has. {_OUTSIDE}"
                )
        for decoys in self._with_decoys(new):
            with suppress(ValueError):  # The function need not take values that were made up.
                ours = self._results(
                    self._build(self.frames.stack(self._own, decoys, size)), extended
                )
                at = size + decoys.size - new.size + everyone
                if self._differing(ours, at, found, size + everyone).any():
                    break
        else:
            return
        raise ValueError(
            f"The rows of '{name}' read each other: beyond the training range, a row's value "
            f"depends on which other values occur, as a rank does. {_OUTSIDE}"
        )

    def shared_refusal(self) -> ValueError:
        """Return the refusal of rows that differ from others in a column that is read by group."""
        return ValueError(
            f"The rows of '{self._fitted.name}' read each other in {some(self.shared)}, as when a "
            "column is read once for each group. So a row cannot differ there from its group. Let "
            'each row read its own value, as in `b * data["poverty"].to_numpy()`. '
            + _OUTSIDE
        )

    def _shared_values(self, new: NewRows) -> tuple[Array, Array]:
        """Say whether each row's shared columns are a training row's, and number the others."""
        ours, theirs = [], []
        for name in self.shared:
            own, raw = self.frames.columns[name], new.columns.get(name)
            ours.append(self.frames.first_rows(name, own))
            first = (
                ours[-1][[new.filler] * new.size]
                if raw is None
                else self.frames.first_rows(name, raw)
            )
            fresh = 0 if raw is None else -1 - np.unique(raw.values, return_inverse=True)[1]
            theirs.append(np.where(first < 0, fresh, first))
        is_known = pd.MultiIndex.from_arrays(theirs).isin(pd.MultiIndex.from_arrays(ours))
        kinds = np.unique(np.where(is_known, -np.inf, theirs), axis=1, return_inverse=True)[1]
        return is_known, kinds.ravel()

    def _unlike_first_row(self, names: Sequence[str]) -> int:
        """Return the training row that differs from the first in most of some columns."""
        columns = [self.frames.columns[name].values for name in names]
        return int(np.argmax(sum((x != x[0] for x in columns), np.zeros(self.frames.size))))

    def _with_decoys(self, new: NewRows) -> Iterator[NewRows]:
        """Yield the rows after others that lie in the gaps beyond the training range, if any do."""
        found = []
        for name, raw in new.columns.items():
            for sign in (1, -1) if raw.labels is None and name not in self.shared else ():
                values, edge = (
                    sign * 1.0 * raw.values,
                    np.fmax.reduce(sign * 1.0 * self.frames.columns[name].values),
                )
                points = np.unique(np.r_[edge, values[(values > edge) & np.isfinite(values)]])
                if points.size > 1:
                    low, high = points[np.diff(points).argmax() :][:2]
                    middle = (low + high) / 2 if (points % 1).any() else (low + high) // 2
                    found.append((name, int(np.argmax(values == high)), sign * middle))
        if found:
            rows = new.take(np.r_[[row for _, row, _ in found], : new.size])
            for place, (name, _, value) in enumerate(found):
                values = np.where(np.arange(rows.size) == place, value, rows.columns[name].values)
                rows.columns[name] = replace(rows.columns[name], values=values)
            yield rows


def _halves(kinds: Array) -> Iterator[Array]:
    """Yield parts of the rows, backward, such that any two kinds of row are apart in some."""
    for bit in range(max(int(kinds.max()).bit_length(), 1)):
        for side in (0, 1):
            if (rows := np.flatnonzero(kinds >> bit & 1 == side)[::-1]).size:
                yield rows


def _has_negative_index(build: Build, values: dict[Any, Any]) -> bool:
    indices = [x for node in indexing_nodes(build.graph.outputs) for x in node.inputs[1:]]
    return any(np.ndim(values[x]) and np.min(values[x], initial=0) < 0 for x in indices)
