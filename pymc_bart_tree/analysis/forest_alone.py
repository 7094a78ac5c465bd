"""One sum of trees as the variable of interest. It needs the trace and no model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.blocks import blocks, rows_at_once
from pymc_bart_tree.analysis.crossing import cross, crossing_of, each_draw, recode
from pymc_bart_tree.analysis.response import Changes, Feature, Func, Response, count_points
from pymc_bart_tree.features.groups import Groups
from pymc_bart_tree.features.tables import read_table
from pymc_bart_tree.forest.fit import open_fit
from pymc_bart_tree.kernels.jit import Array

_VALUES_AT_ONCE = 2**21


class ForestAlone(Response):
    """A BART term. Its features are the columns of its fit."""

    is_forest = True

    def __init__(self, idata: Any, X: Any, var_name: str | None) -> None:
        self._fit = open_fit(idata, var_name)
        self._schema = schema = self._fit.spec.schema
        self.layout, self.names = self._fit.layout, schema.names
        self.table = read_table(X, schema.given.names)
        self._numbers = np.array(list(self._fit.spec.new_numbers(self.table)))
        if not self.table.n_rows:
            raise ValueError("X has no rows.")
        self._codes = schema.codes(self._numbers, self.table.n_rows)

    def feature(self, position: int) -> Feature:
        return Feature.of_forest(self._schema.columns[position], self._numbers[position])

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        self._fit.spec.warn_if_beyond(position, numbers, what)

    def _pairs_at_once(self, changes: Changes) -> int:
        is_crossed = all(numbers.shape[1] == 1 for numbers in changes.values())
        tabled = rows_at_once(self._fit) * (count_points(changes) if is_crossed else 1)
        return min(_VALUES_AT_ONCE // self.layout.n_outputs, tabled)

    def _draws(self, rows: Array, changes: Changes) -> Iterator[Array]:
        points, recoded = count_points(changes), recode(self._schema, changes)
        for values in each_draw(self._fit, self._codes[:, rows], recoded, points):
            yield values if values.shape[1] == points else values.repeat(points, axis=1)

    def curves(self, grids: dict[str, Changes], func: Func, groups: Groups) -> dict[str, Array]:
        """On the forest's own scale, a mean needs only the count of the rows in each leaf."""
        if func is not None or len(groups.labels) > 1:
            return super().curves(grids, func, groups)
        fit, points = self._fit, {name: count_points(grid) for name, grid in grids.items()}
        crossings = {x: crossing_of(fit, recode(self._schema, grids[x]), points[x]) for x in grids}
        sums = {name: np.zeros((fit.n_forests, 1, points[name])) for name in grids}
        for place, forests, _, table in blocks(fit, self._codes, "Dependence"):
            for name, crossing in crossings.items():
                sums[name][place, 0] += cross(forests, table, crossing, 1)[..., 0]
        return {name: total / self.table.n_rows for name, total in sums.items()}
