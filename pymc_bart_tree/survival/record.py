"""What passes between a hazard's model and its traces: the design, and each subject's status."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.forest import open_fit
from pymc_bart_tree.hooks.calls import PredictionCall, trace_is_asking
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.ops import fitted_term_nodes
from pymc_bart_tree.model.term import Term
from pymc_bart_tree.survival.cohort import Cohort, Layout, lay_out
from pymc_bart_tree.survival.design import Design, open_design
from pymc_bart_tree.survival.follow_up import check_can_be_fitted
from pymc_bart_tree.survival.periods import choose_breaks, warn_of_breaks
from pymc_bart_tree.survival.rounding import warn_if_in_doubt, warn_if_off_grid
from pymc_bart_tree.survival.times import as_column, snapped


class StoredDesign(Record):
    """The model's data `{name}_periods`.

    A declaration may be for fitting or for scoring, so what concerns only one of them is checked
    here, once that is known.
    """

    def __init__(self, term: Term) -> None:
        self.hazard, self._term = term.spec.name, term
        super().__init__(f"{self.hazard}_periods")

    @property
    def cohort(self) -> Cohort:
        """The hazard's subjects."""
        return self._term.cohort

    @property
    def design(self) -> Design:
        """The design under which the model is fitted."""
        return self.cohort.declared.design

    def own_data(self) -> Array:
        """Return the design."""
        return self.design.to_array()

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say yes: nothing in the model reads it."""
        return True

    def before_fitting(self, model: Any) -> None:
        """Check that the subjects suit the design, and go back to it after a `restore`."""
        cohort, resolution = self.cohort, self.design.resolution
        if self.hazard not in fitted_term_nodes(model):
            return
        check_can_be_fitted(cohort.given, cohort.declared.causes)
        if isinstance(cohort.periods, np.ndarray):
            warn_of_breaks(cohort.periods, cohort.declared.found, resolution)
        if cohort.resolution is None:
            warn_if_in_doubt(cohort.given, resolution)
        else:
            warn_if_off_grid(cohort.given, resolution)
        if cohort.layout is not cohort.declared:
            self._term.spec = cohort.declared_spec
            self._use(cohort.declared)

    def before_restoring(self, idata: Any) -> None:
        """Refuse a fit that contradicts what the user declared."""
        fitted, causes = open_design(idata, self.hazard), open_fit(idata, self.hazard).spec.outputs
        if fault := self._differs_in_time(fitted) or self._differs_otherwise(fitted, causes or 1):
            raise ValueError(f"The trace's '{self.hazard}' {fault}")

    def _differs_in_time(self, fitted: Design) -> str | None:
        periods, resolution = self.cohort.periods, self.cohort.resolution
        if fitted.durations != self.design.durations:
            kind = "durations" if fitted.durations else "plain numbers"
            return f"was fitted to times that are {kind}. Give the model's in that way too."
        if resolution is not None and not np.isclose(resolution, fitted.resolution, 1e-5, 0):
            return (
                f"has the resolution {fitted.resolution:.6g}, and the model's {resolution:.6g}. "
                "Leave `resolution` out, and the trace's is used."
            )
        if isinstance(periods, np.ndarray):
            own = choose_breaks(periods, self.cohort.given, fitted.resolution)
            if snapped(own, np.array(fitted.breaks)).tolist() != fitted.breaks:
                return (
                    "has other periods than the model's. Leave `periods` out, and the trace's are "
                    f"used: periods={fitted.breaks}."
                )
        return None

    def _differs_otherwise(self, fitted: Design, causes: int) -> str | None:
        cohort = self.cohort
        if fitted.has_offset and not self.design.has_offset:
            return (
                "was fitted with an `offset`, and the model's has none. Declare it with one, or "
                "to leave it out on purpose, with offset=0."
            )
        own = cohort.declared.causes
        if own > causes or (own < causes and cohort.offset_by_cause):
            return f"has {causes} cause(s), and the model's `event` or `offset` has {own}."
        if causes > 1 and cohort.given.is_binary and cohort.given.event.any():
            return (
                f"has {causes} causes, and the model's `event` is True or False, which does not "
                "say which of them happened. Give the codes 0, 1, 2, ..."
            )
        return None

    def restore(self, idata: Any) -> None:
        """Cut the follow-up into the fit's periods, under its resolution and its causes."""
        cohort, spec = self.cohort, open_fit(idata, self.hazard).spec
        design = replace(open_design(idata, self.hazard), has_offset=self.design.has_offset)
        warn_if_off_grid(cohort.given, design.resolution)
        rows = cohort.given.row[cohort.given.is_last]
        times = as_column(np.full(rows.size, design.origin), design.durations)
        with quietly():
            numbers = list(spec.schema.each_numbers(cohort.covariates.with_time(rows, times)))
        for position, own in enumerate(numbers[:-1]):
            spec.warn_if_beyond(position, own)
        layout = lay_out(cohort.covariates, cohort.given, design, spec.n_outputs)
        if not layout.equals(cohort.layout):
            self._use(cohort.declared if layout.equals(cohort.declared) else layout)

    def _use(self, layout: Layout) -> None:
        """Change the likelihood. Trees that were fitted under another then need `restore` again."""
        self._term.store.texts.clear()
        self.cohort.use(layout)


class Status(Record):
    """1 for each subject's event, and 0 if it was censored.

    ArviZ looks for that in `constant_data` under the name of the observed variable, which no second
    variable of a model may have. So it takes that name only on its way into a trace.
    """

    def __init__(self, observed: str, status: Array) -> None:
        self._observed, self._status = observed, status.astype(np.int32)
        super().__init__(f"{observed}_status")

    @property
    def name(self) -> str:
        """Its name in a trace, or else in the model."""
        return self._observed if trace_is_asking() else f"{self._observed}_status"

    @name.setter
    def name(self, value: str) -> None:
        """Ignore the value, since it follows from the hazard's."""

    @property
    def data(self) -> Array:
        """The status of the model's own subjects, whatever trace it predicts from."""
        return self._status

    @data.setter
    def data(self, value: Array) -> None:
        """Ignore the value, since a record is never set."""

    def own_data(self) -> Array:
        """Return the status."""
        return self._status

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say yes: nothing in the model reads it."""
        return True
