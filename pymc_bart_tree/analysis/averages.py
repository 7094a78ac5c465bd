"""Groups of rows, and every mean over them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.response import ForestAlone
from pymc_bart_tree.analysis.response.base import VALUES_IN_CACHE, Changes, Response
from pymc_bart_tree.common import Array, slices
from pymc_bart_tree.features import NUMBER, Column, Table, column_or_vector
from pymc_bart_tree.forest.fit import DrawLabels


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows of a table, in the order of their groups. A group may be empty, and its mean is NaN."""

    rows: Array  # int: positions in the table.
    membership: Array  # int: the group of each.
    count: int
    coords: xr.Variable | None = None  # The groups' labels, if the user asked for groups.

    def subset(self, chosen: Array | slice) -> "Groups":
        """Return the same groups with some of their entries, given by a mask or by positions."""
        return replace(self, rows=self.rows[chosen], membership=self.membership[chosen])

    def subdivided(self, parts: Array, count: int) -> "Groups":
        """Divide each group into `count`, of which `parts` gives one for each entry."""
        finer = replace(self, membership=self.membership * count + parts, count=self.count * count)
        return finer.subset(np.argsort(finer.membership, kind="stable"))

    @cached_property
    def sizes(self) -> Array:
        """The rows in each group."""
        return np.bincount(self.membership, minlength=self.count)

    @cached_property
    def starts(self) -> Array:
        """The first entry of each group that has one."""
        return np.flatnonzero(np.diff(self.membership, prepend=-1))

    def _add(self, sums: Array, values: Array, axis: int) -> None:
        """Add up values, which follow `rows` along an axis, into their groups along that axis."""
        found = np.add.reduceat(values, self.starts, axis=axis)
        sums.swapaxes(axis, -1)[..., self.membership[self.starts]] += found.swapaxes(axis, -1)

    def _divide(self, sums: Array, axis: int) -> Array:
        with np.errstate(invalid="ignore"):
            sums.swapaxes(axis, -1)[...] /= self.sizes
        return sums

    def mean(self, values: Array, axis: int) -> Array:
        """Average values that follow `rows` along an axis."""
        shape = list(values.shape)
        shape[axis] = self.count
        self._add(sums := np.zeros(shape), values, axis)
        return self._divide(sums, axis)

    def mean_of_stored(self, values: Array) -> Array:
        """Average (draw, output, row of the table)."""
        means = np.empty((*values.shape[:-1], self.count))
        for draws in slices(len(values), VALUES_IN_CACHE // values[0].size):
            means[draws] = self.mean(values[draws].take(self.rows, axis=-1), axis=-1)
        return means

    def mean_of(self, response: Response, changes: Changes, title: str) -> Array:
        """Return a response's means as (draw, output, group, point). `changes` follow `rows`."""
        sums = np.zeros((*response.labels.shape, self.count, response.n_points(changes)))
        for draws, chunk, values in response.pieces(changes, title, self.rows):
            if not draws.start:
                own = self.subset(chunk)
            own._add(sums[draws].swapaxes(2, 3), values, axis=3)
        return self._divide(sums, axis=2)

    def curves(self, response: Response, grids: dict[str, Changes]) -> list[Array]:
        """Return `mean_of` for each of several grids, whose points are the same for all rows."""
        if isinstance(response, ForestAlone) and self.count == 1:
            return [self._divide(x, axis=2) for x in response.sums(list(grids.values()))]
        return [self.mean_of(response, changes, name) for name, changes in grids.items()]

    def label(self, labels: DrawLabels, means: Array, dims: dict[str, Any]) -> xr.DataArray:
        """Label (draw, output, group, ...). Unless groups were asked for, they get no dim."""
        return labels.label(means, dims if self.coords is None else {"group": self.coords, **dims})


def read_groups(table: Table, by: Any = None) -> Groups:
    """Return the groups that `by` gives. With None, all rows form one."""
    table.check_has_rows()
    everyone = Groups(np.arange(table.n_rows), np.zeros(table.n_rows, int), 1)
    if by is None:
        return everyone
    column = column_or_vector(table, by, "by")
    if column.missing.any():
        raise ValueError(
            f"`by` has {column.missing.sum()} missing value(s). Give those rows a label."
        )
    if column.labels is None and column.kind != NUMBER:
        raise ValueError("`by` holds times. Turn them into labels, such as the year.")
    described = Column.describe("by", column)
    values = column.values if column.labels is None else described.numbers(column, False)
    membership, present = pd.factorize(values, sort=True)
    levels, name = described.levels, by if isinstance(by, str) else getattr(by, "name", None)
    labels = present.tolist() if levels is None else [levels[int(x)] for x in present]
    coords = xr.Variable("group", labels, {"long_name": str(name)} if name else {})
    return replace(everyone.subdivided(membership, len(labels)), coords=coords)
