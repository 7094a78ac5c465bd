"""The folds' scores and draws, in the forms that ArviZ reads."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_bart_tree.common import Array
from pymc_bart_tree.forest import group
from pymc_bart_tree.validation.refit import Scores


def held_out_trace(model: Any, name: str, folds: Array, scores: Sequence[Scores]) -> Any:
    """Return a trace of the observations, each with the draws of the fit that did not see it."""
    parts = [own.draws for own in scores if own.draws is not None]
    if len(parts) < len(scores):  # PyMC makes no trace of the data alone.
        trace = pm.to_inference_data(posterior_predictive={"_": np.zeros((1, 1))}, model=model)
        del trace["posterior_predictive"]
        return trace
    draws = np.empty((*parts[0].shape[:2], *folds.shape, *parts[0].shape[3:]), parts[0].dtype)
    for fold, own in enumerate(parts):
        draws[:, :, folds == fold] = own
    return pm.to_inference_data(posterior_predictive={name: draws}, model=model)


def elpd_data(
    held_out: Any, name: str, folds: Array, scores: Sequence[Scores], n_samples: int
) -> Any:
    """Return ArviZ's container, with the same attributes in every version of ArviZ."""
    densities = np.array([own.log_density for own in scores])
    is_held = np.equal.outer(np.arange(len(scores)), folds)
    pointwise, fitted = densities.sum(axis=0, where=is_held), densities.mean(axis=0, where=~is_held)
    observed = group(held_out, "observed_data")[name]
    template = observed.isel(dict.fromkeys(observed.dims[folds.ndim :], 0), drop=True)
    label = partial(xr.DataArray, coords=template.coords, dims=template.dims)
    not_converged = [fold for fold, own in enumerate(scores) if own.problems]
    with np.errstate(invalid="ignore"):
        se, p = np.sqrt(pointwise.size * pointwise.var()), (fitted - pointwise).sum()
    figures: dict[str, Any] = {
        "elpd": float(pointwise.sum()),
        "se": float(se),
        "p": float(p),
        "n_samples": n_samples,
        "n_data_points": pointwise.size,
        "warning": bool(not_converged),
        "scale": "log",
        "good_k": None,
        "elpd_i": label(pointwise, name="elpd_i"),
        "n_folds": len(scores),
    }
    more = {
        "held_out": held_out,
        "folds": label(folds, name="fold"),
        "not_converged": not_converged,
    }
    if az.__version__.startswith("0."):  # It compares only results with the names of LOO's.
        as_loo = {"elpd_loo": figures["elpd"], "se": figures["se"], "p_loo": figures["p"]}
        entries = as_loo | figures | more | {"loo_i": figures["elpd_i"]}
        return az.ELPDData(list(entries.values()), list(entries))
    from arviz_stats import utils

    if (kind := getattr(utils, "ELPDDataLOOKFold", None)) is None:
        kind, figures = utils.ELPDData, figures | {"kind": "loo_kfold"}
    vars(result := kind(**figures)).update(more)
    return result
