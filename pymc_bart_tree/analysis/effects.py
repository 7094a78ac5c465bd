"""How the sum of trees changes with a feature."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_bart_tree._lock import one_at_a_time, others_may_run
from pymc_bart_tree._warn import warn
from pymc_bart_tree.analysis.feature_grids import Grid, feature_groups, make_grid
from pymc_bart_tree.analysis.kernels.choose import walks_over
from pymc_bart_tree.analysis.names import by_feature
from pymc_bart_tree.analysis.predict import blocks
from pymc_bart_tree.features.columns import UNSEEN
from pymc_bart_tree.forest.evaluation import Tabled, evaluate, tabulate
from pymc_bart_tree.forest.fit import Fit, open_fit
from pymc_bart_tree.forest.flat import Forests, take
from pymc_bart_tree.kernels.jit import Array

Func = Callable[[Array], Array] | None
_PAIRS_AT_ONCE = 2**21  # Of a grid point and a row.


class _Request:
    """A fit, a table, and the grids of the features asked for."""

    def __init__(
        self, idata: Any, X: Any, features: Any, grid: Any, var_name: str | None, pairs: bool
    ) -> None:
        self.fit = open_fit(idata, var_name)
        self.schema = schema = self.fit.spec.schema
        groups = feature_groups(features, schema, pairs)
        self.numbers = np.array(list(self.fit.spec.new_numbers(X)))
        self.n_rows = self.numbers.shape[1]
        if not self.n_rows:
            raise ValueError("X has no rows.")
        self.codes = schema.codes(self.numbers, self.n_rows)
        names = {group: ":".join(schema.names[at] for at in group) for group in groups}
        if len(set(names.values())) < len(names):
            raise ValueError("A pair has the name of a column, as 'a:b'. Ask for the two apart.")
        self.grids = {
            name: [make_grid(at, self.fit.spec, self.numbers[at], grid) for at in group]
            for group, name in names.items()
        }

    def recode(self, codes: Array, grid: Grid, numbers: Array) -> None:
        """Set one feature's codes."""
        own = np.flatnonzero(self.schema.axes.column == grid.position)
        for axis, values in zip(own, grid.column.codes(numbers, self.schema.soft), strict=True):
            codes[axis] = values

    def crossing(self, grids: list[Grid]) -> tuple[Tabled, Array, int]:
        """Return the table of all combinations of grid points, the axes it rules, and its size."""
        mesh = np.meshgrid(*(grid.numbers for grid in grids), indexing="ij")
        axes = self.schema.axes
        codes = self.schema.blank_codes(mesh[0].size)
        for grid, numbers in zip(grids, mesh, strict=True):
            self.recode(codes, grid, numbers.ravel())
        return (
            tabulate(codes, axes),
            np.isin(axes.column, [g.position for g in grids]),
            mesh[0].size,
        )


@others_may_run()
def apply_func(func: Func, values: Array, fit: Fit) -> Array:
    """Take (forest, ...) to the response scale, one draw at a time."""
    if func is not None:
        for draw in values.reshape(-1, fit.spec.n_outputs, *values.shape[1:]):
            given = draw if fit.spec.outputs else draw[0]
            result = np.asarray(func(given))
            if result.shape != given.shape or result.dtype == object:
                raise ValueError("`func` must map a NumPy array to one of the same shape.")
            given[...] = result
    return values


@others_may_run()
def _cross(
    forests: Forests, table: Tabled, crossing: tuple[Tabled, Array, int], rows: int
) -> Array:
    out = np.empty((forests.center.size, crossing[2], rows))
    walks_over(table).cross(forests, table, crossing[0], crossing[1], out)
    return out


@one_at_a_time()
def partial_dependence(
    idata: Any,
    X: Any,
    features: Any,
    grid: Any = None,
    var_name: str | None = None,
    *,
    func: Func = None,
) -> xr.Dataset:
    """Return Friedman's partial dependence: the mean over X with a feature held fixed.

    Parameters
    ----------
    idata, X, var_name
        As in `predict`.
    features
        A name or a position, a tuple of two for a pair, or a list of any of these.
    grid
        The values to hold a feature at, or how many (25 observed quantiles by default), or a
        mapping from features to either. A categorical feature takes its observed levels.
    func
        A NumPy function to the response scale, such as `np.exp`, applied before averaging.
        With several outputs, they are its argument's first axis.

    Returns
    -------
    Dataset
        A variable for each feature, with dims (chain, draw, [output,] `{feature}_grid`).
        A pair's is named "a:b", and has both grids.
    """
    request = _Request(idata, X, features, grid, var_name, pairs=True)
    fit, outputs = request.fit, request.fit.spec.n_outputs
    crossings = {name: request.crossing(grids) for name, grids in request.grids.items()}
    sums = {name: np.zeros((fit.n_forests, crossing[2])) for name, crossing in crossings.items()}
    widest = max(crossing[2] for crossing in crossings.values()) * outputs
    most_rows = 2**15 if func is None else _PAIRS_AT_ONCE // widest
    for place, forests, chunk, table in blocks(fit, request.codes, "Dependence", most_rows):
        for name, crossing in crossings.items():
            if func is None:
                sums[name][place] += _cross(forests, table, crossing, 1)[..., 0]
                continue
            for first in range(0, forests.center.size, outputs):
                draw = take(forests, first, first + outputs)
                curves = _cross(draw, table, crossing, chunk.stop - chunk.start)
                sums[name][place][first : first + outputs] += apply_func(func, curves, fit).sum(
                    axis=2
                )
    results = {}
    for name, grids in request.grids.items():
        means = sums[name].reshape(-1, *(each.numbers.size for each in grids)) / request.n_rows
        results[name] = fit.label(means, {each.dim: each.coords for each in grids})
    return by_feature(results, fit.spec.name)


@one_at_a_time()
def ice(
    idata: Any,
    X: Any,
    features: Any,
    grid: Any = None,
    var_name: str | None = None,
    *,
    func: Func = None,
) -> xr.Dataset:
    """Return individual conditional expectations: each row's own curve along a feature.

    The arguments are those of `partial_dependence`, without pairs. Each variable has dims
    (chain, draw, [output,] row, `{feature}_grid`), so pass a sample of a large table.
    """
    request = _Request(idata, X, features, grid, var_name, pairs=False)
    fit, results = request.fit, {}
    for name, (own,) in request.grids.items():
        crossing = request.crossing([own])
        curves = np.empty((fit.n_forests, request.n_rows, crossing[2]))
        for place, forests, chunk, table in blocks(fit, request.codes, name, 1024):
            values = _cross(forests, table, crossing, chunk.stop - chunk.start)
            curves[place, chunk] = apply_func(func, values, fit).transpose(0, 2, 1)
        results[name] = fit.label(curves, {"row": np.arange(request.n_rows), own.dim: own.coords})
    return by_feature(results, fit.spec.name)


def _local_steps(values: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """Return rows, the grid step that each informs, and the rows' weight on each grid point."""
    edges = grid.numbers
    if grid.column.levels is None:
        if not (np.diff(edges) > 0).all():
            raise ValueError(f"The `grid` of {grid.column.name!r} must increase.")
        rows = np.flatnonzero((values >= edges[0]) & (values <= edges[-1]) & (edges.size > 1))
        steps = np.maximum(np.searchsorted(edges, values[rows]) - 1, 0)
        return rows, steps, np.bincount(np.r_[steps, steps + 1], minlength=edges.size)
    at_level = (values == edges[:, None]) & (values != UNSEEN)
    steps, rows = np.nonzero(at_level[:-1] | at_level[1:])
    return rows, steps, at_level.sum(axis=1)


@one_at_a_time()
def accumulated_local_effects(
    idata: Any,
    X: Any,
    features: Any,
    grid: Any = None,
    var_name: str | None = None,
    *,
    func: Func = None,
) -> xr.Dataset:
    """Return accumulated local effects (Apley and Zhu 2020), which stay near the data.

    Each step between neighbouring grid points is the mean change over the rows that lie there;
    for categories, over the rows of both levels, in the grid's order. The steps are added up,
    and centred over the rows. Rows in which the feature is missing are left out.

    The arguments and the result are those of `partial_dependence`, without pairs.
    """
    request = _Request(idata, X, features, grid, var_name, pairs=False)
    fit, results = request.fit, {}
    for name, (own,) in request.grids.items():
        rows, steps, weights = _local_steps(request.numbers[own.position], own)
        sizes = np.bincount(steps, minlength=own.numbers.size - 1)
        if not sizes.all():
            warn(f"Some steps of the grid of {name!r} hold no rows, and count as 0.")
        codes = request.codes[:, np.tile(rows, 2)]
        request.recode(codes, own, own.numbers[np.r_[steps + 1, steps]])
        signed = np.r_[1 / sizes[steps], -1 / sizes[steps]]
        to_steps = sparse.csr_array(
            (signed, (np.arange(signed.size), np.tile(steps + 1, 2))),
            (signed.size, own.numbers.size),
        )
        effects = np.zeros((fit.n_forests, own.numbers.size))
        for place, forests, chunk, table in blocks(fit, codes, name, 4096):
            values = evaluate(
                forests, table, np.empty((forests.center.size, chunk.stop - chunk.start))
            )
            effects[place] += apply_func(func, values, fit) @ to_steps[chunk]
        effects = effects.cumsum(axis=1)
        effects -= (effects @ weights / max(weights.sum(), 1))[:, None]
        results[name] = fit.label(effects, {own.dim: own.coords})
    return by_feature(results, fit.spec.name)
