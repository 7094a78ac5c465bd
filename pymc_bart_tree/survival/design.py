"""What a trace keeps about a hazard, beside its forest."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array, some
from pymc_bart_tree.features.columns import period_middles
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
    resolution: float = 0.0  # The unit to which event times were rounded up, or 0.
    first: float = 0.0  # If that is 0, an event at time 0 lies between 0 and this.
    durations: bool = False  # Whether the times were durations. They are then in days here.
    subject: str | None = None  # The column that says whose row it is, if subjects had several.
    entry: str | None = None  # And the one that tells a subject's first row.

    @property
    def knots(self) -> Array:
        """The origin, and the breaks after it."""
        return np.array([self.origin, *(x for x in self.breaks if x > self.origin)])

    @property
    def middles(self) -> Array:
        """The time that stands for each period."""
        return period_middles(np.array(self.breaks))

    def to_array(self) -> Array:
        """Return it as a model's data."""
        return pack(asdict(self))


def _design_from_json(fields: Any) -> Design:
    breaks = field(fields, "breaks", list, of=(float,))
    origin, end = field(fields, "origin", float), field(fields, "end", float)
    require(len(breaks) < MAX_PERIODS, "it has too many periods")
    require((np.diff([0, *breaks, np.inf]) > 0).all(), "its periods are out of order")
    require(0 <= origin < end < np.inf, "its follow-up is out of range")
    resolution, first = (field(fields, x, float, None) or 0.0 for x in ("resolution", "first"))
    is_unit = resolution == 0 or 1e-300 < resolution < np.inf
    require(is_unit and 0 <= first <= min([*breaks, end]), "its resolution is out of range")
    return Design(
        breaks,
        origin,
        end,
        field(fields, "has_offset", bool),
        field(fields, "named", bool),
        resolution,
        first,
        bool(field(fields, "durations", bool, None)),
        field(fields, "subject", str, None),
        field(fields, "entry", str, None),
    )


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
