"""Options that name columns, read against the user's X and not against a forest's own columns.

A forest lacks the treatment's column, and the baseline may have one more for the propensity.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._warn import warn
from pymc_bart_tree.causal.inputs import PROPENSITY
from pymc_bart_tree.features.labels import axis_labels, column_labels
from pymc_bart_tree.features.schema import find_column


class Columns(NamedTuple):
    """How one forest's columns come from those of X."""

    given: list[str]  # The names of X's.
    treatment: str | None  # The one that is taken out.
    added: str | None  # The name of a last column for the propensity.

    @property
    def own(self) -> list[str]:
        """The names of the forest's."""
        kept = [name for name in self.given if name != self.treatment]
        return [*kept, self.added] if self.added else kept

    def name_of(self, key: Any, argument: str) -> str:
        """Return the name of a column that is given by its name, or by its position in X."""
        if self.added and isinstance(key, str) and key == PROPENSITY:
            return self.added
        names = [*self.given, self.added] if self.added else self.given
        return names[find_column(names, key, argument)]


def by_name(options: dict[str, Any], columns: Columns) -> dict[str, Any]:
    """Return a forest's options, with `monotone` and `split_prior` keyed by its columns' names."""
    options, monotone = dict(options), options.get("monotone")
    if isinstance(monotone, Mapping | pd.Series):
        named = pd.Series(list(dict(monotone).values()), dtype=object)
        named.index = [columns.name_of(key, "monotone") for key in dict(monotone)]
        if any(value != 0 for name, value in named.items() if name == columns.treatment):
            raise ValueError(
                f"`monotone` names the treatment, {columns.treatment!r}, which is in neither "
                "forest. Positions count all the columns of X."
            )
        options["monotone"] = named[named.index != columns.treatment]
    if "split_prior" in options:
        options["split_prior"] = _weights(options["split_prior"], columns)
    return options


def _weights(weights: Any, columns: Columns) -> Any:
    """Name the weights. A propensity without one gets the mean of the positive ones."""
    if isinstance(weights, xr.DataArray) and column_labels(axis_labels(weights)[0]):
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        named = {columns.name_of(key, "split_prior"): value for key, value in weights.items()}
    elif np.ndim(weights) == 1 and (names := _names_for(len(weights), columns)):
        named = dict(zip(names, weights, strict=True))
    else:
        return weights  # BART says what is wrong with it.
    named = {name: value for name, value in named.items() if name != columns.treatment}
    if columns.added and columns.added not in named:
        values = pd.to_numeric(pd.Series(list(named.values()), dtype=object), errors="coerce")
        named[columns.added] = values[values > 0].mean() if (values > 0).any() else 0.0
    return named


def _names_for(count: int, columns: Columns) -> list[str] | None:
    """Return the columns for which a list of that many weights stands."""
    given, added = columns.given, [columns.added] if columns.added else []
    if count == len(given) and columns.treatment and added:
        warn(
            f"The baseline's `split_prior` is read as one weight for each column of X, with "
            f"{columns.treatment!r} among them. To weight the propensity too, map names to weights."
        )
    readings = given, given + added, columns.own, columns._replace(added=None).own
    return next((names for names in readings if len(names) == count), None)
