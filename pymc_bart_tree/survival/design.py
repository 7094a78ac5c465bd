"""What a trace keeps about a hazard, beside its forest."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array, some
from pymc_bart_tree.features.fields import field, require
from pymc_bart_tree.forest import group, term_names
from pymc_bart_tree.forest.packing import pack, unpack

MAX_PERIODS = 1000


@dataclass(frozen=True)
class Design:
    """The data `{name}_periods`."""

    breaks: list[float]  # Where each period but the last ends.
    origin: float  # The earliest entry.
    end: float  # The latest exit.
    has_offset: bool
    named: bool  # Whether the names of the covariates are the user's.

    @property
    def knots(self) -> Array:
        """The origin, and the breaks after it."""
        return np.array([self.origin, *(x for x in self.breaks if x > self.origin)])

    @property
    def middles(self) -> Array:
        """The time that stands for each period. The last is taken to be as long as the one before.

        So they follow from the breaks alone, and are the same for other subjects.
        """
        starts = np.r_[0, self.breaks]
        lengths = np.diff(starts)
        return starts + np.r_[lengths, lengths[-1:] if lengths.size else 0] / 2

    def to_array(self) -> Array:
        """Return it as a model's data."""
        return pack(asdict(self))


def _design_from_json(fields: Any) -> Design:
    breaks = field(fields, "breaks", list, of=(float,))
    origin, end = field(fields, "origin", float), field(fields, "end", float)
    require(len(breaks) < MAX_PERIODS, "it has too many periods")
    require((np.diff([0, *breaks, np.inf]) > 0).all(), "its periods are out of order")
    require(0 <= origin < end < np.inf, "its follow-up is out of range")
    return Design(breaks, origin, end, *(field(fields, x, bool) for x in ("has_offset", "named")))


def choose_hazard(idata: Any, var_name: str | None) -> str:
    """Return the name of the hazard that is meant."""
    constants = group(idata, "constant_data")
    names = [name for name in sorted(term_names(idata)) if f"{name}_periods" in constants]
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    if names:
        raise ValueError(f"Set `var_name` to the name given to Hazard: one of {some(names, 30)}.")
    name = var_name or "{name}"
    raise ValueError(
        f"The trace holds no fit of Hazard, which has sample_stats['{name}_trees'] and "
        f"constant_data['{name}_periods']."
    )


def open_design(idata: Any, name: str) -> Design:
    """Read it from a trace."""
    stored = group(idata, "constant_data")[f"{choose_hazard(idata, name)}_periods"]
    return unpack(stored.values, _design_from_json, "a hazard's periods")
