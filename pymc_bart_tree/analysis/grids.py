"""The values that a feature is set to, and every check of them."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.response import Response
from pymc_bart_tree.analysis.response.base import Feature
from pymc_bart_tree.common import Array, ExtrapolationWarning, quietly, some, warn
from pymc_bart_tree.features import UNSEEN, Column, find_column, read_table
from pymc_bart_tree.features.raw import DATETIME, DURATION, NUMBER, ZONED, ZONED_TIME, RawColumn

_POINTS = 25
# A step between quantiles may pass over this many times its share of the cuts, and at most this
# share of them. The outer steps of a normal column pass over about three times theirs.
_MOST_UNEVEN, _MOST_OF_ALL = 4, 0.75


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


def make_grid(response: Response, position: int, grid: Any, groups: Groups) -> Grid:
    """Read None, a number of points, values, or a mapping from features to any of those."""
    if isinstance(grid, Mapping):
        grid = {find_column(response.names, k, "grid"): v for k, v in grid.items()}.get(position)
    if grid is not None and not isinstance(grid, int | np.integer):
        return given_grid(response, position, grid, "grid", groups)
    feature = response.feature(position)
    usual = _POINTS if feature.levels is None else max(feature.levels.size, _POINTS)
    numbers = _observed_points(feature, groups, usual if grid is None else int(grid))
    return Grid(position, feature.column, numbers)


def given_grid(
    response: Response, position: int, values: Any, argument: str, groups: Groups
) -> Grid:
    """Return the grid of the values that the user gave as `argument`."""
    feature, table = response.feature(position), read_table(values)
    if len(table.sources) != 1 or not table.n_rows:
        raise ValueError("`grid` must be a number of points, a vector, or a mapping to those.")
    column, raw = feature.column, table.column(0)
    if (column.kind, raw.kind) in ((ZONED, DATETIME), (ZONED_TIME, DURATION)):
        raw = replace(raw, kind=column.kind)
        _warn_unless_ours(values, raw.values, feature, groups)
    is_time = column.levels is None and column.kind != NUMBER
    if is_time and raw.kind != column.kind and not raw.missing.all():
        raise ValueError(
            f"{column.name!r} is of kind '{column.kind}', so its `{argument}` must be too, as with "
            "`pd.to_timedelta([30, 90], 'D')` or `pd.to_datetime(['2020-01-31'])`."
        )
    with quietly():  # An unknown level is refused below.
        numbers = column.numbers(raw, from_array=False)
    if column.levels is not None and ((numbers == UNSEEN) | (numbers % 1 > 0)).any():
        raise ValueError(
            f"The `{argument}` of {column.name!r} must be among {some(column.levels, 100)}."
        )
    response.warn_if_beyond(position, numbers, f"points of the `{argument}`")
    return Grid(position, column, numbers)


def _warn_unless_ours(grid: Any, seconds: Array, feature: Feature, groups: Groups) -> None:
    """Times without a zone are in UTC, which is no surprise if they are an earlier result's."""
    if getattr(grid, "attrs", {}).get("time_zone") == "UTC":
        return
    counts = (_POINTS, max(seconds.size, 2))
    if not any(np.array_equal(seconds, _observed_points(feature, groups, n)) for n in counts):
        warn(
            f"The `grid` of {feature.column.name!r} has no time zone, and is read as UTC. If it is "
            "in local time, give it the column's zone."
        )


def _observed_points(feature: Feature, groups: Groups, points: int) -> Array:
    """Return a column's observed levels, or up to `points` of its observed values.

    Those are its quantiles, unless one step between them would pass over much of the range in
    which the fit can change, as when most rows hold one code. They then go evenly by the cuts.
    """
    if points < 2:
        raise ValueError(f"`grid` must have at least 2 points; got {points}.")
    column, numbers = feature.column, feature.numbers
    is_known = (
        np.isin(numbers, range(len(column.levels))) if column.levels else np.isfinite(numbers)
    )
    groups = groups.subset(is_known[groups.rows])
    values, shares = np.unique(numbers[groups.rows]), np.linspace(0, 1, points)
    if not values.size:
        raise ValueError(f"X has no values of {column.name!r} from which to make a `grid`.")
    if column.levels is not None or values.size <= points:
        return values
    inner = groups.quantiles(numbers[groups.rows], shares[1:-1])
    quantiles = np.unique(np.r_[values[0], inner, values[-1]])
    cuts = column.cuts if column.cuts.size else values[:-1]  # Outside a forest, any value counts.
    firsts = values[np.unique(np.searchsorted(cuts, values), return_index=True)[1]]  # One a cell.
    passed = np.diff(np.searchsorted(firsts, quantiles, side="right"))
    if passed.max() <= max(min(_MOST_UNEVEN / (points - 1), _MOST_OF_ALL) * firsts.size, 1):
        return quantiles
    return np.unique(np.r_[np.quantile(firsts, shares[:-1], method="nearest"), values[-1]])


def slope_ends(response: Response, position: int, step: Any, groups: Groups) -> tuple[Array, float]:
    """Return the two ends of a step at each of the groups' rows, and its length.

    A step is centred on its row, but moves inward where it would leave the training range.
    """
    feature = response.feature(position)
    name, at = feature.column.name, feature.numbers[groups.rows]
    length = _read_step(feature, step, groups)
    if not at.size:
        raise ValueError(f"X has no values of {name!r} at which to take a slope.")
    if length < feature.resolution * (1 - 1e-6):
        warn(
            f"The `step` is shorter than the usual distance between the cuts of {name!r}, which is "
            f"{feature.resolution / length:.3g} times as long. Hard trees are flat between cuts "
            "and jump at them, so this slope can be 0 or huge. Take a longer step."
        )
    start = at - (length / 2 // feature.unit * feature.unit if feature.unit else length / 2)
    if feature.limits is None:
        ends = np.array([start.min(), start.max() + length])
        response.warn_if_beyond(position, ends, "outer ends of the steps")
        return np.array([start, start + length]), length
    least, greatest = feature.limits
    if length > (greatest - least) * (1 + 1e-9):
        length = greatest - least
        warn(
            f"The `step` is longer than the training range of {name!r}, beyond which a forest is "
            "flat. The slope is taken over that range.",
            ExtrapolationWarning,
        )
    start = np.clip(start, np.minimum(least, at), np.maximum(greatest, at) - length)
    return np.array([start, start + length]), length


def _read_step(feature: Feature, step: Any, groups: Groups) -> float:
    """Return the step on the scale of the feature's numbers."""
    name, is_time = feature.column.name, feature.column.kind != NUMBER
    if feature.column.levels is not None:
        raise ValueError(f"{name!r} is categorical, so it has no slope. Compare its `values`.")
    if step is None:
        if np.unique(feature.numbers[groups.rows]).size < 2:
            raise ValueError(f"{name!r} does not vary in X, so it has no sd. Give a `step`.")
        sd, unit = groups.sd(feature.numbers[groups.rows]), feature.unit
        return max(round(sd / unit), 1) * unit if unit else sd
    length = np.nan
    if isinstance(step, timedelta | np.timedelta64):
        has_unit = isinstance(step, timedelta) or np.datetime_data(step.dtype)[0] != "generic"
        length = pd.Timedelta(step).total_seconds() if is_time and has_unit else np.nan
    elif isinstance(step, Real) and not is_time:
        length = float(step)
    if not 0 < length < np.inf:
        kind = "timedelta" if is_time else "number"
        raise ValueError(f"The `step` of {name!r} must be a positive {kind}; got {step!r}.")
    if feature.unit and length % feature.unit:
        raise ValueError(
            f"The model reads {name!r} only at whole {'days' if is_time else 'numbers'}, so its "
            f"`step` must be whole too; got {step!r}."
        )
    return length


def binary_grid(response: Response, position: int, argument: str) -> Array:
    """Return a feature's numbers for 0 and for 1 as two points, if it had no others in the fit."""
    column, _, levels, *_ = response.feature(position)
    with quietly():
        numbers = column.numbers(RawColumn(NUMBER, np.array([0.0, 1.0])), True)
    if levels is None and column.extent is None and column.cuts.tolist() == [0.5]:
        levels = numbers  # Formats before 6 have only the cuts.
    if levels is None or set(levels) != set(numbers):
        raise ValueError(f"`{argument}` must be binary, and in the fit {column.name!r} was not.")
    return numbers[:, None]
