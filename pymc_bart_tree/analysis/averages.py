"""Groups and weights of rows, and every mean over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pymc_bart_tree.analysis.names import for_netcdf
from pymc_bart_tree.analysis.response import Changes, ForestAlone, Response
from pymc_bart_tree.analysis.response.base import VALUES_IN_CACHE
from pymc_bart_tree.common import Array, slices
from pymc_bart_tree.forest.fit import DrawLabels

# The names that results and plots give a meaning, and that a column's coord may not take.
_TAKEN = {"chain", "draw", "sample", "output", "cause", "row", "group", "comparison", "weight"}
Result = TypeVar("Result", xr.Dataset, xr.DataArray)


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows of a table, in the order of their groups. A group may be empty, and its mean is NaN."""

    rows: Array  # int (entry,): positions in the table. Rows of weight 0 are left out.
    membership: Array  # int (entry,): the group of each.
    count: int
    weights: Array | None = None  # float64 (entry,): how many rows each stands for.
    coords: xr.Variable | None = None  # The groups' labels, if the user asked for groups.
    columns: Mapping[str, Array] | None = None  # Each group's values, if `by` was a tuple.

    def subset(self, chosen: Array | slice) -> "Groups":
        """Return the same groups with some of their entries, given by a mask or by positions."""
        weights = None if self.weights is None else self.weights[chosen]
        rows, membership = self.rows[chosen], self.membership[chosen]
        return replace(self, rows=rows, membership=membership, weights=weights)

    def subdivided(self, parts: Array, count: int) -> "Groups":
        """Divide each group into `count`, of which `parts` gives one for each entry."""
        finer = replace(self, membership=self.membership * count + parts, count=self.count * count)
        return finer.subset(np.argsort(finer.membership, kind="stable"))

    @cached_property
    def counts(self) -> Array:
        """Each entry's weight, which is 1 if none were given."""
        return np.ones(self.rows.size) if self.weights is None else self.weights

    @cached_property
    def sizes(self) -> Array:
        """The entries in each group."""
        return np.bincount(self.membership, minlength=self.count)

    @cached_property
    def totals(self) -> Array:
        """The weight of each group."""
        return np.bincount(self.membership, self.weights, self.count)

    @cached_property
    def starts(self) -> Array:
        """The first entry of each group that has one."""
        return np.flatnonzero(np.diff(self.membership, prepend=-1))

    def by_row(self, n_rows: int) -> Array | None:
        """Return the weight of each row of the table, or None if all are 1."""
        is_plain = self.weights is None and self.rows.size == n_rows
        return None if is_plain else np.bincount(self.rows, self.counts, n_rows)

    def _add(self, sums: Array, values: Array, axis: int) -> None:
        """Add up values, which follow `rows` along an axis, into their groups along that axis."""
        if self.weights is not None:
            values = (values.swapaxes(axis, -1) * self.weights).swapaxes(axis, -1)
        found = np.add.reduceat(values, self.starts, axis=axis)
        sums.swapaxes(axis, -1)[..., self.membership[self.starts]] += found.swapaxes(axis, -1)

    def _divide(self, sums: Array, axis: int) -> Array:
        with np.errstate(invalid="ignore"):
            sums.swapaxes(axis, -1)[...] /= self.totals
        return sums

    def mean(self, values: Array, axis: int = -1) -> Array:
        """Average values that follow `rows` along an axis."""
        shape = list(values.shape)
        shape[axis] = self.count
        self._add(sums := np.zeros(shape), values, axis)
        return self._divide(sums, axis)

    def mean_of_stored(self, values: Array) -> Array:
        """Average (draw, output, row of the table)."""
        means = np.empty((*values.shape[:-1], self.count))
        for draws in slices(len(values), VALUES_IN_CACHE // values[0].size):
            means[draws] = self.mean(values[draws].take(self.rows, axis=-1))
        return means

    def mean_of(self, response: Response, changes: Changes, title: str) -> Array:
        """Return a response's means as (draw, output, group, point). `changes` follow `rows`."""
        sums = np.zeros((*response.labels.shape, self.count, response.n_points(changes)))
        for draws, chunk, values in response.pieces(changes, title, self.rows):
            if not draws.start:
                own = self.subset(chunk)
            own._add(sums[draws].swapaxes(2, 3), values, axis=3)
        return self._divide(sums, axis=2)

    def mean_along(self, curves: Array, places: Array) -> Array:
        """Average each group's own curve, (..., group, point), at its entries' places on it.

        A place is a point's number. Between two points the curve is a straight line.
        """
        points, (share, below) = curves.shape[-1], np.modf(places)
        cell, size = self.membership * points + below.astype(int), self.count * points
        mass = np.bincount(cell, self.counts * (1 - share), size)
        mass = mass + np.bincount(cell + (share > 0), self.counts * share, size)
        return self._divide(np.einsum("...gp,gp->...g", curves, mass.reshape(-1, points)), axis=-1)

    def curves(self, response: Response, grids: dict[str, Changes]) -> list[Array]:
        """Return `mean_of` for each of several grids, whose points are the same for all rows."""
        if isinstance(response, ForestAlone) and response.is_forest and self.count == 1:
            sums = response.sums(list(grids.values()), self.by_row(response.table.n_rows))
            return [self._divide(own, axis=2) for own in sums]
        return [self.mean_of(response, changes, name) for name, changes in grids.items()]

    def sd(self, values: Array) -> float:
        """Return the standard deviation of the entries' values, whatever their groups."""
        squares = (values - np.average(values, weights=self.weights)) ** 2
        return float(np.sqrt(self.counts @ squares / max(self.counts.sum() - 1, 1)))

    def quantiles(self, values: Array, probabilities: Array) -> Array:
        """Return the entries' values that are nearest to some quantiles, whatever their groups."""
        order = np.argsort(values)
        ends = np.cumsum(self.counts[order])
        places = np.searchsorted(ends, np.around(probabilities * (ends[-1] - 1)), side="right")
        return values[order[np.minimum(places, order.size - 1)]]

    def label(self, labels: DrawLabels, means: Array, dims: dict[str, Any]) -> xr.DataArray:
        """Label (draw, output, group, ...). Unless groups were asked for, they get no dim."""
        return labels.label(means, dims if self.coords is None else {"group": self.coords, **dims})

    def with_columns(self, result: Result) -> Result:
        """Add a coord for each column of a tuple `by`. A name that is taken gets a "_" after it."""
        own: list[Any] = list(result.data_vars) if isinstance(result, xr.Dataset) else [result.name]
        for name, values in (self.columns or {}).items():
            name = for_netcdf(name)
            while name in (*_TAKEN, *own, *result.coords):
                name += "_"
            result = result.assign_coords({name: ("group", values)})
        return result
