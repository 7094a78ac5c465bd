"""A hazard's forest as a response."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.response import Changes, ForestAlone
from pymc_bart_tree.features import has_no_columns, match_columns, read_table
from pymc_bart_tree.forest import Fit
from pymc_bart_tree.survival.design import Design
from pymc_bart_tree.survival.times import as_column


class LogHazard(ForestAlone):
    """The forest at rows of covariates, with a point for each period from that of the origin on."""

    def __init__(self, fit: Fit, design: Design, X: Any) -> None:
        schema, names = fit.spec.schema, fit.spec.schema.names[:-1]
        breaks = as_column(np.array(design.breaks), design.durations)
        if not (schema.timed and np.array_equal(schema.columns[-1].cuts, breaks.values)):
            raise ValueError(
                f"The periods of '{fit.spec.name}' are not those of its trees. The trace's "
                "constant_data is damaged, or comes from several fits."
            )
        if has_no_columns(X):
            if names:
                raise ValueError(f"X has no columns, and the fit needs {names}.")
            X = np.zeros(1 if X is None else len(X))
        table = read_table(X, names)
        table.check_has_rows()
        positions = match_columns(names, design.named, table) if names else []
        time = as_column(np.full(table.n_rows, design.origin), design.durations)
        sources = [*(table.sources[at] for at in positions), time]
        super().__init__(fit, replace(table, names=schema.names, sources=sources, weights=None))
        self.table, self.design = table, design

    def in_each_period(self, changes: Changes) -> Changes:
        """Return a point for each period, at all of which some covariates have these values."""
        middles = self.design.middles[-self.design.knots.size :, None]
        time = {len(self.names) - 1: as_column(middles, self.design.durations).values}
        return {at: x.repeat(len(middles), axis=0) for at, x in changes.items()} | time

    def rows_at_once(self, changes: Changes) -> int:
        """Return all the rows, since the median of a group's curve needs them together."""
        return self.table.n_rows
