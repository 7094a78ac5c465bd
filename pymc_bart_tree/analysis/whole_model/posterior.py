"""A model's variables as the trace holds them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._warn import some
from pymc_bart_tree.kernels.jit import Array

_VALUES_AT_ONCE = 2**20


def samples_of(posterior: xr.Dataset) -> xr.DataArray:
    """Return an array that has the labels of the draws."""
    dims = [dim for dim in ("chain", "draw", "sample") if dim in posterior.dims]
    if not posterior.data_vars or not all(posterior.sizes[dim] for dim in dims):
        raise ValueError("The trace holds no draws from the posterior.")
    coords = posterior.drop_dims(set(posterior.dims) - set(dims)).coords
    return xr.DataArray(np.zeros([posterior.sizes[dim] for dim in dims]), coords, dims)


def each_value(draws: xr.DataArray, samples: xr.DataArray) -> Iterator[Array]:
    """Yield the draws in order. Of a trace on disk, only a few are read at a time."""
    variable = draws.variable.transpose(*samples.dims, ...)
    if not samples.ndim:
        yield variable.values
        return
    step = max(_VALUES_AT_ONCE * samples.size // max(draws.size, 1), 1)
    for chain in np.ndindex(samples.shape[:-1]):
        for start in range(0, samples.shape[-1], step):
            yield from variable[(*chain, slice(start, start + step))].values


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
            "any pm.sample(var_names=...). For a variable that was never fitted, such as the "
            "effects of new groups, use pm.sample_posterior_predictive."
        )
    if problem := disagreement(posterior[name], samples, model):
        raise ValueError(f"'{name}' is not declared as it was fitted: {problem}.")
    return posterior[name]
