"""Find the outcome among the predictors, as when a whole table is passed as X."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_bart_tree._warn import warn
from pymc_bart_tree.features.raw import RawColumn
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.kernels.jit import Array

_RARE = 1e-3  # The chance below which a match, in any of the columns, is no accident.
_ROUNDING = 1.1  # Pairs of a value and an outcome, for each value. Rounding may merge a few.
_FIRST_ROWS = 50  # Nearly every column fails on so few, which spares sorting them all.


def warn_of_outcomes(table: Table, positions: list[int], outcomes: Sequence[Array]) -> list[int]:
    """Warn of each column that is an outcome, relabelled or through a monotone function.

    An outcome has a float for each row, which is NaN if it is missing. Returns the positions of
    the columns that it warned of.
    """
    limit, found = np.log(_RARE / len(table.sources) / max(len(outcomes), 1)), []
    pairs = [(y, _across_range(y)) for y in outcomes]
    for position in positions if outcomes else ():
        column = table.column(position)
        likely = (y for y, rows in pairs if _log_chance(column, y, rows) < np.inf)
        if any(_log_chance(column, y, slice(None)) < limit for y in likely):
            found.append(position)
            warn(
                f"Column {table.column_names[position]!r} of X alone gives the outcome exactly. If "
                "it is the outcome, or one was made from the other, drop it from X: the trees will "
                "only copy it, and all other effects will come out as 0."
            )
    return found


def _across_range(y: Array) -> Array:
    """Return a few rows, from that of the least y to that of the greatest."""
    order = np.argsort(y)[: np.count_nonzero(~np.isnan(y))]
    return order[np.linspace(0, order.size - 1, min(order.size, _FIRST_ROWS)).astype(int)]


def _log_chance(column: RawColumn, y: Array, rows: Array | slice) -> float:
    """Return the log chance that a shuffled y would match as y does, or inf if y does not."""
    x, y = column.values[rows].astype(float), y[rows]
    present = ~np.isnan(y) & (~np.isnan(x) if column.labels is None else x >= 0)
    order = np.lexsort((y[present], x[present]))
    x, y = x[present][order], y[present][order]
    counts = np.unique(y, return_counts=True)[1]
    values, pairs = 1 + (x[1:] != x[:-1]).sum(), 1 + ((x[1:] != x[:-1]) | (y[1:] != y[:-1])).sum()
    log_orders = float(gammaln(y.size + 1) - gammaln(counts + 1).sum())
    if counts.size < 2:
        return 0.0
    if column.labels is not None:
        return float(gammaln(values + 1)) - log_orders if values == pairs == counts.size else np.inf
    falling = y[np.lexsort((-y, x))]
    monotone = (y[1:] >= y[:-1]).all() or (falling[1:] <= falling[:-1]).all()
    return np.log(2) - log_orders if monotone and pairs <= _ROUNDING * values else np.inf
