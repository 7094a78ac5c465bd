"""The values of a feature at which an effect is evaluated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.response import Response
from pymc_bart_tree.common import Array, quietly, some, warn
from pymc_bart_tree.features import UNSEEN, Column, find_column, read_table
from pymc_bart_tree.features.raw import DATETIME, DURATION, NUMBER, ZONED, ZONED_TIME, RawColumn

_POINTS = 25


class Grid(NamedTuple):
    """One feature's grid."""

    position: int
    column: Column
    numbers: Array

    @property
    def dim(self) -> str:
        """The name of its dimension."""
        return f"{self.column.name}_grid"

    @property
    def coords(self) -> xr.Variable:
        """Its values as a coordinate. Its times cannot hold a zone, so an attribute does."""
        attrs = {"time_zone": "UTC"} if self.column.kind in (ZONED, ZONED_TIME) else {}
        return xr.Variable(self.dim, self.column.values_of(self.numbers), attrs)


def feature_groups(features: Any, names: list[str], pairs: bool) -> list[tuple[int, ...]]:
    """Positions of each requested feature, or pair of features."""
    is_several = isinstance(features, list | range | np.ndarray | pd.Index)
    is_several |= isinstance(features, tuple) and not (pairs and len(features) == 2)
    groups = []
    for entry in features if is_several else [features]:
        keys = entry if isinstance(entry, tuple | list) else [entry]
        group = tuple(find_column(names, key, "features") for key in keys)
        if not 1 <= len(set(group)) == len(group) <= 1 + pairs:
            kinds = "a feature, or a pair of different ones" if pairs else "one feature"
            raise ValueError(f"Each entry of `features` must be {kinds}; got {entry!r}.")
        groups.append(group)
    if not groups:
        raise ValueError(f"`features` is empty. Choose among {some(names, 100)}.")
    return groups


def make_grid(response: Response, position: int, grid: Any) -> Grid:
    """From None, a number of points, values, or a mapping from features to any of those."""
    if isinstance(grid, Mapping):
        grid = {find_column(response.names, k, "grid"): v for k, v in grid.items()}.get(position)
    if grid is not None and not isinstance(grid, int | np.integer):
        return given_grid(response, position, grid, "grid")
    feature = response.feature(position)
    usual = _POINTS if feature.levels is None else max(feature.levels.size, _POINTS)
    points = usual if grid is None else int(grid)
    numbers = _observed_points(feature.column, feature.numbers, points)
    return Grid(position, feature.column, numbers)


def given_grid(response: Response, position: int, values: Any, argument: str) -> Grid:
    """Return the grid of the values that the user gave as `argument`."""
    feature, table = response.feature(position), read_table(values)
    if len(table.sources) != 1 or not table.n_rows:
        raise ValueError("`grid` must be a number of points, a vector, or a mapping to those.")
    column, raw = feature.column, table.column(0)
    if (column.kind, raw.kind) in ((ZONED, DATETIME), (ZONED_TIME, DURATION)):
        raw = replace(raw, kind=column.kind)
        _warn_unless_ours(values, raw.values, column, feature.numbers)
    numbers = column.numbers(raw, from_array=True)
    if column.levels is not None and ((numbers == UNSEEN) | (numbers % 1 > 0)).any():
        raise ValueError(
            f"The `{argument}` of {column.name!r} must be among {some(column.levels, 100)}."
        )
    response.warn_if_beyond(position, numbers, f"points of the `{argument}`")
    return Grid(position, column, numbers)


def _warn_unless_ours(grid: Any, seconds: Array, column: Column, observed: Array) -> None:
    """Times without a zone are in UTC, which is no surprise if they are an earlier result's."""
    if getattr(grid, "attrs", {}).get("time_zone") == "UTC":
        return
    counts = (_POINTS, max(seconds.size, 2))
    if not any(np.array_equal(seconds, _observed_points(column, observed, n)) for n in counts):
        warn(
            f"The `grid` of {column.name!r} has no time zone, and is read as UTC. If it is in "
            "local time, give it the column's zone."
        )


def _observed_points(column: Column, observed: Array, points: int) -> Array:
    """Return a column's observed levels, or up to `points` of its observed quantiles."""
    if points < 2:
        raise ValueError(f"`grid` must have at least 2 points; got {points}.")
    observed = observed[np.isfinite(observed)]
    if column.levels is not None:
        observed = observed[np.isin(observed, range(len(column.levels)))]
    values = np.unique(observed)
    if not values.size:
        raise ValueError(f"X has no values of {column.name!r} from which to make a `grid`.")
    if column.levels is None and values.size > points:
        values = np.unique(np.quantile(observed, np.linspace(0, 1, points), method="nearest"))
    return values


def binary_grid(response: Response, position: int, argument: str) -> Array:
    """Return a feature's numbers for 0 and for 1 as two points, if it had no others in the fit."""
    column, _, levels, _ = response.feature(position)
    with quietly():
        numbers = column.numbers(RawColumn(NUMBER, np.array([0.0, 1.0])), True)
    if levels is None and column.extent is None and column.cuts.tolist() == [0.5]:
        levels = numbers  # Formats before 6 have only the cuts.
    if levels is None or set(levels) != set(numbers):
        raise ValueError(f"`{argument}` must be binary, and in the fit {column.name!r} was not.")
    return numbers[:, None]
