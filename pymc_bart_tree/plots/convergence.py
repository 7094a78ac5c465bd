"""Plots of convergence: ArviZ's traces of the parameters and forests, and the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_bart_tree._types import Panels, TableLike, Trace
from pymc_bart_tree.analysis.convergence import fit_at_some_rows
from pymc_bart_tree.analysis.variables import select_variables
from pymc_bart_tree.common import one_at_a_time
from pymc_bart_tree.forest import open_fit, statistics
from pymc_bart_tree.plots.common import expect, panels, plain
from pymc_bart_tree.tuning.mixing import MEDIAN_RHAT, least_ess, r_hats

if TYPE_CHECKING:
    from arviz_plots import PlotCollection


@one_at_a_time()
def plot_trace(
    idata: Trace,
    var_names: str | Sequence[str] | None = None,
    *,
    X: TableLike | None = None,
    **options: Any,
) -> PlotCollection | Panels:
    """Draw ArviZ's densities and traces of the model's parameters and of each forest.

    A forest is shown by its fit at two rows: one with the median R-hat, and one with the worst.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    var_names : str or list of str, optional
        The parameters to show, if not all, as in ArviZ: a "~" before a name leaves it out. The
        forests are always shown.
    X : table, optional
        Rows at which to judge the forests, by default the training rows. It is needed only if
        the posterior does not hold their fits.
    **options
        For `arviz.plot_trace_dist`, which ArviZ 0 calls `plot_trace`. `filter_vars`, `coords` and
        `group` are as in `summary`.

    Returns
    -------
    PlotCollection or array of Axes
        What ArviZ returns: the first in ArviZ 1, and the second in ArviZ 0.

    Raises
    ------
    ValueError
        If the posterior lacks a name in `var_names`.

    See Also
    --------
    summary : The same variables in a table.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model() as model:
    ...     eta = pbt.BART("f", X[["age"]], y) + pm.Normal("b") * pm.Data("urban", X["urban"])
    ...     _ = pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(eta)), observed=y)
    ...     idata = pm.sample()
    >>> plot = pbt.plot_trace(idata)
    """
    idata, draws, parameters, terms = select_variables(idata, var_names, options)
    shown: dict[str, xr.DataArray] = {}
    for name in terms:
        shown |= _two_rows(fit_at_some_rows(idata, open_fit(idata, name), X))
    groups = {"posterior": xr.Dataset(shown).assign(parameters.data_vars)}
    if terms and (diverging := statistics(idata).get("diverging")) is not None:
        diverging = diverging.any([dim for dim in diverging.dims if dim not in ("chain", "draw")])
        groups["sample_stats"] = open_fit(idata, terms[0]).at_draws(diverging).to_dataset()
    repeated = [dim for dim in ("chain", "draw") if draws.get_index(dim).has_duplicates]
    numbers = {dim: np.arange(draws.sizes[dim]) for dim in repeated}  # Runs that were joined.
    groups = {name: own.assign_coords(numbers) for name, own in groups.items()}
    with az.rc_context({"plot.max_subplots": None}):
        if hasattr(az, "plot_trace_dist"):
            layout = {"figure_kwargs": {"layout": "constrained"}}
            is_ours = options.get("backend", az.rcParams["plot.backend"]) == "matplotlib"
            options = layout | options if is_ours else options
            return az.plot_trace_dist(xr.DataTree.from_dict(groups), **options)
        layout = {"backend_kwargs": {"layout": "constrained"}} if "backend" not in options else {}
        return az.plot_trace(az.InferenceData(**groups), **layout | options)


def _two_rows(fitted: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the draws at the rows with the median and the worst R-hat, under their titles."""
    order, found = np.argsort(r_hats(fitted.values.reshape(*fitted.shape[:2], -1))), {}
    for words, column in (("median", order[order.size // 2]), ("worst", order[-1])):
        place = dict(zip(fitted.dims[2:], np.unravel_index(column, fitted.shape[2:]), strict=True))
        own = fitted.isel(place)
        labels = ", ".join(str(own[dim].item()) for dim in place)
        found[f"{fitted.name}[{labels}]\n{words} R-hat"] = own.reset_coords(drop=True)
    return found


@one_at_a_time()
def plot_convergence_report(result: xr.Dataset, *, ax: Panels | None = None) -> Panels:
    """Draw the rows' R-hat and ESS, the moves' acceptance, and the trees' sizes.

    Parameters
    ----------
    result : Dataset
        What `convergence_report` returned.
    ax : array of Axes, optional
        Four axes to draw on, by default a new figure.

    Returns
    -------
    Axes or array of Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `ax` has too few axes.

    See Also
    --------
    convergence_report : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> pbt.plot_convergence_report(pbt.convergence_report(idata)).shape
    (4,)
    """
    expect(result, xr.Dataset, ["row", "move"], "convergence_report")
    (rhat, ess, moves, sizes), returned = panels(4, ax)
    for own, name, label, goal in (
        (rhat, "r_hat", "R-hat", MEDIAN_RHAT),
        (ess, "ess_bulk", "bulk ESS", least_ess(result.sizes["chain"])),
    ):
        values = result[name].values.ravel()
        own.hist(values[np.isfinite(values)], bins=30)
        own.axvline(goal, color="black", linestyle="--", label="goal for the median")
        own.set(xlabel=f"{label} of the fit", ylabel="rows")
        own.locator_params(axis="x", nbins=4)
    rhat.legend(fontsize="small")
    rates = result["acceptance"].mean("draw")
    moves.plot(rates["move"].values, rates.values.T, "o", alpha=0.7)
    moves.set(ylim=(0, 1.03), ylabel="acceptance, by chain")
    sizes.plot(result["draw"], result["mean_leaves"].values.T, linewidth=0.6, alpha=0.7)
    sizes.set(xlabel="draw", ylabel="mean leaves a tree")
    if ax is None:
        rhat.figure.suptitle(plain(result.attrs["verdict"], 90), fontsize="medium")
    return returned
