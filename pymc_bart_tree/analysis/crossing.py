"""A fit's forests at every pair of a row and a point, where a point replaces some of its codes."""

from collections.abc import Iterator

import numpy as np

from pymc_bart_tree._lock import others_may_run
from pymc_bart_tree.analysis.kernels.choose import walks_over
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.forest.evaluation import Tabled, evaluate, tabulate
from pymc_bart_tree.forest.fit import Fit
from pymc_bart_tree.forest.flat import Forests, take
from pymc_bart_tree.kernels.jit import Array

Recoded = dict[int, Array]  # New codes by axis. Each is (point, row), or (point, 1) for all rows.
Crossing = tuple[Tabled, Array]  # The points as a table, and the axes that are read from it.


def recode(schema: Schema, changes: dict[int, Array]) -> Recoded:
    """Return the codes of new numbers for some columns, which are given by their positions."""
    recoded: Recoded = {}
    for position, numbers in changes.items():
        axes = np.flatnonzero(schema.axes.column == position).tolist()
        codes = schema.columns[position].codes(numbers.ravel(), schema.soft)
        recoded |= {at: x.reshape(numbers.shape) for at, x in zip(axes, codes, strict=True)}
    return recoded


def crossing_of(fit: Fit, recoded: Recoded, points: int) -> Crossing:
    """Lay out points that give all rows the same codes."""
    schema = fit.spec.schema
    codes = schema.blank_codes(points)
    for axis, values in recoded.items():
        codes[axis] = values[:, 0]
    return tabulate(codes, schema.axes), np.isin(np.arange(len(codes)), list(recoded))


@others_may_run()
def cross(forests: Forests, table: Tabled, crossing: Crossing, rows: int) -> Array:
    """Return the forests as (forest, point, row). With one for `rows`, add the rows up."""
    out = np.empty((forests.center.size, crossing[0].n_rows, rows))
    walks_over(table).cross(forests, table, *crossing, out)
    return out


def each_draw(fit: Fit, codes: Array, recoded: Recoded, points: int) -> Iterator[Array]:
    """Yield each draw as (output, point, row), with one point if nothing is recoded.

    A tree is walked once for all the points, unless they give each row codes of its own.
    """
    rows, outputs, crossing = codes.shape[1], fit.spec.n_outputs, None
    if any((values != values[:, :1]).any() for values in recoded.values()):
        codes = np.tile(codes, points)
        for axis, values in recoded.items():
            codes[axis] = np.broadcast_to(values, (points, rows)).ravel()
    elif recoded:
        crossing = crossing_of(fit, recoded, points)
    table = tabulate(codes, fit.spec.schema.axes)
    for _, forests in fit.batches():
        for first in range(0, forests.center.size, outputs):
            draw = take(forests, first, first + outputs)
            if crossing:
                yield cross(draw, table, crossing, rows)
            else:
                values = evaluate(draw, table, np.empty((outputs, table.n_rows)))
                yield values.reshape(outputs, -1, rows)
