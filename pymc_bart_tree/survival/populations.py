"""The populations whose mean curves are wanted: groups of subjects, as they are or in each arm."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.grouping import joined, read_groups
from pymc_bart_tree.analysis.response import Changes
from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features import UNORDERED, RawColumn, column_or_vector, find_column
from pymc_bart_tree.survival.follow_up import read_subjects
from pymc_bart_tree.survival.response import LogHazard

_MOST_LEVELS = 50  # Of a column of numbers. More are measurements, and no arms.


class Arms(NamedTuple):
    """The levels of the column that every row is set to."""

    name: str
    labels: list[Any]
    changes: list[Changes]  # For each level. They are empty if the forest does not read the column.
    of_rows: Array  # int (row,): each row's own level, or -1.

    def offsets(self, offset: Any) -> list[Any]:
        """Return the offset in each arm. It may have a dim with the name of the column."""
        name, count = self.name, len(self.labels)
        if not (isinstance(offset, xr.DataArray) and name in offset.dims):
            if not self.changes[0]:
                raise ValueError(
                    f"`standardize` names {name!r}, which the forest does not read, so all the "
                    f"curves would be alike. If it is in the `offset`, give that a dim {name!r}, "
                    f"as in b * xr.DataArray([0, 1], dims={name!r})."
                )
            return [offset] * count
        own = list(offset.indexes.get(name, self.labels[: offset.sizes[name]]))
        if offset.sizes[name] != count or set(own) != set(self.labels):
            raise ValueError(
                f"The dim {name!r} of `offset` must have the levels {some(self.labels)}, as its "
                "coords or in that order."
            )
        return [offset.isel({name: own.index(label)}, drop=True) for label in self.labels]

    def crossed_with(self, groups: Groups) -> Groups:
        """Return a group for each level within each group, with the rows that are in that arm."""
        count = len(self.labels)
        own = groups.subset(self.of_rows[groups.rows] >= 0)
        own = own.subdivided(self.of_rows[own.rows], count)
        if groups.coords is None:
            return replace(own, coords=xr.Variable("group", self.labels, {"long_name": self.name}))
        title = groups.coords.attrs.get("long_name", "by_0")
        outer = groups.columns or {title: groups.coords.values}
        if self.name in outer:
            raise ValueError(
                f"`by` and `standardize` both name {self.name!r}. To standardise to the subjects "
                "of one arm, pass only their rows as X."
            )
        columns = {name: values.repeat(count) for name, values in outer.items()}
        return joined(own, columns | {self.name: np.tile(self.labels, groups.count)})


def read_arms(forest: LogHazard, column: Any) -> Arms:
    """Return a column's levels: those of the fit if it tells them all, and otherwise those of X."""
    table, covariates = forest.table, forest.names[:-1]
    names = table.names if isinstance(column, str) and column not in covariates else None
    names = names or covariates
    name = names[find_column(names, column, "standardize")]
    if name in covariates:
        arms = _of_covariate(forest, covariates.index(name))
    else:
        groups, of_rows = read_groups(table, name), np.empty(table.n_rows, int)
        assert groups.coords is not None
        of_rows[groups.rows] = groups.membership
        arms = Arms(name, groups.coords.values.tolist(), [{}] * groups.count, of_rows)
    are_numbers = not isinstance(next(iter(arms.labels), ""), str)
    if len(arms.labels) < 2 or (are_numbers and len(arms.labels) > _MOST_LEVELS):
        raise ValueError(
            f"`standardize` needs a column with a few levels to compare, and {name!r} has "
            f"{len(arms.labels)}. For values of your choice, put the rows in X once for each, and "
            "pass the column as `by`."
        )
    return arms


def _of_covariate(forest: LogHazard, position: int) -> Arms:
    column, own, levels, *_ = forest.feature(position)
    if levels is None or (column.kind != UNORDERED and column.cuts.size + 1 < levels.size):
        levels = np.unique(own[np.isfinite(own) if column.levels is None else own >= 0])
        forest.warn_if_beyond(position, levels, "levels of `standardize`")
    labels, raw = column.values_of(levels), forest.columns.column(position)
    if raw.labels is None and raw.values.dtype.kind in "biu":  # As `by` would label them.
        text = RawColumn(UNORDERED, np.arange(labels.size), list(map(str, labels)))
        numbers = text.as_numbers()
        if numbers is not None and np.array_equal(numbers.astype(raw.values.dtype), numbers):
            labels = numbers.astype(raw.values.dtype)
    changes = [{position: np.array([[level]])} for level in levels]
    return Arms(column.name, labels.tolist(), changes, pd.Index(levels).get_indexer(own))


def one_row_a_subject(forest: LogHazard, groups: Groups, has_weights: bool) -> Groups:
    """Keep each subject's first row in each group, if the fit's subjects had several rows."""
    design, table = forest.design, forest.table
    if design.subject is None or groups.sizes.max() < 2:
        return groups
    is_index = table.index is not None and design.subject in table.index.names
    if design.subject in (table.names or ()):
        labels = design.subject
    elif is_index and table.index is not None:
        labels = table.index.get_level_values(design.subject)
    else:
        if not has_weights:
            warn(
                f"The fit's subjects had several rows, and X has no column {design.subject!r}, so "
                "each of its rows counts as a subject. If some have several, long survivors count "
                "too often. Add that column, or say with `weights` which rows count."
            )
        return groups
    subjects = read_subjects(column_or_vector(table, labels, "subject"))[0][groups.rows]
    keys = groups.membership * table.n_rows + subjects
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    if design.entry in (table.names or ()):
        entry = pd.Series(column_or_vector(table, design.entry, "entry").values[groups.rows])
        if entry.notna().all():
            return groups.subset((entry == entry.groupby(place).transform("min")).to_numpy())
    codes = forest.codes[:, groups.rows]
    if (codes != codes[:, first[place]]).any():
        raise ValueError(
            f"X has several rows for a subject, whose covariates differ. Add the column "
            f"{design.entry!r}, with no value missing, by which the first is known. Or pass one "
            "row for each subject."
        )
    return groups.subset(np.sort(first))
