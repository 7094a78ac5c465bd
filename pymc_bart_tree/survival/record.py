"""A hazard's design in its model, from which it reaches each trace."""

from typing import Any

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks.calls import PredictionCall
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.survival.design import Design, open_design


class StoredDesign(Record):
    """The model's data `{name}_periods`."""

    def __init__(self, name: str, design: Design) -> None:
        self.hazard, self.design = name, design
        super().__init__(f"{name}_periods")

    def own_data(self) -> Array:
        """Return the design."""
        return self.design.to_array()

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say yes: nothing in the model reads it."""
        return True

    def before_restoring(self, idata: Any) -> None:
        """Refuse trees that were fitted to other periods, or with another offset."""
        fitted = open_design(idata, self.hazard)
        if fitted.breaks != self.design.breaks:
            raise ValueError(
                f"The trace's '{self.hazard}' has other periods than the model's. Declare it with "
                f"periods={fitted.breaks}."
            )
        if fitted.has_offset and not self.design.has_offset:
            raise ValueError(
                f"The trace's '{self.hazard}' was fitted with an `offset`, and the model's has "
                "none. Declare it with one, or to leave it out on purpose, with offset=0."
            )
