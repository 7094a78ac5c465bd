"""A model's subjects, cut into the periods of its declaration or of a fit that it was given."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_ROWS
from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.features import Table
from pymc_bart_tree.model.term import Term
from pymc_bart_tree.survival.covariates import Covariates, PersonPeriods, person_periods
from pymc_bart_tree.survival.design import Design
from pymc_bart_tree.survival.follow_up import FollowUp
from pymc_bart_tree.survival.periods import Pieces, split
from pymc_bart_tree.survival.rounding import with_windows
from pymc_bart_tree.survival.times import as_column


class Layout(NamedTuple):
    """The follow-up under one choice of the periods, the resolution and the causes."""

    design: Design
    causes: int
    found: FollowUp  # With each event's window.
    pieces: Pieces
    subject: Array  # int (piece,), which never falls.
    row: Array  # int (piece,): the row of X.
    cells: PersonPeriods

    def table(self, covariates: Covariates, pieces: Array) -> Table:
        """Return what the forest reads in some pieces."""
        middles = self.design.middles[self.pieces.period[pieces]]
        return covariates.with_time(self.row[pieces], as_column(middles, self.design.durations))

    def equals(self, other: "Layout") -> bool:
        """Say whether both give the same likelihood and the same predictive draws."""
        settings = [(x.design.breaks, x.design.resolution, x.causes) for x in (self, other)]
        return settings[0] == settings[1] and np.array_equal(self.found.window, other.found.window)


def lay_out(covariates: Covariates, given: FollowUp, design: Design, causes: int) -> Layout:
    """Split the follow-up into periods, and find its distinct pairs of covariates and a period."""
    if (most := int(given.is_last.sum()) * (len(design.breaks) + 1)) > MAX_ROWS:
        raise ValueError(
            f"The subjects and periods make {most:,} rows, and the limit is {MAX_ROWS:,}. Lower "
            "`periods`."
        )
    found = with_windows(given, design.resolution, design.first)
    pieces = split(found, np.array(design.breaks))
    subject, row = found.subject[pieces.interval], found.row[pieces.interval]
    cells = person_periods(covariates, row, pieces)
    return Layout(design, causes, found, pieces, subject, row, cells)


class Cohort:
    """What `Hazard` was given, and the layout under which its subjects are scored at present."""

    def __init__(
        self,
        term: Term,
        covariates: Covariates,
        given: FollowUp,
        layout: Layout,
        periods: int | Array | None,
        resolution: float | None,
        offset_by_cause: bool,
    ) -> None:
        every_row = np.arange(covariates.table.n_rows)
        own = covariates.with_time(every_row, 0.0 * every_row)  # A copy, which edits to X spare.
        self.covariates = covariates._replace(table=own, given=own.column_names)
        self.given, self.periods, self.resolution = given, periods, resolution
        self.offset_by_cause, self.declared_spec = offset_by_cause, term.spec
        self.declared, self._codes = layout, term.predictors.codes
        self.use(layout)

    def use(self, layout: Layout) -> None:
        """Take a layout. `other_rows` are then the person-periods that the term does not give."""
        cells = layout.cells
        others = cells.not_at_risk if layout is self.declared else np.r_[*cells[1:]]
        with quietly():
            table = layout.table(self.covariates, others)
            self.other_rows = self._codes.pack(table) if others.size else np.zeros((0, 0))
        self.layout = layout
