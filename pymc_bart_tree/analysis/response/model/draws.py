"""The inputs of a model's graph that the trace gives: its forests and its parameters."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.response.base import Evaluate
from pymc_bart_tree.analysis.response.forest import prepare_forest
from pymc_bart_tree.common import Array, quietly, some
from pymc_bart_tree.features import Table, match_columns
from pymc_bart_tree.forest import group, open_fit, origin
from pymc_bart_tree.model.restore import check_declaration
from pymc_bart_tree.model.term import Term


class ForestInput:
    """A term of the model, with its draws in the trace."""

    def __init__(self, idata: Any, model: Any, term: Term, copies: dict[int, Any]) -> None:
        self.fit = open_fit(idata, term.spec.name)
        self.spec = self.fit.spec
        # New levels are added to the codes, so these are copies, which containers share.
        self.codes = deepcopy(term.predictors.codes, copies)
        check_declaration(term, self.spec)
        term.predictors.check_sources(model)
        self.fitted_rows = {origin(text).rows for text in self.fit.texts.flat}
        stored = group(idata, "posterior").get(self.spec.name)
        is_whole = stored is not None and not disagreement(stored, self.fit.samples, model)
        self._stored = stored if is_whole else None
        self._stored_at: Array | None = None  # The codes of the rows, if `_stored` is for them.

    def check_columns(self, term: Term) -> None:
        """Refuse the same term at other rows if its X has other columns than the fit's."""
        if not term.predictors.has_columns_of(self.spec.schema):
            raise ValueError(
                f"At these rows the X of '{self.spec.name}' has other columns than in the fit, as "
                "when a new level gets a dummy. Check the spelling of X's labels. A forest needs "
                "no dummies: give it the column of labels itself."
            )

    def positions(self, table: Table) -> list[int]:
        """Return where the fit's columns are among those of the term's X."""
        with quietly():
            return match_columns(self.spec.schema.given.names, self.spec.schema.named, table)

    def numbers(self, X: Table) -> Array:
        """Return the columns that the fit was given, at the term's X, as (column, row)."""
        return np.array(list(self.spec.schema.given.each_numbers(X)))

    def was_fitted_at(self, X: Table) -> bool:
        """Say whether these are proved to be the training rows, in their order."""
        with quietly():
            return {self.spec.schema.digest(X)} == self.fitted_rows

    def check_rows(self, X: Table) -> None:
        """Give the warnings about the table's rows, and note whether the trace has their fit."""
        codes = self.spec.bin_new(X)
        is_stored = self._stored is not None and self._stored.shape[-1] == X.n_rows
        self._stored_at = codes if is_stored and self.was_fitted_at(X) else None

    def prepare(self, X: Table, points: int = 1, rows: Array | None = None) -> Evaluate:
        """Return the function that evaluates it at an X that has each point's rows in turn.

        `rows` are their places in the X of `check_rows`, if they have any.
        """
        with quietly():
            codes = self.spec.schema.bin(X)
        codes = codes.reshape(len(codes), points, X.n_rows // points)
        first = np.ascontiguousarray(codes[:, 0])
        recoded = {axis: own for axis, own in enumerate(codes) if (own != own[0]).any()}
        stored, at = self._stored, None if rows is None else self._stored_at
        if recoded or stored is None or at is None or not np.array_equal(first, at[:, rows]):
            return prepare_forest(self.fit, first, recoded, points)
        samples = self.fit.samples
        return lambda draws: run_of(stored, samples, draws)[..., None, rows].repeat(points, axis=-2)

    def whole(self, X: Table, ndim: int) -> Evaluate:
        """Return the function that gives (draw, output, row), or for `ndim` 1, (draw, row)."""
        evaluate = self.prepare(X)
        return lambda draws: evaluate(draws)[:, slice(None) if ndim == 2 else 0, 0]


def samples_of(posterior: xr.Dataset, forests: Iterable[ForestInput]) -> xr.DataArray:
    """Return an array that has the labels of the draws."""
    for forest in forests:
        return forest.fit.samples
    dims = [dim for dim in ("chain", "draw", "sample") if dim in posterior.dims]
    if not posterior.data_vars or not all(posterior.sizes[dim] for dim in dims):
        raise ValueError("The trace holds no draws from the posterior.")
    coords = posterior.drop_dims(set(posterior.dims) - set(dims)).coords
    return xr.DataArray(np.zeros([posterior.sizes[dim] for dim in dims]), coords, dims)


def run_of(variable: xr.DataArray, samples: xr.DataArray, draws: slice) -> Array:
    """Return a run of one chain's draws. Of a trace on disk, only those are read."""
    ordered = variable.variable.transpose(*samples.dims, ...)
    if not samples.ndim:
        return ordered.values[None]
    *chain, first = np.unravel_index(draws.start, samples.shape)
    return ordered[(*chain, slice(first, first + draws.stop - draws.start))].values


def typical(variable: xr.DataArray, samples: xr.DataArray) -> Array:
    """Return a value of a parameter for trials: near its mean, and hiding no term by being 0."""
    mean = variable.variable.mean(samples.dims).values
    if variable.dtype.kind != "f":
        return np.ceil(mean).astype(variable.dtype)
    steps = np.cos(np.arange(mean.size)).reshape(mean.shape)
    return np.where(mean == 0, 1e-3, mean) * (1 + steps / 100)


def disagreement(draws: xr.DataArray, samples: xr.DataArray, model: Any) -> str | None:
    """Say how a variable's dims or coords in the trace differ from the model's, if they do."""
    dims = [dim for dim in draws.dims if dim not in samples.dims]
    declared = model.named_vars_to_dims.get(draws.name) or ()
    variable = model[draws.name]
    if len(dims) != variable.ndim:
        return f"it has {len(dims)} dim(s) in the trace and {variable.ndim} in the model"
    if set(dims) == set(declared) and dims != list(declared):
        return f"its dims are {dims} in the trace and {list(declared)} in the model"
    for at, (dim, length) in enumerate(zip(dims, variable.type.shape, strict=True)):
        if length not in (None, draws.sizes[dim]):
            return f"its axis {at} has length {draws.sizes[dim]} in the trace and {length} here"
        ours = model.coords.get(declared[at]) if at < len(declared) else None
        theirs = draws.indexes.get(dim)
        if theirs is None:
            continue
        if ours is None:  # PyMC numbered it, unless the model that was fitted had coords.
            is_numbered = theirs.dtype.kind == "i" and theirs.min() == 0
            ours = range(theirs.max() + 1) if is_numbered else theirs
        ours, theirs = (pd.Index(list(x), tupleize_cols=False) for x in (ours, theirs))
        if not (ours.equals(theirs) or ours.astype(str).equals(theirs.astype(str))):
            return (
                f"the coords of '{dim}' are {some(list(theirs))} in the trace and "
                f"{some(list(ours))} in the model"
            )
    return None


def parameter(posterior: xr.Dataset, name: str, samples: xr.DataArray, model: Any) -> xr.DataArray:
    """Return the draws of a free variable of the model."""
    if name not in posterior:
        raise ValueError(
            f"The posterior lacks '{name}', which the model reads. Keep it in the trace, and in "
            "any pm.sample(var_names=...). The effects of groups that were never fitted need a "
            "TableModel."
        )
    if problem := disagreement(posterior[name], samples, model):
        raise ValueError(f"'{name}' is not declared as it was fitted: {problem}.")
    return posterior[name]
