"""What a trace keeps about a causal forest, beside its two terms."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array
from pymc_bart_tree.features.fields import field, require
from pymc_bart_tree.forest.fit import read_record
from pymc_bart_tree.forest.packing import pack, unpack


@dataclass(frozen=True)
class Study:
    """The data `{name}_study`."""

    share: float  # Of the rows that are treated.
    # As it was given: one number, a column's name, or a value for each row. None if estimated.
    propensity: float | str | list[float] | None
    rows: str  # The digest of the rows to which those values belong.

    def to_array(self) -> Array:
        """As a model's data."""
        return pack(asdict(self))


def _study_from_json(fields: Any) -> Study:
    share = field(fields, "share", float)
    require(0 <= share <= 1, "its share of treated rows is out of range")
    propensity = field(fields, "propensity", float, str, list, None, of=(float,))
    if isinstance(propensity, float | list):
        values = np.array(propensity)
        require(((values >= 0) & (values <= 1)).all(), "a propensity is out of range")
    return Study(share, propensity, field(fields, "rows", str))


def open_study(idata: Any, name: str) -> Study:
    """Read it from a trace."""
    return unpack(read_record(idata, f"{name}_study"), _study_from_json, "a causal forest")
